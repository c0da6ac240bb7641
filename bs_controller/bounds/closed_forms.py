"""Closed forms: the lower bound, and the best stationary randomized policy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.errors import InputError
from aoi_core.model.laws import is_fixed
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Network, Source


def why_no_bound(network: Network) -> str | None:
    """What `network` has that the closed forms do not allow for, if anything."""
    if network.has_queues:
        return "the bounds assume that each source holds its freshest packet, and one here does not"
    if set(map(type, network.columns.uplink + network.columns.downlink)) != {Memoryless}:
        return "the bounds assume independent losses, and a channel here has memory"
    if not all(map(is_fixed, network.columns.delay)):
        return "the bounds assume a fixed delay, and the delay here varies"
    return None


def water_fill(weights: Floats, caps: Floats, budget: float) -> Floats:
    """The x that minimises Σ weights²/x, given x ≤ caps and Σ x ≤ budget.

    It is x = min(caps, level·weights); the level is found exactly, by sorting.
    """
    if caps.sum() <= budget:
        return caps
    order = (caps / weights).argsort()
    rising = caps[order]
    levels = (budget - (rising.cumsum() - rising)) / weights[order[::-1]].cumsum()[::-1]
    return np.minimum(caps, levels.max() * weights)


def optimal_probabilities(network: Network) -> Floats:
    """μ: how often the best randomized policy picks each source. They sum to K."""
    return fair_shares(*_priorities_and_reliabilities(network), network.channels)


def fair_shares(priority: Floats, reliability: Floats, channels: int) -> Floats:
    """The μ that minimises Σ α/(p·μ)."""
    return water_fill(np.sqrt(priority / reliability), np.ones(len(priority)), channels)


def bound_throughputs(network: Network) -> Floats:
    """q: the fresh deliveries per slot that minimise Σ α/q, given q ≤ min(λ, p), Σ q/p ≤ K."""
    priority, reliability = _priorities_and_reliabilities(network)
    rate = np.array([1 / source.generation.mean for source in network.sources])
    caps = np.minimum(rate / reliability, 1)
    return reliability * water_fill(np.sqrt(priority / reliability), caps, network.channels)


def lower_bound(network: Network) -> float:
    """No policy's long-run weighted-sum AoI is below (1/2N)·Σ α·(1/q + 2θ + 1)."""
    return float(_bound_terms(network).mean())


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


def _bound_terms(network: Network) -> Floats:
    priority, delay = np.array([(s.priority, s.delay.mean) for s in network.sources]).T
    return priority * (1 / bound_throughputs(network) + 2 * delay + 1) / 2


def _priorities_and_reliabilities(network: Network) -> tuple[Floats, Floats]:
    priority, reliability = np.array([(s.priority, s.reliability) for s in network.sources]).T
    return priority, reliability
