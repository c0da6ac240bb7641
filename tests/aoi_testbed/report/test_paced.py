"""The report of paced runs: age in seconds, and timing with and without a grant lead."""

import polars as pl
import pytest

from aoi_testbed import open_results
from tests.support.paced import STORED, paced_copy


def quantiles(median):
    return {"p50": median, "p99": 2 * median, "p99.9": 3 * median, "max": 4 * median}


@pytest.mark.slow
def test_each_point_is_in_the_seconds_of_its_own_slots(report, tmp_path):
    drawn = report(open_results(paced_copy(tmp_path / "out", [0.5, 0.01])))
    stored = pl.read_csv(STORED / "summary.csv").filter(policy="mw-learn")
    for marker, column in (("<", "ewsaoi"), ("None", "informed_bound")):
        slots = stored[column].to_list()
        assert drawn.curves("aoi")[marker][1] == pytest.approx(slots)
        seconds = [slots[0] / 2, slots[1] / 100]
        assert drawn.curves("aoi-seconds")[marker][1] == pytest.approx(seconds)
    assert drawn["aoi-seconds"].axes[0].get_ylabel() == "Weighted-sum AoI (s)"
    assert f" {stored['ewsaoi'][0] / 2:.3f} ± {stored['ci95'][0] / 2:.4f} " in drawn.text
    assert f" {pl.read_csv(STORED / 'results.csv')['aoi'][0] / 2:.3f} " in drawn.text
    assert drawn.legend("timing") == {"Grant to last answer", "Slot duration"}


@pytest.mark.slow
def test_a_grant_leads_times_are_named_for_what_they_are(report, tmp_path):
    medians = {"answer_ms": 25, "jitter_ms": 0.5, "latency_ms": 20, "timing_error_ms": 0.25}
    timing = {name: quantiles(median) for name, median in medians.items()}
    drawn = report(
        open_results(paced_copy(tmp_path / "out", [0.01, None], grant_lead=12, **timing))
    )
    for marker, found in zip("osv^", timing.values(), strict=True):
        assert drawn.curves("timing")[marker][1] == list(found.values())
    assert "Grant to last answer" not in drawn.legend("timing")
    levels = [line.get_ydata()[0] for line in drawn["timing"].axes[0].lines[-2:]]
    assert levels == pytest.approx([130, 10])
    assert "Slot start to outcome 25.00 50.00 75.00 100.00" in drawn.text
    assert "Slot start to delivery 20.00 40.00" in drawn.text
    assert "Burst timing error 0.25 0.50" in drawn.text
    assert "network.delay=3, mw-learn, run 0 Grant to last answer" in drawn.text
    assert drawn.curves("aoi-seconds")["<"][0] == [1]  # the point in lockstep has no seconds
