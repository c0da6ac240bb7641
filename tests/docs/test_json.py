"""docs/json.md gives exactly the keys that the commands print, with their types.

Those of `reproduce` are checked in test_reproduce.py, so that it runs only once.
"""

import json
import re

import pytest

from aoi_core.backend import Fate
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, open_results, run
from aoi_testbed.lab.doctor import Diagnosis
from aoi_testbed.lab.latency import Latency
from aoi_testbed.lab.pacing import Pace
from bs_controller.remote.connections.leases import hold
from tests.support.agents import QUICKSTART, cli, cli_json, free_port, running, write_lab
from tests.support.json_page import SECTIONS, assert_specified
from tests.support.paths import EXPERIMENTS, ROOT

BURSTY = {"gilbert_elliott": {"good": 0.95, "bad": 0.05, "to_bad": 0.05, "to_good": 0.05}}
ONE_AGENT = {"all": ["source", "base", "destination"]}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """One agent, with a live source."""
    traffic = {1: {"listen": free_port()}}
    with running(write_lab(tmp_path_factory.mktemp("lab"), ONE_AGENT, traffic=traffic)) as lab:
        yield lab


def test_every_command_with_the_flag_has_a_section():
    files = (ROOT / "aoi_testbed" / "cli" / "commands").glob("*.py")
    with_flag = {f.stem for f in files if re.search(r"flags\.Json|--json", f.read_text("utf-8"))}
    assert {name.replace("_", "-") for name in with_flag} == SECTIONS.keys()


def test_run(lab, tmp_path):
    settings = ["slots=40", "runs=1", "policies=mw-learn", "traffic=[1]"]
    flags = [word for setting in settings for word in ("--set", setting)]
    on_agents = cli_json("run", QUICKSTART, *flags, "--lab", lab.path, "--out", tmp_path / "out")
    small = {"slots": 40, "runs": 2, "policies": "mw-learn", "sweep.network.delay": [1, 2]}
    simulated = run(load(QUICKSTART, small))
    with_outages = open_results(ROOT / "tests" / "aoi_testbed" / "results" / "format-1-outages")
    assert_specified("run", on_agents, simulated.to_dict(), with_outages.to_dict())

    columns = simulated.table().columns
    measures = columns[columns.index("aoi") : columns.index("learnt_mean_period") + 1]
    assert set(on_agents["results"][0]["sources"][0]) == set(measures)


def test_bounds():
    sweep = f"sweep.network.uplink_reliability={json.dumps([0.5, BURSTY])}"
    assert_specified(
        "bounds", cli_json("bounds", QUICKSTART, "--no-informed-bound", "--set", sweep)
    )


@pytest.mark.slow
def test_doctor(lab, tmp_path):
    free = cli_json("doctor", "--lab", lab.path)
    with hold(lab.lab, print):
        leased = cli_json("doctor", "--lab", lab.path)
    unstarted = write_lab(tmp_path, ONE_AGENT)
    done = cli("doctor", "--lab", unstarted, "--json")
    down = json.loads(done.stdout)
    latency, pace = Latency(2, [0.04, 0.05]), Pace.covering(slot_ms=10, latency=0.05)
    on_radios = Diagnosis(read_lab(unstarted), [], latency=latency, pace=pace).to_document()
    assert_specified("doctor", free, leased, down, on_radios)
    assert (done.returncode, down["ok"]) == (1, False)
    assert down["agents"][0].keys() == {"name", "address", "roles", "up"}


@pytest.mark.slow
def test_calibrate(tmp_path):
    bursty = f"network.uplink_reliability={json.dumps(BURSTY)}"
    document = cli_json(
        "calibrate", QUICKSTART, "--set", bursty, "--probes", 300, "--out", tmp_path
    )
    assert_specified("calibrate", document)
    assert document["sources"][0].keys() == {"uplink", "downlink"}
    assert document["sources"][0]["uplink"]["fates"].keys() == {fate.name.lower() for fate in Fate}
    del document["directory"]
    assert json.loads((tmp_path / "calibration.json").read_text("utf-8")) == document


def test_measure(tmp_path):
    log = EXPERIMENTS / "logs" / "sensors.csv"
    flags = ["--generated=sent", "--received=received", "--source=sensor", "--slot=100ms"]
    assert_specified("measure", cli_json("measure", log, *flags, cwd=tmp_path))


@pytest.mark.slow
@pytest.mark.gnuradio
def test_decode(tmp_path):
    small = {"slots": 2, "runs": 1, "policies": "mw-e", "radio.snr_db": 30}
    experiment = load(EXPERIMENTS / "lossy-radio.yaml", small)
    run(experiment, backend="gnuradio", capture="1", out=tmp_path)
    assert_specified("decode", cli_json("decode", tmp_path))
