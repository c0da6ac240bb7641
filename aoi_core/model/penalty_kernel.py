"""Penalties for compiled code. They are kept apart so that reading a file loads no Numba."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.compiling.layouts import constant
from aoi_core.model.network import Network
from aoi_core.model.penalties import Formula, Penalty, Table

_OLDEST = 2.0**62  # an age that still fits an integer
_LISTED_AGES = 512  # f is looked up to this age, which is far quicker than a power
_LISTED_VALUES = 1 << 16  # but for fewer ages, if so many penalties differ that this is passed

# Not a record array: a policy's view holds these rows, and Gymnasium's checker takes only numbers.
_COLUMNS = ("formula", "parameter", "scale", "start", "listed")
_FORMULA, _PARAMETER, _SCALE, _START, _LISTED = range(len(_COLUMNS))


class Penalties(NamedTuple):
    """Each source's f, for `penalty_at`. Its Numba type is the same for all penalties."""

    rows: Floats  # (N, _COLUMNS); may be empty if all are linear
    values: Floats  # f(1) … f(listed) of each distinct penalty, from its `start`

    @classmethod
    def of(cls, penalties: Sequence[Penalty], listed_ages: int = _LISTED_AGES) -> Penalties:
        """With fewer `listed_ages` it is quicker to make and to copy, and slower to use."""
        places = {penalty: place for place, penalty in enumerate(dict.fromkeys(penalties))}
        usual = min(listed_ages, _LISTED_VALUES // max(len(places), 1))
        rows, values, start = [], [np.zeros(0)], 0
        for penalty in places:
            listed = len(penalty.values) if isinstance(penalty, Table) else usual
            terms = {"start": start, "listed": listed, **penalty.formula()}
            rows.append([terms.get(name, 0) for name in _COLUMNS])
            if listed:
                values.append(penalty(np.arange(1, listed + 1)))
            start += listed
        chosen = np.array([places[penalty] for penalty in penalties], np.int64)
        distinct = np.array(rows, np.float64).reshape(-1, len(_COLUMNS))
        return cls(distinct[chosen], np.concatenate(values))


ALL_LINEAR = constant(Penalties.of([]))


def penalties_of(network: Network, listed_ages: int = _LISTED_AGES) -> Penalties:
    """With no rows if all are linear, so that the plain model has nothing to make or to copy."""
    return Penalties.of(network.penalties, listed_ages) if network.has_penalty else ALL_LINEAR


@kernel
def penalty_at(penalties: Penalties, source: Index, age: int) -> float:
    """f(age) of `source`, counted from 0, without its priority. `age` is a whole number."""
    age = max(age, 1)
    if not len(penalties.rows):
        return float(age)
    own = penalties.rows[source]
    if age <= own[_LISTED]:
        return penalties.values[at(int(own[_START]) + age - 1)]
    return _by_formula(int(own[_FORMULA]), own[_PARAMETER], own[_SCALE], float(age))


@kernel
def fill_penalties(penalties: Penalties, ages: Floats) -> None:
    """Replace each source's age, which need not be whole, by its f: straight between whole ages."""
    for source in range(len(ages)):
        age = min(max(ages[source], 1.0), _OLDEST)
        if not math.isnan(ages[source]):
            whole = int(age)
            value = penalty_at(penalties, source, whole)
            if age > whole and value < math.inf:
                value += (age - whole) * (penalty_at(penalties, source, whole + 1) - value)
            ages[source] = value


@inner
def _by_formula(formula: int, parameter: float, scale: float, age: float) -> float:
    if formula == Formula.PROPORTIONAL:
        return scale * age
    if formula == Formula.POWER:
        return age**parameter
    if formula == Formula.LOG:
        return math.log(age)
    if formula == Formula.EXPONENTIAL:
        return parameter**age
    if formula == Formula.ABOVE:
        return 1.0 if age > parameter else 0.0
    if formula == Formula.GEOMETRIC_SUM:
        return scale * np.expm1(parameter * age)
    return scale
