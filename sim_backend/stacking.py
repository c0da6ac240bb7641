"""Many runs' tuples of arrays, stored as one tuple of arrays that have a row for each run.

Arrays that are made run by run lie all over memory, and a kernel that visits hundreds of runs then
spends most of its time waiting for the cache. Stacked, each run's data follows the last one's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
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


def stacked_copies(example: Any, count: int, constants: list[np.ndarray]) -> Any:
    """`count` copies of `example`. They share the arrays in `constants`, which never change."""

    def copies(array: np.ndarray) -> np.ndarray:
        if not array.size:
            return array[np.newaxis]
        stack = np.zeros((count, *array.shape), array.dtype)
        if np.count_nonzero(content := array.view(np.uint8)):  # else its pages need no touching
            stack.view(np.uint8)[:] = content
        return stack

    return _mapped(copies, example, {id(array): array[np.newaxis] for array in constants})


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """They begin a cache line, so that a row of that length does not take up two."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -data_of(memory) % _LINE)


def row_of(stacks: Any, index: int) -> Any:
    """One of the stacked tuples. Its arrays are views."""
    return _mapped(lambda stack: stack[index % len(stack)], stacks, {})


def each_row(stacks: Any, count: int) -> Iterable[Any]:
    """`row_of` for every index, and several times as quick."""
    if isinstance(stacks, tuple) and stacks:
        fields = zip(*(each_row(part, count) for part in stacks), strict=True)
        return map(partial(tuple.__new__, type(stacks)), fields)
    if isinstance(stacks, np.ndarray):
        return stacks if len(stacks) == count else [stacks[0]] * count
    return [stacks] * count


def put_row(stacks: Any, index: int, value: Any) -> None:
    for stack, array in zip(arrays_in(stacks), arrays_in(value), strict=True):
        stack[index % len(stack)] = array


def put_rows(stacks: Any, values: Sequence[Any]) -> None:
    """`put_row` for every index, into stacks that have a row for each."""
    if isinstance(stacks, tuple):
        for part, parts in zip(stacks, zip(*values, strict=True), strict=True):
            put_rows(part, parts)
    elif isinstance(stacks, np.ndarray) and stacks.size:
        joined = b"".join([array.tobytes() for array in values])  # quick for records too
        stacks.view(np.uint8).reshape(-1)[:] = np.frombuffer(joined, np.uint8)


def _mapped(function: Callable[[np.ndarray], np.ndarray], value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_mapped(function, part, done) for part in value])
    if isinstance(value, np.ndarray) and id(value) not in done:
        done[id(value)] = function(value)
    return done.get(id(value), value)


def arrays_in(value: Any) -> Iterator[np.ndarray]:
    for part in value:
        if isinstance(part, tuple):
            yield from arrays_in(part)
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

    def put_numbers(self, places: Sequence[int], numbers: Sequence[int]) -> None:
        """Give each row its own whole number at `stacks[places[0]][places[1]]…`."""
        kind, word = self.kind, 0
        for place in places:
            kind, word = kind.fields[place], word + kind.starts[place]
        self._words[:, word] = numbers


row_at: Any = row_of if INTERPRETED else reference_at
