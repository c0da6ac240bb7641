"""This checkout and the real release 0.1.0, as each other's agents and controller."""

import json
import subprocess

import pytest

from aoi_testbed import InputError, load, run
from benchmarks.against_release import RELEASE, released_checkout
from bs_controller.remote.connections.health import probe_lab
from tests.support.agents import (
    QUICKSTART,
    THREE_AGENTS,
    assert_same_traces,
    cli,
    cli_json,
    running,
    write_lab,
)
from tests.support.paths import ROOT

pytestmark = pytest.mark.slow
SHORT = ("--set", "slots=300", "--set", "runs=1")


@pytest.fixture(scope="module")
def release():
    """What to start a command through, for it to be the release's."""
    probe = ["git", "-C", ROOT, "cat-file", "-e", f"{RELEASE}^{{commit}}"]
    if subprocess.run(probe, capture_output=True, check=False).returncode:
        pytest.skip(f"this clone does not hold {RELEASE}, the commit of release 0.1.0")
    with released_checkout() as checkout:
        yield ["env", f"--chdir={checkout}", f"PYTHONPATH={checkout}"]


@pytest.fixture(scope="module")
def released_lab(release, tmp_path_factory):
    path = write_lab(tmp_path_factory.mktemp("lab"))
    with running(path, dict.fromkeys(THREE_AGENTS, release)) as lab:
        assert [probe.status.features for probe in probe_lab(lab.lab)] == [[]] * 3
        yield lab


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    out = tmp_path_factory.mktemp("simulation")
    run(load(QUICKSTART, {"slots": 300, "runs": 1}), out=out, trace=True)
    return out


def test_released_agents_serve_a_run_without_a_lead(released_lab, simulation, tmp_path):
    cli_json("run", QUICKSTART, *SHORT, "--trace", "--lab", released_lab.path, "--out", tmp_path)
    assert_same_traces(tmp_path, simulation, slots=300)


@pytest.mark.parametrize("change", ["network.grant_lead=4", "sweep={network.grant_lead: [0, 4]}"])
def test_released_agents_are_refused_for_a_lead_before_any_run(released_lab, tmp_path, change):
    def last_runs():
        return [(p.status.token, p.status.holder) for p in probe_lab(released_lab.lab)]

    before, flags = last_runs(), ("--set", change, "--lab", released_lab.path)
    done = cli("run", QUICKSTART, *SHORT, *flags, "--out", tmp_path)
    assert done.returncode == 2
    assert "runs version 0.1.0, which cannot play a grant lead" in done.stderr
    assert "`aoi-testbed deploy`, or set network.grant_lead=0" in done.stderr
    assert last_runs() == before
    assert not (tmp_path / "manifest.json").exists()


def test_released_agents_serve_a_policy_that_idles(released_lab):
    changes = {"slots": 300, "runs": 1, "policies": "mw-penalty", "network.transmission_cost": 300}
    experiment = load(QUICKSTART, changes)
    (result,) = run(experiment, lab=released_lab.path).to_dict()["results"]
    assert result["sources"] == run(experiment).to_dict()["results"][0]["sources"]
    assert 0 < sum(source["grants"] for source in result["sources"]) < 2 * 300


def test_released_agents_serve_all_but_the_sources_with_a_queue(release, released_lab, tmp_path):
    changes = {"slots": 300, "runs": 1, "policies": "mw-e", "network.queue": {"fifo": 2}}
    experiment = load(QUICKSTART, changes)
    with pytest.raises(InputError, match=r"Agent sources runs version 0\.1\.0, whose sources keep"):
        run(experiment, lab=released_lab.path)
    with running(write_lab(tmp_path), dict.fromkeys(("base", "destinations"), release)) as lab:
        (result,) = run(experiment, lab=lab.path).to_dict()["results"]
    assert result["sources"] == run(experiment).to_dict()["results"][0]["sources"]


def test_a_released_controller_runs_on_our_agents(release, simulation, tmp_path):
    with running(write_lab(tmp_path)) as lab:
        flags = ("--trace", "--lab", lab.path, "--out", out := tmp_path / "out")
        done = cli("run", "experiments/quickstart.yaml", *SHORT, *flags, "--json", prefix=release)
        refused = [probe.status.refused for probe in probe_lab(lab.lab)]
    assert (done.returncode, refused) == (0, [{}] * 3), done.stderr
    agent = json.loads(done.stdout)["results"][0]["details"][0]["agents"]["base"]
    assert "correction_ppm" not in agent  # so the controller was not ours
    assert_same_traces(out, simulation, slots=300)
