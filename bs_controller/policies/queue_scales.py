"""Max-Weight's factor for each source, in a network that has queues.

The paper's α/μ is what one more grant saves under the best randomized policy, −α·dE[h]/dμ, over
that policy's mean τS − τD. The same quotient is taken here, of each source's own queue. It matters
most with long bounded queues: the age is low only if a source's whole load is served, so it is
better to serve some sources in full than every source in part.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from aoi_core.arrays import Floats, Ints
from aoi_core.model.laws import is_fixed
from aoi_core.model.network import Network, Source
from aoi_core.model.queues import Discipline
from bs_controller.bounds.closed_forms import optimal_probabilities

_UNBOUNDED = 10_000  # packets: the capacity that stands for none, so that every age is finite
_EXPONENTS, _MARGINS = np.linspace(0, 1, 160), np.geomspace(1e-3, 10, 160)  # of a grid of shares
_MOST_KINDS = 20_000  # of source: the grids of more are thinned, which bounds their memory
_BITS = 12  # that are kept of a factor, as the last ones differ between processors
_HALVINGS = 48  # of the range of a grant's price


def queue_scales(network: Network) -> Floats:
    """(N,) what multiplies τ̂S − τ̂D. If no source has a queue, it is near α/μ."""
    loads = [source.load for source in network.sources if source.queue.is_unbounded]
    if max(loads, default=0) > 1 or sum(loads) >= network.channels:  # no age has a mean to lower
        return np.array(network.columns.priority) / optimal_probabilities(network)
    return _scales(network.sources, network.channels).copy()


@lru_cache(maxsize=16)
def _scales(sources: tuple[Source, ...], channels: int) -> Floats:
    kinds = {source: kind for kind, source in enumerate(dict.fromkeys(sources))}
    own = np.array([kinds[source] for source in sources])
    stride = 1 + len(kinds) // _MOST_KINDS
    shares = np.array([_grid(source, channels / len(sources), stride) for source in kinds])
    ages, gains = np.stack([ages_under(*pair) for pair in zip(kinds, shares, strict=True)], axis=1)
    priority = np.array([source.priority for source in kinds])
    costs = priority[:, np.newaxis] * ages
    price, chosen = _best_shares(shares, costs, own, channels)
    # A grant saves just its price, or more for a source that has all that it can use.
    last_saving = (costs[:, -2] - costs[:, -1]) / (shares[:, -1] - shares[:, -2])
    saving = np.maximum(price, last_saving[own] * (chosen == shares.shape[1] - 1))
    fraction, exponent = np.frexp(saving / gains[own, chosen])
    return np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS)


def _is_foreseeable(source: Source) -> bool:
    """Whether it can send only in slots that the station knows, and so wastes no grant."""
    return source.queue.discipline == Discipline.NONE and is_fixed(source.generation)


def _grid(source: Source, even_share: float, stride: int) -> Floats:
    """Rising μ up to 1. They are dense just above the source's load, where a FIFO's age falls."""
    shares = np.append((even_share / 1000) ** _EXPONENTS, source.load * (1 + _MARGINS))
    most = 1 / source.generation.mean if _is_foreseeable(source) else 1
    return most * np.append(np.sort(np.minimum(shares[::stride], 0.999)), 1)


def ages_under(source: Source, shares: Floats) -> tuple[np.ndarray, np.ndarray]:
    """E[h] − E[z] − θ, and the mean τS − τD, if `source` is granted with each chance in `shares`.

    The first is exact for `freshest` and `none`, and approximate for a FIFO queue.
    """
    service, downlink = source.uplink.reliability * shares, source.downlink.reliability
    period, between_deliveries = source.generation.mean, 1 / (service * downlink)
    if source.queue.is_freshest:
        return between_deliveries, between_deliveries
    if _is_foreseeable(source):
        return between_deliveries - period + 1, between_deliveries
    if source.queue.discipline == Discipline.NONE:
        return period * (between_deliveries - 1) + 1, between_deliveries
    wait, gap = _fifo(source, service)
    after_losses = (1 / downlink - 1) / service
    return wait + gap / downlink - period, wait + gap - period + after_losses


def _fifo(source: Source, service: Floats) -> tuple[Floats, Floats]:
    """The mean slots that a packet stays in the queue, and between two that leave it.

    A new packet finds n before it with a chance proportional to σⁿ. That is exact for a Bernoulli
    source. For any other, log σ is divided by its share of that case's variance, as in a diffusion.
    """
    law, capacity = source.generation, source.queue.capacity or _UNBOUNDED
    rate, service = min(1 / law.mean, 1 - 1e-8), np.minimum(service, 1 - 1e-12)
    service = np.where(abs(service / rate - 1) < 1e-9, rate * (1 - 1e-6), service)  # σ = 1 is 0/0
    spread, of_service = max(law.mean_square * rate**2 - 1, 0), service * (1 - service)
    log_sigma = np.log(rate * (1 - service) / (service * (1 - rate)))
    log_sigma *= (rate * (1 - rate) + of_service) / (rate * spread + of_service)
    one, all_places = (np.expm1(np.minimum(n * log_sigma, 700)) for n in (1, capacity))
    before = capacity + capacity / all_places - 1 / one - 1
    return (before + 1) / service, 1 / service - (1 / rate - 1 / service) / all_places


def _best_shares(shares: Floats, costs: Floats, own: Ints, channels: int) -> tuple[float, Ints]:
    """A grant's price, and each source's place in its grid, for the least cost on K channels.

    `own` is each source's row in `shares` and `costs`. The costs are not convex, so at the price
    some sources jump from a small share to their whole load. Only so many of them fit.
    """
    _, below, above = _priced(shares, costs, np.bincount(own), channels)
    jumps = (shares[own, above[own]] - shares[own, below[own]]).cumsum()
    fitting = int(np.searchsorted(jumps, channels - shares[own, below[own]].sum(), "right"))
    upper = np.arange(shares.shape[1]) > (below + above)[:, np.newaxis] / 2
    is_split = (above > below + 1)[:, np.newaxis]
    # Each row twice: kept to the side before its jump, and to that after it.
    sides = np.concatenate([np.where(is_split & side, np.inf, costs) for side in (upper, ~upper)])
    both = np.concatenate([shares, shares])
    tried: list[tuple[float, float, Ints]] = []
    for served in (fitting, fitting + 1):
        rows = own + len(shares) * (np.arange(len(own)) < served)
        price, places, _ = _priced(both, sides, np.bincount(rows, minlength=len(both)), channels)
        if served == fitting or both[rows, places[rows]].sum() <= channels:
            tried.append((sides[rows, places[rows]].sum(), price, places[rows]))
    return min(tried, key=lambda each: each[0])[1:]


def _priced(shares: Floats, costs: Floats, counts: Ints, channels: int) -> tuple[float, Ints, Ints]:
    """The least price at which all fit on K channels; each row's best place at it, and below it."""

    def places(log_price: float) -> Ints:
        return (costs + np.exp(log_price) * shares).argmin(axis=1)

    cheap, dear = -60.0, 100.0
    for _ in range(_HALVINGS):
        middle = (cheap + dear) / 2
        fits = counts @ shares[np.arange(len(shares)), places(middle)] <= channels
        cheap, dear = (cheap, middle) if fits else (middle, dear)
    return float(np.exp(dear)), places(dear), places(cheap)
