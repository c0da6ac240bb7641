"""The recorder's mean penalty against traces and closed forms, and the penalties in the view."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from tests.support.experiments import networks, played, scenario_of

PENALTIES = [
    ("linear", lambda h: h),
    ("log", np.log),
    ({"power": 2}, lambda h: h * h),
    ({"exponential": 1.05}, lambda h: 1.05**h),
    ({"above": 6}, lambda h: h > 6),
    ({"table": [0, 2, 2, 9]}, lambda h: np.select([h == 1, h <= 3], [0, 2], 9)),
    ({"control": {"a": 0.9, "noise": 2}}, lambda h: 2 * (1 - 0.81**h) / 0.19),
]
PAIR = {"sources": 2, "channels": 1, "generation": {"periodic": 1}}


@settings(max_examples=25)
@given(networks(plain=False), st.permutations(PENALTIES), st.integers(0, 3))
def test_it_is_the_mean_over_the_trace(network, penalties, lead):
    written, functions = zip(*penalties[: network["sources"]], strict=True)
    plain = network | {"grant_lead": lead}
    slots = 300
    controller = played(scenario_of(plain | {"penalty": list(written)}, slots), cuts=[7, 150])
    recorder = controller.recorder
    held = recorder.trace["destination_timestamp"]
    ages = np.arange(1, slots + 1)[:, np.newaxis] - held
    each = np.array([f(column) for f, column in zip(functions, ages.T, strict=True)], float).T
    weighted = each * network["priority"]
    assert recorder.penalty(slots) == pytest.approx(weighted.mean())
    assert recorder.penalty_batch_means(slots) == pytest.approx(weighted.reshape(20, -1).mean(1))
    if recorder.has_penalty:
        assert controller.columns()["aoi_penalty"] == pytest.approx(each.mean(0))
        teeth = [np.bincount(t, w).max() for t, w in zip(held.T, weighted.T, strict=True)]
        shares = np.array(teeth) / (weighted.sum() or 1)
        assert recorder.penalty_score.costliest_shares() == pytest.approx(shares)
    assert recorder.ewsaoi(slots) == played(scenario_of(plain, slots)).recorder.ewsaoi(slots)


def test_both_loops_count_alike():
    network = PAIR | {"uplink_reliability": 0.4, "penalty": [{"power": 1.5}, "log"]}
    fast, slow = (played(scenario_of(network, 200), compiled=c).recorder for c in (True, False))
    assert fast.penalty_batch_means(200) == slow.penalty_batch_means(200)


@pytest.mark.parametrize(
    ("penalty", "mean"),
    [
        ({"power": 2}, lambda s: (2 - s) / s**2),
        ({"above": 5}, lambda s: (1 - s) ** 5),
        ({"exponential": 1.1}, lambda s: 1.1 * s / (1 - 1.1 * (1 - s))),
        ({"control": {"a": 1.05, "noise": 2}}, lambda s: 2 / (1 - 1.05**2 * (1 - s))),
    ],
)
def test_a_randomized_policy_gives_the_geometric_means(penalty, mean):
    network = PAIR | {"uplink_reliability": 0.8, "priority": 3, "penalty": penalty}
    recorder = played(scenario_of(network, 300_000, policies="randomized")).recorder
    assert recorder.penalty(300_000) == pytest.approx(3 * mean(0.8 * 0.5), rel=0.015)


def test_ages_beyond_the_listed_ones_count_too():
    network = {"sources": 1, "channels": 1, "generation": {"periodic": 2000}}
    recorder = played(scenario_of(network | {"penalty": {"power": 2}}, 2001)).recorder
    assert recorder.penalty(2001) == (1 + sum(h * h for h in range(1, 2001))) / 2001


def penalty_first(view):
    return view.penalty(view.destination_age + 0.25) - view.transmission_cost


@pytest.mark.parametrize(
    "policy", [penalty_first, pytest.param(njit(penalty_first), marks=pytest.mark.slow)]
)
def test_a_policy_reads_the_assumed_penalties_and_cost(policy):
    assumed = {"penalty": [{"power": 2}, {"table": [0, 0, 0, 0, 20]}], "transmission_cost": 4.9}
    policies = [{"function": policy, "idle": True}]
    scenario = scenario_of(PAIR, 9, policies=policies, assumed=assumed)
    granted = played(scenario, compiled=policy is not penalty_first).recorder.trace["channel"] >= 0
    # f(2.25) = 5.25 for the first, and f(4.25) = 5 for the second, which loses the fourth slot.
    assert [(np.flatnonzero(own) + 1).tolist() for own in granted.T] == [[2, 4, 6, 8], [5, 9]]
