"""Closed forms: the lower bound, and the best stationary randomized policy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul, truediv

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.errors import InputError
from aoi_core.model.laws import is_fixed, mean_of, rate_of
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Network, Source, each


def why_no_bound(network: Network) -> str | None:
    """What `network` has that the closed forms do not allow for, if anything."""
    if network.has_queues:
        return "the bounds assume that each source holds its freshest packet, and one here does not"
    if set(map(type, network.columns.uplink + network.columns.downlink)) != {Memoryless}:
        return "the bounds assume independent losses, and a channel here has memory"
    if not all(each(is_fixed, network.columns.delay)):
        return "the bounds assume a fixed delay, and the delay here varies"
    return None


def water_fill(weights: list[float], caps: list[float], budget: float) -> list[float]:
    """The x that minimises Σ weights²/x, given x ≤ caps and Σ x ≤ budget.

    It is x = min(caps, level·weights); the level is found exactly, by sorting. Every run comes
    here, and for a few sources lists are quicker than arrays. But NumPy sorts and sums, as the
    last digits of stored results depend on its order.
    """
    both = np.array((caps, weights))
    if np.add.reduce(both[0]) <= budget:
        return caps
    rising, sorted_weights = both.take((both[0] / both[1]).argsort(), 1).tolist()
    tails = reversed([*accumulate(reversed(sorted_weights))])
    steps = zip(accumulate(rising), rising, tails, strict=True)
    level = max([(budget - (total - cap)) / tail for total, cap, tail in steps])
    return [*map(min, caps, map(level.__mul__, weights))]


def optimal_probabilities(network: Network) -> Floats:
    """μ: how often the best randomized policy picks each source. They sum to K.

    They minimise Σ α/(p·μ).
    """
    weights = _roots(network.columns.priority, _reliabilities(network))
    return np.array(water_fill(weights, [1.0] * len(weights), network.channels))


def bound_throughputs(network: Network) -> Floats:
    """q: the fresh deliveries per slot that minimise Σ α/q, given q ≤ min(λ, p), Σ q/p ≤ K."""
    return np.array(_throughputs(network))


def _throughputs(network: Network) -> list[float]:
    of, reliability = network.columns, _reliabilities(network)
    loads = map(truediv, each(rate_of, of.generation), reliability)
    caps = [load if load < 1 else 1.0 for load in loads]
    shares = water_fill(_roots(of.priority, reliability), caps, network.channels)
    return [*map(mul, reliability, shares)]


def lower_bound(network: Network) -> float:
    """No policy's long-run weighted-sum AoI is below (1/2N)·Σ α·(1/q + 2θ + 1)."""
    return float(np.add.reduce(_bound_terms(network))) / len(network.sources)


def randomized_age(source: Source, probability: float) -> float:
    """Mean age in slots when `source` is scheduled with `probability` (μ) in every slot.

    E[h] = E[z] + 1/(p·μ) + θ, where E[z] = λ·E[X²]/2 − 1/2
    """
    law = source.generation
    waiting = law.mean_square / law.mean / 2 - 0.5
    return waiting + 1 / (source.reliability * probability) + source.delay.mean


def randomized_ewsaoi(network: Network, probabilities: Sequence[float] | None = None) -> float:
    """The weighted-sum AoI of the randomized policy with these μ; by default, the best."""
    shares = optimal_probabilities(network) if probabilities is None else np.array(probabilities)
    if not (
        shares.shape == (len(network.sources),)
        and ((shares > 0) & (shares <= 1)).all()
        and shares.sum() <= network.channels * (1 + 1e-9)
    ):
        raise InputError(
            f"These probabilities fit no randomized policy. Give {len(network.sources)} values "
            f"above 0 and at most 1, which sum to at most {network.channels}."
        )
    pairs = zip(network.sources, shares.tolist(), strict=True)
    return sum(s.priority * randomized_age(s, share) for s, share in pairs) / len(shares)


def optimality_ratio(network: Network) -> float:
    """ρ: the best randomized policy, and so Max-Weight, is within ρ times the lower bound.

    ρ = 2 + the mean of λ²·E[X²], weighted by each source's term of the bound
    """
    spread = [s.generation.mean_square / s.generation.mean**2 for s in network.sources]
    return 2 + float(np.average(spread, weights=_bound_terms(network)))


def _bound_terms(network: Network) -> list[float]:
    of = network.columns
    terms = zip(of.priority, _throughputs(network), each(mean_of, of.delay), strict=True)
    return [priority * (1 / rate + 2 * delay + 1) / 2 for priority, rate, delay in terms]


def _reliabilities(network: Network) -> list[float]:
    return [source.uplink.reliability * source.downlink.reliability for source in network.sources]


def _roots(priority: Sequence[float], reliability: list[float]) -> list[float]:
    return [*map(math.sqrt, map(truediv, priority, reliability))]
