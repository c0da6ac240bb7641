"""The best randomized policy for any penalties: its μ minimise Σ α·E[f(h)] + cost·Σ μ."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cache

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.model.laws import Delay, Law
from aoi_core.model.network import Network
from aoi_core.model.penalties import Penalty
from bs_controller.policies.lookahead.knots import KNOTS, WIDTHS, Offset, slopes_of

LEAST_CHANCE = 1e-13  # of a delivery in a slot, s = p·μ
_CHANCES = np.append(np.geomspace(LEAST_CHANCE, 0.01, 150), np.linspace(0.015, 1, 198))
_SMALLEST = 1e-300


def randomized_shares(network: Network) -> Floats:
    """Each source's μ. They sum to at most K.

    Each source's mean penalty is convex in its μ. So each takes grants until one more is worth
    no more than a price: the cost, or as much more as keeps Σ μ within K.
    """
    alike = defaultdict(list)
    for index, source in enumerate(network.sources):
        alike[source.penalty, source.generation, source.delay].append(index)
    curves = [(np.array(members), _log_gains(*key)[::-1]) for key, members in alike.items()]
    reliability = np.array([source.reliability for source in network.sources])
    log_worth = np.log(reliability * [source.priority for source in network.sources])
    log_chances = np.log(_CHANCES)[::-1]

    def shares_at(log_price: float) -> Floats:
        chances = np.zeros(len(reliability))
        for members, gains in curves:
            wanted = np.maximum(log_price - log_worth[members], math.log(2 * _SMALLEST))
            chances[members] = np.exp(np.interp(wanted, gains, log_chances))
        return np.minimum(chances / reliability, 1)

    low, high = math.log(max(network.transmission_cost, _SMALLEST)), -math.log(_SMALLEST)
    if shares_at(low).sum() <= network.channels:
        return shares_at(low)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if shares_at(middle).sum() > network.channels else (low, middle)
    # Where a mean penalty is linear in μ, the shares jump at the price.
    more, fewer = shares_at(low), shares_at(high)
    return fewer + (more - fewer) * max(network.channels - fewer.sum(), 0) / (more - fewer).sum()


def _log_gains(penalty: Penalty, generation: Law, delay: Delay) -> Floats:
    """ln(−dE[f(h)]/ds) at each of `_CHANCES`, where h = z + θ + a geometric wait of mean 1/s."""
    slopes = slopes_of(penalty, Offset.of_source_age(generation).plus(Offset.of_delay(delay)))
    if penalty.growth > 1:  # discounted by its growth, it rises as a straight line does
        slopes = np.full(len(slopes), slopes[0])
    return np.log(np.maximum(_gains_of_slopes() @ slopes, _SMALLEST))


@cache
def _gains_of_slopes() -> Floats:
    """Σ j·(1−s)^(j−1) over the waits j between two knots, for each s."""
    waits = KNOTS[:-1] + (WIDTHS + 1) / 2
    return WIDTHS * waits * (1 - _CHANCES[:, None]) ** (waits - 1)
