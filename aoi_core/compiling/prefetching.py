"""Asks the processor for data ahead of its use. It changes no result.

The state of thousands of sources outgrows the caches, and a slot would wait for each in turn.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from aoi_core.arrays import Index

AHEAD = 16  # items of a list; and a shorter list is not worth it
_LINE = 64  # bytes


def prefetch(array: np.ndarray, index: Index) -> None:
    """Start to load `array[index]`, or its first 128 bytes. Any index is safe."""


@type_callable(prefetch)
def _type(context: Any) -> Any:
    return lambda array, index: types.none


@lower_builtin(prefetch, types.Array, types.Integer)
def _generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, small = (
        context.make_array(signature.args[0])(context, builder, values[0]),
        ir.IntType(32),
    )
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    offset = builder.mul(index, builder.extract_value(array.strides, 0))
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, small, small, small])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for line in range(2):
        distance = builder.add(offset, offset.type(line * _LINE))
        address = cgutils.pointer_add(builder, array.data, distance, cgutils.voidptr_t)
        builder.call(function, [address, small(0), small(3), small(1)])  # to read, soon, as data
    return context.get_dummy_value()
