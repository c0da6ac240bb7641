"""Penalties for compiled code. They are kept apart so that reading a file loads no Numba."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index, record, row
from aoi_core.compiling.kernels import at, kernel, rare
from aoi_core.model.penalties import Formula, Penalty, Table

_LISTED_AGES = 512  # f is looked up to this age, which is far quicker than a power
_LISTED_VALUES = 1 << 16  # but for fewer ages, if so many penalties differ that this is passed

_ROW = record(
    [("formula", "i8"), ("shape", "f8"), ("scale", "f8"), ("start", "i8"), ("listed", "i8")]
)


class Penalties(NamedTuple):
    """Each source's f, for `penalty_at`. Its Numba type is the same for all penalties."""

    rows: np.ndarray  # (N,) of _ROW
    values: Floats  # f(1) … f(listed) of each distinct penalty, from its `start`

    @classmethod
    def of(cls, penalties: Sequence[Penalty]) -> Penalties:
        places = {penalty: place for place, penalty in enumerate(dict.fromkeys(penalties))}
        usual = min(_LISTED_AGES, _LISTED_VALUES // max(len(places), 1))
        rows, values, start = [], [np.zeros(0)], 0
        for penalty in places:
            listed = len(penalty.values) if isinstance(penalty, Table) else usual
            rows.append(row(_ROW, start=start, listed=listed, **penalty.formula()))
            values.append(penalty(np.arange(1, listed + 1)))
            start += listed
        chosen = np.array([places[penalty] for penalty in penalties], np.int64)
        return cls(np.array(rows, _ROW)[chosen], np.concatenate(values))


@kernel
def penalty_at(penalties: Penalties, source: Index, age: int) -> float:
    """f(age) of `source`, counted from 0, without its priority. `age` is a whole number."""
    own, age = penalties.rows[source], max(age, 1)
    if age <= own.listed:
        return penalties.values[at(own.start + age - 1)]
    return _by_formula(own.formula, own.shape, own.scale, float(age))


@rare
def _by_formula(formula: int, shape: float, scale: float, age: float) -> float:
    if formula == Formula.PROPORTIONAL:
        return scale * age
    if formula == Formula.POWER:
        return age**shape
    if formula == Formula.LOG:
        return math.log(age)
    if formula == Formula.EXPONENTIAL:
        return shape**age
    if formula == Formula.ABOVE:
        return 1.0 if age > shape else 0.0
    if formula == Formula.GEOMETRIC_SUM:
        return scale * np.expm1(shape * age)
    return scale
