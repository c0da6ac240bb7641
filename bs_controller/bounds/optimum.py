"""The least cost that a station can reach if it is told every timestamp, by value iteration.

A slot costs (Σ α·f(h) + transmission_cost·grants)/N. The ages are cut off at a cap for each
source, and a result is given only once it is proved from both sides:

- Below. An age beyond its cap costs only as much as the cap, so the optimum of the finite chain is
  at most the true one. It is at least the least rise of any value in a pass.
- Above. The policy that was found can be played without caps. It then costs at most the greatest
  rise, plus what the ages beyond the caps add, which is bounded from that policy's own chain.

A cap that adds too much is raised. The work is counted in states, never timed, so that every
machine gives the same answer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from aoi_core.arrays import Floats
from aoi_core.model.laws import Bernoulli
from aoi_core.model.network import Network, Source
from aoi_core.model.penalties import Penalty
from bs_controller.bounds.joint_ages import JointAges, count_states, lattice
from bs_controller.bounds.scales import least_penalty, level_from

_TOLERANCE = 5e-4  # of what the caps leave out, relative to the result
_CONVERGED = 1e-5  # likewise, of value iteration
_ROUNDING = 1e-14
_NEAR_ZERO = 1e-8  # a result below this many of the least α·f(h) counts as that in both tolerances

_MOST_WORK = 1.5e9  # numbers computed, in all passes: several seconds
_MOST_STATES = 1_500_000
_MOST_SOURCES = 12
_CALL = 1500  # the numbers that could be computed in the time of one call to NumPy
_DAMPING = 0.3  # the share of its old value that a state keeps, or the iteration may cycle


class _TooLargeError(Exception):
    """The work would pass `_MOST_WORK`."""


class _Budget:
    def __init__(self) -> None:
        self.left = _MOST_WORK

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise _TooLargeError


class _Solution(NamedTuple):
    gain: float  # a certain lower bound on N times the cost of a slot
    granted: list[NDArray[np.bool_]]  # for each source, the states in which the policy grants it
    passes: int


def informed_optimum(network: Network) -> float | None:
    """At most 0.06% below the optimum, and never above it. None if it cannot be had in seconds."""
    if len(network.sources) > _MOST_SOURCES:
        return None
    try:
        return _proved_optimum(network, _Budget()) / len(network.sources)
    except _TooLargeError:
        return None


def _proved_optimum(network: Network, budget: _Budget) -> float:
    sources = network.sources
    laws = [source.generation for source in sources]
    reliability = np.array([source.reliability for source in sources])
    least = _NEAR_ZERO * min(s.priority * least_penalty(s.penalty) for s in sources)
    caps = [_first_cap(source, len(sources) / network.channels) for source in sources]
    passes = 60 + 3 * math.lcm(*map(lattice, laws)) ** 2  # damping evens out a cycle slowly
    while True:
        states = count_states(laws, caps) if max(caps) <= _MOST_STATES else math.inf
        if states > _MOST_STATES or 1.5 * passes * _pass_work(network, states) > budget.left:
            raise _TooLargeError
        budget.spend(20 * _pass_work(network, states))  # to make the chain
        ages = JointAges.of(laws, caps)
        solution = _iterate(network, ages, least, budget)
        chain, passes = ages.under(solution.granted, reliability), solution.passes
        allowed = _TOLERANCE * max(solution.gain, least) / len(sources)
        is_enough = [
            _is_mean_below(
                chain,
                _excess(source, cap, lag == cap, chain, allowed, budget),
                allowed,
                passes,
                budget,
            )
            for source, cap, lag in zip(sources, caps, ages.lags, strict=True)
        ]
        if all(is_enough):
            return max(solution.gain, 0.0)
        caps = [
            cap if enough else _within_reason(source, cap * 1.25 + 1)
            for source, cap, enough in zip(sources, caps, is_enough, strict=True)
        ]


def _first_cap(source: Source, turn: float) -> int:
    """A low guess: a wait for a packet, one `turn` for a channel, and a rare run of losses."""

    def rare_run(chance: float) -> float:
        return math.log(_TOLERANCE) / math.log1p(-chance) if chance < 1 else 0

    law = source.generation
    waiting = rare_run(law.rate) if isinstance(law, Bernoulli) else law.high
    return _within_reason(source, turn + math.hypot(waiting, rare_run(source.reliability)) + 1)


def _within_reason(source: Source, cap: float) -> int:
    """No cap need lie beyond the age from which the penalty is level."""
    return max(math.ceil(min(cap, level_from(source.penalty) - source.delay.low)), 1)


def _pass_work(network: Network, states: float) -> float:
    count = len(network.sources)
    grants = sum(math.comb(count, size) for size in range(1, network.channels + 1))
    random = sum(
        isinstance(s.generation, Bernoulli) or s.generation.low < s.generation.high
        for s in network.sources
    )
    return (states + _CALL) * (grants + 2 + 2**random / 4)


def _iterate(network: Network, ages: JointAges, least: float, budget: _Budget) -> _Solution:
    """Relative value iteration, until all values rise alike."""
    pairs = zip(network.sources, ages.lags, strict=True)
    with np.errstate(over="ignore"):
        costs = np.sum([s.priority * s.penalty(lag + s.delay.low) for s, lag in pairs], axis=0)
    if not costs.max() < 1e250:
        raise _TooLargeError
    values, work = np.zeros(len(costs)), _pass_work(network, len(costs))
    for passes in itertools.count(1):
        budget.spend(work)
        ahead, best = ages.step @ values, np.full(len(costs), np.inf)
        for _, value in _choices(network, ages, ahead):
            np.minimum(best, value, out=best)
        rise = costs + best - values
        if passes % 4 == 0:
            # Rounding keeps the rise of a huge value from settling. Such a state is as rare as it
            # is costly, so to let that pass moves the result by no more than rounding.
            rounding = _ROUNDING * np.abs(values)
            low, high = float((rise + rounding).min()), float((rise - rounding).max())
            if high - low <= _CONVERGED * max(low, least):
                return _Solution(low, _greedy(network, ages, ahead, best), passes)
        rise -= rise[0]
        values += (1 - _DAMPING) * rise
    raise AssertionError


def _choices(
    network: Network, ages: JointAges, value: Floats, grants: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Each set of grants that adds to `grants`, with the expected value of the next state."""
    left = network.channels - len(grants)
    if network.transmission_cost or not left:  # a grant that is free never does harm
        yield grants, value
    for source in range(grants[-1] + 1 if grants else 0, len(network.sources) if left else 0):
        sent = value[ages.delivered[source]]
        sent -= value
        sent *= network.sources[source].reliability
        sent += value
        if network.transmission_cost:
            sent += network.transmission_cost
        yield from _choices(network, ages, sent, (*grants, source))


def _greedy(
    network: Network, ages: JointAges, ahead: Floats, best: Floats
) -> list[NDArray[np.bool_]]:
    chosen = np.zeros(len(best), np.int64)  # a bit for each source
    for grants, value in _choices(network, ages, ahead):
        chosen[value == best] = sum(1 << source for source in grants)
    return [chosen >> source & 1 == 1 for source in range(len(network.sources))]


def _excess(
    source: Source,
    cap: int,
    at_cap: NDArray[np.bool_],
    chain: csr_array,
    allowed: float,
    budget: _Budget,
) -> Floats:
    """A cost for each state, whose long-run mean is at least that of α·(f(h) − f(h at the cap)).

    g passes cap + k only after k + 1 more slots at the cap. So each rise of f beyond the cap is
    charged in advance, times the chance of staying there for so long.
    """
    penalty, start = source.penalty, cap + source.delay.low
    excess, places = np.zeros(len(at_cap)), np.flatnonzero(at_cap)
    if start >= level_from(penalty):
        return excess
    staying, stayed, slots = chain[places][:, places], np.ones(len(places)), 0
    total = np.zeros(len(places))
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows fails the caller's test
        for until in (16 << doubling for doubling in range(9)):
            budget.spend((until - slots) * (staying.nnz + _CALL))
            for rise in np.diff(penalty(start + np.arange(slots, until + 1))):
                stayed = staying @ stayed
                total += rise * stayed
            slots, most = until, float(stayed.max())
            rest = _rest_of_excess(penalty, start, slots, most, float(total.max()))
            is_negligible = rest * most <= max(allowed / source.priority, total.max() / 100)
            if is_negligible or (most > 1 - 1e-9 and slots >= 256):  # or it is never served
                break
        excess[places] = source.priority * (total + rest * stayed)
    return excess


def _rest_of_excess(
    penalty: Penalty, start: int, slots: int, chance: float, so_far: float
) -> float:
    """A bound on f's mean rise after a stay of `slots` at the cap.

    From any state, a stay so long has at most this `chance`, and costs at most `so_far`.
    """
    if chance == 0:
        return 0.0
    if penalty.growth > 1:  # each such stay costs a fixed factor more than the one before
        factor = float(np.float64(penalty.growth) ** slots)
        return factor * so_far / (1 - chance * factor) if chance * factor < 1 else math.inf
    costs = penalty(start + slots * np.arange(1.0, 402))
    rest = float(np.diff(costs) @ chance ** np.arange(400)) if chance <= 0.5 else math.inf
    if penalty.ceiling < math.inf:  # it may rise later than that sum reaches
        rest = min(rest + 0.5**400 * penalty.ceiling, penalty.ceiling - costs[0])
    return rest


def _is_mean_below(
    chain: csr_array, costs: Floats, allowed: float, passes: int, budget: _Budget
) -> bool:
    """Whether that is proved. The long-run mean lies between any slot's least and greatest."""
    if not np.isfinite(costs).all():
        return False
    for _ in range(2 * passes + 50):
        if costs.max() <= allowed:
            return True
        if costs.min() > allowed:
            break
        budget.spend(chain.nnz / 4 + len(costs) + 2 * _CALL)
        costs = _DAMPING * costs + (1 - _DAMPING) * (chain @ costs)
    return False
