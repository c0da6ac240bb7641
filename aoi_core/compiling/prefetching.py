"""Asks the processor for data ahead of its use. It changes no result.

The state of thousands of sources outgrows the caches, and a slot would wait for each in turn.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from aoi_core.arrays import Index

AHEAD = 16  # items of a list; and a shorter list is not worth it
_LINE = 64  # bytes


def prefetch(array: np.ndarray, index: Index, items: int) -> None:
    """Start to load so many `items`, a literal, from `array[index]` on. Any index is safe."""


@infer_global(prefetch)
class _Template(AbstractTemplate):
    prefer_literal = True

    def generic(self, given: Any, keywords: Any) -> Any:
        return types.none(*given)


@lower_builtin(prefetch, types.Array, types.Integer, types.IntegerLiteral)
def _generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, small = (
        context.make_array(signature.args[0])(context, builder, values[0]),
        ir.IntType(32),
    )
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    offset = builder.mul(index, builder.extract_value(array.strides, 0))
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, small, small, small])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    item = context.get_abi_sizeof(context.get_data_type(signature.args[0].dtype))
    last = signature.args[2].literal_value * item - 1
    for byte in (*range(0, last, _LINE), last):
        distance = builder.add(offset, offset.type(byte))
        address = cgutils.pointer_add(builder, array.data, distance, cgutils.voidptr_t)
        builder.call(function, [address, small(0), small(3), small(1)])  # to read, soon, as data
    return context.get_dummy_value()
