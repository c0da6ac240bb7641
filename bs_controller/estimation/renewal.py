"""The age z of a renewal source's packet, as a Markov chain that is stepped many slots at once.

A *window* is a distribution over consecutive ages z = low … low + count − 1. Its cells hold

    weight[z] = P(z) / S(z)        lag[z] = E[slot − τD; z] / S(z)        S(z) = P(X > z)

Dividing by S makes "no packet was generated" a mere shift of the window. Every sum below has
positive terms only, so an impossible observation gives exactly zero, and errors do not grow.

The loops that most slots take go through four cells at a time. So a belief's cells are filled up
with zeros to a multiple of four, and whatever the tables hold beside those is multiplied by zero.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, varying
from aoi_core.compiling.branches import seldom
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.compiling.lanes import Lanes, first_of, four, lanes, summed
from aoi_core.model.laws import Tabulated, Uniform, survival

ZERO = -0.0  # starts a sum. Unlike 0.0 it leaves every float as it is, so the compiler drops it


@varying("weight", "lag")
class Cells(NamedTuple):
    weight: Floats
    lag: Floats


class Chain(NamedTuple):
    """Where one law's tables lie in the array that holds all of them."""

    span: int  # the longest period; z < span
    horizon: int  # the most slots that the tables step at once
    survival: int  # [z] S(z)
    arrival: int  # [z, horizon − m] P(X > z, and a packet is generated m slots after age z)
    mean_age: int  # [z, k] E[the age k slots after age z; X > z]


@lru_cache(maxsize=64)
def tables_of(law: Uniform | Tabulated, horizon: int) -> Floats:
    """The three tables of `Chain`, end to end."""
    pmf, span = law.pmf(), law.high
    arrival, mean_age = np.zeros((2, span, horizon + 1))
    surviving = survival(pmf)[:span]
    mean_age[:, 0] = np.arange(span) * surviving
    _fill_tables(pmf, arrival, mean_age)
    spare_rows = np.zeros(3 * (horizon + 1))
    return np.concatenate([surviving, arrival[:, ::-1].ravel(), mean_age.ravel(), spare_rows])


def chain_at(start: int, span: int, horizon: int) -> Chain:
    return Chain(span, horizon, start, start + span, start + span * (horizon + 2))


@kernel
def _fill_tables(pmf: Floats, arrival: Floats, mean_age: Floats) -> None:
    """Each step splits on the next slot: the period ends there, or the age grows by one."""
    span = len(mean_age)
    for k in range(1, arrival.shape[1]):
        renewal = arrival[0, k - 1] if k > 1 else 1.0
        for z in range(span):
            arrival[z, k] = pmf[z + 1] * renewal
            mean_age[z, k] = pmf[z + 1] * mean_age[0, k - 1]
            if z + 1 < span:
                arrival[z, k] += arrival[z + 1, k - 1]
                mean_age[z, k] += mean_age[z + 1, k - 1]


class Window(NamedTuple):
    start: int  # of its cells
    low: int
    count: int  # type: ignore[assignment]


@inner
def aged(chain: Chain, window: Window, slots: int) -> Window:
    """The part of `window` that is still held `slots` later. It shares the cells."""
    low = window.low + slots
    return Window(window.start, low, max(0, min(window.count, chain.span - low)))


@inner
def generated(
    tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int, age: int
) -> tuple[float, float]:
    """The cell of `age`, `slots` after `window`, for the packets generated in between."""
    row = _arrival_at(chain, window.low, slots - age)
    weight = lag = 0.0
    for j in range(window.count):
        chance = tables[at(row + j * (chain.horizon + 1))]
        weight += cells.weight[at(window.start + j)] * chance
        lag += cells.lag[at(window.start + j)] * chance
    return weight, lag


@inner
def least_generated(
    tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int, age: int
) -> float:
    """The part of `generated`'s weight that comes from the first four cells. It takes no loop."""
    row, step = _arrival_at(chain, window.low, slots - age), chain.horizon + 1
    return _mixed(lanes(0, 0, 0, 0), cells.weight, window.start, tables, row, step)[0]


@inner
def _arrival_at(chain: Chain, age: int, slots: int) -> int:
    return chain.arrival + age * (chain.horizon + 1) + chain.horizon - slots


@inner
def _mixed(total: Lanes, shares: Floats, first: int, tables: Floats, row: int, step: int) -> Lanes:
    """`total`, and four rows of a table, `step` apart, each times its share."""
    total = total + shares[at(first)] * tables[four(row)]
    total = total + shares[at(first + 1)] * tables[four(row + step)]
    total = total + shares[at(first + 2)] * tables[four(row + 2 * step)]
    return total + shares[at(first + 3)] * tables[four(row + 3 * step)]


@inner
def replaced(tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int) -> Window:
    """The part of `window` that is replaced within `slots`, in scratch cells.

    The first cells, for two spans, are scratch. Lags stay relative to the slot of `window`.
    """
    if seldom(slots > chain.horizon):
        return _replaced_in_hops(tables, cells, chain, window, slots)
    count = min(slots, chain.span)
    _generate_four(tables, cells, chain, window, slots, 0)  # outside the loop, which few enter
    age = 4
    while age < count:
        _generate_four(tables, cells, chain, window, slots, age)
        age += 4
    return Window(0, 0, count)


@inner
def _generate_four(
    tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int, age: int
) -> None:
    """`generated`, for four ages from `age` on: the estimator's hottest loop."""
    weight = lag = lanes(ZERO, ZERO, ZERO, ZERO)
    step, j = chain.horizon + 1, 0
    while j < window.count:
        row = _arrival_at(chain, window.low + j, slots - age)
        weight = _mixed(weight, cells.weight, window.start + j, tables, row, step)
        lag = _mixed(lag, cells.lag, window.start + j, tables, row, step)
        j += 4
    cells.weight[four(age)], cells.lag[four(age)] = weight, lag


@inner
def _replaced_in_hops(
    tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int
) -> Window:
    so_far = Window(0, 0, 0)
    for done in range(0, slots, chain.horizon):
        hop = min(chain.horizon, slots - done)
        so_far = drifted(tables, cells, chain, so_far, hop, chain.span - so_far.start)
        held = aged(chain, window, done)
        for age in range(min(hop, chain.span)):
            weight, lag = generated(tables, cells, chain, held, hop, age)
            cells.weight[so_far.start + age] += weight
            cells.lag[so_far.start + age] += lag
    return so_far


@inner
def drifted(
    tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int, start: int
) -> Window:
    """`window` after `slots` (at most the horizon) with nothing seen, written from `start`."""
    held = aged(chain, window, slots)
    count = held.low + held.count if held.count else min(slots, chain.span)
    for age in range(count):
        weight = lag = 0.0
        if age < slots:
            weight, lag = generated(tables, cells, chain, window, slots, age)
        elif age >= held.low:
            old = at(held.start + age - held.low)
            weight, lag = cells.weight[old], cells.lag[old]
        cells.weight[at(start + age)], cells.lag[at(start + age)] = weight, lag
    return Window(start, 0, count)


@inner
def expected(total: float, values: Lanes, tables: Floats, chain: Chain, age: int) -> float:
    """`total`, and the `values` of four cells from `age` on, each times its S(z)."""
    return summed(total, values * tables[four(chain.survival + age)])


@inner
def mass(tables: Floats, cells: Cells, chain: Chain, window: Window) -> float:
    total, j = ZERO, 0
    while j < window.count:
        weight = first_of(cells.weight[four(window.start + j)], window.count - j)
        total = expected(total, weight, tables, chain, window.low + j)
        j += 4
    return total


@inner
def mean_age(tables: Floats, cells: Cells, chain: Chain, window: Window, slots: int) -> float:
    """E[z] `slots` after `window`, within the horizon."""
    row, total = chain.mean_age + window.low * (chain.horizon + 1) + slots, 0.0
    for j in range(window.count):
        total += cells.weight[at(window.start + j)] * tables[at(row + j * (chain.horizon + 1))]
    return total


@inner
def mean_ages(
    tables: Floats, cells: Cells, chain: Chain, window: Window, first: int
) -> tuple[Lanes, Lanes]:
    """E[z] in the eight slots from `first` slots after `window` on, all within the horizon."""
    early = late = lanes(ZERO, ZERO, ZERO, ZERO)
    step, j = chain.horizon + 1, 0
    while j < window.count:
        row = chain.mean_age + (window.low + j) * step + first
        early = _mixed(early, cells.weight, window.start + j, tables, row, step)
        late = _mixed(late, cells.weight, window.start + j, tables, row + 4, step)
        j += 4
    return early, late
