"""A run does not start without its agents, and fails if it ends without one."""

import json
import shutil
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest

from aoi_core.backend import Fate
from aoi_core.errors import RunError
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, open_results, run
from aoi_testbed.lab.stand_ins import start_stand_ins
from aoi_testbed.results.schema import Run
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.support import raw_controller
from tests.support.agents import (
    LEAD,
    cli,
    foreign_lab,
    free_port,
    honest,
    playing,
    running,
    scenario,
    simulating,
    until,
    with_and_without_a_lead,
    write_lab,
)
from tests.support.paths import ROOT
from tests.support.raw_controller import DELIVERED, RELAYED, TRANSMITTED, parts_of
from tests.support.sweeps import SMALL, journal, policy_file, write

TWO_AGENTS = {"base": "base", "nodes": ["source", "destination"]}
# Kills a process in slot 50 of the second run that it plays, and counts the runs in a file.
KILLER = """
import pathlib, psutil
def weights(view):
    runs = pathlib.Path({counter!r})
    if view.slot == 50:
        runs.write_text(runs.read_text() + "x")
        if runs.read_text() == "xx":
            (agent := psutil.Process({pid})).kill()
            while agent.status() != psutil.STATUS_ZOMBIE:
                pass
    return view.destination_age
"""


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running(write_lab(tmp_path_factory.mktemp("lab"), TWO_AGENTS, timeout="1s")) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    for agent in shared_lab.agents.values():
        if agent.popen.poll() is None:
            agent.thaw()
        else:
            restart(agent)


def restart(agent):
    agent.kill()
    agent.start()
    agent.ready()


def failure_of(backend):
    return Run("", "", 0, 1, True, 1.0, [], {}, details=backend.details()).failure


def error_of(testbed, lead, slots=5):
    """Plays a run if it starts, and holds it to its simulation."""
    case = scenario(slots, lead=lead)
    try:
        with playing(testbed, case) as player:
            assert player.play(slots) == simulating(case).play(slots)
    except RunError as error:
        return str(error)
    return None


@pytest.mark.slow
@with_and_without_a_lead
def test_runs_without_the_base_fail_stay_out_of_the_mean_and_are_redone(lab, tmp_path, lead):
    (counter := tmp_path / "counter").touch()
    code = KILLER.format(counter=str(counter), pid=lab.agents["base"].popen.pid)
    policies, network = [policy_file(tmp_path, code)], SMALL["network"] | {"grant_lead": lead}
    path = write(tmp_path, policies=policies, network=network, runs=4, slots=100, sweep={})
    done = cli("run", path, "--lab", lab.path, "--out", out := tmp_path / "out")
    right = run(load(path), workers=1)
    first = right.table()["ewsaoi"][0]
    assert done.returncode == 1
    assert f"own (partial, 3 failed) {first:.2f} " in " ".join(done.stdout.split())
    assert "1 run of own failed: Agent base was still down at the end" in done.stderr
    assert "2 runs of own failed: Agent base did not start the run" in done.stderr
    results = open_results(out)
    assert results.summary().select("ewsaoi", "runs", "failed_runs").rows() == [(first, 1, 3)]
    kept = results.table().filter(failed=True)
    assert (set(kept["run"]), kept["uplink_lost_node_down"].sum() > 20) == ({1}, True)

    restart(lab.agents["base"])
    before = journal(out)[0]
    resumed = run(load(path), lab=lab.path, out=out, resume=True)
    assert resumed.summary().equals(right.summary())
    assert open_results(out).table().equals(right.table())
    assert (journal(out)[0], resumed.disturbed) == (before, False)
    assert json.loads((out / "manifest.json").read_text())["failures"] == []


@pytest.mark.slow
@with_and_without_a_lead
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_sweep_waits_once_for_an_agent_and_goes_on_when_it_is_back(lab, fault, lead):
    warnings, base = [], lab.agents["base"]
    with open_lab(replace(lab.lab, timeout=0.5), warnings.append) as testbed:
        with playing(testbed, scenario(5, lead=lead)) as player:
            getattr(base, fault)()
            player.play(5)
        warnings.clear()
        began = time.monotonic()
        errors = {error_of(testbed, lead)}
        assert time.monotonic() - began >= 2
        errors |= {error_of(testbed, lead) for _ in range(300)}
        assert errors == {
            "Agent base did not start the run: it does not answer. Run `aoi-testbed doctor`."
        }
        assert warnings == ["Waiting up to 2 s for base."]
        restart(base) if fault == "kill" else base.thaw()
        until(lambda: error_of(testbed, lead) is None)
        assert error_of(testbed, lead) is None


@pytest.mark.slow
@with_and_without_a_lead
def test_an_agent_that_returns_within_the_wait_costs_no_run(lab, lead):
    warnings = []
    with open_lab(replace(lab.lab, timeout=30), warnings.append) as testbed:
        assert error_of(testbed, lead) is None
        lab.agents["base"].kill()
        back = threading.Thread(
            target=lambda: until(lambda: warnings) and restart(lab.agents["base"])
        )
        back.start()
        assert error_of(testbed, lead) is None
        back.join()
    assert warnings == ["Waiting up to 120 s for base."]


@pytest.mark.slow
@with_and_without_a_lead
def test_an_interruption_ends_the_wait(lab, lead):
    with open_lab(replace(lab.lab, timeout=30), print) as testbed:
        lab.agents["base"].kill()
        testbed.starter.stop.set()
        assert error_of(testbed, lead) == "It was interrupted while it waited for base."


@pytest.mark.slow
@with_and_without_a_lead
@pytest.mark.parametrize("wakes", [False, True])
def test_an_agent_that_hangs_in_the_last_slots_is_down_unless_it_wakes(lab, wakes, lead):
    with (
        open_lab(replace(lab.lab, timeout=30 if wakes else 1), print) as testbed,
        playing(testbed, scenario(3, slot_duration="200ms", lead=lead)) as player,
    ):
        player.play()
        lab.agents["base"].freeze()
        if wakes:
            threading.Timer(1, lab.agents["base"].thaw).start()
        player.play(2)
        lab.agents["base"].thaw()
    silent = "Agent base was still down at the end: it was silent for 1 s."
    assert failure_of(player.backend) == (None if wakes else silent)


@pytest.mark.slow
@with_and_without_a_lead
def test_an_agent_that_dies_after_its_last_answer_has_spoilt_nothing(lead):
    def dies_at_the_stop(header, answer):
        delivered.extend(parts_of(answer, DELIVERED))
        is_dead = len(delivered) == 5 and answer[0] == raw_controller.STATUS
        return [] if is_dead else honest(header, answer)

    delivered = []
    with (
        foreign_lab(dies_at_the_stop, timeout="1s") as lab,
        open_lab(lab, pytest.fail) as testbed,
        playing(testbed, scenario(5, lead=lead)) as player,
    ):
        player.play(5)
    assert (len(delivered), failure_of(player.backend)) == (5, None)


@with_and_without_a_lead
def test_a_run_with_a_warm_up_is_played_to_its_last_slot(lab, lead):
    case = scenario(5, warmup=7, lead=lead)
    with open_lab(lab.lab, pytest.fail) as testbed, playing(testbed, case) as player:
        assert player.play(12) == simulating(case).play(12)


@pytest.mark.slow
@with_and_without_a_lead
def test_a_link_that_worked_before_is_waited_for(lead):
    def unplugged(header, answer):
        if answer[0] == raw_controller.STARTED and refusals:
            answer = [raw_controller.REFUSED, "failed", refusals.pop()]
        return honest(header, answer)

    refusals = ["never plugged in"]
    with foreign_lab(unplugged, timeout="1s") as lab, open_lab(lab, print) as testbed:
        assert error_of(testbed, lead) == "Agent foreign: never plugged in"
        assert error_of(testbed, lead) is None
        refusals.append("unplugged for a moment")
        assert error_of(testbed, lead) is None
        refusals += ["unplugged for good"] * 1000
        errors = {error_of(testbed, lead) for _ in range(100)}
    assert errors == {
        "Agent foreign did not start the run: unplugged for good. Run `aoi-testbed doctor`."
    }
    assert len(refusals) > 950


@with_and_without_a_lead
@pytest.mark.parametrize(
    ("faulty", "error", "fails"),
    [
        (range(11, 21), "unplugged", True),
        (range(11, 15), "unplugged", False),
        (range(19, 21), None, False),
    ],
    ids=["for good", "and returns", "overflows"],
)
def test_a_radio_that_fails_while_its_agent_answers(faulty, error, fails, lead):
    def radio(header, answer):
        for relayed in parts_of(answer, RELAYED):
            slots.append(relayed)
            if len(slots) in faulty:
                relayed[1:5] = b"", False, [Fate.FAULT] * 2, [0, 0]
        if answer[0] == raw_controller.STATUS and tokens:
            answer[8], answer[11] = tokens[0] % 2**32, {"link": {"error": error}}
        return honest(header, answer)

    slots, tokens = [], []
    with (
        foreign_lab(radio) as lab,
        open_lab(lab, pytest.fail) as testbed,
        playing(testbed, scenario(20, lead=lead)) as player,
    ):
        tokens.append(player.backend._token)
        player.play(20)
    failure = "The radio of foreign failed in slot 11, and did not work again."
    assert failure_of(player.backend) == (failure if fails else None)


@pytest.mark.slow
@with_and_without_a_lead
@pytest.mark.parametrize("arrives", [False, True])
def test_a_radio_that_underruns_for_longer_than_the_timeout_is_down_if_nothing_arrives(
    arrives, lead
):
    def underruns(header, answer):
        for transmitted in parts_of(answer, TRANSMITTED):
            transmitted[2] = True
        for relayed in parts_of(answer, RELAYED):
            if arrives:
                relayed[2] = True
            else:
                relayed[1:5] = b"", False, [Fate.RADIO] * 2, [0, 0]
        return honest(header, answer)

    with (
        foreign_lab(underruns, timeout="1s") as lab,
        open_lab(lab, print) as testbed,
        playing(testbed, scenario(lead=lead)) as player,
    ):
        player.play()
        assert failure_of(player.backend) is None
        time.sleep(1.1)
        player.play()
    failure = "The radio of foreign failed in slot 1, and did not work again."
    assert failure_of(player.backend) == (None if arrives else failure)


@contextmanager
def radio_lab(folder):
    agents = {
        name: {"roles": own, "port": free_port(), "radio": {"uri": f"ip:127.0.0.1:{free_port()}"}}
        for name, own in TWO_AGENTS.items()
    }
    radio = {"uplink": "908 MHz", "downlink": "922 MHz"}
    (path := folder / "lab.yaml").write_text(json.dumps({"radio": radio, "agents": agents}))
    with start_stand_ins(read_lab(path)) as radios, running(path) as lab:
        yield lab.lab, radios


@pytest.mark.slow
@pytest.mark.iio
@pytest.mark.gnuradio
@pytest.mark.parametrize(
    ("lead", "duration"),
    [(0, None), pytest.param(LEAD, "200ms", marks=pytest.mark.realtime)],
    ids=["no lead", "a lead, paced"],  # in lockstep, radios play one slot at a time with any lead
)
def test_a_pluto_that_stays_unplugged_fails_its_run(tmp_path, lead, duration):
    pace = {"slot_duration": duration} if duration else {}
    case, fates = scenario(network={"channels": 1}, lead=lead, **pace), []
    with radio_lab(tmp_path) as (lab, radios), open_lab(lab, print) as testbed:
        for name, radio in radios.items():
            with playing(testbed, case) as player:
                details = player.backend.details
                player.play(3)
                radio.unplug()
                player.play_until(
                    lambda name=name, details=details: (
                        details()["agents"][name].get("link", {}).get("error")
                    )
                )
                fates += player.play(3)[-1]["uplink"]
                assert fates[-1] == Fate.FAULT or (duration and fates[-1] == Fate.LATE)
            assert details()["outages"] == []
            assert failure_of(player.backend).startswith(f"The radio of {name} failed in slot ")
            radio.plug_in()
    on_time(Fate.LATE not in fates, "slots of 200 ms were late")


@pytest.mark.filterwarnings("ignore:Some runs here are from")
def test_the_failed_runs_of_release_0_1_are_redone(lab, tmp_path):
    stored = ROOT / "tests" / "aoi_testbed" / "results" / "format-1-outages"
    out = shutil.copytree(stored, tmp_path / "out")
    experiment, before = load(out / "experiment.yaml"), journal(out)
    run(experiment, lab=lab.path, out=out, trace=True, resume=True)
    ages, right = (r.table()["ewsaoi"] for r in (open_results(out), run(experiment, workers=1)))
    assert journal(out)[:5] == before[:5]
    # Three rows a run. The first was only disturbed, and the fifth is of 0.1.0's mw-learn.
    assert ages[3:12].equals(right[3:12])
    assert ages[12:15].to_list() == [18.051666666666666] * 3
    assert ages[15:].equals(right[15:])
    assert open_results(out).complete
