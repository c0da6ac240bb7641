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

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_core.arrays import Floats, Ints
from aoi_core.compiling.kernels import at, inner
from aoi_core.model.laws import is_fixed
from aoi_core.model.network import Network
from bs_controller.policies.lookahead.knots import EVERY_AGE, KNOTS, Offset, discounted, slopes_of
from bs_controller.policies.lookahead.shares import LEAST_CHANCE, randomized_shares
from bs_controller.policies.lookahead.thresholds import least_gains


class Lookahead(NamedTuple):
    knots: Floats  # the x for which W is listed
    values: Floats  # (distinct sources, knots) α·p·(W(x) − W(0))
    kinds: Ints  # (N,) each source's row
    least_gain: Floats  # (N,) see `thresholds`; empty if grants are free
    is_periodic: NDArray[np.bool_]  # (N,)


@lru_cache(maxsize=4)
def lookahead_of(network: Network) -> Lookahead:
    shares = dict(zip(network.sources, randomized_shares(network).tolist(), strict=True))
    distinct, cost = list(shares), network.transmission_cost
    slopes = {
        (penalty, delay): slopes_of(penalty, Offset.of_delay(delay))
        for penalty, delay in {(source.penalty, source.delay) for source in distinct}
    }
    discount = [
        (1 - max(source.reliability * share, LEAST_CHANCE)) / source.penalty.growth
        for source, share in shares.items()
    ]
    values = discounted(
        np.array([slopes[s.penalty, s.delay] for s in distinct]), np.array(discount)
    )
    values *= np.array([[source.priority * source.reliability] for source in distinct])
    rows = {source: row for row, source in enumerate(distinct)}
    kinds = np.array([rows[source] for source in network.sources], np.int64)
    return Lookahead(
        knots=KNOTS,
        values=values,
        kinds=kinds,
        least_gain=least_gains(distinct, values, cost)[kinds] if cost else np.zeros(0),
        is_periodic=np.array([is_fixed(source.generation) for source in network.sources]),
    )


def bytes_needed(network: Network) -> int:
    return 4 * KNOTS.nbytes * len(set(network.sources))  # with the arrays that make the table


@inner
def value_at(lookahead: Lookahead, source: int, age: int) -> float:
    """α·p·(W(age) − W(0))."""
    kind = at(lookahead.kinds[at(source)])
    if age < EVERY_AGE:
        return lookahead.values[kind, at(max(age, 0))]
    return _between_knots(lookahead.knots, lookahead.values[kind], age)


@inner
def _between_knots(knots: Floats, values: Floats, age: int) -> float:
    low, high = EVERY_AGE, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= age else (low, middle)
    return values[low] + (values[high] - values[low]) * (age - knots[low]) / (
        knots[high] - knots[low]
    )
