"""How many periods are expected to have ended at each age, given what was heard of a source.

The packet's age z is a hidden Markov chain. A new packet says that z is below the gap since the
last reception, a repeat that it is not, and an acknowledgement gives z itself. The last state
stands for all greater ages, so the law has a geometric tail.
"""

from __future__ import annotations

import numpy as np

from aoi_core.arrays import Floats, Ints
from aoi_core.backend import Heard
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.compiling.lanes import four, lanes
from bs_controller.estimation.history import ACKNOWLEDGED

_NEGLIGIBLE = 1e-100


@kernel
def allow_ages(events: np.ndarray, first: int, ages: int, heard: Ints, allowed: Ints) -> None:
    """The least and greatest state in each slot from `first` on."""
    oldest = ages - 1
    for row in range(len(allowed)):
        allowed[row, 0], allowed[row, 1] = 0, oldest
    for event in events:  # a slot's acknowledgement comes after its reception
        row, gap = event.slot - first, event.slot - heard[0]
        if event.kind == Heard.NOTHING or not 0 <= row < len(allowed):
            continue
        if event.kind == ACKNOWLEDGED:
            allowed[row, 0] = allowed[row, 1] = min(max(event.slot - event.timestamp, 0), oldest)
            continue
        if event.kind == Heard.REPEAT:
            allowed[row, 0] = min(gap, oldest)
        else:
            allowed[row, 1] = min(gap - 1, oldest)
        heard[0] = event.slot


@inner
def count_periods(
    hazard: Floats, allowed: Ints, forward: Floats, backward: Floats, counts: Floats
) -> None:
    """Fill `counts[ended, went on][age]`, from P(z) in the first row of `forward`.

    The ages are a multiple of four, and the rows have one more entry. In `forward` that is the
    row's normalising factor, or 0 if nothing was observed in its slot.
    """
    ages = len(hazard)
    for row in range(1, len(allowed)):
        _step(hazard, forward[at(row - 1)], forward[at(row)])
        least, most = allowed[at(row), 0], allowed[at(row), 1]
        if most - least < ages - 1:
            _observe(forward[at(row)], ages, least, most)
    for z in range(ages):
        backward[z], counts[0, z], counts[1, z] = 1.0, 0.0, 0.0
    for row in range(len(allowed) - 1, 0, -1):
        before, after = forward[at(row - 1)], forward[at(row)]
        scale = after[at(ages)]
        if scale > 0:
            for z in range(ages):
                backward[z] *= scale if after[z] > 0 else 0.0
        _step_back(hazard, before, backward, counts[0], counts[1])


@inner
def _step(hazard: Floats, before: Floats, after: Floats) -> None:
    ages, ends = len(hazard), lanes(0, 0, 0, 0)
    for z in range(0, ages, 4):
        ends = ends + before[four(z)] * hazard[four(z)]
        after[four(z + 1)] = before[four(z)] * (1 - hazard[four(z)])
    after[0] = (ends[0] + ends[1]) + (ends[2] + ends[3])
    after[at(ages - 1)] += after[at(ages)]
    after[at(ages)] = 0.0


@inner
def _observe(chances: Floats, ages: int, least: int, most: int) -> None:
    """An observation that contradicts the rest is dropped."""
    total = 0.0
    for z in range(least, most + 1):
        total += chances[at(z)]
    if total > _NEGLIGIBLE:
        scale = chances[at(ages)] = 1 / total
        for z in range(ages):
            chance = chances[z] * scale
            chances[z] = chance if (least <= z) & (z <= most) & (chance > _NEGLIGIBLE) else 0.0


@inner
def _step_back(
    hazard: Floats, before: Floats, backward: Floats, ended: Floats, went_on: Floats
) -> None:
    ages, renewed = len(hazard), backward[0]
    backward[at(ages)] = backward[at(ages - 1)]
    for z in range(0, ages, 4):
        these = four(z)
        ends, goes_on = hazard[these] * renewed, (1 - hazard[these]) * backward[four(z + 1)]
        ended[these] += before[these] * ends
        went_on[these] += before[these] * goes_on
        backward[these] = ends + goes_on
