"""The paced clock: absolute deadlines, and what becomes of packets that miss them."""

import time
from dataclasses import replace

import numpy as np
import pytest

from aoi_core.backend import Fate, Heard
from bs_controller.slot_clock import Durations
from bs_controller.zmq_testbed import open_lab
from sim_backend.backend import SimulatedBackend
from tests.agents.helpers import THREE_AGENTS, Player, running, scenario, write_lab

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
def test_slots_in_time_equal_the_simulation(testbed):
    case = scenario(12, {"uplink_reliability": 0.7}, slot_duration="250ms")
    with testbed.open(case, 0, "") as backend:
        assert Player(backend).play(12) == Player(SimulatedBackend(case, 0)).play(12)
        timing = backend.details()["timing"]
    assert (timing["clock"], timing["late_slots"]) == ("paced", 0)
    assert timing["seconds"] >= 11 * 0.25


@realtime
def test_a_stalled_controller_loses_slots_and_does_not_drift(testbed):
    with testbed.open(scenario(150, slot_duration="20ms"), 0, "") as backend:
        player = Player(backend)
        player.play(10)
        time.sleep(1)
        overslept = player.play(49)
        rest = player.play(91)
        timing = backend.details()["timing"]
    assert all(slot["uplink"] == [Fate.LATE] * 2 for slot in overslept)
    assert sum(slot["downlink"] == [Fate.OK] * 2 for slot in rest) > 40
    assert timing["late_slots"] >= 49
    assert 149 * 0.02 <= timing["seconds"] < 3.5  # 4 if the stall had shifted the schedule


@realtime
@pytest.mark.parametrize("name", THREE_AGENTS)
def test_a_slow_agent_is_late_and_not_down(lab, testbed, name):
    hop = "downlink" if name == "destinations" else "uplink"
    with testbed.open(scenario(slot_duration="200ms"), 0, "") as backend:
        player = Player(backend)
        player.play(2)
        lab.agents[name].freeze()
        assert all(slot[hop] == [Fate.LATE] * 2 for slot in player.play(3))
        lab.agents[name].thaw()
        assert player.play(3)[-1]["downlink"] == [Fate.OK] * 2
        details = backend.details()
    assert details["outages"] == []
    assert details["agents"][name]["late_slots"] in (3, 4)
    assert details["agents"][name]["answers_ignored"] == {"late": 1}  # nothing else was queued


@realtime
@pytest.mark.parametrize("delay", [0, 3])
def test_a_packet_recorded_as_late_never_lowers_the_age(lab, testbed, delay):
    # Only slot 2's packet survives the downlink's erasures, and its destination is late.
    network = {"delay": delay, "downlink_reliability": {"outcomes": "01" + "0" * 20}}
    with testbed.open(scenario(8, ONE_SOURCE | network, slot_duration="100ms"), 0, "") as backend:
        player = Player(backend)
        player.play()
        lab.agents["destinations"].freeze()
        assert player.play()[0]["downlink"] == [Fate.LATE]
        lab.agents["destinations"].thaw()
        after = player.play(6)
    assert all(s["destination_timestamp"] == s["inbound_timestamp"] == [0] for s in after)
    assert all(slot["acks"] == [] for slot in after)


@realtime
def test_a_packet_heard_only_in_a_late_slot_is_still_new(lab, testbed):
    network = ONE_SOURCE | {"generation": {"periodic": 1000}}
    with testbed.open(scenario(network=network, slot_duration="200ms"), 0, "") as backend:
        player = Player(backend)
        lab.agents["base"].freeze()
        player.play()
        lab.agents["base"].thaw()
        heard = [slot["heard"][0] for slot in player.play(4) if slot["uplink"] == [Fate.OK]]
    assert heard[:2] == [Heard.NEW, Heard.REPEAT]


@realtime
def test_a_silent_agent_is_late_then_down_and_holds_up_no_slot(lab):
    with (
        open_lab(replace(lab.lab, timeout=1), print) as testbed,
        testbed.open(scenario(slot_duration="100ms"), 0, "") as backend,
    ):
        player = Player(backend)
        player.play(2)
        lab.agents["base"].freeze()
        try:
            fates = [slot["uplink"][0] for slot in player.play(20)]
            assert backend.details()["timing"]["seconds"] < 22 * 0.1 + 0.5
        finally:
            lab.agents["base"].thaw()
        player.play_until(lambda: backend.truth.downlink[0] == Fate.OK)
        outage = backend.details()["outages"][0]
    assert fates[:9] == [Fate.LATE] * 9
    assert fates[-3:] == [Fate.NODE_DOWN] * 3
    assert (outage["agent"], outage["first_slot"]) == ("base", 3)


def test_quantiles_are_right_to_one_percent():
    samples = np.random.default_rng(1).lognormal(-7, 1.5, 20_000)
    durations = Durations()
    for sample in samples:
        durations.add(sample)
    exact = 1000 * np.quantile(samples, [0.5, 0.99, 0.999, 1], method="inverted_cdf")
    assert list(durations.in_milliseconds().values()) == pytest.approx(exact, rel=0.011)
