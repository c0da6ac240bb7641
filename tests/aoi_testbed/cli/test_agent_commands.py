"""`run`, `agent` and `doctor` as users meet them, and controllers that end badly."""

import json
import os
import pty
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from aoi_core import __version__
from aoi_core.errors import RunError
from aoi_testbed import load, open_results, run
from bs_controller.remote.connections.health import probe_lab
from bs_controller.remote.zmq_testbed import open_lab
from tests.support.agents import (
    COMMAND,
    QUICKSTART,
    AgentProcess,
    assert_same_traces,
    cli,
    cli_json,
    running,
    until,
    with_and_without_a_lead,
    write_lab,
)

ENDLESS = ("--set", "slots=1e9", "--set", "runs=1", "--set", "policies=[mw-e]")
SHORT = {"slots": 200, "runs": 1, "policies": ["mw-e"]}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running(write_lab(tmp_path_factory.mktemp("lab"), timeout="3s")) as lab:
        yield lab


@contextmanager
def endless_run(out, lead, *flags, **streams):
    """A run in a process group of its own, once it has saved some slots."""
    command = [*COMMAND, "run", QUICKSTART, *ENDLESS, "--out", out, *flags]
    command += ["--set", f"network.grant_lead={lead}"]
    with subprocess.Popen(command, start_new_session=True, **streams) as controller:
        try:
            until(lambda: controller.poll() is not None or any(out.glob("partial/*.json")), 200)
            assert controller.poll() is None
            yield controller
        finally:
            controller.kill()


def is_frozen(process):
    """The kernel wakes an orphan only if all its threads had stopped by its parent's death."""
    threads = (psutil.Process(thread.id) for thread in process.threads())
    return all(thread.status() == psutil.STATUS_STOPPED for thread in threads)


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.slow
@with_and_without_a_lead
def test_local_agents_give_the_simulations_trace_for_every_policy(tmp_path, lead):
    flags = (
        "--set",
        "slots=1000",
        "--set",
        "runs=1",
        "--set",
        f"network.grant_lead={lead}",
        "--trace",
    )
    cli_json("run", QUICKSTART, *flags, "--backend", "agents", "--out", tmp_path / "agents")
    changes = {"slots": 1000, "runs": 1, "network.grant_lead": lead}
    run(load(QUICKSTART, changes), out=tmp_path / "sim", trace=True)
    assert_same_traces(tmp_path / "agents", tmp_path / "sim", slots=1000)


@pytest.mark.slow
@with_and_without_a_lead
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill -9"])
def test_an_ended_run_leaves_a_partial_result_and_no_process(tmp_path, ending, lead):
    with endless_run(tmp_path, lead, "--backend", "agents") as controller:
        children = psutil.Process(controller.pid).children(recursive=True)
        assert len(children) >= 4
        if ending == signal.SIGINT:
            os.killpg(controller.pid, ending)  # as a terminal does
        else:
            children[-1].suspend()  # even a frozen agent must not be left behind
            until(lambda: is_frozen(children[-1]))
            controller.kill()
        assert controller.wait(60) != 0
        try:
            until(lambda: all(map(is_gone, children)), 15)
        finally:
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()
    document = open_results(tmp_path).to_dict()
    (result,) = document["results"]
    assert (document["complete"], result["complete"]) == (False, False)
    assert result["details"][0]["outages"] == []
    simulated = run(
        load(QUICKSTART, SHORT | {"slots": result["slots"], "network.grant_lead": lead})
    )
    assert result["ewsaoi"] == pytest.approx(simulated.summary()["ewsaoi"][0], rel=1e-12)


@pytest.mark.slow
@with_and_without_a_lead
def test_a_lease_keeps_others_out_and_ends_with_its_holder(lab, tmp_path, lead):
    with endless_run(tmp_path / "first", lead, "--lab", lab.path) as first:
        holder = rf"Agent base is held by \S+@\S+ \(process {first.pid}, since "
        with pytest.raises(RunError, match=holder), open_lab(lab.lab, print):
            pass
        leases = [agent["lease"] for agent in cli_json("doctor", "--lab", lab.path)["agents"]]
        assert all(f"process {first.pid}" in lease["holder"] for lease in leases)
        assert all(lease["slot"] > 0 for lease in leases)
    # It was killed just now, so this waits for its lease to run out.
    with open_lab(lab.lab, print) as testbed:
        assert all(status.slot is None for status in testbed.statuses.values())
    assert run(load(QUICKSTART, SHORT | {"network.grant_lead": lead}), lab=lab.path).complete
    assert all(probe.status.holder is None for probe in probe_lab(lab.lab))
    (result,) = open_results(tmp_path / "first").to_dict()["results"]
    assert result["details"][0]["outages"] == []


@pytest.mark.slow
def test_a_lease_outlasts_a_long_pause_between_runs(lab):
    with open_lab(lab.lab, print):
        time.sleep(4)
        assert all(str(os.getpid()) in probe.status.holder for probe in probe_lab(lab.lab))


@pytest.mark.slow
@with_and_without_a_lead
def test_the_scheduler_recovers_from_a_killed_agent(lab, tmp_path, lead):
    """The base radio comes back with no memory, so the estimator sees the impossible."""
    flags = ("--set", "network.generation={periodic: 50}", "--trace")
    with endless_run(tmp_path, lead, "--lab", lab.path, *flags) as controller:

        def latest():
            return open_results(tmp_path).to_dict()["results"][0]

        lab.agents["base"].kill()
        lab.agents["base"].start()
        lab.agents["base"].ready()
        back = until(lambda: [o for o in latest()["details"][0]["outages"] if o["last_slot"]])
        until(lambda: latest()["slots"] > back[0]["last_slot"] + 2000)
        controller.terminate()
        controller.wait(60)
    gap = back[0]["last_slot"] - back[0]["first_slot"]
    assert sum(source["uplink_lost_node_down"] for source in latest()["sources"]) > gap / 4
    assert all(source["max_aoi"] > gap for source in latest()["sources"])
    last = open_results(tmp_path).trace().tail(8 * 500).collect()
    assert last["age"].mean() < 100
    assert last["destination_estimate"].is_finite().all()


@pytest.mark.slow
def test_the_live_view_on_a_terminal(lab, tmp_path):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    command = [*COMMAND, "run", QUICKSTART, *ENDLESS, "--lab", lab.path, "--out", tmp_path]
    with subprocess.Popen(command, stderr=theirs, env=environment) as controller:
        os.close(theirs)
        screen = b""
        try:
            while not all(word in screen for word in (b"bound 31.49", b"estimate", b"late")):
                screen += os.read(ours, 4096)
        finally:
            controller.terminate()
            with suppress(OSError):
                while os.read(ours, 4096):
                    pass
            os.close(ours)
    assert b"\x1b[" in screen


@pytest.mark.slow
def test_the_python_api_leaves_no_process(tmp_path):
    before = set(psutil.Process().children())
    experiment = load(QUICKSTART, {"slots": 100, "runs": 2, "policies": ["randomized"]})
    results = run(experiment, backend="agents").to_dict()["results"]
    assert results[0]["ewsaoi"] == run(experiment, workers=1).to_dict()["results"][0]["ewsaoi"]
    assert set(psutil.Process().children()) <= before


def test_doctor_lists_a_healthy_lab(lab):
    done = cli("doctor", "--lab", lab.path)
    rows = [line.split() for line in done.stdout.splitlines()[1:4]]
    assert done.returncode == 0
    for row, agent in zip(rows, lab.lab.agents, strict=True):
        assert row[:4] == [agent.name, str(agent.address), "up", __version__]
        assert (float(row[4]) > 0, row[5:8]) == (True, ["ms", "free", "none"])


@pytest.mark.slow
def test_doctor_says_what_to_mend(lab, tmp_path):
    ports = {agent.name: agent.port for agent in lab.lab.agents}
    path = tmp_path / "lab.yaml"
    agents = {
        "base": {"roles": "base", "port": ports["base"]},
        "mixed-up": {"roles": "destination", "port": ports["sources"]},
        "frozen": {"roles": "destination", "port": ports["destinations"]},
    }
    absent = write_lab(tmp_path, {"absent": "source"}).read_text()
    path.write_text(absent + "".join(f"  {n}: {json.dumps(a)}\n" for n, a in agents.items()))
    lab.agents["destinations"].freeze()
    try:
        done = cli("doctor", "--lab", path, "--json")
    finally:
        lab.agents["destinations"].thaw()
    document = json.loads(done.stdout)
    errors = " ".join(
        f["text"] + f["remedy"] for f in document["findings"] if f["level"] == "error"
    )
    assert (done.returncode, document["ok"]) == (1, False)
    assert [agent["up"] for agent in document["agents"]] == [False, True, True, False]
    assert f"aoi-testbed agent --lab {path} --name absent" in errors
    assert "was started without the role destination" in errors
    assert f"frozen at 127.0.0.1:{ports['destinations']} takes connections but does not" in errors
    assert "Agent base" not in errors


@pytest.mark.slow
def test_a_second_agent_on_a_port_is_refused(lab):
    done = cli("agent", "--lab", lab.path, "--name", "base")
    assert done.returncode == 2
    assert "Address already in use. Stop the agent that is there" in done.stderr


def test_a_backend_that_is_not_the_labs_link_is_refused(lab, tmp_path):
    done = cli("run", QUICKSTART, "--lab", lab.path, "--backend", "gnuradio", "--out", tmp_path)
    assert done.returncode == 2
    assert "`link: gnuradio`" in done.stderr


@pytest.mark.slow
def test_an_agent_ends_cleanly_on_sigterm():
    with AgentProcess("--listen", "0") as agent:
        agent.ready().popen.terminate()
        assert agent.popen.wait(30) == 0


@pytest.mark.slow
@with_and_without_a_lead
def test_ctrl_z_pauses_a_local_run_without_harm(tmp_path, lead):
    def latest():
        return open_results(tmp_path).to_dict()["results"][0]

    with endless_run(tmp_path, lead, "--backend", "agents") as controller:
        controller.send_signal(signal.SIGSTOP)
        time.sleep(6)  # beyond the timeout, and beyond a lab's lease
        paused = latest()["slots"]
        controller.send_signal(signal.SIGCONT)
        until(lambda: latest()["slots"] > paused + 5000)
    assert latest()["details"][0]["outages"] == []
