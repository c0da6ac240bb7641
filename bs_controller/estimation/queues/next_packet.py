"""What is believed of a source with a queue: the distribution of A, when its next packet is from.

The *next packet* is the one that the base station will receive next, at the head of the queue or
yet to be generated. So the source has something to send in slot t if, and only if, A ≤ t. All that
was seen depends on no later packet, so the generation process starts afresh at A. The cell of
slot s holds

    weight = P(A = s)        gain = E[s − τD; A = s]

times a factor that all cells share, so that a grant that brings nothing need touch only those up to
its own slot. A belief's cells are a ring over slots, and are zero outside its window. For a
Bernoulli source the last cell can be *open*: it stands for A ≥ s, with a packet in each slot from
s on by chance λ.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.model.laws import Bernoulli, Law, survival
from bs_controller.estimation.beliefs import Record

_NEGLIGIBLE = 1e-15  # the weight of a cell at either end that is given up
_LEAST_TOTAL = 0.01  # below it the sums are made afresh, before rounding can matter

CELL = record([("weight", "f8"), ("gain", "f8")])
WINDOW = record(
    [
        ("start", "i8"),  # of its ring of cells
        ("span", "i8"),  # the cells in that, a power of two
        ("low", "i8"),  # the first and the last slot that A can be
        ("high", "i8"),
        ("is_open", "?"),
        ("total", "f8"),  # of the weights
        ("origin", "i8"),
        ("lag", "f8"),  # E[origin − τD], times `total`
    ]
)
PERIODS = record(
    [
        ("rate", "f8"),  # λ of a Bernoulli source, else 0
        ("first", "i8"),  # any other's periods, in `Periods.values` and `Periods.chances`
        ("count", "i8"),
        ("longest", "i8"),  # 1 for a Bernoulli source: the most that a packet moves a window on
        ("ages", "i8"),  # its table in `Periods.mean_ages`
        ("horizon", "i8"),  # the length of that
        ("steady_age", "f8"),  # E[z] in the long run
    ]
)


class Periods(NamedTuple):
    """The tables of the generation laws, end to end."""

    values: Ints
    chances: Floats
    mean_ages: Floats  # [k] E[z] k slots after a packet was generated


def support_of(law: Law) -> tuple[Ints, Floats]:
    """The periods that are possible, and their chances. A Bernoulli source needs none."""
    pmf = np.zeros(0) if isinstance(law, Bernoulli) else law.pmf()
    return np.flatnonzero(pmf), pmf[pmf > 0]


@lru_cache(maxsize=64)
def mean_ages_of(law: Law, horizon: int) -> Floats:
    slots = np.arange(horizon)
    if isinstance(law, Bernoulli):
        return (1 - 1 / law.rate) * np.expm1(slots * np.log1p(-law.rate))
    ages = np.zeros(horizon)
    ages[: law.high] = slots[: law.high] * survival(law.pmf())[: law.high]
    _add_renewals(*support_of(law), ages)
    return ages


@kernel
def _add_renewals(values: Ints, chances: Floats, ages: Floats) -> None:
    """To the ages if no packet follows, add those that each first period leads to."""
    for slots in range(len(ages)):
        for j in range(len(values)):
            if values[j] <= slots:
                ages[slots] += chances[j] * ages[slots - values[j]]


@inner
def cell_of(cells: np.ndarray, window: Record, slot: int) -> Record:
    return cells[at(window.start + (slot & (window.span - 1)))]


@inner
def _clear(cells: np.ndarray, window: Record, first: int, last: int) -> None:
    for slot in range(first, last + 1):
        cell = cell_of(cells, window, slot)
        cell.weight, cell.gain = 0.0, 0.0


@inner
def pin(cells: np.ndarray, window: Record, slot: int, gain: float) -> None:
    """Make it certain that A is `slot`."""
    _clear(cells, window, window.low, window.high)
    cell = cell_of(cells, window, slot)
    cell.weight, cell.gain = 1.0, gain
    window.low, window.high, window.is_open = slot, slot, False
    window.total, window.origin, window.lag = 1.0, slot, gain


@inner
def raise_delivered(cells: np.ndarray, window: Record, timestamp: int) -> None:
    """τD is at least `timestamp`, which the window must lie beyond."""
    for slot in range(window.low, window.high + 1):
        cell = cell_of(cells, window, slot)
        cell.gain = min(cell.gain, cell.weight * (slot - timestamp))
    _trim(cells, window, 0)


@inner
def copy(cells: np.ndarray, old: Record, new: Record) -> None:
    _clear(cells, new, new.low, new.high)
    for slot in range(old.low, old.high + 1):
        was, cell = cell_of(cells, old, slot), cell_of(cells, new, slot)
        cell.weight, cell.gain = was.weight, was.gain
    new.low, new.high, new.is_open = old.low, old.high, old.is_open
    new.total, new.origin, new.lag = old.total, old.origin, old.lag


@inner
def _trim(cells: np.ndarray, window: Record, room: int) -> None:
    """Give up the negligible ends, and the less likely end until `room` more cells fit. Rescale."""
    total = 0.0
    for slot in range(window.low, window.high + 1):
        total += cell_of(cells, window, slot).weight
    while window.low < window.high:
        first, last = cell_of(cells, window, window.low), cell_of(cells, window, window.high)
        least = min(first.weight, last.weight)
        if least > _NEGLIGIBLE * total and window.high - window.low + room < window.span:
            break
        total -= least
        if first.weight <= last.weight:
            first.weight, first.gain = 0.0, 0.0
            window.low += 1
        else:
            last.weight, last.gain = 0.0, 0.0
            window.high, window.is_open = window.high - 1, False
    window.total, window.origin, window.lag = 1.0, window.low, 0.0
    for slot in range(window.low, window.high + 1):
        cell = cell_of(cells, window, slot)
        cell.weight, cell.gain = cell.weight / total, cell.gain / total
        window.lag += cell.gain + (window.origin - slot) * cell.weight


@inner
def unfold(cells: np.ndarray, law: Record, window: Record, slot: int) -> None:
    """Give each slot up to `slot` its own cell, out of an open one."""
    while window.is_open and window.high <= slot:
        last = cell_of(cells, window, window.high)
        if last.weight <= _NEGLIGIBLE:
            window.is_open = False
        elif window.high - window.low + 1 == window.span:
            _trim(cells, window, window.span // 8)
        else:
            window.high += 1
            rest = cell_of(cells, window, window.high)
            rest.weight = (1 - law.rate) * last.weight
            rest.gain = (1 - law.rate) * (last.gain + last.weight)
            last.weight, last.gain = law.rate * last.weight, law.rate * last.gain


@inner
def chance_by(cells: np.ndarray, window: Record, slot: int) -> float:
    """P(A ≤ `slot`), once the window is unfolded that far."""
    chance = 0.0
    for own in range(window.low, min(window.high, slot) + 1):
        chance += cell_of(cells, window, own).weight
    return chance / window.total


@inner
def miss(cells: np.ndarray, window: Record, slot: int, uplink: float) -> bool:
    """Nothing came of a grant in `slot`. If the model rules that out, False, and it is ignored."""
    if uplink == 1 and window.high <= slot:
        return False
    for own in range(window.low, min(window.high, slot) + 1):
        cell = cell_of(cells, window, own)
        window.total -= uplink * cell.weight
        window.lag -= uplink * (cell.gain + (window.origin - own) * cell.weight)
        cell.weight, cell.gain = (1 - uplink) * cell.weight, (1 - uplink) * cell.gain
        if own == window.low < window.high and cell.weight <= _NEGLIGIBLE * _LEAST_TOTAL:
            cell.weight, cell.gain = 0.0, 0.0
            window.low += 1
    if window.total < _LEAST_TOTAL:
        _trim(cells, window, 0)
    return True


@inner
def deliver(cells: np.ndarray, window: Record, slot: int, chance: float) -> None:
    """With this `chance` the next packet reaches the destination, if there is one by `slot`."""
    for own in range(window.low, min(window.high, slot) + 1):
        cell = cell_of(cells, window, own)
        window.lag -= chance * cell.gain
        cell.gain *= 1 - chance


@inner
def receive(cells: np.ndarray, window: Record, slot: int, delivery: float) -> bool:
    """The next packet came in `slot`, and reaches the destination with chance `delivery`.

    If the model rules that out, False, and the packet is taken to be new in `slot`. Call `renew`
    next.
    """
    is_possible = chance_by(cells, window, slot) > 0
    if not is_possible:
        pin(cells, window, slot, mean_lag(window, slot))
    if window.high > slot:
        _clear(cells, window, slot + 1, window.high)
        window.high, window.is_open = slot, False
    deliver(cells, window, slot, delivery)
    return is_possible


@inner
def renew(cells: np.ndarray, periods: Periods, law: Record, window: Record, after: int) -> None:
    """The next packet has left. Move A on to the first that was generated after it and `after`."""
    _trim(cells, window, law.longest)
    if law.rate:
        _renew_bernoulli(cells, law, window)
    else:
        for slot in range(window.high, window.low - 1, -1):  # downwards, so that each moves once
            _move_on(cells, periods, law, window, slot)
        window.low += periods.values[law.first]
        window.high += law.longest
    skip(cells, periods, law, window, after)


@inner
def _renew_bernoulli(cells: np.ndarray, law: Record, window: Record) -> None:
    weight = gain = 0.0  # of the next packet's being from this slot or a later one
    for slot in range(window.low, window.high + 1):
        cell = cell_of(cells, window, slot)
        left, left_gain = cell.weight, cell.gain
        cell.weight, cell.gain = law.rate * weight, law.rate * gain
        weight = (1 - law.rate) * weight + left
        gain = (1 - law.rate) * gain + left_gain + weight
    window.low, window.high, window.is_open = window.low + 1, window.high + 1, True
    last = cell_of(cells, window, window.high)
    last.weight, last.gain = weight, gain


@inner
def _move_on(cells: np.ndarray, periods: Periods, law: Record, window: Record, slot: int) -> None:
    """Spread the cell of `slot` over the slots that lie one period later."""
    cell = cell_of(cells, window, slot)
    weight, gain = cell.weight, cell.gain
    cell.weight, cell.gain = 0.0, 0.0
    for j in range(law.first, law.first + law.count * (weight > 0)):
        period, chance = periods.values[at(j)], periods.chances[at(j)]
        later = cell_of(cells, window, slot + period)
        later.weight += chance * weight
        later.gain += chance * (gain + period * weight)


@inner
def skip(cells: np.ndarray, periods: Periods, law: Record, window: Record, last: int) -> None:
    """The packets of the slots up to `last` are dropped: move A on to the first after them."""
    if law.rate:
        _skip_bernoulli(cells, law, window, last)
        return
    while window.low <= last:
        if cell_of(cells, window, window.low).weight > 0:
            window.high = max(window.high, window.low + law.longest)
            _move_on(cells, periods, law, window, window.low)
        window.low += 1


@inner
def _skip_bernoulli(cells: np.ndarray, law: Record, window: Record, last: int) -> None:
    if window.low > last:
        return
    weight = gain = 0.0  # of the next packet's being from this slot or a later one
    for slot in range(window.low, min(window.high, last) + 1):
        cell = cell_of(cells, window, slot)
        weight, gain = weight + cell.weight, gain + cell.gain + (last + 1 - slot) * cell.weight
        cell.weight, cell.gain = 0.0, 0.0
    if window.high <= last:
        window.high, window.is_open = last + 1, True
    window.low = last + 1
    for slot in range(window.low, window.high + 1):
        cell = cell_of(cells, window, slot)
        share = 1.0 if slot == window.high else law.rate
        cell.weight, cell.gain = cell.weight + share * weight, cell.gain + share * gain
        weight, gain = (1 - share) * weight, (1 - share) * (gain + weight)


@inner
def mean_lag(window: Record, slot: int) -> float:
    """E[`slot` − τD]."""
    return window.lag / window.total + (slot - window.origin)


@inner
def mean_gain(cells: np.ndarray, periods: Periods, law: Record, window: Record, slot: int) -> float:
    """E[τS − τD] in `slot`, where τS is the latest packet's, or τD if the queue is empty."""
    gain = 0.0
    for own in range(window.low, min(window.high, slot) + 1):
        cell, waited = cell_of(cells, window, own), slot - own
        if law.count == 1:
            age = float(waited % law.longest)
        else:
            age = periods.mean_ages[law.ages + waited] if waited < law.horizon else law.steady_age
        gain += cell.gain + (waited - age) * cell.weight
    return gain / window.total
