"""The carrier search, on stand-in Plutos at 2.4 GHz. In lockstep, so a busy machine will do."""

import re
import sys
from contextlib import contextmanager

import pytest
import yaml

from aoi_core.backend import Fate
from aoi_core.errors import RunError
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, run
from aoi_testbed.lab.calibration.measure import calibrate
from aoi_testbed.lab.carrier import search
from aoi_testbed.lab.carrier.search import cancel_offsets
from aoi_testbed.lab.carrier.verdicts import carrier_finding, tune_before_run
from aoi_testbed.lab.doctor import diagnose
from aoi_testbed.lab.stand_ins import start_stand_ins
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.support.agents import Player, cli, free_port, running, scenario
from tests.support.paths import ROOT

pytestmark = [pytest.mark.iio, pytest.mark.gnuradio, pytest.mark.xdist_group("carriers")]

EXPERIMENT = ROOT / "experiments" / "over-the-air.yaml"
LOCKSTEP = {"slots": 20, "slot_duration": "none", "network.channels": 1}
UPLINK, DOWNLINK = 2_479_000_000, 2_403_000_000
BASE_PPM = 11.0
CLOSE = 3000  # Hz
TWO = {"base": ["base"], "nodes": ["source", "destination"]}
# Runs the command that follows it as an agent that lists no features, as release 0.1.0 does.
AS_RELEASED = (
    sys.executable,
    "-c",
    "import sys, node_agent.agent, aoi_testbed.cli; node_agent.agent.FEATURES = ();"
    "del sys.argv[1:4]; aoi_testbed.cli.main()",
)


@contextmanager
def bench_of(folder, roles, prefixes=None, typed=None):
    agents = {
        name: {"roles": own, "port": free_port(), "radio": {"uri": f"ip:127.0.0.1:{free_port()}"}}
        for name, own in roles.items()
    }
    for name, ppm in (typed or {}).items():
        agents[name]["radio"]["crystal_ppm"] = ppm
    document = {"radio": {"uplink": UPLINK, "downlink": DOWNLINK}, "agents": agents}
    (path := folder / "lab.yaml").write_text(yaml.safe_dump(document))
    with (
        start_stand_ins(read_lab(path), crystal_errors={"base": BASE_PPM}) as radios,
        running(path, prefixes) as bench,
    ):
        bench.radios = radios
        yield bench


def detune(bench, **kilohertz):
    """Give stand-ins the crystals that put them so far above the base radio, on the uplink."""
    for name, offset in kilohertz.items():
        radio = bench.radios[name]
        radio.unplug()
        radio.ppm = BASE_PPM + 1e9 * offset / UPLINK
        radio.plug_in()


def on_air(radio, side):
    """Where its oscillator really is, or was in the last run."""
    return radio.chip.frequency[side] * (1 + radio.ppm * 1e-6)


def assert_on_frequency(bench, *names):
    base = bench.radios["base"]
    assert base.chip.frequency == {"rx": UPLINK, "tx": DOWNLINK}
    for radio in (bench.radios[name] for name in names):
        assert on_air(radio, "tx") == pytest.approx(on_air(base, "rx"), abs=CLOSE)
        assert on_air(radio, "rx") == pytest.approx(on_air(base, "tx"), abs=CLOSE)


def lost_to_the_air(result):
    return sum(s["uplink_lost_radio"] + s["downlink_lost_radio"] for s in result["sources"])


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with bench_of(tmp_path_factory.mktemp("lab"), TWO) as bench:
        yield bench


@pytest.fixture
def few_steps(monkeypatch):
    """Every packet that is lost is waited for."""
    monkeypatch.setattr(search, "_SHIFTS", (0, 75_000))
    monkeypatch.setattr(search, "_SECOND_TRIES_UNSHIFTED", 2)


@pytest.mark.slow
@pytest.mark.parametrize("kilohertz", [120, -120, 150, -150, 55])
def test_a_far_radio_is_found_and_carries_the_run(pair, kilohertz):
    detune(pair, nodes=kilohertz)
    (result,) = run(load(EXPERIMENT, LOCKSTEP), lab=pair.path).to_dict()["results"]
    assert_on_frequency(pair, "nodes")
    assert lost_to_the_air(result) == 0 < sum(s["deliveries"] for s in result["sources"])
    stored = result["details"][0]["agents"]["nodes"]["correction_ppm"]
    assert stored * UPLINK / 1e6 == pytest.approx(1000 * kilohertz, abs=CLOSE)


def test_a_near_radio_takes_one_packet(pair):
    detune(pair, nodes=-30)
    with open_lab(pair.lab, print) as testbed:
        (carrier,) = cancel_offsets(testbed, sources=4)
    assert carrier.offset == pytest.approx(-30_000, abs=CLOSE)
    sent = pair.radios["nodes"].board.blocks_sent
    on_time((len(testbed.labels), sent) == (1, 1), "a stall of this machine cost the first packet")


@pytest.mark.slow
def test_a_command_searches_once_and_says_what_it_found(pair, tmp_path):
    detune(pair, nodes=120)
    sets = [word for pair in LOCKSTEP.items() for word in ("--set", "{}={}".format(*pair))]
    done = cli(
        "run", EXPERIMENT, "--lab", pair.path, "--out", tmp_path / "o", *sets, "--set=runs=2"
    )
    assert done.returncode == 0, done.stderr
    (found,) = re.findall(r"now cancelled: nodes \+(\d+) kHz", done.stderr)
    assert int(found) == pytest.approx(120, abs=3)


@pytest.mark.slow
def test_doctor_and_calibrate_search_too(pair, monkeypatch):
    monkeypatch.setattr("aoi_testbed.lab.radio_checks._DOCTOR_SLOTS", 10)
    detune(pair, nodes=100)
    said = "\n".join(diagnose(pair.lab, channels=1).lines())
    assert re.search(r"note: The radio of nodes is (9[89]|10[012]) kHz off.*ppm: (40|41)`", said)
    assert_on_frequency(pair, "nodes")
    detune(pair, nodes=90)
    calibration = calibrate(load(EXPERIMENT, LOCKSTEP), 2, lab=pair.path)
    assert not any(link.fates["radio"] for _, _, link in calibration.links())
    assert_on_frequency(pair, "nodes")


@pytest.mark.slow
def test_the_correction_outlives_a_restart_and_a_replugging(pair):
    detune(pair, nodes=120)
    radio, agent = pair.radios["nodes"], pair.agents["nodes"]
    with open_lab(pair.lab, print) as testbed:
        cancel_offsets(testbed, sources=4)
        with testbed.open(scenario(network={"channels": 1}), 0, "") as backend:
            player = Player(backend)
            for restart in (False, True):
                if restart:
                    agent.kill()
                radio.unplug()  # which also wipes its settings
                radio.plug_in()
                if restart:
                    agent.start()
                    agent.ready()
                player.play_until(lambda: backend.truth.downlink[0] == Fate.OK)
                assert_on_frequency(pair, "nodes")


@pytest.mark.slow
def test_a_radio_that_is_found_nowhere_stops_the_run(pair, few_steps):
    detune(pair, nodes=400)
    with pytest.raises(RunError, match=r"nodes was found nowhere within 150 kHz.*`crystal_ppm`"):
        run(load(EXPERIMENT, LOCKSTEP), lab=pair.path)
    assert all(radio.chip.silent for radio in pair.radios.values())


@pytest.mark.slow
def test_radios_that_only_send_or_only_listen_are_found(tmp_path, monkeypatch):
    roles = {"base": ["base"], "a": ["source"], "b": ["source"], "sink": ["destination"]}
    with bench_of(tmp_path, roles, typed={"b": -100}) as bench:
        detune(bench, a=150, b=-100 * UPLINK / 1e9 - 120, sink=-150)
        (result,) = run(load(EXPERIMENT, LOCKSTEP), lab=bench.path).to_dict()["results"]
        assert_on_frequency(bench, "a", "b", "sink")
        assert lost_to_the_air(result) == 0
        assert all(source["deliveries"] for source in result["sources"][:2])

        monkeypatch.setattr(search, "_SHIFTS", (0,))
        monkeypatch.setattr(search, "_SECOND_TRIES_UNSHIFTED", 2)
        with open_lab(bench.lab, print) as testbed:
            findings = [carrier_finding(each) for each in cancel_offsets(testbed, sources=1)]
            assert testbed.corrections == {}
    assert "The radio of a was found nowhere" in findings[0].text
    assert "The radio of sink could not be measured" in findings[1].text


@pytest.mark.slow
def test_a_released_agent_is_left_as_it_is_and_warned_of(tmp_path, few_steps):
    with bench_of(tmp_path, TWO, prefixes={"nodes": AS_RELEASED}) as bench:
        for kilohertz, warning in ((20, None), (55, "is 5\\d kHz off"), (150, "do not hear each")):
            detune(bench, nodes=kilohertz)
            said = []
            with open_lab(bench.lab, print) as testbed:
                tune_before_run(testbed, load(EXPERIMENT, LOCKSTEP), said.append)
            assert testbed.corrections == {}
            assert bench.radios["nodes"].chip.frequency["tx"] == UPLINK
            assert len(said) == bool(warning)
            assert not warning or re.search(f"{warning}.*too old to be retuned", said[0])
