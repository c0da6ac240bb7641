"""Lets a kernel copy its own rows in and out, so that they pass through no other core's cache."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from aoi_core.arrays import record
from aoi_core.compiling.kernels import INTERPRETED, inner
from aoi_core.compiling.layouts import data_of

# Two addresses of contiguous arrays. Nothing is copied while either is 0.
_COPY = record([("source", "i8"), ("target", "i8"), ("row_bytes", "i8")])


def copies_of(*arrays: np.ndarray) -> np.recarray:
    """A table for `copy_rows` that lacks only the targets."""
    return np.rec.array([(data_of(a), 0, a.nbytes // len(a)) for a in arrays], _COPY)


def copies_into(*arrays: np.ndarray) -> np.recarray:
    """Likewise, but it lacks the sources."""
    return np.rec.array([(0, data_of(a), a.nbytes // len(a)) for a in arrays], _COPY)


@inner
def copy_rows(table: np.ndarray, first: int, end: int) -> None:
    for place in range(len(table)):
        copy = table[place]
        if copy.source and copy.target:
            start = first * copy.row_bytes
            _move(copy.target + start, copy.source + start, (end - first) * copy.row_bytes)


@intrinsic
def _memcpy(typing: Any, target: Any, source: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in values[:2])
        cgutils.raw_memcpy(builder, *pointers, values[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate


_move: Any = (lambda *numbers: ctypes.memmove(*map(int, numbers))) if INTERPRETED else _memcpy
