"""What a grant lead adds to a run on agents: slots under way, and real time as part of θ."""

import threading
import time
from dataclasses import replace

import pytest

from aoi_core.backend import Fate
from aoi_testbed import load, run
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.support.agents import (
    LEAD,
    QUICKSTART,
    THREE_AGENTS,
    foreign_lab,
    honest,
    playing,
    running,
    scenario,
    simulating,
    write_lab,
)
from tests.support.raw_controller import DELIVERED, RELAYED, parts_of

realtime = pytest.mark.realtime
LOSSY = {"uplink_reliability": 0.7, "downlink_reliability": 0.8}
EVERY_SLOT = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running(write_lab(tmp_path_factory.mktemp("lab"))) as lab:
        yield lab


@pytest.fixture
def testbed(lab):
    with open_lab(replace(lab.lab, timeout=30), pytest.fail) as testbed:
        yield testbed
    for agent in lab.agents.values():
        agent.thaw()


def stall(agent, seconds):
    agent.freeze()
    threading.Timer(seconds, agent.thaw).start()


def assert_equal_until_late(slots, case):
    for number, (slot, simulated) in enumerate(
        zip(slots, simulating(case).play(len(slots)), strict=True), 1
    ):
        on_time(Fate.LATE not in slot["uplink"] + slot["downlink"], f"slot {number} was late")
        # A late report whose packets were all erased shows only in the sources' timestamps.
        assert slot | {"source_timestamp": 0} == simulated | {"source_timestamp": 0}, number


def assert_ages_follow_the_fates(slots, network):
    """They are those of a simulation whose downlink erases just what was recorded as lost."""
    outcomes = "".join("1" if slot["downlink"] == [Fate.OK] else "0" for slot in slots)
    case = scenario(network=network | {"downlink_reliability": {"outcomes": outcomes + "1"}})
    for slot, simulated in zip(slots, simulating(case).play(len(slots)), strict=True):
        for key in ("destination_timestamp", "inbound_timestamp", "acks"):
            assert slot[key] == simulated[key]


@realtime
def test_a_paced_run_equals_its_simulation(lab):
    network = {"network.grant_lead": 60, "network.delay": 40}
    changes = network | {"slots": 120, "runs": 1, "policies": ["mw-e"]}
    paced = run(load(QUICKSTART, changes | {"slot_duration": "20ms"}), lab=lab.path)
    ((result,), (simulated,)) = (
        results.to_dict()["results"] for results in (paced, run(load(QUICKSTART, changes)))
    )
    timing = result["details"][0]["timing"]
    assert (timing["clock"], timing["grant_lead"]) == ("paced", 60)
    assert timing["seconds"] >= 119 * 0.02
    for source, twin in zip(result["sources"], simulated["sources"], strict=True):
        assert source["aoi_seconds"] == pytest.approx(0.02 * source["aoi"])
        assert timing["late_slots"] or source == twin | {"aoi_seconds": source["aoi_seconds"]}
    on_time(timing["late_slots"] == 0, "slots were late with a lead of over a second")


@pytest.mark.slow
@realtime
@pytest.mark.parametrize("name", THREE_AGENTS)
def test_an_outcome_that_misses_its_decision_is_late_and_stalls_nothing(lab, testbed, name):
    network = EVERY_SLOT | {"delay": 25}  # so the packets come within θ all the same
    with playing(testbed, scenario(30, network, lead=8, slot_duration="50ms")) as player:
        slots = player.play(2)
        lab.agents[name].freeze()
        slots += player.play(3)
        lab.agents[name].thaw()
        slots += player.play(25)
        timing = player.backend.details()["timing"]
    assert all(Fate.LATE in slot["uplink"] + slot["downlink"] for slot in slots[2:5])
    assert timing["late_slots"] >= 3
    assert_ages_follow_the_fates(slots, network)
    # The outcome of slot t decides slot t + 9.
    on_time(timing["answer_ms"]["max"] < 9 * 50, "a decision came after its slot had started")
    on_time(slots[-1]["downlink"] == [Fate.OK], "it never caught up")


@realtime
def test_a_packet_counts_only_if_it_was_held_by_the_end_of_its_slot_of_landing(lab, testbed):
    network = EVERY_SLOT | {"delay": 2}
    with playing(testbed, scenario(8, network, lead=40, slot_duration="200ms")) as player:
        slots = player.play()
        stall(lab.agents["destinations"], 1.02)  # into slot 6, in which slot 4's packet lands
        slots += player.play(7)
        details = player.backend.details()
    fates = [slot["downlink"][0] for slot in slots]
    assert Fate.OK not in fates[1:3]
    assert details["timing"]["late_slots"] >= 2
    assert_ages_follow_the_fates(slots, network)
    on_time(fates == [Fate.OK, Fate.LATE, Fate.LATE, *[Fate.OK] * 5], "it woke after slot 6")
    on_time(details["agents"]["destinations"]["late_slots"] == 0, "a report missed its decision")
    on_time(800 < details["timing"]["latency_ms"]["max"] < 1000, "it woke after slot 6")


@pytest.mark.slow
@realtime
def test_short_stalls_within_the_lead_lose_nothing(lab, testbed):
    case = scenario(170, LOSSY | {"delay": 90}, lead=96, slot_duration="20ms")
    with playing(testbed, case) as player:
        slots = player.play(5)
        for agent in lab.agents.values():
            stall(agent, 0.2)
            slots += player.play(20)
        time.sleep(1)  # while the sources go on, and their bursts wait for the controller
        slots += player.play(105)
        timing = player.backend.details()["timing"]
    assert_equal_until_late(slots, case)
    assert timing["answer_ms"]["max"] > 900
    on_time(timing["late_slots"] == 0, "a stall was longer than it was meant to be")


@pytest.mark.slow
@realtime
@pytest.mark.parametrize("offset", [-1e8, 0, 1e8])
@pytest.mark.parametrize(
    ("slow", "fate"), [(RELAYED, Fate.LATE), (DELIVERED, Fate.OK)], ids=["packet", "report"]
)
def test_the_time_that_counts_is_when_the_packet_was_held_on_any_clock(offset, slow, fate):
    def dawdles_in_the_last_slot(header, answer):
        seen.extend(parts := parts_of(answer, slow))
        if parts and len(seen) == 3:
            time.sleep(0.5)
        return honest(header, answer)

    seen, case = [], scenario(3, {"delay": 2}, lead=40, slot_duration="100ms")
    with (
        foreign_lab(dawdles_in_the_last_slot, clock_offset=offset) as lab,
        open_lab(lab, pytest.fail) as testbed,
        playing(testbed, case) as player,
    ):
        *slots, last = player.play(3)
    assert fate == Fate.OK or Fate.OK not in last["downlink"]
    assert_equal_until_late(slots, case)
    on_time(last["downlink"] == [fate] * 2, "the last slot took 300 ms by itself")


@pytest.mark.slow
@realtime
@pytest.mark.netns
def test_agents_whose_clocks_are_far_from_the_controllers_work_alike(tmp_path):
    ahead = {"sources": 10**9, "base": 10**4, "destinations": 10**7}  # seconds
    prefixes = {
        name: ["unshare", "--time", f"--monotonic={seconds}", "--kill-child"]
        for name, seconds in ahead.items()
    }
    case = scenario(80, LOSSY | {"delay": 25}, lead=40, slot_duration="20ms")
    with (
        running(write_lab(tmp_path), prefixes) as lab,
        open_lab(lab.lab, pytest.fail) as testbed,
        playing(testbed, case) as player,
    ):
        slots = player.play(80)
        timing = player.backend.details()["timing"]
    assert_equal_until_late(slots, case)
    # A source that sent early, or a packet that was dated early, would show the least latency.
    assert timing["latency_ms"]["p50"] > 0.01
    on_time(timing["latency_ms"]["p50"] < 100, "most packets took over five slots")


@pytest.mark.slow
def test_an_agent_that_long_has_no_packet_stays_in_the_run(testbed):
    """With so many sources, an agent refuses a step that is far beyond its last."""
    silence = 1300
    outcomes = {"outcomes": "0" * silence + "1" * 10}
    network = {"sources": 10_000, "channels": 1, "uplink_reliability": outcomes}
    with playing(testbed, scenario(network=network, lead=LEAD)) as player:
        for _ in range(silence):
            player.play()
        assert player.play()[0]["downlink"] == [Fate.OK]
