"""Agents that are killed, frozen or missing. The run goes on, and says what happened."""

import os
import signal
import socket
import threading
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
import yaml

from aoi_core.backend import Fate
from aoi_core.errors import RunError
from aoi_core.lab.lab_file import read_lab
from aoi_testbed.lab.local_agents import start_local_agents
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.support.agents import (
    LEAD,
    THREE_AGENTS,
    playing,
    running,
    scenario,
    simulating,
    with_and_without_a_lead,
    write_lab,
)

BURSTY = {"gilbert_elliott": {"good": 1, "bad": 0.3, "to_bad": 0.05, "to_good": 0.1}}


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running(write_lab(tmp_path_factory.mktemp("lab"), timeout="2s")) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    for agent in shared_lab.agents.values():
        if agent.popen.poll() is None:
            agent.thaw()
        else:
            agent.start()
            agent.ready()


def hop_of(name):
    return "downlink" if name == "destinations" else "uplink"


@pytest.mark.slow
@with_and_without_a_lead
@pytest.mark.parametrize("name", THREE_AGENTS)
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_the_run_goes_on_and_the_agent_rejoins(lab, name, fault, lead):
    agent, warnings, case = lab.agents[name], [], scenario(lead=lead)
    with open_lab(lab.lab, warnings.append) as testbed, playing(testbed, case) as player:
        player.play(50)
        getattr(agent, fault)()
        during = player.play(100)
        (outage,) = player.backend.details()["outages"]
        first = outage["first_slot"]
        assert 51 <= first <= 51 + lead
        fates = [slot[hop_of(name)] for slot in during]
        assert fates == [[Fate.OK] * 2] * (first - 51) + [[Fate.NODE_DOWN] * 2] * (151 - first)
        assert max(during[-1]["destination_timestamp"]) < first
        assert outage["last_slot"] is None

        agent.start() if fault == "kill" else agent.thaw()
        player.play_until_all_are_up()
        (outage,) = player.backend.details()["outages"]
        back = outage["last_slot"] + 1
        assert player.slot <= back <= player.slot + lead
        under_way = player.play(back - player.slot)
        after = player.play(20)
        (outage,) = player.backend.details()["outages"]
    agent.ready()
    assert all(slot[hop_of(name)] == [Fate.NODE_DOWN] * 2 for slot in under_way[:-1])
    assert all(s["uplink"] == s["downlink"] == [Fate.OK] * 2 for s in under_way[-1:] + after)
    assert min(after[-1]["destination_timestamp"]) > back
    assert (outage["agent"], outage["first_slot"], outage["last_slot"]) == (name, first, back - 1)
    assert ("closed" if fault == "kill" else "silent for 2 s") in outage["cause"]
    assert warnings[0].startswith(f"Agent {name} is down from slot {first}")
    assert warnings[1] == f"Agent {name} rejoined at slot {back}."
    if (name, fault) == ("destinations", "kill"):
        assert outage["restarted"]
        assert outage["lost_in_delay_line"] == 4  # two channels, and a delay of two slots
        assert min(after[0]["destination_timestamp"]) > 40  # it did not start again from 0


@pytest.mark.slow
@with_and_without_a_lead
def test_restarted_agents_meet_the_draws_of_the_current_slot(lab, lead):
    case = scenario(
        network={"uplink_reliability": BURSTY, "downlink_reliability": BURSTY}, lead=lead
    )
    with open_lab(lab.lab, print) as testbed, playing(testbed, case) as player:
        twin = simulating(case)
        player.play(50)
        for agent in lab.agents.values():
            agent.kill()
        during = player.play(500)[lead:]
        for agent in lab.agents.values():
            agent.start()
        player.play_until_all_are_up()
        player.play(100)
        simulated = twin.play(player.slot)[50 + lead : 550]
        assert player.play(200) == twin.play(200)
    for agent in lab.agents.values():
        agent.ready()
    # What the model erases stays the channel's loss, whoever is down.
    relabel = {Fate.OK: Fate.NODE_DOWN, Fate.CHANNEL: Fate.CHANNEL}
    expected = [[relabel[fate] for fate in slot["uplink"]] for slot in simulated]
    assert [slot["uplink"] for slot in during] == expected
    assert set(np.ravel(expected)) == {Fate.NODE_DOWN, Fate.CHANNEL}


@pytest.mark.slow
@pytest.mark.realtime
def test_an_outage_begins_with_the_first_slot_lost_and_not_the_next_to_be_granted(lab):
    """The base radio owes nothing when it dies: its steps wait for the sources' bursts."""
    case = scenario(slot_duration="200ms", lead=LEAD)
    with open_lab(lab.lab, print) as testbed, playing(testbed, case) as player:
        player.play(2)
        lab.agents["base"].kill()
        fates = [slot["uplink"] for slot in player.play(2)]
        outages = [(o["agent"], o["first_slot"]) for o in player.backend.details()["outages"]]
    assert Fate.OK not in np.ravel(fates)
    assert outages == [("base", 3)] or fates[0] == [Fate.LATE] * 2
    on_time(fates == [[Fate.NODE_DOWN] * 2] * 2, "slots of 200 ms were late")


@pytest.mark.realtime
def test_a_source_that_dies_while_its_last_packets_travel_has_spoilt_nothing(lab):
    case = scenario(1, {"delay": 90}, lead=90, slot_duration="100ms")
    with open_lab(lab.lab, print) as testbed, playing(testbed, case) as player:
        lab.agents["base"].freeze()  # so that the controller is there to see the source go
        threading.Timer(0.8, lab.agents["sources"].kill).start()
        threading.Timer(1.1, lab.agents["base"].thaw).start()
        (slot,) = player.play()
    assert player.backend.details()["outages"] == [] or Fate.NODE_DOWN in slot["uplink"]
    on_time(slot["downlink"] == [Fate.OK] * 2, "the source was killed before its one slot")


@pytest.mark.slow
def test_agents_missing_at_the_start_are_all_named(lab, tmp_path):
    document = yaml.safe_load((path := write_lab(tmp_path)).read_text())
    document["agents"]["base"]["port"] = lab.lab.agent("base").port
    path.write_text(yaml.safe_dump(document))
    began = time.monotonic()
    with pytest.raises(RunError) as raised, open_lab(read_lab(path), print):
        pass
    message = str(raised.value)
    assert "Agent sources does not answer at 127.0.0.1:" in message
    assert f"aoi-testbed agent --lab {path} --name destinations" in message
    assert "Agent base" not in message
    on_time(time.monotonic() - began < 10, "they were not named within seconds")


@pytest.mark.slow
@with_and_without_a_lead
def test_a_local_agent_that_dies_or_hangs_is_explained_and_serves_the_next_run(lead):
    warnings, case = [], scenario(lead=lead)
    with (
        start_local_agents() as agents,
        open_lab(replace(agents.lab, timeout=2), warnings.append) as testbed,
    ):
        testbed.post_mortem = agents.post_mortem
        testbed.starter.restart = lambda hung: agents.revive(warnings.append, hung)
        hung = psutil.Process(agents.pids["destinations"])
        with playing(testbed, case) as player:
            pid = agents.pids["sources-b"]
            os.kill(pid, signal.SIGKILL)
            os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
            # The other agent's sources are not held up.
            assert player.play()[0]["uplink"] == [Fate.OK, Fate.NODE_DOWN]
            hung.suspend()
            player.play_until(lambda: player.backend.details()["outage_count"] == 2)
        assert "sources-b is down from slot 1: it was killed by signal 9" in warnings[0]
        with playing(testbed, case, 1) as player:
            assert player.play(5) == simulating(case, 1).play(5)
        assert not hung.is_running()
    assert "Restarting the local agent destinations." in warnings


def test_a_local_agent_that_cannot_be_restarted_is_tried_once():
    warnings = []
    with start_local_agents(layout={"all": ("source", "base", "destination")}) as agents:
        os.kill(agents.pids["all"], signal.SIGKILL)
        os.waitid(os.P_PID, agents.pids["all"], os.WEXITED | os.WNOWAIT)
        with socket.create_server(agents.lab.agent("all").address):
            for _ in range(3):
                with pytest.raises(RunError, match=r"could not be restarted.*already in use"):
                    agents.revive(warnings.append)
    assert warnings == ["Restarting the local agent all."]
