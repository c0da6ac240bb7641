"""Tells the compiler what to expect of a condition. It changes no result."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def choose(condition: bool, these: int, those: int) -> int:
    """`these if condition else those`, with no branch for the processor to guess wrong."""
    return these if condition else those


def seldom(condition: bool) -> bool:
    """`condition`. The compiler keeps its registers for the code that runs if it is false."""
    return condition


@infer_global(choose)
class _Choose(AbstractTemplate):
    def generic(self, given: Any, keywords: Any) -> Any:
        return types.int64(*given)


@infer_global(seldom)
class _Seldom(AbstractTemplate):
    def generic(self, given: Any, keywords: Any) -> Any:
        return types.boolean(*given)


@lower_builtin(choose, types.boolean, types.Integer, types.Integer)
def _choose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    these, those = (
        context.cast(builder, values[k], signature.args[k], types.int64) for k in (1, 2)
    )
    chosen = builder.select(values[0], these, those)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen


@lower_builtin(seldom, types.boolean)
def _seldom(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bit = ir.IntType(1)
    expect = builder.module.declare_intrinsic("llvm.expect", [bit], ir.FunctionType(bit, [bit] * 2))
    return builder.call(expect, [values[0], cgutils.false_bit])
