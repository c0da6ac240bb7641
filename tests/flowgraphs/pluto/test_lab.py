"""Whole labs: agents → GNU Radio → pyadi-iio → libiio → stand-in Plutos, as real processes."""

import json
import re
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager

import pytest
import yaml

from aoi_core.errors import RunError
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, run
from aoi_testbed.lab.calibration.measure import calibrate
from aoi_testbed.lab.doctor import diagnose
from aoi_testbed.lab.stand_ins import start_stand_ins
from tests.deadlines import on_time
from tests.support.agents import COMMAND, cli, cli_json, free_port, running, until
from tests.support.paths import ROOT
from tests.support.plutos import bare_pluto

pytestmark = [pytest.mark.iio, pytest.mark.gnuradio, pytest.mark.xdist_group("plutos")]

EXPERIMENT = ROOT / "experiments" / "over-the-air.yaml"
TWO_PLUTOS = {"base": ["base"], "nodes": ["source", "destination"]}
BEYOND_ERASURES = ("radio", "late", "node_down", "fault")
CORRECTED_UPLINK = 908e6 * (1 + 40e-6)  # the nodes' stand-in is 40 ppm slower than the base's
# One subchannel halves the receivers' work, so that a slow host keeps up with them.
LIGHT = {"network.channels": 1}
# Under nohup, or in a script's background, children would inherit that these are ignored.
HEEDING_SIGNALS = ("env", "--default-signal=HUP,INT")
# Seconds, as docs/pluto.md promises them.
SILENT_AFTER_SIGNAL, SILENT_AFTER_CONTROLLER = 3, 5 + 3
PIPELINED = {"slot_duration": "40ms", "network.grant_lead": 24, "network.delay": 24}
stepwise_and_pipelined = pytest.mark.parametrize(
    "pipelined",
    [pytest.param(False, id="no lead"), pytest.param(True, id="a lead", marks=pytest.mark.slow)],
)


def write_lab(folder, roles=TWO_PLUTOS):
    agents = {
        name: {"roles": own, "port": free_port(), "radio": {"uri": f"ip:127.0.0.1:{free_port()}"}}
        for name, own in roles.items()
    }
    shared = {"uplink": "908 MHz", "downlink": "0.922GHz"}
    (path := folder / "lab.yaml").write_text(yaml.safe_dump({"radio": shared, "agents": agents}))
    return path


@contextmanager
def bench_of(path):
    lab = read_lab(path)
    prefixes = {agent.name: HEEDING_SIGNALS for agent in lab.agents}
    with start_stand_ins(lab) as radios, running(path, prefixes) as bench:
        bench.radios = radios
        yield bench


@pytest.fixture(scope="module")
def shared_bench(tmp_path_factory):
    with bench_of(write_lab(tmp_path_factory.mktemp("lab"))) as bench:
        yield bench


@pytest.fixture
def bench(shared_bench):
    """Two Plutos and their agents, mended after each test."""
    air = shared_bench.radios["base"].air
    gain = air.gain
    yield shared_bench
    air.gain = gain
    for name, agent in shared_bench.agents.items():
        shared_bench.radios[name].plug_in()
        if agent.popen.poll() is not None:
            agent.kill()
            agent.start()
    for agent in shared_bench.agents.values():
        agent.ready()


def all_silent(bench):
    return all(radio.chip.silent for radio in bench.radios.values())


def arguments(bench, out, **settings):
    sets = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    return ["run", EXPERIMENT, "--lab", bench.path, "--out", out, *sets]


def lost(document, *causes):
    sources = document["results"][0]["sources"]
    keys = [f"{link}_lost_{cause}" for link in ("uplink", "downlink") for cause in causes]
    return sum(source[key] for source in sources for key in keys)


@contextmanager
def in_mid_run(bench, out, slots=10**6, *, pipelined=False):
    """A controller whose run is under way. Only the carrier search's few packets precede it."""
    before = bench.radios["base"].board.blocks_sent
    pace = PIPELINED if pipelined else {"slot_duration": "none"}
    words = arguments(bench, out, slots=slots, **pace, **LIGHT)
    command = [*HEEDING_SIGNALS, *COMMAND, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, **pipes) as controller:
        try:
            if pipelined:  # a paced run times the radios first, and only then writes anything
                until((out / "manifest.json").exists, 200)
                before = bench.radios["base"].board.blocks_sent
            until(lambda: bench.radios["base"].board.blocks_sent > before + 8, 200)
            yield controller
        finally:
            controller.terminate()


def summary_of(controller):
    controller.send_signal(signal.SIGINT)
    return controller.communicate(timeout=60)[0]


def losses_in(summary):
    """By cause, over both hops."""
    counts = Counter()
    for line in re.findall(r"^Lost on the .*", summary, re.MULTILINE):
        for count, cause in re.findall(r"([\d,]+) (channel|radio|late|fault)", line):
            counts[cause] += int(count.replace(",", ""))
    return counts


def simulated(**settings):
    return run(load(EXPERIMENT, settings)).to_dict()


def diagnosis(path, transmit=True):
    """What `doctor --json` prints, without the start of a process."""
    return diagnose(read_lab(path), transmit, channels=1).to_document()


def doctor(path, *flags):
    done = cli("doctor", "--lab", path, "--json", *flags)
    document = json.loads(done.stdout)
    assert done.returncode == (not document["ok"])
    return document


def said(document, level):
    found = [f"{f['text']} {f['remedy']}" for f in document["findings"] if f["level"] == level]
    return "\n".join(found)


@pytest.mark.slow
@pytest.mark.realtime
def test_a_paced_run_loses_only_its_erasures_and_ends_silent(bench, tmp_path):
    slots, sender = 30, bench.radios["nodes"].board
    before, settings = sender.blocks_sent, {"slots": slots, "slot_duration": "200ms", **LIGHT}
    air, twin = cli_json(*arguments(bench, tmp_path / "air", **settings)), simulated(**settings)
    assert all_silent(bench)
    assert lost(air, "radio", "node_down") == 0  # a stall is never the air's doing
    assert lost(twin, "channel") > 0.15 * slots
    on_time(not lost(air, *BEYOND_ERASURES), "packets missed their slots")
    assert air["results"][0]["ewsaoi"] == twin["results"][0]["ewsaoi"]
    assert lost(air, "channel") == lost(twin, "channel")
    assert sender.blocks_sent - before >= slots


def test_in_lockstep_it_is_the_simulations_twin(bench, tmp_path):
    air = cli_json(*arguments(bench, tmp_path / "air", slots=60, slot_duration="none"))
    twin = simulated(slots=60)
    assert lost(air, "radio") == 0
    # Only a stall of this machine, long enough to overflow a receiver, may set them apart.
    assert air["results"][0]["ewsaoi"] == twin["results"][0]["ewsaoi"] or lost(air, "fault")


@pytest.mark.slow
@pytest.mark.realtime
def test_slots_too_short_are_warned_of_and_never_blamed_on_the_air(bench, tmp_path):
    words = arguments(bench, tmp_path / "air", slots=200, slot_duration="10ms", **LIGHT)
    done = cli(*words, "--json")
    document = json.loads(done.stdout)
    assert all_silent(bench)
    assert lost(document, "late", "fault") > 100
    assert lost(document, "radio") < 0.05 * lost(document, "late", "fault")
    on_time("no whole slot in a trial" not in done.stderr, "the trial delivered nothing")
    assert done.stderr.index("Slots of 10ms are too short") < done.stderr.index("run to do")
    assert "Add --set slot_duration=" in done.stderr


@pytest.mark.slow
def test_long_slots_get_no_warning(bench, tmp_path):
    done = cli(*arguments(bench, tmp_path / "air", slots=1, slot_duration="2s", **LIGHT))
    assert (done.returncode, "too short" in done.stderr) == (0, False)


def seconds_until_silent(bench):
    began = time.monotonic()
    until(lambda: all_silent(bench), 30)
    return time.monotonic() - began


@pytest.mark.slow
@pytest.mark.realtime
@stepwise_and_pipelined
def test_silent_when_the_controller_is_killed(bench, tmp_path, pipelined):
    with in_mid_run(bench, tmp_path / "air", pipelined=pipelined) as controller:
        assert not all_silent(bench)
        controller.kill()
        took = seconds_until_silent(bench)
    on_time(took < SILENT_AFTER_CONTROLLER, f"silence took {took:.1f} s")


@pytest.mark.slow
@pytest.mark.realtime
@stepwise_and_pipelined
def test_silent_when_agents_are_told_to_stop(bench, tmp_path, pipelined):
    with in_mid_run(bench, tmp_path / "air", pipelined=pipelined):
        bench.agents["base"].popen.send_signal(signal.SIGTERM)
        bench.agents["nodes"].popen.send_signal(signal.SIGHUP)
        took = seconds_until_silent(bench)
        assert [agent.popen.wait(30) for agent in bench.agents.values()] == [0, 0]
        assert all_silent(bench)
    on_time(took < SILENT_AFTER_SIGNAL, f"silence took {took:.1f} s")


@pytest.mark.slow
@stepwise_and_pipelined
def test_silent_after_kill_9_by_the_stop_hook_or_a_restart(bench, tmp_path, pipelined):
    with in_mid_run(bench, tmp_path / "air", pipelined=pipelined):
        for agent in bench.agents.values():
            agent.kill()
    for radio in bench.radios.values():
        until(lambda radio=radio: radio.connections == 0)
        assert (radio.chip.lo_on["tx"], radio.chip.tone_height) == (True, 0)
    assert cli("silence", bench.path, "--agent", "base").returncode == 0
    assert [radio.chip.silent for radio in bench.radios.values()] == [True, False]
    bench.agents["nodes"].start()
    bench.agents["nodes"].ready()
    assert all_silent(bench)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["base", "nodes"])
def test_an_unplugged_radio_is_at_fault_and_the_run_goes_on(bench, tmp_path, name):
    radio = bench.radios[name]
    with in_mid_run(bench, tmp_path / "air") as controller:
        radio.unplug()
        time.sleep(1.5)  # longer than a slot may spend in waiting for its downlink
        radio.plug_in()
        until(lambda: radio.board.blocks_sent > 20)
        summary = summary_of(controller)
    uplink = next(line for line in summary.splitlines() if line.startswith("Lost on the uplink"))
    assert "fault" in uplink
    assert "node down" not in summary
    assert f"The radio of {name} failed during the run: Pluto at {radio.uri} failed" in summary
    assert "unplugged" in summary
    until(lambda: all_silent(bench))


@pytest.mark.slow
@stepwise_and_pipelined
def test_no_command_of_another_lab_disturbs_a_run(bench, tmp_path, pipelined):
    other = yaml.safe_load(bench.path.read_text().replace("127.0.0.1", "localhost"))
    other["radio"] = {"uplink": "2410 MHz", "downlink": "2470 MHz"}
    for agent in other["agents"].values():
        agent["port"] = free_port()
    (path := tmp_path / "other.yaml").write_text(yaml.safe_dump(other))
    with in_mid_run(bench, tmp_path / "air", pipelined=pipelined) as controller:
        with running(path):
            assert said(diagnosis(path), "error").count("is in use") == 2
            with pytest.raises(RunError, match="is in use"):
                calibrate(load(EXPERIMENT), 10, lab=path)
        refused = cli("silence", path, "--agent", "base")
        assert (refused.returncode, "add --force" in refused.stderr) == (1, True)
        chips = [radio.chip for radio in bench.radios.values()]
        assert [(chip.frequency["tx"], chip.tx_gain) for chip in chips] == [
            (922_000_000, -30),
            (pytest.approx(CORRECTED_UPLINK, abs=3000), -30),
        ]
        summary = summary_of(controller)
    assert "failed during the run" not in summary
    assert losses_in(summary)["radio"] == 0 < losses_in(summary)["channel"]


@pytest.mark.slow
@stepwise_and_pipelined
def test_losses_to_a_retuned_or_muted_radio_are_faults(bench, tmp_path, pipelined):
    base, nodes = bench.radios["base"], bench.radios["nodes"]
    with in_mid_run(bench, tmp_path / "air", pipelined=pipelined) as controller:
        for radio, side in ((nodes, "tx"), (base, "rx")):
            tuned = radio.chip.frequency[side]
            with bare_pluto(radio.uri) as sdr:
                setattr(sdr, f"{side}_lo", 950_000_000)
            until(lambda radio=radio, side=side, tuned=tuned: radio.chip.frequency[side] == tuned)
            sent = base.board.blocks_sent
            until(lambda sent=sent: base.board.blocks_sent > sent + 5)
        assert cli("silence", bench.path, "--agent", "nodes", "--force").returncode == 0
        until(lambda: nodes.connections == 0)
        assert nodes.chip.silent
        summary = summary_of(controller)
    # The one burst that was in the air when it was muted had already passed its check.
    assert losses_in(summary)["radio"] <= 1 < losses_in(summary)["fault"]
    assert "had its receive frequency changed from 907999998 to 949999998" in summary
    assert f"Pluto at {nodes.uri} was switched off by another program" in summary


@pytest.mark.slow
@pytest.mark.realtime
def test_doctor_names_software_and_radios_and_times_them(bench):
    document = doctor(bench.path, "--channels", "1")
    assert all_silent(bench)
    for word in ("GNU Radio 3.", "NumPy ", "libiio 0.", "serial stand-in-1", "serial stand-in-2"):
        assert word in said(document, "note")
    on_time("No slot delivered" not in said(document, "error"), "the receivers did not keep up")
    assert document["ok"], document["findings"]
    assert re.search(r"nodes is 3[5-9] kHz off.*crystal_ppm: -(39|40|41)`", said(document, "note"))
    latency = document["latency"]
    # Each hop takes the stand-in's 2 ms to start, and a burst of over 1 ms.
    assert 6 < latency["p50_ms"] <= latency["p99_ms"] < latency["recommended_slot_ms"]
    advice = said(document, "note") + said(document, "warning")
    assert ("cannot keep up" in advice) == (document["pace"] is None) == ("--set" not in advice)
    on_time(document["pace"] is not None, "the host could not keep up with slots of 40 ms")
    assert f"slot_duration: {latency['recommended_slot_ms']}ms" in said(document, "note")
    assert document["pace"]["flags"] in said(document, "note")


@pytest.mark.slow
def test_doctor_can_keep_off_the_air(bench):
    before = [radio.chip.blips for radio in bench.radios.values()]
    assert doctor(bench.path, "--no-transmit")["latency"] is None
    assert [radio.chip.blips for radio in bench.radios.values()] == before


@pytest.mark.slow
def test_an_absent_radio_is_named_with_its_cause(bench, tmp_path):
    bench.radios["nodes"].unplug()
    cause = f"Pluto at {bench.radios['nodes'].uri} failed to connect: Connection refused"
    assert f"Agent nodes: {cause}" in said(diagnosis(bench.path), "error")
    done = cli(*arguments(bench, tmp_path / "air"))
    assert (done.returncode, cause in done.stderr) == (1, True)
    assert cli("silence", bench.path, "--agent", "nodes").returncode == 1
    bench.radios["nodes"].plug_in()
    until(lambda: all_silent(bench))


def test_doctor_notices_agents_that_have_an_older_lab_file(bench, tmp_path):
    (edited := tmp_path / "lab.yaml").write_text(bench.path.read_text().replace("908 M", "910 M"))
    assert "base has uplink 908000000, unlike" in said(diagnosis(edited, transmit=False), "warning")


@pytest.mark.slow
def test_doctor_finds_a_link_that_hears_nothing(bench, monkeypatch):
    monkeypatch.setattr("aoi_testbed.lab.carrier.search._SHIFTS", (0,))
    bench.radios["base"].air.gain = 1e-6
    document = diagnosis(bench.path)
    assert "The radio of nodes was found nowhere" in said(document, "error")
    assert "The uplink from nodes delivered 0 of" in said(document, "error")
    assert "recommended_slot_ms" not in document["latency"]


@pytest.mark.slow
def test_doctor_finds_a_receiver_that_clips(bench, monkeypatch):
    monkeypatch.setattr("aoi_testbed.lab.radio_checks._DOCTOR_SLOTS", 10)
    bench.radios["base"].air.gain = 0.5
    assert "The receiver of base clips" in said(diagnosis(bench.path), "warning")


@pytest.mark.slow
def test_one_radio_for_each_node(tmp_path):
    roles = {"base": ["base"], "a": ["source"], "b": ["source"], "sink": ["destination"]}
    with bench_of(write_lab(tmp_path, roles)) as bench:
        document = cli_json(*arguments(bench, tmp_path / "air", slots=40, slot_duration="none"))
        assert lost(document, "radio") == 0
        assert lost(document, *BEYOND_ERASURES) < 40  # of 80; a loaded machine overflows receivers
        assert min(bench.radios[name].board.blocks_sent for name in "ab") > 10
        assert all_silent(bench)


@pytest.mark.slow
def test_the_stand_in_command_serves_a_whole_lab(tmp_path):
    path = write_lab(tmp_path)
    with subprocess.Popen(
        [*COMMAND, "stand-in", path], stdout=subprocess.PIPE, text=True
    ) as served:
        try:
            assert any(line.startswith("Ready") for line in served.stdout)
            assert diagnosis(path, transmit=False)["ok"]
        finally:
            served.terminate()
        assert "nodes: transmitter silent" in served.stdout.read()
    assert served.returncode == 0
    assert not any(agent["up"] for agent in doctor(path)["agents"])
