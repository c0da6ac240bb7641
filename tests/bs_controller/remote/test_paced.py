"""The paced clock: absolute deadlines, and what becomes of packets that miss them."""

import time
from dataclasses import replace

import numpy as np
import pytest

from aoi_core.backend import Fate, Heard
from bs_controller.remote.slot_clock import Durations
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.support.agents import (
    THREE_AGENTS,
    playing,
    running,
    scenario,
    simulating,
    with_and_without_a_lead,
    write_lab,
)

realtime = pytest.mark.realtime
ONE_SOURCE = {"sources": 1, "channels": 1}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running(write_lab(tmp_path_factory.mktemp("lab"))) as lab:
        yield lab


@pytest.fixture
def testbed(lab):
    with open_lab(lab.lab, print) as testbed:
        yield testbed
    for agent in lab.agents.values():
        agent.thaw()


@realtime
@with_and_without_a_lead
def test_slots_in_time_equal_the_simulation(testbed, lead):
    case = scenario(12, {"uplink_reliability": 0.7}, slot_duration="250ms", lead=lead)
    with playing(testbed, case) as player:
        twin = simulating(case)
        for _ in range(12):
            assert player.play() == twin.play() or player.backend.details()["timing"]["late_slots"]
        timing = player.backend.details()["timing"]
    assert timing["clock"] == "paced"
    assert timing["seconds"] >= 11 * 0.25
    on_time(timing["late_slots"] == 0, "slots of 250 ms were late")


@pytest.mark.slow
@realtime
@with_and_without_a_lead
def test_a_stalled_controller_loses_slots_and_does_not_drift(testbed, lead):
    with playing(testbed, scenario(150, slot_duration="20ms", lead=lead)) as player:
        player.play(10)
        time.sleep(1)
        overslept = player.play(49 - lead)
        rest = player.play(91 + lead)
        details = player.backend.details()
    timing = details["timing"]
    assert all(slot["uplink"] == [Fate.LATE] * 2 for slot in overslept)
    assert {fate for slot in rest for fate in slot["uplink"]} <= {Fate.OK, Fate.LATE}
    assert timing["late_slots"] >= 49 - lead
    assert timing["seconds"] >= 149 * 0.02
    on_time(sum(slot["downlink"] == [Fate.OK] * 2 for slot in rest) > 40, "most slots were late")
    on_time(timing["seconds"] < 3.5, "the run ended late, as if the stall had shifted it by 1 s")
    blamed = max(agent["late_slots"] for agent in details["agents"].values())
    on_time(blamed < 40, "an agent was late for as long as the controller")


@pytest.mark.slow
@realtime
@with_and_without_a_lead
@pytest.mark.parametrize("name", THREE_AGENTS)
def test_a_slow_agent_is_late_and_not_down(lab, testbed, name, lead):
    hop = "downlink" if name == "destinations" else "uplink"
    with playing(testbed, scenario(slot_duration="200ms", lead=lead)) as player:
        player.play(2)
        lab.agents[name].freeze()
        during = player.play(3)
        lab.agents[name].thaw()
        after = player.play(3 + lead)
        details = player.backend.details()
    agent = details["agents"][name]
    assert {fate for slot in during for fate in slot[hop]} <= {Fate.LATE, Fate.NOT_SENT}
    assert details["outages"] == []
    assert agent["answers_ignored"].keys() <= {"late"}
    on_time(all(slot[hop] == [Fate.LATE] * 2 for slot in during), "another agent was late")
    on_time(after[-1]["downlink"] == [Fate.OK] * 2, "it was still late three slots on")
    on_time(3 <= agent["late_slots"] <= 4 + lead, "it was late while it was not frozen")
    owed = range(3, 4 + lead) if lead else [1]
    on_time(agent["answers_ignored"].get("late") in owed, "more than its owed answers came late")


@realtime
@with_and_without_a_lead
@pytest.mark.parametrize("delay", [0, 3])
def test_a_packet_recorded_as_late_never_lowers_the_age(lab, testbed, delay, lead):
    # Only slot 2's packet survives the downlink's erasures, and its destination is late.
    network = {"delay": delay, "downlink_reliability": {"outcomes": "01" + "0" * 20}}
    with playing(
        testbed, scenario(8, ONE_SOURCE | network, slot_duration="100ms", lead=lead)
    ) as player:
        player.play()
        lab.agents["destinations"].freeze()
        (second,) = player.play()
        lab.agents["destinations"].thaw()
        after = player.play(6)
    assert second["downlink"] == [Fate.LATE] or second["uplink"] == [Fate.LATE]
    assert all(s["destination_timestamp"] == s["inbound_timestamp"] == [0] for s in after)
    assert all(slot["acks"] == [] for slot in after)
    on_time(second["uplink"] == [Fate.OK], "slot 2's packet never reached the downlink")


@realtime
@with_and_without_a_lead
def test_a_packet_heard_only_in_a_late_slot_is_still_new(lab, testbed, lead):
    network = ONE_SOURCE | {"generation": {"periodic": 1000}}
    with playing(testbed, scenario(network=network, slot_duration="200ms", lead=lead)) as player:
        lab.agents["base"].freeze()
        player.play()
        lab.agents["base"].thaw()
        heard = [slot["heard"][0] for slot in player.play(4) if slot["uplink"] == [Fate.OK]]
    assert heard == [Heard.NEW, *[Heard.REPEAT] * 3][: len(heard)]
    on_time(len(heard) >= 2, "three of four slots were late")


@pytest.mark.slow
@realtime
@with_and_without_a_lead
def test_a_silent_agent_is_late_then_down_and_holds_up_no_slot(lab, lead):
    with (
        open_lab(replace(lab.lab, timeout=1), print) as testbed,
        playing(testbed, scenario(slot_duration="100ms", lead=lead)) as player,
    ):
        player.play(2)
        lab.agents["base"].freeze()
        try:
            fates = [slot["uplink"][0] for slot in player.play(20)]
            seconds = player.backend.details()["timing"]["seconds"]
        finally:
            lab.agents["base"].thaw()
        player.play_until(lambda: player.backend.truth.downlink[0] == Fate.OK)
        outages = [
            (found["agent"], found["first_slot"]) for found in player.backend.details()["outages"]
        ]
    assert set(fates) <= {Fate.LATE, Fate.NODE_DOWN}
    assert Fate.NODE_DOWN not in fates or outages
    on_time(seconds < 22 * 0.1 + 0.5, "the slots were held up")
    on_time(fates[:9] == [Fate.LATE] * 9, "the timeout passed within nine slots")
    on_time(fates[-3:] == [Fate.NODE_DOWN] * 3, "it was not yet down after 17 slots")
    on_time(outages == [("base", 3)], "the first slot that it missed was not slot 3")


def test_quantiles_are_right_to_one_percent():
    samples = np.random.default_rng(1).lognormal(-7, 1.5, 20_000)
    durations = Durations()
    for sample in samples:
        durations.add(sample)
    exact = 1000 * np.quantile(samples, [0.5, 0.99, 0.999, 1], method="inverted_cdf")
    assert list(durations.in_milliseconds().values()) == pytest.approx(exact, rel=0.011)
