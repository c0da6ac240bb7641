import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_core.backend import Fate
from aoi_core.model.streams import Purpose, stream_keys, uniform
from aoi_testbed import bounds, load, run
from benchmarks import numpy_loop
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.selection import select
from bs_controller.recording.teeth import TAILS
from tests.support.experiments import (
    QUICKSTART,
    by_policy,
    networks,
    paper_point,
    paper_rows,
    played,
    scenario_of,
)

ENDS = {"3a": (6, 30), "3b": (3, 21), "3c": (9, 30), "4a": (0.2, 1), "4b": (0.2, 0.7), "5": (1, 20)}
ROWS = [row for row in paper_rows() if float(row["x"]) in ENDS[row["figure"]]]
policies = st.sampled_from(list(BUILT_IN))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['figure']}-{row['x']}")
def test_the_papers_figures(row):
    names = ["mw-e", "mw-enf", "mw-f", "mw-s", "randomized"]
    results = by_policy(paper_point(row, policies=names, runs=1))
    for name in names:
        assert results[name]["ewsaoi"] == pytest.approx(float(row[name]), rel=0.01), name


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [False, True])
def test_the_benchmarks_yardstick_does_the_same_work(feedback):
    priority, uplink = np.array([4.0, 3, 2, 1, 5, 4, 1, 2]), np.arange(1, 9) / 8
    ewsaoi = numpy_loop.simulate(15_000, priority, uplink, 0.8, 1, (2, 4), 2, feedback)
    assert ewsaoi == pytest.approx(26.90 if feedback else 29.02, rel=0.03)


@settings(max_examples=20)
@given(networks())
def test_randomized_equals_its_closed_form(network):
    experiment = load({"slots": 50_000, "runs": 8, "policies": "randomized", "network": network})
    result = by_policy(experiment)["randomized"]
    (theory,) = bounds(experiment, informed_bound=False)
    assert abs(result["ewsaoi"] - theory["randomized"]) <= 2.5 * result["ci95"] + 0.02
    shares = [source["grants"] / 50_000 for source in result["sources"]]
    assert shares == pytest.approx(theory["probabilities"], abs=0.004)


@pytest.mark.slow
@settings(max_examples=20)
@given(networks())
def test_both_bounds_lie_below_every_policy(network):
    experiment = load({"slots": 10_000, "policies": list(BUILT_IN), "network": network})
    for result in by_policy(experiment, informed_bound=True).values():
        start_up = 0.03  # ages start at 1, and the bounds are for the long run
        assert result["ewsaoi"] + 2.5 * result["ci95"] + start_up >= result["informed_bound"]


@settings(max_examples=100)
@given(networks(plain=False), policies, st.sets(st.integers(1, 299), max_size=4))
def test_the_compiled_loop_gives_exactly_the_slot_loops_trace(network, policy, cuts):
    scenario = scenario_of(network, 300, policies=policy)
    fast, slow = played(scenario), played(scenario, compiled=False, cuts=sorted(cuts))
    assert np.array_equal(fast.recorder.trace, slow.recorder.trace)
    assert fast.columns() == slow.columns()
    assert fast.recorder.ewsaoi(300) == slow.recorder.ewsaoi(300)


@settings(max_examples=100)
@given(networks(), policies)
def test_every_trace_obeys_the_model(network, policy):
    trace = played(scenario_of(network, 200, policies=policy)).recorder.trace
    for channels in trace["channel"]:
        assert sorted(channels[channels >= 0]) == list(range(network["channels"]))
    for rows, delay, back in zip(trace.T, network["delay"], network["feedback_delay"], strict=True):
        sent, last_heard = {}, 0

        def newest(by, sent=sent):
            return max((stamp for slot, stamp in sent.items() if slot <= by), default=0)

        for slot, row in enumerate(rows, 1):
            assert row["destination_timestamp"] == newest(slot - 1 - delay)
            assert row["inbound_timestamp"] == newest(slot)
            assert (
                row["acknowledged"] == newest(slot - 1 - delay - back) * BUILT_IN[policy].feedback
            )
            if row["channel"] >= 0 and row["uplink"] == Fate.OK:
                assert row["heard"] == (2 if row["source_timestamp"] == last_heard else 1)
                last_heard = row["source_timestamp"]
                if row["downlink"] == Fate.OK:
                    sent[slot] = last_heard


@given(networks(plain=False), st.sampled_from([1, 40, 2000]))
def test_the_results_are_what_the_trace_shows(network, slots):
    controller = played(scenario_of(network, slots))
    trace, columns = controller.recorder.trace, controller.columns()
    ages = np.arange(1, slots + 1)[:, None] - trace["destination_timestamp"]
    assert controller.recorder.ewsaoi(slots) == pytest.approx((ages * network["priority"]).mean())
    granted = trace["channel"] >= 0
    expected = {
        "aoi": ages.mean(axis=0),
        "max_aoi": ages.max(axis=0),
        "grants": granted.sum(axis=0),
        "receptions": (granted & (trace["heard"] > 0)).sum(axis=0),
        "repeats": (granted & (trace["heard"] == 2)).sum(axis=0),
        "deliveries": (granted & (trace["downlink"] == Fate.OK)).sum(axis=0),
        "uplink_lost_channel": (granted & (trace["heard"] == 0)).sum(axis=0),
        "source_rmse": _rms(trace["source_estimate"] - trace["source_timestamp"]),
        "destination_rmse": _rms(trace["destination_estimate"] - trace["inbound_timestamp"]),
    }
    for name, values in expected.items():
        assert columns[name] == pytest.approx(values.tolist(), abs=1e-9), name
    for i, age in enumerate(ages.T):
        peaks = age[:-1][age[1:] <= age[:-1]]
        assert columns["peak_aoi"][i] == (pytest.approx(peaks.mean()) if len(peaks) else None)
        for name, share in TAILS.items():
            exact = np.quantile(age, share, method="inverted_cdf")
            assert exact <= columns[name][i] <= (exact if exact <= 256 else exact * 1.025)


def _rms(errors):
    return np.sqrt((errors**2).mean(axis=0))


def test_policies_meet_the_same_draws_and_runs_do_not():
    def trace(policy, run=0, seed=1):
        overrides = {"slots": 400, "policies": policy, "seed": seed}
        return played(load(QUICKSTART, overrides).points[0].scenario, run=run).recorder.trace

    one, other = trace("mw-e"), trace("randomized")
    both = (one["channel"] >= 0) & (other["channel"] >= 0)
    assert np.array_equal(one["source_timestamp"], other["source_timestamp"])
    assert both.sum() > 100
    assert np.array_equal(one["downlink"][both], other["downlink"][both])
    for different in (trace("mw-e", run=1), trace("mw-e", seed=2)):
        assert not np.array_equal(one["source_timestamp"], different["source_timestamp"])


def test_the_streams_are_splitmix64_and_unrelated():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # for seed 0
    assert [uniform(np.uint64(0), n) for n in range(3)] == [(x >> 11) / 2**53 for x in published]
    keys = [key for r in (0, 1) for purpose in Purpose for key in stream_keys(1, r, purpose, 2)]
    draws = np.array([[uniform(key, n) for n in range(2000)] for key in keys])
    assert np.abs(np.corrcoef(draws) - np.eye(len(keys))).max() < 0.1


def test_results_do_not_depend_on_the_workers():
    experiment = load(QUICKSTART, {"slots": 3000, "runs": 3})
    assert run(experiment, workers=1).to_dict() == run(experiment, workers=3).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 4])
def test_the_interval_covers_the_true_mean_95_times_in_100(runs):
    network = {"sources": 2, "channels": 1, "generation": {"periodic": 1}}
    sweep = {"seed": {"from": 1, "to": 400}}
    document = {"slots": 4000, "runs": runs, "policies": "randomized", "network": network}
    results = run(load(document | {"sweep": sweep})).to_dict()["results"]
    assert 0.92 < np.mean([abs(r["ewsaoi"] - 2) < r["ci95"] for r in results]) < 0.98


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=30), st.integers(1, 30))
@settings(max_examples=300)
def test_selection_takes_the_head_of_a_stable_sort(weights, channels):
    weights, grants = np.array(weights, float), np.zeros(min(channels, len(weights)), np.int64)
    select(weights, grants, np.zeros(len(weights)))
    assert sorted(grants) == sorted(np.argsort(-weights, kind="stable")[: len(grants)])


def test_round_robin_takes_turns():
    network = {"sources": 5, "channels": 2, "generation": {"periodic": 1}}
    trace = played(scenario_of(network, 4, policies="round-robin")).recorder.trace
    assert [set(np.flatnonzero(row >= 0)) for row in trace["channel"]] == [
        {0, 1},
        {2, 3},
        {4, 0},
        {1, 2},
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "slots"),
    [
        ({"sources": 10_000, "channels": 100, "generation": {"uniform": [2, 4]}}, 1000),
        ({"sources": 10_000, "generation": {"periodic": 10_000}, "delay": 10_000}, 300),
        ({"sources": 2, "generation": {"uniform": [9_000, 10_000]}, "delay": 3}, 25_000),
        ({"sources": 2, "generation": {"uniform": [2, 4]}, "delay": 10_000}, 22_000),
    ],
)
def test_the_stated_sizes_run(network, slots):
    network = {"channels": 1, "uplink_reliability": 0.2, "downlink_reliability": 0.8} | network
    result = by_policy(load({"slots": slots, "network": network}))["mw-e"]
    assert sum(source["grants"] for source in result["sources"]) == slots * network["channels"]
    assert all(s["impossible"] == 0 and s["source_rmse"] < 5000 for s in result["sources"])
