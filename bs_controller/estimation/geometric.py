"""The age of a Bernoulli source's packet. For short gaps it is looked up, which is quicker."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.compiling.kernels import at, inner, kernel

GAPS = 64  # that are looked up


def tables_of(rate: float) -> Floats:
    """`chance_idle` and then `fresh_age`, for each gap below `GAPS`."""
    tables = np.empty((2, GAPS))
    _fill_tables(rate, math.log1p(-rate), tables)
    return tables.ravel()


@kernel
def _fill_tables(rate: float, log_idle: float, tables: Floats) -> None:
    for gap in range(GAPS):
        tables[0, gap], tables[1, gap] = math.exp(gap * log_idle), _fresh_age(rate, log_idle, gap)


@inner
def chance_idle(tables: Floats, law: Any, gap: int) -> float:
    """That `gap` slots bring no packet."""
    return tables[at(law.survival + gap)] if 0 <= gap < GAPS else math.exp(gap * law.log_idle)


@inner
def fresh_age(tables: Floats, law: Any, gap: int) -> float:
    """The mean of a geometric age, given that it is below `gap`."""
    if 0 <= gap < GAPS:
        return tables[at(law.survival + GAPS + gap)]
    return _fresh_age(law.rate, law.log_idle, gap)


@inner
def _fresh_age(rate: float, log_idle: float, gap: int) -> float:
    if gap <= 1:
        return 0.0
    # Beyond 700 the exponential would overflow, and the quotient no longer counts.
    return max(0.0, (1 - rate) / rate - gap / math.expm1(min(-gap * log_idle, 700.0)))
