"""Where a run is done changes nothing, and its failure is its own."""

import json

import pytest

from aoi_testbed import RunError, run
from tests.support.sweeps import cli, journal, policy_file, small, write


def failing(how):
    return (
        "import os, signal\n"
        "def weights(view):\n"
        "    if view.delay[0] == 2 and view.slot == 20:\n"
        f"        {how}\n"
        "    return view.destination_age\n"
    )


@pytest.mark.slow
def test_the_number_of_workers_changes_no_number(tmp_path):
    experiment = small(policies=["mw-e", policy_file(tmp_path), "randomized"], runs=30, slots=200)
    assert run(experiment, workers=3).table().equals(run(experiment, workers=1).table())


@pytest.mark.slow
def test_a_failed_point_is_reported_and_the_rest_go_on(tmp_path):
    policies = [policy_file(tmp_path, failing("1 / 0")), "mw-e"]
    path = write(tmp_path, slots=100, policies=policies, sweep={"network.delay": [1, 2, 3]})
    done = cli("run", path, "--out", tmp_path / "out", "--json", "--workers", 1)
    assert done.returncode == 1
    assert "2 runs of own at network.delay=2 failed" in done.stderr
    assert "own.py:4" in done.stderr
    document = json.loads(done.stdout)
    assert not document["complete"]
    assert [f["point"] for f in document["failures"]] == [{"network.delay": 2}] * 2
    assert sum(entry["complete"] for entry in document["results"]) == 5


@pytest.mark.slow
def test_a_run_that_kills_its_process_fails_alone(tmp_path):
    policies = [policy_file(tmp_path, failing("os.kill(os.getpid(), signal.SIGKILL)"))]
    experiment = small(slots=100, runs=1, policies=policies, sweep={"network.delay": [2, 1, 3]})
    with pytest.raises(RunError, match=r"1 of the runs failed.*process died") as raised:
        run(experiment, workers=2)
    assert raised.value.results.summary()["network.delay"].to_list() == [1, 3]


@pytest.mark.slow
def test_a_sweep_on_agents_resumes_and_equals_the_simulation(tmp_path):
    def sweep(sources):
        grid = {"network.sources": sources, "network.channels": [1, 2]}
        return small(slots=60, runs=1, network__priority=1, sweep=grid)

    run(sweep([2]), backend="agents", out=tmp_path)
    before = journal(tmp_path)
    results = run(sweep([5, 2]), backend="agents", out=tmp_path, resume=True)
    assert journal(tmp_path)[:4] == before
    assert results.table().equals(run(sweep([5, 2])).table())
    assert [json.loads(line)["twin"]["parting"] for line in journal(tmp_path)] == [None] * 8
