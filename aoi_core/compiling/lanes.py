"""Four numbers at a time, in the processor's vector registers.

In a kernel, `array[four(i)]` is `array[i : i + 4]`, of floats or integers. They can be added,
subtracted, multiplied and stored, and each rounds as it would alone. Numba's own vectoriser needs
loops far longer than a small network's, and cannot keep a sum in its order.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

Lanes = Any  # four numbers; in plain Python, an array of them
Where = Any  # an index, or `four` of them

_DOUBLES, _WORDS = ir.VectorType(ir.DoubleType(), 4), ir.VectorType(ir.IntType(64), 4)
_PLACE = ir.IntType(32)
# With these bits added, an integer below 2⁵¹ reads as a float that is greater by 1.5·2⁵².
_BIAS_BITS, _BIAS = 0x4338_0000_0000_0000, 1.5 * 2.0**52


def four(start: int) -> Where:
    """An index for four entries of a contiguous array, all of which must exist."""
    return slice(start, start + 4)


def lanes(a: float, b: float, c: float, d: float) -> Lanes:
    return np.array([a, b, c, d], np.float64)


def first_of(values: Lanes, count: int) -> Lanes:
    """`values`, with zeros after the first `count`."""
    return np.where(np.arange(4) < count, values, 0.0)


def larger(values: Lanes, others: Lanes) -> Lanes:
    """Of each pair. This and the next take single numbers too."""
    return np.maximum(values, others)


def summed(total: float, values: Lanes) -> float:
    """`total` and each of `values`, added in turn."""
    return functools.reduce(operator.add, np.atleast_1d(values), total)


def bits_equal(values: Lanes, others: Lanes) -> int:
    """Bit k says whether the whole numbers `values[k]` and `others[k]` are equal."""
    return sum(int(same) << k for k, same in enumerate(values == others))


def lowest_bit(bits: int) -> int:
    """The place of the lowest bit that is set."""
    return (int(bits) & -int(bits)).bit_length() - 1


class _Type(types.Type):
    def __init__(self, name: str, layout: Any) -> None:
        super().__init__(name)
        self.layout = layout


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, kind.layout)


_LANES, _WHOLE = _Type("lanes", _DOUBLES), _Type("whole_lanes", _WORDS)
_FOUR = _Type("four", ir.IntType(64))
_OF_ARRAY = {types.Array(types.float64, 1, "C"): _LANES, types.Array(types.int64, 1, "C"): _WHOLE}


def _typed(function: Callable[..., Any], result: Callable[..., Any]) -> None:
    """`result` gives the Numba type that `function` returns for these types, or None."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, given: Any, keywords: Any) -> Any:
            kind = result(*given)
            return kind and kind(*given)


def _four_of(array: Any, where: Any) -> Any:
    return _OF_ARRAY.get(array) if where == _FOUR else None


def _common(*kinds: Any) -> Any:
    """The lanes that these types make together; None if they are all single numbers."""
    if _LANES not in kinds and _WHOLE not in kinds:
        return None
    return _WHOLE if all(k == _WHOLE or isinstance(k, types.Integer) for k in kinds) else _LANES


_typed(four, lambda start: _FOUR)
_typed(lanes, lambda *values: _LANES)
_typed(first_of, lambda values, count: _LANES)
_typed(larger, lambda values, others: values)
_typed(summed, lambda total, values: types.float64)
_typed(bits_equal, lambda values, others: types.int64)
_typed(lowest_bit, lambda bits: types.int64)
_typed(operator.getitem, lambda values, where: types.float64 if values == _LANES else None)
_typed(operator.getitem, _four_of)
_typed(
    operator.setitem,
    lambda array, where, new: types.none if _four_of(array, where) == new else None,
)


@lower_builtin(four, types.Integer)
def _four(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], types.int64)


@lower_builtin(lanes, types.VarArg(types.Number))
def _lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.return_type.layout(ir.Undefined)
    item = types.int64 if signature.return_type == _WHOLE else types.float64
    for place, (value, kind) in enumerate(zip(values, signature.args, strict=True)):
        number = context.cast(builder, value, kind, item)
        vector = builder.insert_element(vector, number, _PLACE(place))
    return vector


def _spread(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as lanes of their common type: a number fills all four."""
    common, spread = _common(*signature.args), []
    for value, kind in zip(values, signature.args, strict=True):
        if kind == _WHOLE != common:  # most processors have no instruction for this
            biased = builder.bitcast(builder.add(value, _WORDS([_BIAS_BITS] * 4)), _DOUBLES)
            value = builder.fsub(biased, _DOUBLES([_BIAS] * 4))
        elif kind != common:
            value = _lanes(context, builder, common(*[kind] * 4), [value] * 4)
        spread.append(value)
    return spread


@lower_builtin(first_of, _LANES, types.Integer)
def _first_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector, count = _spread(context, builder, signature, values)
    is_kept = builder.fcmp_ordered("<", _DOUBLES([0.0, 1.0, 2.0, 3.0]), count)
    return builder.select(is_kept, vector, _DOUBLES(None))


@lower_builtin(larger, types.Any, types.Any)
def _larger(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    is_whole = signature.args[0] in (types.int64, _WHOLE)
    compare = builder.icmp_signed if is_whole else builder.fcmp_ordered
    result = builder.select(compare(">", *values), *values)
    return _fenced(builder, result) if signature.args[0] == _WHOLE else result


def _fenced(builder: Any, words: Any) -> Any:
    """`words`. Without this LLVM would store them under a mask, which is slow on some cores."""
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    fence = cgutils.get_or_insert_function(builder.module, kind, "llvm.arithmetic.fence.v4f64")
    return builder.bitcast(builder.call(fence, [builder.bitcast(words, _DOUBLES)]), _WORDS)


@lower_builtin(summed, types.float64, types.Any)
def _summed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    total, terms = values
    if signature.args[1] != _LANES:
        return builder.fadd(total, context.cast(builder, terms, signature.args[1], types.float64))
    each = (builder.extract_element(terms, _PLACE(place)) for place in range(4))
    return functools.reduce(builder.fadd, each, total)


@lower_builtin(bits_equal, _WHOLE, _WHOLE)
def _bits_equal(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bits = builder.bitcast(builder.icmp_signed("==", *values), ir.IntType(4))
    return builder.zext(bits, _FOUR.layout)


@lower_builtin(lowest_bit, types.int64)
def _lowest_bit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.cttz(values[0], cgutils.true_bit)


@lower_builtin(operator.getitem, _LANES, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, layout: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), layout.as_pointer())


@lower_builtin(operator.getitem, types.Array, _FOUR)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    layout = signature.return_type.layout
    return builder.load(_pointer(context, builder, signature, values, layout), align=8)


@lower_builtin(operator.setitem, types.Array, _FOUR, _Type)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    new = values[2]
    builder.store(new, _pointer(context, builder, signature, values, new.type), align=8)
    return context.get_dummy_value()


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = instruction if signature.return_type == _WHOLE else f"f{instruction}"
        return getattr(builder, name)(*_spread(context, builder, signature, values))

    _typed(operation, _common)
    for kinds in ((_Type, _Type), (_Type, types.Number), (types.Number, _Type)):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "add")
_define(operator.iadd, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
