"""Whole labs: agents → GNU Radio → UHD and SoapySDR → stand-in USRPs, as real processes.

The pace is one that any host carries. How short the slots can be is for the benchmark.
"""

import signal
import time
from contextlib import contextmanager

import numpy as np
import pytest
import yaml

from aoi_core.backend import Fate
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, run
from aoi_testbed.lab.calibration.measure import calibrate
from aoi_testbed.lab.stand_ins import start_stand_ins
from bs_controller.remote.zmq_testbed import open_lab
from flowgraphs.capture import decode_recording
from flowgraphs.radios.driver import load_driver
from tests.deadlines import on_time
from tests.flowgraphs.pluto.test_lab import BEYOND_ERASURES, HEEDING_SIGNALS, lost
from tests.support.agents import AgentProcess, cli, playing, running, scenario, until
from tests.support.loopback_only import NEEDS_SDR, loopback_only  # noqa: F401
from tests.support.paths import ROOT
from tests.support.sdrs import is_off, radio_keys

pytestmark = [*NEEDS_SDR, pytest.mark.gnuradio, pytest.mark.realtime, pytest.mark.slow]

PAPER = ROOT / "experiments" / "short-slots.yaml"
SLOT, LEAD = 0.04, 12
LIVE = {1: {"listen": 9001}}
ROLES = {"base": ["base"], "near": ["source", "destination"], "far": ["source"]}
RADIOS = {
    "base": radio_keys("uhd", "base"),
    "near": radio_keys("soapy", "near", "n210"),
    "far": radio_keys("uhd", "far"),
}


@contextmanager
def bench_of(folder, radios, first_port, **keys):
    agents = {
        name: {"roles": ROLES[name], "radio": radio, "port": port}
        for port, (name, radio) in enumerate(radios.items(), first_port)
    }
    links = {"uplink": "908 MHz", "downlink": "922 MHz"}
    path = folder / "lab.yaml"
    path.write_text(yaml.safe_dump({"radio": links, "agents": agents, **keys}))
    crystals, prefixes = {"base": 3, "near": 10, "far": -10}, dict.fromkeys(agents, HEEDING_SIGNALS)
    with (
        start_stand_ins(read_lab(path), crystal_errors=crystals) as stand_ins,
        running(path, prefixes) as bench,
    ):
        bench.radios = stand_ins
        yield bench


@pytest.fixture(scope="module")
def bench(tmp_path_factory, loopback_only):  # noqa: F811
    with bench_of(tmp_path_factory.mktemp("lab"), RADIOS, 5701, traffic=LIVE) as bench:
        yield bench


@contextmanager
def in_a_run(bench, lead=LEAD, **keys):
    """Source 0 is on the radio `far`, and source 1 on `near`. Each is granted in every slot."""
    network = {"sources": 2, "channels": 2, "grant_lead": lead, "delay": LEAD}
    case = scenario(network=network, slot_duration=f"{SLOT}s" if lead else "none", **keys)
    with open_lab(bench.lab, print) as testbed, playing(testbed, case) as player:
        assert bench.lab.duties(2)["far"].sources == (0,)
        player.play_until(lambda: set(player.backend.truth.downlink) == {Fate.OK})
        yield player
        player.backend.stop()
        player.agents = player.backend.details()["agents"]


def fates_of(slots, hop="uplink"):
    return {fate for slot in slots for fate in slot[hop]}


def run_the_paper(bench, slots=60):
    """Returns the run's details, and whether it equalled its simulation."""
    experiment = load(PAPER, {"slots": slots, "slot_duration": f"{SLOT}s"})
    document, twin = run(experiment, lab=bench.path).to_dict(), run(experiment).to_dict()
    assert lost(document, "radio", "node_down") == 0
    is_twin = document["results"][0]["ewsaoi"] == twin["results"][0]["ewsaoi"]
    assert is_twin or lost(document, *BEYOND_ERASURES)
    return document["results"][0]["details"][0], is_twin


def test_the_papers_network_is_its_twin_with_every_burst_in_its_place(bench):
    """Two source radios 20 ppm apart, with no shared reference, by the stand-ins' own record."""
    details, is_twin = run_the_paper(bench)
    assert all(map(is_off, bench.radios.values()))
    base, first = bench.radios["base"], details["agents"]["base"]["first_slot_tick"]
    for name in ("near", "far"):
        since = np.array([base.clock_ns(b.start) - first for b in bench.radios[name].bursts()])
        into_slot = since[since > 0] % round(SLOT * 1e9)
        assert len(into_slot) > 10
        on_time(np.abs(into_slot - 1e6).max() < 20e3, f"{name} had no sync burst in time")
    on_time(is_twin, "packets were lost to the host")


def test_bursts_that_a_stalled_cable_makes_late_are_late_and_nothing_else(bench):
    with in_a_run(bench) as player:
        before = bench.radios["far"].state().late_packets
        bench.radios["far"].stall(4 * SLOT)
        slots = player.play(LEAD + 8)
    late = bench.radios["far"].state().late_packets - before
    assert player.agents["far"]["link"]["late_bursts"] == late
    assert fates_of(slots) <= {Fate.OK, Fate.LATE}
    counted = sum(slot["uplink"].count(Fate.LATE) for slot in slots)
    on_time(2 <= late == counted, "the host made packets late too")


def test_a_live_sources_bursts_are_made_at_short_notice(bench):
    with in_a_run(bench, traffic=LIVE) as player:
        player.play(2)
    assert [player.agents[name]["advance_ms"] for name in ("far", "near")] == [10, 50]


def test_packets_that_an_overflow_takes_are_faults_or_late(bench):
    with in_a_run(bench) as player:
        bench.radios["base"].stall(0.7)  # its queue holds 0.52 s
        slots = player.play(LEAD + 22)
        player.play_until(lambda: set(player.backend.truth.downlink) == {Fate.OK})
    assert player.agents["base"]["link"]["overflows"] >= 1
    assert Fate.RADIO not in fates_of(slots) | fates_of(slots, "downlink")
    on_time(Fate.FAULT in fates_of(slots), "the gap was found after its slots were over")


@pytest.mark.parametrize(("name", "lead"), [("base", LEAD), ("far", LEAD), ("far", 0)])
def test_an_unplugged_radio_is_at_fault_and_comes_back_in_time(bench, name, lead):
    radio = bench.radios[name]
    with in_a_run(bench, lead) as player:
        truth = player.backend.truth
        radio.unplug()
        during = player.play(1)
        player.play_until(lambda: Fate.FAULT in truth.uplink)
        during += player.play(4 if lead else 0)  # in lockstep, each lost packet is waited for
        radio.plug_in()
        player.play_until(lambda: set(truth.downlink) == {Fate.OK})
        player.play(lead)
        last = bench.radios["far"].bursts()[-1]
    assert Fate.RADIO not in fates_of(during)
    assert player.agents[name]["link"]["outages"] == 1
    assert "unplugged" in player.agents[name]["link"]["error"]
    if lead:
        since = bench.radios["base"].clock_ns(last.start) - player.agents["base"]["first_slot_tick"]
        assert abs(since % round(SLOT * 1e9) - 1e6) < 20e3


def test_silence_leaves_a_run_alone_unless_it_is_forced(bench):
    assert "is silent" in cli("silence", bench.path, "--agent", "far").stdout
    settings = bench.lab.agent("far").radio
    with in_a_run(bench) as player:
        load_driver(settings.driver).silence(settings, True)
        assert is_off(bench.radios["far"])
        slots = player.play(LEAD + 30)  # past the second after which an outage would be mended
        assert is_off(bench.radios["far"])
    assert Fate.RADIO not in fates_of(slots)
    assert "switched off by another program" in player.agents["far"]["link"]["error"]
    on_time(sorted(slots[-1]["uplink"]) == [Fate.OK, Fate.FAULT], "the last slot was late")


def test_calibrate_measures_every_link(bench):
    changes = {"network.sources": 2, "network.priority": 1, "slot_duration": "none"}
    changes |= {"network.uplink_reliability": 1, "network.downlink_reliability": 1}
    found = calibrate(load(ROOT / "experiments" / "over-the-air.yaml", changes), 10, lab=bench.path)
    assert [link.reliability for _, _, link in found.links()] == [1] * 4


def test_silent_when_agents_are_stopped_or_killed_and_a_capture_decodes(bench, tmp_path):
    base, far = bench.agents["base"], bench.agents["far"]
    with in_a_run(bench):
        base.popen.send_signal(signal.SIGTERM)
        far.kill()
        assert base.popen.wait(30) == 0
        assert is_off(bench.radios["base"])
        until(bench.radios["far"].is_silent, 5)
    assert bench.radios["far"].state().tx_gain > 0
    assert cli("silence", bench.path, "--agent", "far").returncode == 0
    assert is_off(bench.radios["far"])
    base.kill()
    far.start()
    flags = ("--capture", "3", "--capture-dir", tmp_path)
    with AgentProcess("--lab", bench.path, "--name", "base", *flags).ready():
        far.ready()
        with in_a_run(bench) as player:
            player.play(3)
    base.start()
    base.ready()
    (recording,) = tmp_path.rglob("*.sigmf-meta")
    decoded = [found.frame for found in decode_recording(recording)]
    on_time(sum(frame.slot == 3 for frame in decoded) == 2, "slot 3 was late")


@pytest.mark.iio
@pytest.mark.parametrize("usrp", ["base", "far"])
def test_a_lab_may_mix_usrps_and_plutos(tmp_path, usrp):
    """A USRP's bursts are timed whether or not the base radio has a clock to report by.

    On a busy host the corrections take 20 slots to settle, which must not decide the median.
    """
    radios = {"base": {"uri": "ip:127.0.0.1:30441"}, "near": {"uri": "ip:127.0.0.1:30442"}}
    radios[usrp] = radio_keys("uhd", f"mixed-{usrp}")
    with bench_of(tmp_path, radios, 5801) as bench:
        began = time.monotonic()
        details, is_twin = run_the_paper(bench, slots=120)
        last = bench.radios[usrp].bursts()[-1]
    assert (last.start > began, last.timed) == (True, usrp == "far")
    on_time(is_twin, "packets were lost to the host")
    on_time(details["timing"]["timing_error_ms"]["p50"] < 4, "the bursts came at uneven times")
