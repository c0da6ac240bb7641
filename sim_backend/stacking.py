"""Many runs' tuples of arrays, stored as one tuple of arrays that have a row for each run.

Arrays that are made run by run lie all over memory, and a kernel that visits hundreds of runs then
spends most of its time waiting for the cache. Stacked, each run's data follows the last one's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aoi_core.compiling.kernels import INTERPRETED
from aoi_core.compiling.layouts import data_of
from aoi_core.compiling.references import Reference, reference_at

_LINE = 64  # bytes


def stacked(example: Any, count: int, given: dict[int, np.ndarray]) -> Any:
    """Room for `count` nested NamedTuples like `example`, whose numbers they all share.

    `given` has the stacks that exist already, by the `id` of the example's array. One with a single
    row is shared by all. An array that `example` holds twice has one stack.
    """
    return _mapped(lambda a: aligned_zeros((count, *a.shape), a.dtype), example, dict(given))


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """They begin a cache line, so that a row of that length does not take up two."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -data_of(memory) % _LINE)


def row_of(stacks: Any, index: int) -> Any:
    """One of the stacked tuples. Its arrays are views."""
    return _mapped(lambda stack: stack[index % len(stack)], stacks, {})


def put_row(stacks: Any, index: int, value: Any) -> None:
    for stack, array in zip(_arrays(stacks), _arrays(value), strict=True):
        stack[index % len(stack)] = array


def _mapped(function: Callable[[np.ndarray], np.ndarray], value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, tuple):
        return type(value)(*(_mapped(function, part, done) for part in value))
    if isinstance(value, np.ndarray) and id(value) not in done:
        done[id(value)] = function(value)
    return done.get(id(value), value)


def _arrays(value: Any) -> Iterator[np.ndarray]:
    for part in value:
        if isinstance(part, tuple):
            yield from _arrays(part)
        elif isinstance(part, np.ndarray):
            yield part


class Rows:
    """`stacks`, for kernels: `row_at(kind, addresses[i])` there is `row_of(stacks, i)`."""

    def __init__(self, stacks: Any, count: int) -> None:
        if INTERPRETED:
            self.kind, self.addresses = stacks, np.arange(count)
            return
        first, second = Reference(row_of(stacks, 0)), Reference(row_of(stacks, 1))
        rows = np.arange(count)
        self._words = first.words + np.outer(rows, second.words - first.words)
        self.kind, self.addresses = first.kind, self._words.ctypes.data + rows * first.words.nbytes


row_at: Any = row_of if INTERPRETED else reference_at
