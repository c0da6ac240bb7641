"""When a grant is worth its cost.

The gain in `values` supposes a randomized future, so it overrates a grant now: in truth the station
can wait until just before the penalty hurts. A source alone, whose packets are as old as usual,
does best to rest for H slots after a delivery and then to send until the next. That costs

    (Σⱼ F(j), j < H   +   Σₖ (1−p)ᵏ·F(H − 1 + k), k ≥ 1   +   cost/(α·p))  /  (H − 1 + 1/p)

a slot, where F(x) = E[f(x + 1 + z + θ)]. A grant must gain what one would after the best rest.
A periodic source's packets are known to be fresh at certain slots. So it has z = 0, rests for
whole periods, and its gain is judged as it was when its packet was new.

A whole range of costs shares one best rest. The least gain rises through that range from the gain
of the rest before, so a cheap grant is also spent on a packet that has probably arrived.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.model.laws import Law, is_fixed
from aoi_core.model.network import Source
from bs_controller.policies.lookahead.knots import KNOTS, WIDTHS, Offset, discounted, slopes_of


def least_gains(sources: Sequence[Source], values: Floats, cost: float) -> Floats:
    """For each source, whose row of `values` is α·p·(W(x) − W(0))."""
    ages = {law: _age_when_sent(law) for law in {source.generation for source in sources}}
    keys = [(source.penalty, source.generation, source.delay) for source in sources]
    distinct = {
        (penalty, law, delay): slopes_of(penalty, ages[law].plus(Offset.of_delay(delay)))
        for penalty, law, delay in set(keys)
    }
    slopes = np.array([distinct[key] for key in keys])
    retries = discounted(slopes, np.array([1 - source.reliability for source in sources]))
    gains = np.zeros(len(sources))
    for row, source in enumerate(sources):
        rest, share = _best_rest(source, slopes[row], retries[row], cost)
        law, age = source.generation, ages[source.generation]
        # τS − τD grows by a period at a time, so the step that is nearest to H should pass.
        nearest = max(rest - law.mean / 2, 0)
        gaps = (rest - law.mean, rest) if is_fixed(law) else (nearest * (rest > 1), nearest)
        means = np.interp(np.add.outer([0, *gaps], age.values), KNOTS, values[row]) @ age.chances
        gains[row] = np.interp(share, [0, 1], means[1:] - means[0])
    return gains


def _age_when_sent(law: Law) -> Offset:
    return Offset(np.zeros(1), np.ones(1)) if is_fixed(law) else Offset.of_source_age(law)


def _best_rest(source: Source, slopes: Floats, retries: Floats, cost: float) -> tuple[float, float]:
    """H, and how far `cost` is through the range for which that is best, from 0 to 1."""
    p, rises = source.reliability, slopes * WIDTHS  # all count from F(0), which moves no minimum
    resting = np.cumsum(WIDTHS * (np.cumsum(rises) - rises) + rises * (WIDTHS - 1) / 2)
    sending = (1 - p) * (retries[1:] + (1 - p) / p * retries[1])
    step = source.generation.mean if is_fixed(source.generation) else 1
    rests = np.unique(step * np.maximum(np.round(KNOTS / step), 1))
    penalties = np.interp(rests, KNOTS[1:], (resting + sending) / (KNOTS[1:] - 1 + 1 / p))
    grants = 1 / (source.priority * p * (rests - 1 + 1 / p))
    best = int(np.argmin(penalties + cost * grants))
    with np.errstate(all="ignore"):  # the cost at which each rest is as good as the best
        ties = (penalties - penalties[best]) / (grants[best] - grants)
    low, high = ties[:best].max(initial=0), ties[best + 1 :].min(initial=np.inf)
    return float(rests[best]), float((cost - low) / (high - low)) if high > low else 1.0
