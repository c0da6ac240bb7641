"""The K largest weights, with ties going to the lowest index."""

from __future__ import annotations

import math
import sys

import numpy as np

from aoi_core.arrays import Floats, Ints
from aoi_core.backend import IDLE
from aoi_core.compiling.kernels import apart, at, inner, kernel

LARGEST = sys.float_info.max  # infinite weights are clipped to it


def checked_weights(given: Floats, weights: Floats) -> None:
    """Copy `given` into `weights`, as finite numbers. ValueError says what it is otherwise."""
    if given.shape != weights.shape:
        raise ValueError(f"shape {given.shape}")
    if np.isnan(given).any():
        raise ValueError("NaN")
    np.clip(given, -LARGEST, LARGEST, out=weights)


@kernel
def select(weights: Floats, grants: Ints, scratch: Floats) -> None:
    """Fill `grants` with the sources of the largest finite `weights`."""
    if len(grants) > 2:
        _select_many(weights, grants, scratch)
        return
    # Written as selections, which compile without the branches that a processor cannot predict.
    first, second, largest, next_largest = 0, 0, -math.inf, -math.inf
    for i in range(len(weights)):
        weight = weights[i]
        second = i if weight > next_largest else second
        second = first if weight > largest else second
        first = i if weight > largest else first
        lesser = weight if weight < largest else largest
        next_largest = lesser if lesser > next_largest else next_largest
        largest = weight if weight > largest else largest
    grants[len(grants) - 1] = second
    grants[0] = first


@inner
def leave_idle(weights: Floats, grants: Ints) -> None:
    """Take back the grants of the sources whose weight is 0 or less."""
    for k in range(len(grants)):
        grants[k] = grants[k] if weights[at(grants[k])] > 0 else IDLE


@apart
def _select_many(weights: Floats, grants: Ints, scratch: Floats) -> None:
    """In the order of their indices, in O(N)."""
    least, ties = _threshold(weights, len(grants), scratch)
    count = 0
    for i in range(len(weights)):
        is_tie = (weights[i] == least) & (ties > 0)
        grants[at(count)] = i
        count += (weights[i] > least) | is_tie
        ties -= is_tie
        if count == len(grants):
            break


@inner
def _threshold(weights: Floats, rank: int, left: Floats) -> tuple[float, int]:
    """Quickselect: the weight of `rank` from the top, and how many equal to it are within it."""
    size = len(weights)
    for i in range(size):
        left[i] = weights[i]
    while True:
        pivot = left[at(int(size * 0.618))]  # not the middle, which regular patterns can defeat
        above = below = 0
        for i in range(size):
            above += left[i] > pivot
            below += left[i] < pivot
        if above < rank <= size - below:
            return pivot, rank - above
        side = 1.0 if rank <= above else -1.0
        rank -= 0 if rank <= above else size - below
        kept = 0
        for i in range(size):
            weight = left[at(kept)] = left[i]
            kept += side * weight > side * pivot
        size = kept
