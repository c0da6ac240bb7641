import numpy as np
import pytest
from hypothesis import given

from aoi_core.backend import Fate
from aoi_core.model.draws import Draws, draw, passes
from aoi_testbed import InputError, load, run
from bs_controller.estimation.history import ACKNOWLEDGED, EVENT
from bs_controller.estimation.learning.law_learning import LawLearner
from tests.support.experiments import (
    QUICKSTART,
    by_policy,
    laws,
    networks,
    played,
    pmf_of,
    scenario_of,
)
from tests.support.paths import EXPERIMENTS

ALONE = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}


def test_a_wrong_assumption_costs_and_leaves_the_bound_alone():
    results = run(load(EXPERIMENTS / "wrong-model.yaml", {"runs": 1})).to_dict()["results"]
    costs = {entry["point"]["assumed.generation.periodic"]: entry["ewsaoi"] for entry in results}
    assert min(costs, key=costs.get) == 15
    assert max(costs.values()) > 1.05 * costs[15]
    assert len({entry["lower_bound"] for entry in results}) == 1


def test_an_assumed_delay_carries_the_feedback_delay_that_follows_it():
    def assumed_feedback(**network):
        scenario = scenario_of(ALONE | {"delay": 5} | network, assumed={"delay": 2})
        return scenario.assumed.sources[0].feedback_delay.mean

    assert (assumed_feedback(), assumed_feedback(feedback_delay=7)) == (2, 7)
    with pytest.raises(InputError, match=r"differs from network\.sources"):
        scenario_of(ALONE, assumed={"sources": 2})


@given(networks(plain=False), networks(plain=False))
def test_any_wrong_model_gives_finite_estimates(network, other):
    assumed = {key: value[0] for key, value in other.items() if isinstance(value, list)}
    trace = played(scenario_of(network, assumed=assumed)).recorder.trace
    assert np.isfinite(trace["source_estimate"]).all()
    assert np.isfinite(trace["destination_estimate"]).all()


@pytest.mark.slow
def test_mw_learn_comes_within_3_percent_and_shows_what_it_learnt():
    results = run(load(EXPERIMENTS / "learning.yaml", {"runs": 1})).to_dict()["results"]
    for told, learnt, period in zip(results[::2], results[1::2], (3, 9, 15), strict=True):
        assert (told["policy"], learnt["policy"], learnt["slots"]) == ("mw-e", "mw-learn", 200_000)
        assert learnt["ewsaoi"] <= 1.03 * told["ewsaoi"]
        for i, source in enumerate(learnt["sources"], 1):
            assert source["learnt_uplink_reliability"] == pytest.approx(i / 8, abs=0.04)
            assert source["learnt_downlink_reliability"] == pytest.approx(0.8, abs=0.05)
            assert source["learnt_mean_period"] == pytest.approx(period, rel=0.2)
    for law in results[5]["details"][0]["learnt_generation"]:
        assert law["pmf"]["15"] > 0.98


def test_mw_learn_reads_only_priorities_and_delays():
    lies = {"uplink_reliability": 0.01, "downlink_reliability": 0.1, "generation": {"periodic": 99}}
    base = {"slots": 3000, "runs": 1, "policies": ["mw-learn", "mw-e"]}
    true, misled = (by_policy(load(QUICKSTART, base | more)) for more in ({}, {"assumed": lies}))
    assert true["mw-learn"] == misled["mw-learn"]
    assert true["mw-e"]["ewsaoi"] != misled["mw-e"]["ewsaoi"]


def test_without_feedback_mw_learn_uses_the_assumed_downlink_and_says_so():
    overrides = {"slots": 2000, "policies": "mw-learn", "network.feedback_delay": None}
    scenario = (
        load(QUICKSTART, overrides | {"assumed.downlink_reliability": 0.6}).points[0].scenario
    )
    controller = played(scenario)
    assert set(controller.station.known.downlink_reliability) == {0.6}
    assert controller.columns()["learnt_downlink_reliability"] == [None] * 8
    assert "used the assumed value" in controller.findings()["notes"][0]


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_mw_learn_neither_starves_an_unlucky_source_nor_misses_its_recovery(link):
    late_starter = {"outcomes": "0" * 5000 + "1" * 15_000}
    network = {"sources": 4, "channels": 1, "generation": {"uniform": [2, 4]}, "delay": 2}
    network[f"{link}_reliability"] = [late_starter, 1, 1, 1]
    controller = played(scenario_of(network, 20_000, policies="mw-learn"))
    trace = controller.recorder.trace[:, 0]
    waits = np.diff(np.flatnonzero(trace["channel"] >= 0), append=20_000)
    assert waits.max() < 250
    two_reviews_later = 5000 + 2 * 1024
    assert (np.arange(1, 20_001) - trace["destination_timestamp"])[two_reviews_later:].max() < 15
    assert controller.columns()[f"learnt_{link}_reliability"][0] > 0.95


def test_mw_learn_follows_a_change_of_law():
    born = np.concatenate([np.arange(1, 20_000, 5), np.arange(20_001, 90_000, 40)])
    learner, last, means = LawLearner(), 0, {}
    for start in range(1, 80_000, 1000):
        events = []
        for slot in range(start, start + 1000, 7):
            stamp = born[np.searchsorted(born, slot, "right") - 1]
            events += [(0, slot, 1 + (stamp == last), 0), (0, slot, ACKNOWLEDGED, stamp)]
            last = stamp
        learner.learn(np.array(events, EVENT), start + 999, 10_000)
        means[start + 999] = learner.law(10_000).mean
    assert (means[20_000], means[80_000]) == pytest.approx((5, 40), rel=0.05)


def test_a_gilbert_elliott_link_has_its_mean_and_its_memory():
    chain = {"good": 0.9, "bad": 0.2, "to_bad": 0.02, "to_good": 0.06}
    network = scenario_of(ALONE | {"downlink_reliability": {"gilbert_elliott": chain}}).network
    always, seldom = Draws.of(network, 1, 0).downlink, Draws.of(network, 1, 0).downlink
    outcomes = np.array([passes(always, 0, slot) for slot in range(1, 200_001)], float)
    assert outcomes.mean() == pytest.approx(0.75 * 0.9 + 0.25 * 0.2, abs=0.01)
    for lag in (1, 10):
        covariance = 0.7**2 * 0.75 * 0.25 * 0.92**lag
        assert np.cov(outcomes[lag:], outcomes[:-lag])[0, 1] == pytest.approx(covariance, rel=0.1)
    assert [passes(seldom, 0, slot) for slot in range(1, 200_001, 97)] == outcomes[::97].tolist()


def test_mw_channel_gains_8_percent_on_bursty_uplinks():
    results = by_policy(load(EXPERIMENTS / "bursty-channels.yaml", {"runs": 1}))
    assert results["mw-channel"]["ewsaoi"] <= 0.92 * results["mw-e"]["ewsaoi"]
    assert results["mw-e"]["lower_bound"] is None


def test_on_memoryless_links_mw_channel_is_mw_e():
    results = by_policy(load(QUICKSTART, {"slots": 5000, "policies": ["mw-e", "mw-channel"]}))
    assert results["mw-channel"]["sources"] == results["mw-e"]["sources"]


def test_a_recording_is_replayed_in_a_loop(tmp_path):
    (tmp_path / "link.txt").write_text("# bench\r\n1,1,0\r\n1 0\r\n", encoding="utf-16")
    network = ALONE | {"uplink_reliability": {"replay": str(tmp_path / "link.txt")}}
    scenario = scenario_of(network, 10)
    assert (played(scenario).recorder.trace["uplink"].ravel() == Fate.OK).tolist() == [
        1,
        1,
        0,
        1,
        0,
    ] * 2
    assert scenario.assumed.sources[0].uplink.reliability == 0.6
    (tmp_path / "link.txt").write_text("110\n1x0\n")
    with pytest.raises(InputError, match=r"holds 'x' at .*link.txt:2"):
        scenario_of(network)


@given(laws)
def test_draws_follow_their_law(law):
    period = Draws.of(scenario_of(ALONE | {"generation": law}).network, 1, 0).period
    counts = np.bincount([draw(period, 0, n) for n in range(4000)], minlength=100)
    assert counts / 4000 == pytest.approx(pmf_of(law, 99), abs=0.035)


def test_the_age_under_a_varying_delay_equals_its_closed_form():
    """With a packet sent in every slot, h > k only if none of the last k has landed."""
    delay = {"pmf": {0: 0.1, 3: 0.2, 12: 0.7}}
    scenario = scenario_of(ALONE | {"delay": delay, "downlink_reliability": 0.6}, 200_000)
    controller = played(scenario)
    expected = 1 + np.cumprod(1 - 0.6 * np.cumsum(pmf_of(delay, 100))).sum()
    assert controller.recorder.ewsaoi(200_000) == pytest.approx(expected, rel=0.01)
    assert (np.diff(controller.recorder.trace["destination_timestamp"].ravel()) >= 0).all()


def test_acknowledgements_are_lost_at_their_rate():
    network = ALONE | {"delay": 2, "feedback_reliability": 0.8}
    acknowledged = played(scenario_of(network, 50_000)).recorder.trace["acknowledged"].ravel()
    assert (np.diff(acknowledged) > 0).mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("downlink", [0.8, 0.3])
def test_unreliable_feedback_does_not_hurt(downlink):
    overrides = {"runs": 2, "network.downlink_reliability": downlink}
    results = by_policy(load(EXPERIMENTS / "varying-delay.yaml", overrides))
    assert results["mw-e"]["ewsaoi"] < results["mw-enf"]["ewsaoi"]
    for heard, deaf in zip(results["mw-e"]["sources"], results["mw-enf"]["sources"], strict=True):
        assert heard["destination_rmse"] < deaf["destination_rmse"]
