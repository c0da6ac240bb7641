"""The experiment that models a log, and the command that writes it."""

import json
import runpy

import numpy as np
import polars as pl
import pytest
from typer import Typer
from typer.testing import CliRunner

from aoi_testbed import InputError, load, measure, run
from aoi_testbed.cli.commands.measure import command
from tests.support.paths import EXPERIMENTS, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXAMPLE = EXPERIMENTS / "logs" / "sensors.csv"
FLAGS = ["--generated=sent", "--received=received", "--source=sensor", "--sequence=number"]


def fitted(sent, got, **keywords):
    result = measure({"a": sent, "b": got}, generated="a", received="b", unit="ms", **keywords)
    return result, result.to_dict()["experiment"]["ages"][0]


def lossy_log():
    """Independent periods, delays and losses; packets often overtake each other."""
    rng = np.random.default_rng(1)
    sent = rng.choice([20, 50, 130], 100_000).cumsum()
    got = sent + rng.choice([10, 40, 300], len(sent))
    return sent, np.where(rng.random(len(sent)) < 0.2, np.nan, got)


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = Typer()
    app.command()(command)

    def invoke(*flags, log=EXAMPLE):
        arguments = [str(log), *FLAGS, "--unit=ms", *flags]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    return invoke


@pytest.mark.parametrize("slot", [5, 20, 100])
def test_the_half_slot(slot):
    sent = np.arange(100) * 500
    result, entry = fitted(sent, sent + 100, slot=f"{slot}ms")
    network = result.experiment()["network"]
    assert (network["generation"], network["delay"]) == ([{"periodic": 500 / slot}], [100 / slot])
    assert entry["age_slots"] == pytest.approx(350 / slot + 0.5)
    assert [entry["age_seconds"], entry["resending_age_seconds"]] == pytest.approx([0.35, 0.35])


def test_times_between_slots_keep_their_means():
    sent = np.arange(100) * 505
    result, _ = fitted(sent, sent + 63, slot=0.01)
    (source,) = load(result.experiment()).points[0].scenario.network.sources
    assert (source.generation.mean, source.delay.mean) == pytest.approx((50.5, 6.3))


def test_the_laws_give_the_age_of_a_log_that_follows_them():
    result, entry = fitted(*lossy_log(), slot="10ms")
    assert result.experiment()["network"]["downlink_reliability"] == [pytest.approx(0.8, abs=0.01)]
    assert entry["age_seconds"] == pytest.approx(entry["log_age_seconds"], rel=0.01)
    assert entry["resending_age_seconds"] < 0.7 * entry["log_age_seconds"]
    assert result.warnings == []


def test_a_log_whose_delays_follow_its_periods_is_warned_of():
    periods = np.tile([10, 10, 10, 400], 100)
    sent = periods.cumsum()
    result, entry = fitted(sent, sent + 280 * (periods > 10), slot="5ms")
    assert abs(entry["difference"]) > 0.05
    assert "depend on each other" in result.warnings[-1]


def test_laws_too_wide_for_the_estimator_are_refused():
    sent = np.arange(1, 2500).cumsum()
    with pytest.raises(InputError, match="longer --slot, or --fit updates"):
        fitted(sent, sent + 5, slot="1ms")


def test_the_fit_to_updates_gives_the_logs_age():
    result, entry = fitted(*lossy_log(), slot="1ms", fit="updates")
    assert entry["age_seconds"] == pytest.approx(entry["log_age_seconds"], abs=0.0005)
    assert result.warnings == []


@pytest.mark.parametrize("fit", ["laws", "updates"])
def test_the_written_file_simulates_to_the_age_that_is_reported(invoke, fit):
    document = json.loads(invoke("--slot=50ms", f"--fit={fit}", "--json"))
    changes = {"policies": "randomized", "runs": 1, "slots": 1_000_000}
    simulated = run(load(document["files"]["experiment"], changes)).table()["aoi"].to_list()
    reported = [entry["age_slots"] for entry in document["experiment"]["ages"]]
    assert simulated == pytest.approx(reported, rel=0.015)
    changes["network.queue"] = "freshest"
    simulated = run(load(document["files"]["experiment"], changes)).table()["aoi"].to_numpy()
    reported = [entry["resending_age_seconds"] for entry in document["experiment"]["ages"]]
    assert (simulated - 0.5) * 0.05 == pytest.approx(reported, rel=0.015)


@pytest.mark.parametrize(
    ("delay", "slot", "words"),
    [(-5, "1ms", "negative delays"), (5, "1us", "at least 5.05e-06s"), (5, "10", "its unit")],
)
def test_an_impossible_experiment_is_refused(delay, slot, words):
    sent = np.arange(1, 100) * 500
    with pytest.raises(InputError, match=words):
        fitted(sent, sent + delay, slot=slot)


def test_no_file_is_overwritten_unasked(invoke, tmp_path):
    mine = tmp_path / "sensors-experiment.yaml"
    mine.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        invoke("--slot=50ms", "--sawtooth=ages.csv")
    assert (list(tmp_path.iterdir()), mine.read_text()) == ([mine], "mine")
    invoke("--slot=50ms", "--overwrite")
    assert len(load(mine).points[0].scenario.network.sources) == 3
    copy = tmp_path / "log.csv"
    copy.write_bytes(EXAMPLE.read_bytes())
    with pytest.raises(InputError, match="the log itself"):
        invoke("--sawtooth=log.csv", "--overwrite", log=copy)


def test_a_sources_name_stays_text(invoke, tmp_path):
    name = "=$[b]\nslots: 1$"
    log = {"sensor": [name] * 2, "number": [1, 2], "sent": [0, 100], "received": [10, 110]}
    pl.DataFrame(log).write_csv(tmp_path / "log.csv")
    shown = invoke("--slot=10ms", "--sawtooth=a.csv", "--figure=a.svg", log="log.csv")
    assert repr(name) in shown
    assert pl.read_csv(tmp_path / "a.csv").row(1) == (f"'{name}", 0.1, 0.11, 110_000_000)
    assert "\nslots: 1$" not in (tmp_path / "log-experiment.yaml").read_text()
    assert "<svg" in (tmp_path / "a.svg").read_text("utf-8")


def test_the_example_is_what_its_script_makes(capsys):
    runpy.run_path(str(EXAMPLE.with_name("make_sensors.py")), run_name="__main__")
    assert capsys.readouterr().out == EXAMPLE.read_text()


def test_the_manual_shows_what_the_example_prints(invoke):
    page = (ROOT / "docs" / "logs.md").read_text("utf-8")
    rows = [line.strip() for line in invoke("--slot=100ms").splitlines() if " ms " in line]
    assert len(rows) == 9
    assert [row for row in rows if row not in page] == []
