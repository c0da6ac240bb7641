"""A lower bound that knows how packets are generated, not only how often.

Tell the station every timestamp, hold K only on average, and charge a price for each
transmission, on top of its cost. The sources then part ways: each is an average-cost problem over
(z, d), where d = τS − τD(t+θ) and a slot costs α·f(z + d + θ). For every price,

    (Σ each source's least average cost − price·K) / N

is a lower bound. Each shortcut below can only lower it, so it stays one.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from aoi_core.arrays import Floats
from aoi_core.compiling.kernels import inner, kernel
from aoi_core.model.laws import Bernoulli, Law, survival
from aoi_core.model.network import Network, Source
from aoi_core.model.penalties import LINEAR, Penalty
from bs_controller.bounds import closed_forms
from bs_controller.bounds.scales import least_penalty, level_from

_TOLERANCE = 1e-5
_MOST_WORK = 4e9  # states × passes, for one price: under a minute in all
_MOST_WORK_SPENT = 5e8  # with a penalty or a cost, whose long waits can take all passes allowed
_PATIENCE = 50  # the passes allowed, over those expected
_BERNOULLI_TAIL = 1e-5
_LENGTHS = np.unique(np.geomspace(1, 1e9, 700).round())  # those tried for a threshold or a tail
_WIDEST_RANGE = 1e10  # of the costs; beyond it, rounding would drown the usual ones


def informed_bound(network: Network, reach: float = 1.0) -> float | None:
    """On (Σ α·E[f(h)] + cost·grants)/N. None if the network is too large to solve.

    Without a penalty it is the better of `priced_bound` and the paper's.
    """
    priced = priced_bound(network, reach)
    if priced is None or network.has_penalty:
        return priced
    return max(priced, closed_forms.lower_bound(network))


def priced_bound(network: Network, reach: float = 1.0) -> float | None:
    """The bound at the best price. `reach` scales the largest d that is kept."""
    dearest = _dearest_price(network, reach)
    relaxed = None if dearest is None else _Relaxed.of(network, dearest, reach)
    if dearest is None or relaxed is None:
        return None
    top = math.sqrt(dearest)
    best = minimize_scalar(
        lambda root: -relaxed.bound(root**2),
        bounds=(0, top),
        method="bounded",
        options={"xatol": top / 2000},
    )
    return max(-float(best.fun), relaxed.bound(0), 0.0)


def _dearest_price(network: Network, reach: float) -> float | None:
    """A price above the best one."""
    if not network.has_penalty:
        shares = closed_forms.optimal_probabilities(network).tolist()
        pairs = zip(network.sources, shares, strict=True)
        # Eight times the price at which sources that always have a fresh packet would use K.
        return 4 * min(s.priority / (s.reliability * share**2) for s, share in pairs)
    # The bound is concave in the price, so the best one is passed once it plainly falls.
    price = min(s.priority * s.reliability * least_penalty(s.penalty) for s in network.sources)
    best = -math.inf
    while price < 1e200 and (relaxed := _Relaxed.of(network, price, reach)):
        found = relaxed.bound(price)
        if found < best - 10 * _TOLERANCE * abs(best):
            return price
        best, price = max(best, found), 4 * price
    return None


class _Kind(NamedTuple):
    """What one source's problem depends on."""

    priority: float
    reliability: float
    law: Law
    penalty: Penalty
    delay: int

    @classmethod
    def of(cls, source: Source) -> _Kind:
        law, delay = source.generation, source.delay.low
        return cls(source.priority, source.reliability, law, source.penalty, delay)


class _Relaxed(NamedTuple):
    """The sources' separate problems, each with the number of sources that share it."""

    network: Network
    problems: list[tuple[_Problem, int]]

    @classmethod
    def of(cls, network: Network, dearest: float, reach: float) -> _Relaxed | None:
        """For prices up to `dearest`. None if that is too much work."""
        kinds, sizes, work = Counter(map(_Kind.of, network.sources)), {}, 0
        price = dearest + network.transmission_cost
        is_plain = not (network.has_penalty or network.transmission_cost)
        for kind in kinds:
            ages, gaps = sizes[kind] = _size(kind, price, reach)
            work += ages * gaps * _passes(gaps, kind.law)
            if work > (_MOST_WORK if is_plain else _MOST_WORK_SPENT):
                return None
        patience = _PATIENCE if is_plain else min(_PATIENCE, _MOST_WORK_SPENT / work)
        problems = [(_Problem(kind, *sizes[kind], price, patience), kinds[kind]) for kind in kinds]
        return cls(network, problems)

    def bound(self, price: float) -> float:
        network = self.network
        charged = price + network.transmission_cost
        costs = sum(count * problem.least_cost(charged) for problem, count in self.problems)
        return (costs - price * network.channels) / len(network.sources)


def _size(kind: _Kind, price: float, reach: float) -> tuple[int, int]:
    """How many values of z and of d to keep: to where a transmission pays, and some losses more."""
    law, p = kind.law, kind.reliability
    if isinstance(law, Bernoulli):
        ages = math.ceil(math.log(_BERNOULLI_TAIL) / math.log1p(-law.rate))
    else:
        ages = law.high
    if kind.penalty == LINEAR:
        gaps = math.sqrt(2 * price / (kind.priority * p)) + 10 / p + 2 * ages
    else:
        usual = _threshold(kind, price) + 2 * ages
        gaps = min(usual + _tail(kind, usual), max(level_from(kind.penalty) - kind.delay, 1))
    return ages, math.ceil(reach * gaps) + 1


def _threshold(kind: _Kind, price: float) -> float:
    """About the least d at which α·p·Σ (f(θ + d) − f(θ + j)), over j < d, reaches the price."""
    costs = np.minimum(kind.penalty(kind.delay + _LENGTHS), 1e250)
    saved = kind.priority * kind.reliability * np.cumsum(_LENGTHS[:-1] * np.diff(costs))
    return float(_LENGTHS[min(np.searchsorted(saved, price) + 1, len(saved))])


def _tail(kind: _Kind, usual: float) -> float:
    """The run of losses after d = `usual` whose chance, times the rise of f, is below e⁻¹⁰."""
    costs = kind.penalty(kind.delay + usual + np.append(0, _LENGTHS))
    costs = np.clip(costs, least_penalty(kind.penalty), 1e250)
    rises = np.minimum(np.log(costs[1:]) - np.log(costs[0]), math.log(_WIDEST_RANGE))
    matters = rises - kind.reliability * _LENGTHS > -10
    return float(_LENGTHS[matters].max(initial=1))


def _passes(gaps: int, law: Law) -> int:
    """Roughly how many passes it takes to converge."""
    return int(30 + 2 * gaps / law.mean)


class _Problem:
    """One source. A larger d than is kept counts as the largest, which makes it cheaper."""

    def __init__(self, kind: _Kind, ages: int, gaps: int, dearest: float, patience: float) -> None:
        law = kind.law
        if isinstance(law, Bernoulli):
            # An extra packet after `ages` idle slots, on top of the real ones, can only help.
            self.hazard = np.append(np.full(ages - 1, law.rate), 1.0)
        else:
            self.hazard = law.pmf()[1:] / survival(law.pmf())[:-1]
        self.period = 1 + float(np.cumprod(1 - self.hazard).sum())
        self.kind, self.passes = kind, int(patience * _passes(gaps, law))
        self.values, self.scratch = np.zeros(gaps), np.zeros(gaps)  # kept from price to price

        # By z + d. They count from the least cost, and in units of the least penalty.
        self.unit = least_penalty(kind.penalty)
        costs = np.minimum(kind.penalty(kind.delay + np.arange(ages + gaps)), 1e250)
        usual = costs[min(math.ceil(2 * law.mean), ages)] + dearest / kind.priority + self.unit
        self.base = float(costs[1])
        self.costs = (np.minimum(costs, _WIDEST_RANGE * usual) - self.base) / self.unit

    def least_cost(self, price: float) -> float:
        """A certain lower bound on the cost per slot."""
        kind, arrays = self.kind, (self.hazard, self.costs, self.values, self.scratch)
        gain = _iterate(*arrays, kind.reliability, price / kind.priority / self.unit, self.passes)
        return kind.priority * (self.base + self.unit * gain / self.period)


@kernel
def _iterate(
    hazard: Floats,
    costs: Floats,
    values: Floats,
    updated: Floats,
    p: float,
    price: float,
    passes: int,
) -> float:
    """Relative value iteration from one packet to the next, over d at z = 0.

    The least rise of any value in a pass is below the best cost per period, converged or not.
    """
    proven = -math.inf
    for _ in range(passes):
        _one_period(hazard, costs, values, updated, p, price)
        least, most, offset = math.inf, -math.inf, updated[0]
        for d in range(len(values)):
            least, most = min(least, updated[d] - values[d]), max(most, updated[d] - values[d])
            values[d] = 0.25 * values[d] + 0.75 * (updated[d] - offset)  # damped, or it may cycle
        proven = max(proven, least)
        if most - least <= _TOLERANCE * (abs(most) + 1e-3):
            break
    return proven


@inner
def _one_period(
    hazard: Floats, costs: Floats, values: Floats, updated: Floats, p: float, price: float
) -> None:
    last = len(values) - 1
    for z in range(len(hazard) - 1, -1, -1):
        ends, inside = hazard[z], max(0, last - z)
        renewed, capped = values[min(z + 1, last) :], updated[inside:]
        for d in range(inside):
            updated[d] += ends * (renewed[d] - updated[d])
        for d in range(len(capped)):
            capped[d] += ends * (values[last] - capped[d])
        delivered, by_gap = updated[0], costs[z:]
        for d in range(len(updated)):
            change = price + p * (delivered - updated[d])
            updated[d] += by_gap[d] + (change if change < 0 else 0.0)
