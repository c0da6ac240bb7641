"""Many runs' tuples of arrays, stored as one tuple of arrays that have a row for each run.

Arrays that are made run by run lie all over memory, and a kernel that visits hundreds of runs then
spends most of its time waiting for the cache. Stacked, each run's data follows the last one's,
and their addresses rise in even steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from aoi_core.arrays import VARYING
from aoi_core.compiling.kernels import INTERPRETED
from aoi_core.compiling.layouts import data_of
from aoi_core.compiling.references import Reference, reference_at

_LINE = 64  # bytes


def stacked(example: Any, count: int, given: dict[int, np.ndarray]) -> Any:
    """Room for `count` nested NamedTuples like `example`, whose numbers they all share.

    `given` has the stacks that exist already, by the `id` of the example's array. One with a single
    row is shared by all. The others take turns in one block, so that a run's arrays lie together.
    An array that `example` holds twice has one stack.
    """
    own = {id(array): array for array in arrays_in(example) if id(array) not in given}
    starts, end = {}, 0
    for key, array in sorted(own.items(), key=lambda item: item[1].nbytes):
        starts[key] = _rounded_up(end, _LINE if array.nbytes >= _LINE else 8)
        end = starts[key] + array.nbytes
    step = _rounded_up(end, 2 * _LINE) + _LINE  # an odd number of lines spreads over the cache
    block = _aligned_zeros(count * step)

    def stack(array: np.ndarray) -> np.ndarray:
        shape, strides = (count, *array.shape), (step, *array.strides)
        return np.ndarray(shape, array.dtype, block, starts[id(array)], strides)

    return _mapped(stack, example, dict(given))


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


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


def _aligned_zeros(size: int) -> np.ndarray:
    """Bytes that begin a cache line."""
    memory = np.zeros(size + _LINE, np.uint8)
    return memory[-data_of(memory) % _LINE :][:size]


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
        self._steps = second.words - first.words
        self._words = first.words + np.outer(rows, self._steps)
        self.kind, self.addresses = first.kind, self._words.ctypes.data + rows * first.words.nbytes

    @property
    def first_words(self) -> list[int]:
        """Those of the first row. The others have the same pattern, for a tailored kernel."""
        return self._words[0].tolist()

    @property
    def steps(self) -> list[int]:
        """How much each word grows from one row to the next."""
        return self._steps.tolist()

    def put_numbers(self, places: Sequence[int], numbers: Sequence[int]) -> None:
        """Give each row its own whole number at `stacks[places[0]][places[1]]…`."""
        kind, word = self.kind, 0
        for place in places:
            owner, kind, word = kind, kind.fields[place], word + kind.starts[place]
        if owner.names[place] not in VARYING.get(owner.tuple_class, ()):
            raise TypeError(f"Declare {owner.names[place]} as `varying`, or it stays a constant.")
        self._words[:, word] = numbers


row_at: Any = row_of if INTERPRETED else reference_at
