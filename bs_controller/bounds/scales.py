"""The sizes of a penalty, by which the bounds choose their tolerances and their cut-offs."""

from __future__ import annotations

import bisect
import math
from functools import lru_cache

import numpy as np

from aoi_core.model.penalties import Penalty

_LONGEST = 2**41  # beyond any deadline


@lru_cache(maxsize=256)
def least_penalty(penalty: Penalty) -> float:
    """The least f(h) above 0; or 1, if there is none."""
    age = bisect.bisect_left(range(_LONGEST), True, 1, key=lambda h: bool(penalty(h) > 0))
    return float(penalty(np.array(age))) or 1.0


@lru_cache(maxsize=256)
def level_from(penalty: Penalty) -> float:
    """The least age from which f rises no more, which is infinite for most."""
    if penalty.ceiling == math.inf or penalty(_LONGEST) < penalty.ceiling * (1 - 1e-15):
        return math.inf
    top = penalty(_LONGEST)
    return bisect.bisect_left(range(_LONGEST), True, 1, key=lambda h: bool(penalty(h) >= top))
