"""Calibration's statistics, against SciPy, enumeration and channels drawn here."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy.stats import binomtest

from aoi_core.backend import Fate
from aoi_testbed.lab.calibration.bursts import UNKNOWN, _filter, fit_gilbert_elliott
from aoi_testbed.lab.calibration.estimate import estimate, wilson_interval


def bursty(rng, slots, good=0.9, bad=0.1, to_bad=0.05, to_good=0.05):
    stays = rng.geometric([to_bad, to_good], (slots // 4, 2))
    reliability = np.repeat(np.tile([good, bad], len(stays)), stays.ravel())
    return (rng.random(slots) < reliability[1000 : 1000 + slots]).astype(np.int8)


def as_fates(outcomes):
    return np.where(outcomes, Fate.OK, Fate.RADIO).astype(np.int8)


@pytest.mark.parametrize(("received", "probes"), [(0, 10), (1, 1), (37, 200), (1000, 1000)])
def test_the_interval_is_wilsons(received, probes):
    expected = binomtest(received, probes).proportion_ci(method="wilson")
    assert wilson_interval(received / probes, probes) == pytest.approx(tuple(expected), abs=1e-6)


def test_the_likelihood_is_the_sum_over_every_path_of_states():
    outcomes, model = np.array([1, 0, UNKNOWN, 0, 1, 1], np.int8), np.array([0.2, 0.9, 0.3, 0.1])
    total = 0
    for path in product((0, 1), repeat=len(outcomes)):
        chance = (0.25, 0.75)[path[0]]
        for before, after in pairwise(path):
            chance *= model[2 + before] if before != after else 1 - model[2 + before]
        for state, outcome in zip(path, outcomes, strict=True):
            chance *= {1: model[state], 0: 1 - model[state], UNKNOWN: 1}[outcome]
        total += chance
    assert _filter(outcomes, model, np.empty(6)) == pytest.approx(np.log(total))


@pytest.mark.slow
@pytest.mark.parametrize("unknown", [0, 0.5])
@pytest.mark.parametrize("truth", [(0.9, 0.1, 0.05, 0.05), (1, 0.4, 0.01, 0.1), (0.7, 0, 0.2, 0.1)])
def test_the_fit_recovers_the_channel_even_with_gaps(truth, unknown):
    rng = np.random.default_rng(7)
    outcomes = bursty(rng, 100_000, *truth)
    outcomes[rng.random(len(outcomes)) < unknown] = UNKNOWN
    fit = fit_gilbert_elliott(outcomes)
    assert (fit.good, fit.bad) == pytest.approx(truth[:2], abs=0.04)
    assert (fit.to_bad, fit.to_good) == pytest.approx(truth[2:], rel=0.15)


@pytest.mark.parametrize("reliability", [0, 0.02, 0.5, 0.97, 1])
def test_independent_losses_are_not_called_bursty(reliability):
    for seed in range(5):
        outcomes = np.random.default_rng(seed).random(2000) < reliability
        assert fit_gilbert_elliott(outcomes.astype(np.int8)) is None


def test_the_interval_holds_on_a_bursty_link_where_the_binomial_one_would_not():
    rng = np.random.default_rng(1)
    links = [estimate(as_fates(bursty(rng, 2000))) for _ in range(200)]
    binomial = [wilson_interval(link.reliability, 2000) for link in links]
    assert 180 <= sum(link.interval[0] <= 0.5 <= link.interval[1] for link in links) <= 198
    assert sum(low <= 0.5 <= high for low, high in binomial) < 120


def test_faults_and_missing_agents_are_not_held_against_the_link():
    link = estimate(np.array(list(Fate), np.int8))
    assert (link.reliability, link.outcomes.tolist()) == (0.25, [1, 0, 0, 0])
    assert estimate(np.full(9, Fate.NOT_SENT, np.int8)).reliability is None
