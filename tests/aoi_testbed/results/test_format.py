"""Results that release 0.1 wrote. Never write them anew: every later release must pass on them."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from aoi_testbed import InputError, load, open_results, run
from aoi_testbed.cli.commands.report import command as report
from tests.support.sweeps import journal

STORED = Path(__file__).parent / "format-1"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "results")


def test_they_open_whole():
    results = open_results(STORED)
    assert results.complete
    table = pl.read_parquet(STORED / "results.parquet")
    assert table.shape == (8, 34)
    assert results.table().select(table.columns).equals(table)
    summary = pl.read_csv(STORED / "summary.csv")
    for column in summary:
        assert results.summary()[column.name].to_list() == pytest.approx(column.to_list())
    assert all(entry["details"][0]["timing"] for entry in results.to_dict()["results"])
    for point, delay in enumerate((1, 3)):
        for policy in ("mw-learn", "oldest"):
            ages = (
                results.trace(policy, point=point)
                .filter("counted")
                .group_by("source")
                .agg(pl.mean("age"))
            )
            rows = table.filter(**{"network.delay": delay, "policy": policy})
            assert dict(ages.collect().rows()) == pytest.approx(dict(rows["source", "aoi"].rows()))


@pytest.mark.filterwarnings("ignore:Some runs here are from")
def test_their_experiment_is_still_the_same_experiment(copy):
    experiment = load(copy / "experiment.yaml")
    assert run(experiment, backend="gnuradio", trace=True, out=copy, resume=True).complete
    assert journal(copy) == journal(STORED)


def test_they_make_a_report(copy):
    report([copy])
    assert "was not decoded by the radio" in (copy / "report" / "index.html").read_text("utf-8")
    drawn = {path.stem.removeprefix("format-1-") for path in copy.glob("report/*.pdf")}
    assert drawn >= {"aoi", "differences", "parting", "losses", "timing", "learnt", "sawtooth"}


def test_a_later_format_is_refused_with_the_remedy(copy):
    (copy / "manifest.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        open_results(copy)
