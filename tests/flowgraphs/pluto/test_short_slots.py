"""Runs with a grant lead on stand-in Plutos, at a pace that any host carries.

How short the slots can be is a matter for benchmarks/radio_slots.py.
"""

import time

import pytest

from aoi_core.backend import Fate
from aoi_testbed import InputError, load, run
from aoi_testbed.lab.latency import probe_scenario
from aoi_testbed.lab.pacing import Pace, play_trial
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.flowgraphs.pluto.test_lab import all_silent, bench_of, lost, write_lab
from tests.support.agents import Player, scenario, until
from tests.support.experiments import QUICKSTART

pytestmark = [pytest.mark.iio, pytest.mark.gnuradio, pytest.mark.realtime]

ROLES = {"base": ["base"], "near": ["source", "destination"], "slow": ["source"]}
LEAD = 14
PACE = {"slot_duration": "40ms", "network.grant_lead": LEAD, "network.delay": LEAD}
EXTRA_LATENCY = 0.012  # of the radio `slow`


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    with bench_of(write_lab(tmp_path_factory.mktemp("lab"), ROLES)) as bench:
        play = (board := bench.radios["slow"].board).play
        board.play = lambda data: time.sleep(EXTRA_LATENCY) or play(data)
        yield bench


@pytest.fixture
def testbed(bench):
    with open_lab(bench.lab, print) as testbed:
        yield testbed
    assert all_silent(bench)


def one_channel(slots, **network):
    network = {"channels": 1, "grant_lead": LEAD, "delay": LEAD} | network
    return scenario(slots, network, slot_duration="40ms")


@pytest.mark.slow
def test_it_equals_its_simulation_and_each_radio_corrects_its_timing(bench):
    changes = {"slots": 100, "runs": 1, "policies": "mw-e", "network.channels": 1}
    experiment = load(QUICKSTART, changes | PACE)
    document = run(experiment, lab=bench.path).to_dict()
    (result,), (twin,) = document["results"], run(experiment).to_dict()["results"]
    (details,) = result["details"]
    assert all_silent(bench)
    assert lost(document, "node_down") == 0
    assert result["ewsaoi"] == twin["ewsaoi"] or lost(document, "radio", "late", "fault")
    on_time(result["ewsaoi"] == twin["ewsaoi"], "packets were lost to the host")
    advance = {name: agent["advance_ms"] for name, agent in details["agents"].items()}
    apart = (advance["slow"] - advance["near"]) / 1000
    on_time(abs(apart - EXTRA_LATENCY) < 0.004, f"the bursts were handed over at {advance}")
    on_time(details["timing"]["timing_error_ms"]["p50"] < 4, "the bursts came at uneven times")


def test_a_delay_shorter_than_the_radios_latency_makes_packets_late(testbed):
    """Each hop takes the stand-in's 2 ms to start and a burst of over 1 ms."""
    case = scenario(40, {"channels": 1, "grant_lead": 60, "delay": 0}, slot_duration="5ms")
    with testbed.open(case, 0, "") as backend:
        slots = Player(backend, 60, 40).play(40)
    assert Fate.OK not in {slot["downlink"][0] for slot in slots}
    assert slots[-1]["destination_timestamp"] == [0] * 4
    on_time(any(slot["downlink"] == [Fate.LATE] for slot in slots), "no packet was forwarded")


def test_what_the_air_loses_is_the_radios_and_holds_up_no_slot(bench, testbed, monkeypatch):
    monkeypatch.setattr(bench.radios["base"].air, "gain", 1e-6)
    with testbed.open(one_channel(30), 0, "") as backend:
        fates = [slot["uplink"][0] for slot in Player(backend, LEAD, 30).play(30)]
        seconds = backend.details()["timing"]["seconds"]
    assert set(fates) <= {Fate.RADIO, Fate.LATE, Fate.FAULT}
    on_time(fates.count(Fate.RADIO) >= 25, "the receiver did not search the air in time")
    on_time(seconds < (30 + LEAD) * 0.04 + 0.3, "the lost packets held up the run")


def test_an_unplugged_radio_is_at_fault_and_the_run_goes_on(bench, testbed):
    with testbed.open(one_channel(10**6), 0, "") as backend:
        player = Player(backend, LEAD)
        player.play_until(lambda: backend.truth.downlink[0] == Fate.OK)
        bench.radios["base"].unplug()
        player.play_until(lambda: backend.truth.uplink[0] == Fate.FAULT)
        during = [slot["uplink"][0] for slot in player.play(10)]
        bench.radios["base"].plug_in()
        player.play_until(lambda: backend.truth.downlink[0] == Fate.OK)
        assert backend.details()["outages"] == []
    until(lambda: all_silent(bench))
    assert set(during) <= {Fate.FAULT, Fate.LATE}
    on_time(set(during) == {Fate.FAULT}, "its reports were late")


def test_a_stalled_controller_leaves_nothing_on_the_air_beyond_its_grants(bench, testbed):
    boards = [bench.radios[name].board for name in ("near", "slow")]
    before = sum(board.blocks_sent for board in boards)
    with testbed.open(one_channel(10**6), 0, "") as backend:
        Player(backend, LEAD).play(1)
        time.sleep(2 * LEAD * 0.04)
        sent = sum(board.blocks_sent for board in boards) - before
    assert sent <= LEAD + 1
    on_time(sent >= LEAD - 2, "the agents did not play their grants without the controller")


def test_a_slot_with_no_room_for_a_guard_is_refused(testbed):
    case = scenario(5, {"grant_lead": 3}, slot_duration="1.5ms")
    with pytest.raises(InputError, match="at least 3ms"), testbed.open(case, 0, "") as backend:
        Player(backend, 3, 5).play(5)


@pytest.mark.slow
def test_doctors_trial_counts_what_the_hosts_lose(testbed):
    # One source, as the slow radio's bursts would fall behind and collide with the other's.
    hopeless = play_trial(testbed, probe_scenario(1, channels=1), Pace(5, 40, 0), 0.2)
    assert (hopeless.packets, hopeless.holds) == (40, False)
    easy = play_trial(testbed, probe_scenario(2, channels=1), Pace(40, LEAD, LEAD), 1)
    assert easy.latency is None or easy.latency > 0.006
    on_time(easy.holds and hopeless.lost == 40, f"the host stalled: {easy}, {hopeless}")
