"""Closed forms: the lower bound, and the best stationary randomized policy.

A sweep needs them for thousands of networks, so the arrays here have a row for each network.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.errors import InputError
from aoi_core.model.laws import is_fixed, mean_of
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Network, Source, each

_RELIABILITY = attrgetter("reliability")


def why_no_bound(network: Network) -> str | None:
    """What `network` has that the closed forms do not allow for, if anything."""
    if network.has_queues:
        return "the bounds assume that each source holds its freshest packet, and one here does not"
    if set(map(type, network.columns.uplink + network.columns.downlink)) != {Memoryless}:
        return "the bounds assume independent losses, and a channel here has memory"
    if not all(each(is_fixed, network.columns.delay)):
        return "the bounds assume a fixed delay, and the delay here varies"
    return None


class Means(NamedTuple):
    """Of networks with equally many sources: a row for each network."""

    priority: Floats  # α
    uplink: Floats  # pS
    downlink: Floats  # pD
    delay: Floats  # θ
    rate: Floats  # λ
    channels: Floats  # K, in a single column

    @classmethod
    def of(cls, networks: Sequence[Network]) -> Means:
        numbers: list[float] = []
        for network in networks:
            of = network.columns
            numbers += of.priority
            numbers += map(_RELIABILITY, of.uplink + of.downlink)
            numbers += each(mean_of, of.delay) + each(mean_of, of.generation)
        table = np.array(numbers, np.float64).reshape(len(networks), 5, -1)
        priority, uplink, downlink, delay, period = table.transpose(1, 0, 2).copy()
        channels = np.array([[network.channels] for network in networks], np.float64)
        return cls(priority, uplink, downlink, delay, 1 / period, channels)


def water_fill(weights: Floats, caps: Floats, budget: Floats) -> Floats:
    """In each row, the x that minimises Σ weights²/x, given x ≤ caps and Σ x ≤ budget.

    It is x = min(caps, level·weights); the level is found exactly, by sorting.
    """
    order = (caps / weights).argsort() + np.arange(0, caps.size, caps.shape[1])[:, np.newaxis]
    rising, tails = caps.take(order), weights.take(order[:, ::-1]).cumsum(1)[:, ::-1]
    levels = (budget - (rising.cumsum(1) - rising)) / tails
    filled = np.minimum(caps, levels.max(1, keepdims=True) * weights)
    return np.where(caps.sum(1, keepdims=True) <= budget, caps, filled)


def optimal_probabilities(network: Network) -> Floats:
    """μ: how often the best randomized policy picks each source. They sum to K."""
    return fair_shares(Means.of([network]))[0]


def fair_shares(means: Means) -> Floats:
    """The μ that minimises Σ α/(p·μ)."""
    weights = np.sqrt(means.priority / (means.uplink * means.downlink))
    return water_fill(weights, np.ones(weights.shape), means.channels)


def bound_throughputs(network: Network) -> Floats:
    """q: the fresh deliveries per slot that minimise Σ α/q, given q ≤ min(λ, p), Σ q/p ≤ K."""
    return _throughputs(Means.of([network]))[0]


def _throughputs(means: Means) -> Floats:
    reliability = means.uplink * means.downlink
    caps = np.minimum(means.rate / reliability, 1)
    return reliability * water_fill(np.sqrt(means.priority / reliability), caps, means.channels)


def lower_bound(network: Network) -> float:
    """No policy's long-run weighted-sum AoI is below (1/2N)·Σ α·(1/q + 2θ + 1)."""
    return lower_bounds([network])[0]


def lower_bounds(networks: Sequence[Network]) -> list[float]:
    """The `lower_bound` of each."""
    by_size: dict[int, list[int]] = {}
    for place, network in enumerate(networks):
        by_size.setdefault(len(network.sources), []).append(place)
    bounds = np.zeros(len(networks))
    for places in by_size.values():
        bounds[places] = _bound_terms(Means.of([networks[place] for place in places])).mean(1)
    return bounds.tolist()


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
    return 2 + float(np.average(spread, weights=_bound_terms(Means.of([network]))[0]))


def _bound_terms(means: Means) -> Floats:
    return means.priority * (1 / _throughputs(means) + 2 * means.delay + 1) / 2
