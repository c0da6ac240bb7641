"""What a delivery is worth, if the best randomized policy schedules from the next slot on.

That policy delivers a source's packet with chance s = p·μ in each slot, and the next delivery
makes all earlier ones irrelevant. So a destination whose packet is x slots old when this slot's
has been forwarded still has to pay

    W(x) = Σₖ (1−s)ᵏ·f(x + θ + 1 + k),     k = 0, 1, …

The μ minimise that policy's Σ α·E[f(h)] + cost·Σ μ, with Σ μ ≤ K. For f(h) = h and no cost they
are the paper's, and α·p·(W(x) − W(z)) is (α/μ)·(x − z): the weight of `mw-e`.

If f grows as bʰ, every randomized policy may have an infinite mean where a better policy has not.
Such a source's future is therefore discounted by b as well, which keeps every sum finite.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints
from aoi_core.compiling.kernels import at, inner, rare
from aoi_core.model.laws import Bernoulli, Delay, Law, survival
from aoi_core.model.network import Network
from aoi_core.model.penalties import Penalty

_EVERY_AGE = 1024  # up to here W is listed for every x, and beyond at steps of 1/64 of x
_KNOTS = np.append(np.arange(_EVERY_AGE), np.round(_EVERY_AGE * (65 / 64) ** np.arange(1790)))
_CHANCES = np.union1d(np.geomspace(1e-13, 0.01, 150), np.linspace(0.01, 1, 199))  # values of s
_LARGEST = 1e200  # a greater penalty counts as this, so that no weight overflows
_SMALLEST = 1e-300
_POINTS = 32  # a wider law of z or θ is stood for by this many values


class Lookahead(NamedTuple):
    knots: Floats  # the x for which W is listed
    values: Floats  # (kinds of source, knots) α·p·(W(x) − W(0))
    kinds: Ints  # (N,) each source's row


@lru_cache(maxsize=4)
def lookahead_of(network: Network) -> Lookahead:
    shares = dict(zip(network.sources, randomized_shares(network).tolist(), strict=True))
    slopes = {
        key: _slopes(key[0], _coarse_delay(key[1]))
        for key in {(s.penalty, s.delay) for s in shares}
    }
    rises = np.array([slopes[s.penalty, s.delay] for s in shares]).T
    chance = np.array([max(s.reliability * share, _CHANCES[0]) for s, share in shares.items()])
    growth = np.array([source.penalty.growth for source in shares])
    worth = np.array([source.priority * source.reliability for source in shares])
    rows = {source: row for row, source in enumerate(shares)}
    return Lookahead(
        knots=_KNOTS,
        values=np.ascontiguousarray((worth * _discounted(rises, (1 - chance) / growth)).T),
        kinds=np.array([rows[source] for source in network.sources], np.int64),
    )


def bytes_needed(network: Network) -> int:
    return 4 * _KNOTS.nbytes * len(set(network.sources))  # with the arrays that make the table


def _discounted(slopes: Floats, discount: Floats) -> Floats:
    """W(x) − W(0) at each knot, from the slopes of f between the knots. Each column is a source."""
    widths = np.diff(_KNOTS)
    values = np.zeros((len(_KNOTS), len(discount)))
    later = slopes[-1] / (1 - discount)  # W(x+1) − W(x) at the next knot
    for knot in range(len(widths) - 1, -1, -1):
        kept = discount ** widths[knot]
        rise = slopes[knot] * (1 - kept) / (1 - discount) + kept * later
        values[knot + 1] = rise + (widths[knot] - 1) * (rise + later) / 2
        later = rise
    return np.cumsum(values, axis=0, out=values)


def randomized_shares(network: Network) -> Floats:
    """The μ of the best randomized policy for the network's penalties and transmission cost.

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
    age, flight = _coarse_age(generation), _coarse_delay(delay)
    sums = np.add.outer(age.values, flight.values), np.outer(age.chances, flight.chances)
    slopes = _slopes(penalty, _coarse(*(table.ravel() for table in sums)))
    if penalty.growth > 1:  # discounted by its growth, it rises as a straight line does
        slopes = np.full(len(slopes), slopes[0])
    return np.log(np.maximum(_gains_of_slopes() @ slopes, _SMALLEST))


@cache
def _gains_of_slopes() -> Floats:
    """Σ j·(1−s)^(j−1) over the waits j between two knots, for each s."""
    widths = np.diff(_KNOTS)
    waits = _KNOTS[:-1] + (widths + 1) / 2
    return widths * waits * (1 - _CHANCES[:, None]) ** (waits - 1)


class _Coarse(NamedTuple):
    values: Floats
    chances: Floats


def _slopes(penalty: Penalty, offset: _Coarse) -> Floats:
    """Of E[f(x + 1 + offset)], from each knot to the next."""
    costs = np.minimum(penalty(_KNOTS + 1 + offset.values[:, None]), _LARGEST)
    return offset.chances @ np.diff(costs) / np.diff(_KNOTS)


def _coarse_delay(delay: Delay) -> _Coarse:
    return _coarse(np.arange(delay.high + 1.0), delay.pmf())


def _coarse_age(law: Law) -> _Coarse:
    """The long-run law of z, P(z) = λ·P(X > z)."""
    if isinstance(law, Bernoulli):
        ages = np.arange(math.ceil(20 * law.mean), dtype=np.float64)
        return _coarse(ages, law.rate * (1 - law.rate) ** ages)
    return _coarse(np.arange(law.high + 1.0), survival(law.pmf()) / law.mean)


def _coarse(values: Floats, chances: Floats) -> _Coarse:
    """The law itself if it is narrow; else the means of `_POINTS` parts of about equal chance."""
    order = np.argsort(values, kind="stable")
    order = order[chances[order] > 0]
    values, chances = values[order], chances[order]
    if len(values) <= _POINTS:
        return _Coarse(values, chances)
    parts = ((np.cumsum(chances) - chances) * _POINTS).astype(np.int64)
    firsts = np.unique(parts, return_index=True)[1]
    masses = np.add.reduceat(chances, firsts)
    return _Coarse(np.round(np.add.reduceat(chances * values, firsts) / masses), masses)


@inner
def value_at(lookahead: Lookahead, source: int, age: int) -> float:
    """α·p·(W(age) − W(0))."""
    kind = at(lookahead.kinds[at(source)])
    if age < _EVERY_AGE:
        return lookahead.values[kind, at(age)]
    return _between_knots(lookahead.knots, lookahead.values[kind], age)


@rare
def _between_knots(knots: Floats, values: Floats, age: int) -> float:
    low, high = _EVERY_AGE, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= age else (low, middle)
    return values[low] + (values[high] - values[low]) * (age - knots[low]) / (
        knots[high] - knots[low]
    )
