"""The true ages: noted in every slot, and counted a block of slots at a time.

Whether a tooth ends is a branch that no processor can guess, and a sum that keeps its order is a
long wait. Within a slot, either would hold up the next decision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record, varying
from aoi_core.compiling.branches import seldom
from aoi_core.compiling.kernels import apart, at, inner
from aoi_core.compiling.lanes import bits_equal, four, lowest_bit, summed
from bs_controller.recording.teeth import Teeth, close_tooth

BATCHES = 20  # equal stretches of a run, whose means give a single run its interval

_BLOCK, _WORD = 240, 60  # timestamps that are noted before they are counted, and compared at once
_EXACT_SUMS = 2.0**53  # of whole numbers, in floats
_BLOCK_SO_FAR = record([("cells", "i8"), ("first_slot", "i8")])


@varying("batch_slots", "first_slot")
class Ages(NamedTuple):
    priority: Floats  # (N,)
    # Rows of τD, end to end: of the last slot that is counted, and of those after it.
    noted: Ints  # empty if no slot counts
    block: np.ndarray  # (1,) of _BLOCK_SO_FAR: those that are not counted yet
    teeth: Teeth
    batches: Floats  # (BATCHES,) Σ α·h of each
    batch_slots: int
    first_slot: int

    @classmethod
    def of(cls, priority: Floats, counted: range) -> Ages:
        count, block = len(priority), np.zeros(1, _BLOCK_SO_FAR)
        block["first_slot"] = counted.start
        return cls(
            priority=priority,
            noted=np.zeros(_BLOCK + 2 * count + _WORD, np.int64),
            block=block,
            teeth=Teeth.of(count, counted),
            batches=np.zeros(BATCHES),
            batch_slots=-(-len(counted) // BATCHES),
            first_slot=counted.start,
        )

    @property
    def held(self) -> Ints:
        """τD in the last slot that is counted."""
        return self.noted[: len(self.priority)]


@inner
def is_counted(ages: Ages, slot: int) -> bool:
    return len(ages.noted) > 0 and slot >= ages.first_slot


@inner
def note(ages: Ages, timestamps: Ints) -> None:
    """Take τD of the next slot."""
    block = ages.block[0]
    block.cells += len(timestamps)
    _copy(timestamps, 0, ages.noted, block.cells, len(timestamps))
    if seldom(block.cells >= _BLOCK):
        _count_block(ages)


@inner
def count_noted(ages: Ages) -> None:
    """Call it before Python reads any of `ages`."""
    if ages.block[0].cells:
        _count_block(ages)


@apart
def _count_block(ages: Ages) -> None:
    block, count = ages.block[0], len(ages.priority)
    cells, slot = block.cells, block.first_slot
    _close_teeth(ages.teeth, ages.noted, cells, slot)
    if not _add_by_source(ages, cells, slot):
        _add_by_slot(ages, cells, slot)
    _copy(ages.noted, cells, ages.noted, 0, count)
    block.cells, block.first_slot = 0, slot + cells // count


@inner
def _close_teeth(teeth: Teeth, noted: Ints, cells: int, first_slot: int) -> None:
    count, first = len(teeth.scores), 0
    while first < cells:
        same = -1 << int(min(cells - first, _WORD))  # the bits beyond these cells
        for j in range(0, _WORD, 4):
            same |= bits_equal(noted[four(first + j)], noted[four(first + j + count)]) << j
        ended = ~same
        while ended:
            cell = at(first + lowest_bit(ended))
            row, source = int(cell // at(count)), cell % at(count)
            close_tooth(teeth, source, int(noted[cell]), first_slot + row - 1)
            ended &= ended - 1
        first += _WORD


@inner
def _add_by_source(ages: Ages, cells: int, slot: int) -> bool:
    """Quicker than `_add_by_slot`. It refuses, unless the order of the sum cannot matter."""
    priority, noted, count = ages.priority, ages.noted, len(ages.priority)
    batch, done = divmod(slot - ages.first_slot, ages.batch_slots)
    rows, total = cells // count, ages.batches[at(batch)]
    if count % 4 or rows == 1 or done + rows > ages.batch_slots:
        return False
    for source in range(count):
        if priority[source] != np.floor(priority[source]):
            return False
    for j in range(0, count, 4):
        sums, row = rows * slot + rows * (rows - 1) // 2 - noted[four(count + j)], 2 * count
        while row <= cells:
            sums, row = sums - noted[four(row + j)], row + count
        total = summed(total, priority[four(j)] * sums)
    if total < _EXACT_SUMS:
        ages.batches[at(batch)] = total
    return total < _EXACT_SUMS


@inner
def _add_by_slot(ages: Ages, cells: int, slot: int) -> None:
    priority, noted, count = ages.priority, ages.noted, len(ages.priority)
    batch, done = divmod(slot - ages.first_slot, ages.batch_slots)
    row, total = count, ages.batches[at(batch)]
    while row <= cells:
        weighted, j = 0.0, 0
        while j + 4 <= count:
            weighted = summed(weighted, priority[four(j)] * (slot - noted[four(row + j)]))
            j += 4
        while j < count:
            weighted += priority[at(j)] * (slot - noted[at(row + j)])
            j += 1
        ages.batches[at(batch)] = total = total + weighted
        row, slot, done = row + count, slot + 1, done + 1
        if seldom(done == ages.batch_slots):
            batch, done, total = batch + 1, 0, 0.0


@inner
def _copy(values: Ints, start: int, copies: Ints, place: int, count: int) -> None:
    j = 0
    while j + 4 <= count:
        copies[four(place + j)] = values[four(start + j)]
        j += 4
    while j < count:
        copies[at(place + j)] = values[at(start + j)]
        j += 1
