"""What a tailored kernel takes for granted. It may serve every call that has the same pattern."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from numba import types
from numba.np.numpy_support import as_dtype

from aoi_core.arrays import VARYING
from aoi_core.compiling.layouts import Elsewhere, ReferenceType

# Bytes of a thread's stack. The first is no power of two, so that copies share few cache sets.
_LARGEST_COPY, _ALL_COPIES = 8_500, 100_000


class Copy(NamedTuple):
    """An array that is on the stack during the call. Fields with one array have one copy."""

    number: int
    row_size: int  # the bytes of each entry of its first dimension
    room: int  # the most bytes that it can have


class Offset(NamedTuple):
    """An address that lies so many bytes after that in another word."""

    word: int
    distance: int


Row = tuple[int | Copy | Offset | None, ...]
Pattern = tuple[Row, ...]
"""For each word of each reference: its value, where its array is, or None if it may vary."""


class _Array(NamedTuple):
    word: int  # of its address, which its shape follows
    dimensions: int
    item_size: int
    varies: bool  # in its first dimension. Whether it is empty is still fixed


class _Fields(NamedTuple):
    numbers: list[int]  # the words of those that are fixed
    arrays: list[_Array]
    hidden: list[int]  # the words of those that Numba lays out, which may hold any array


_Extent = tuple[int, int, int, int, int, int]
"""An array's first and last address, its copy's row size and room, and its reference and word."""


def pattern_of(references: Sequence[tuple[ReferenceType, list[int]]], *, copies: bool) -> Pattern:
    """Each reference is given by its type and its words.

    `copies` pays for a long call. The kernel must then reach its arrays only through these.
    """
    rows: list[list[Any]] = []
    extents: list[_Extent] = []
    for kind, words in references:
        fields = _fields_of(kind)
        row: list[Any] = [None] * len(words)
        for word in fields.numbers:
            row[word] = words[word]
        for word, dimensions, item_size, varies in fields.arrays:
            shape = row[word + 1 : word + 1 + dimensions] = words[word + 1 : word + 1 + dimensions]
            if varies and shape[0]:
                row[word + 1] = None
            if size := item_size * math.prod(shape):
                start, room = words[word], max(size, _LARGEST_COPY) if varies else size
                extents.append((start, start + size, size // shape[0], room, len(rows), word))
        rows.append(row)
        copies &= not fields.hidden
    for number, fields_of_one in enumerate(_to_copy(extents) if copies else ()):
        for _, _, row_size, room, reference, word in fields_of_one:
            rows[reference][word] = Copy(number, row_size, room)
    return tuple(map(tuple, rows))


def stacked_pattern(kind: ReferenceType, words: list[int], steps: list[int]) -> Row:
    """Of all references whose `words` have grown by a multiple of `steps`.

    Arrays with one step keep their distance, so a kernel need read only the first one's address.
    """
    row = list(pattern_of([(kind, words)], copies=False)[0])
    firsts: dict[int, int] = {}  # the first word with each step
    for word, dimensions, item_size, _ in _fields_of(kind).arrays:
        # One that fills its step has a stack of its own, which may lie anywhere.
        if steps[word] > item_size * math.prod(words[word + 1 : word + 1 + dimensions]) > 0:
            first = firsts.setdefault(steps[word], word)
            row[word] = Offset(first, words[word] - words[first])
    return tuple(row)


def _to_copy(extents: list[_Extent]) -> Iterator[list[_Extent]]:
    """The fields of each small array, in an order that no address decides."""
    left = _ALL_COPIES
    for group in sorted(_overlapping(extents), key=lambda group: group[0][4:]):
        room, is_one_array = group[0][3], group[0][:4] == group[-1][:4]
        if is_one_array and room <= min(_LARGEST_COPY, left):
            left -= room
            yield group


def _overlapping(extents: list[_Extent]) -> list[list[_Extent]]:
    """Each group is sorted, and shares no byte with another."""
    groups: list[list[_Extent]] = []
    reach = 0
    for extent in sorted(extents):
        if extent[0] >= reach:
            groups.append([])
        groups[-1].append(extent)
        reach = max(reach, extent[1])
    return groups


@lru_cache(maxsize=64)
def _fields_of(kind: ReferenceType) -> _Fields:
    fields = _Fields([], [], [])
    _collect(kind, 0, fields)
    return fields


def _collect(kind: ReferenceType, first: int, fields: _Fields) -> None:
    varying = [kind.names.index(name) for name in VARYING.get(kind.tuple_class, ())]
    for place, (field, start) in enumerate(zip(kind.fields, kind.starts, strict=True)):
        if isinstance(field, ReferenceType):
            _collect(field, first + start, fields)
        elif isinstance(field, Elsewhere):
            fields.hidden.append(first + start)
        elif isinstance(field, types.Array):
            size = as_dtype(field.dtype).itemsize
            fields.arrays.append(_Array(first + start, field.ndim, size, place in varying))
        elif field != types.float64 and place not in varying:
            fields.numbers.append(first + start)
