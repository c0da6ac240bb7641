"""`aoi-testbed calibrate` as a user runs it, on the backends that need no GNU Radio."""

import json

import pytest
import yaml

from aoi_core.model.loss_models import GilbertElliott, Memoryless
from aoi_testbed import load, run
from aoi_testbed.lab.calibration.files import save
from aoi_testbed.lab.calibration.measure import calibrate
from tests.support.agents import QUICKSTART, cli, cli_json

BURSTY = {"gilbert_elliott": {"good": 0.9, "bad": 0.1, "to_bad": 0.05, "to_good": 0.05}}
EXPERIMENT = {
    "slots": 500,
    "network": {
        "sources": 3,
        "channels": 2,
        "uplink_reliability": [0.05, BURSTY, 1],
        "downlink_reliability": [0.7, 1, BURSTY],
        "generation": {"periodic": 2},
    },
    "assumed": {"uplink_reliability": 0.5, "delay": 3},
}


@pytest.fixture
def experiment(tmp_path):
    path = tmp_path / "links.yaml"
    path.write_text(yaml.safe_dump(EXPERIMENT))
    return path


def scenario_in(path):
    return load(path).points[0].scenario


@pytest.mark.slow
def test_every_link_is_measured_and_each_written_file_runs(experiment, tmp_path):
    out = tmp_path / "a folder"
    report = cli_json("calibrate", experiment, "--probes", 20_000, "--out", out)
    assert report == json.loads((out / "calibration.json").read_text()) | {"directory": str(out)}
    links = [source[hop] for hop in ("uplink", "downlink") for source in report["sources"]]
    for link, truth in zip(links, [0.05, 0.5, 1, 0.7, 1, 0.5], strict=True):
        low, high = link["interval"]
        assert abs(link["reliability"] - truth) < high - low < 0.06
        assert link["probes"] == 20_000
        assert (link["gilbert_elliott"] is not None) == (truth == 0.5)

    means = scenario_in(out / "calibrated.yaml")
    for network in (means.network, means.assumed):
        assert [s.uplink for s in network.sources] == [
            Memoryless(x["reliability"]) for x in links[:3]
        ]
    assert means.assumed.sources[0].delay.high == 3
    assert means.radio.erasures_for(means.network) == scenario_in(experiment).network

    fitted = scenario_in(out / "gilbert-elliott.yaml").network.sources
    assert fitted[1].uplink == GilbertElliott(**links[1]["gilbert_elliott"])
    assert fitted[2].downlink.to_bad == pytest.approx(0.05, rel=0.25)

    recorded = scenario_in(out / "replay.yaml").network.sources[2].downlink
    assert (len(recorded.outcomes), recorded.reliability) == (20_000, links[5]["reliability"])
    for name in ("calibrated", "gilbert-elliott", "replay"):
        assert run(load(out / f"{name}.yaml")).complete


def test_a_recording_keeps_the_order_of_the_slots():
    network = EXPERIMENT["network"] | {"uplink_reliability": {"outcomes": "1100101"}}
    found = calibrate(load({"slots": 1, "network": network}), probes=14)
    for link in found.uplinks:
        text = "".join(map(str, link.outcomes))
        assert len(text) == 14
        assert text in "1100101" * 3


@pytest.mark.slow
def test_agents_measure_exactly_what_the_simulation_does(experiment, tmp_path):
    flags = ("calibrate", experiment, "--probes", 150, "--backend")
    simulated, real = (cli_json(*flags, name, cwd=tmp_path) for name in ("sim", "agents"))
    assert real["sources"] == simulated["sources"]
    assert real["directory"] != simulated["directory"]


def test_a_dead_link_is_named_and_still_gives_files_that_load(tmp_path):
    network = EXPERIMENT["network"] | {"uplink_reliability": 1e-6}
    found = calibrate(load({"slots": 1, "network": network}), probes=50)
    assert "The uplink of source 3 delivered nothing." in " ".join(found.warnings())
    save(found, tmp_path)
    for name in ("calibrated", "replay"):
        assert scenario_in(tmp_path / f"{name}.yaml").network.sources[0].uplink == Memoryless(0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--probes", "0"], "--probes is 0"),
        (["--set", "sweep.network.delay=[1, 2]"], "sweep=none"),
        (["--backend", "pluto", "--out", "new"], "gnuradio"),
        (["--out", "."], "not empty"),
        (["--out", "notes.txt"], "Cannot make"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing_behind(flags, message, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    done = cli("calibrate", QUICKSTART, *flags, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.txt", "mine")]
