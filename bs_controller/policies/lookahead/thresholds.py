"""When a grant is worth its cost.

The gain in `values` supposes a randomized future, so it overrates a grant now: in truth the station
can wait until just before the penalty hurts. A source alone, whose packets are as old as usual,
does best to rest for H slots after a delivery and then to send until the next. That costs

    (Σⱼ F(j), j < H   +   Σₖ (1−p)ᵏ·F(H − 1 + k), k ≥ 1   +   cost/(α·p))  /  (H − 1 + 1/p)

a slot, where F(x) = E[f(x + 1 + z + θ)]. A grant must gain what one would after the best rest.
A periodic source's packets are known to be fresh at certain slots. So it has z = 0, rests for
whole periods, and its gain is judged as it was when its packet was new.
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
        rest = _best_rest(source, slopes[row], retries[row], cost)
        # τS − τD grows by a period at a time, so the step that is nearest to H should pass.
        age, gap = ages[source.generation], max(rest - source.generation.mean / 2, 0)
        stale, fresh = np.interp([age.values + gap, age.values], KNOTS, values[row])
        gains[row] = age.chances @ (stale - fresh)
    return gains


def _age_when_sent(law: Law) -> Offset:
    return Offset(np.zeros(1), np.ones(1)) if is_fixed(law) else Offset.of_source_age(law)


def _best_rest(source: Source, slopes: Floats, retries: Floats, cost: float) -> float:
    """H. All costs count from F(0), which moves no minimum."""
    p, rises = source.reliability, slopes * WIDTHS
    resting = np.cumsum(WIDTHS * (np.cumsum(rises) - rises) + rises * (WIDTHS - 1) / 2)
    sending = (1 - p) * (retries[1:] + (1 - p) / p * retries[1])
    means = (resting + sending + cost / (source.priority * p)) / (KNOTS[1:] - 1 + 1 / p)
    step = source.generation.mean if is_fixed(source.generation) else 1
    rests = step * np.maximum(np.round(KNOTS / step), 1)
    return float(rests[np.argmin(np.interp(rests, KNOTS[1:], means))])
