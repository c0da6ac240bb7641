"""The slot in which a run diverges from its simulation, checked against both traces."""

import json

import numpy as np
import polars as pl
import pytest

from aoi_testbed import RunError, run
from tests.support.sweeps import OLDEST_FIRST, journal, policy_file, small

ONE_RUN = {"sweep": None, "runs": 1, "slots": 200, "policies": "mw-e"}
# At a known slot, and only while its trigger file is there: not in the simulation.
KILLER = """
import os, psutil
def weights(view):
    if view.slot == 80 and os.path.exists({trigger!r}):
        os.remove({trigger!r})
        for child in psutil.Process().children():
            if child.cmdline()[-2:] == ["node_agent", {agent!r}]:
                child.kill()
                while child.status() != psutil.STATUS_ZOMBIE:
                    pass
    return view.destination_age
"""


def twin_of(results):
    return json.loads(journal(results.directory)[0])["twin"]


def check_against_traces(real, simulated):
    """Returns the twin, after checking its numbers against an ordinary simulation."""
    twin, traces = twin_of(real), [results.trace().collect() for results in (real, simulated)]
    assert twin["simulated"]["ewsaoi"] == simulated.summary()["ewsaoi"][0]
    assert twin["simulated"]["aoi"] == simulated.table()["aoi"].to_list()
    before = pl.col("slot") < twin["parting"]["slot"]
    assert traces[0].filter(before).equals(traces[1].filter(before))
    for trace, key in zip(traces, ("run_ages", "ages"), strict=True):
        ages = trace.filter(source=twin["parting"]["source"])["age"].to_list()
        stored = twin["simulated"][key]
        assert ages[twin["simulated"]["first_slot"] - 1 :][: len(stored)] == stored
    return twin


@pytest.mark.slow
def test_a_clean_run_never_diverges_and_needs_no_trace(report, tmp_path):
    results = run(small(**ONE_RUN), backend="agents", out=tmp_path)
    drawn = report(results)
    assert "They never diverge. In all 200 slots" in drawn.text
    table = results.table()
    shares = (100 * table["uplink_lost_channel"] / table["grants"]).to_list()
    assert [bar.get_height() for bar in drawn["losses"].axes[0].patches] == pytest.approx(shares)
    timing = results.to_dict()["results"][0]["details"][0]["timing"]["answer_ms"]
    assert drawn.curves("timing")["o"][1] == pytest.approx(list(timing.values()))


@pytest.mark.slow
@pytest.mark.gnuradio
@pytest.mark.filterwarnings("ignore:This backend has no modem")
def test_a_weak_radio_diverges_at_its_first_loss(report, tmp_path):
    experiment = small(**ONE_RUN, radio={"snr_db": 14})
    real = run(experiment, backend="gnuradio", out=tmp_path / "real", trace=True)
    twin = check_against_traces(real, run(experiment, out=tmp_path / "sim", trace=True))
    lost = real.trace().filter((pl.col("uplink") == "radio") | (pl.col("downlink") == "radio"))
    slot, source = lost.select("slot", "source").collect().row(0)
    assert [twin["parting"][key] for key in ("slot", "source", "cause")] == [slot, source, "radio"]
    drawn = report(real)
    assert f"first difference is in slot {slot}." in drawn.text
    assert f"source {source} was not decoded by the radio" in drawn.text
    assert "calibrated" not in drawn.text
    assert "Radio" in drawn.legend("losses")
    assert np.allclose(drawn.curves("twin")["x"][1], real.table()["aoi"])


@pytest.mark.slow
@pytest.mark.gnuradio
def test_a_calibrated_run_on_a_clean_radio_never_diverges(report, tmp_path):
    imposed = {"uplink_reliability": 0.9, "downlink_reliability": 1}
    real = run(small(**ONE_RUN, radio={"imposed": imposed}), backend="gnuradio", out=tmp_path)
    assert real.table()["downlink_lost_channel"].sum() == 0
    text = report(real).text
    assert "They never diverge" in text
    assert "is calibrated" in text


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["base", "destinations"])
def test_a_killed_agent_is_named(report, tmp_path, agent):
    trigger = tmp_path / "trigger"
    trigger.touch()
    code = KILLER.format(trigger=str(trigger), agent=agent)
    killing = small(**ONE_RUN | {"policies": [policy_file(tmp_path / "a", code)]})
    harmless = small(**ONE_RUN | {"policies": [policy_file(tmp_path / "b", OLDEST_FIRST)]})
    failure = f"Agent {agent} was still down at the end: it was killed by signal 9"
    with (
        pytest.warns(UserWarning, match="is down"),
        pytest.raises(RunError, match=failure) as raised,
    ):
        run(killing, backend="agents", out=tmp_path / "real", trace=True)
    real = raised.value.results
    assert real.summary().select("ewsaoi", "runs", "failed_runs").rows() == [(None, 0, 1)]
    twin = check_against_traces(real, run(harmless, out=tmp_path / "sim", trace=True))
    assert 80 <= twin["parting"]["slot"] < 90
    assert twin["parting"]["cause"] == "node_down"
    drawn = report(real)
    assert f"Agent {agent} was down from slot 80." in drawn.text
    assert "own, run 0 (failed) 1 agent outage" in drawn.text
    assert set(drawn) == {"parting", "twin"}
    assert all("This run failed" in drawn.caveat(name) for name in drawn)
