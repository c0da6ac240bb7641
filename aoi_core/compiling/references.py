"""Hands a kernel a NamedTuple of arrays as one pointer. The kernel reads its fields as usual.

Numba would pass seven words for each array to each function. With a run's hundred arrays, that is
slow to compile, and calling in from Python costs more than a slot.
"""

from __future__ import annotations

from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from aoi_core.compiling.kernels import INTERPRETED
from aoi_core.compiling.layouts import Elsewhere, ReferenceType, data_of, lay_out

T = TypeVar("T", bound=tuple[Any, ...])

_WORD = ir.IntType(64)


class Reference:
    """To a tuple of arrays, numbers and such tuples. The arrays are shared, not copied."""

    def __init__(self, value: tuple[Any, ...]) -> None:
        words: list[int] = []
        self._kept = [value]
        self.kind = self._numba_type_ = lay_out(value, words, self._kept)
        self.words = np.array(words, np.int64)
        self.address = data_of(self.words)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must point to its own arrays."""
        return Reference, (self._kept[0],)


def by_reference(value: T) -> T:
    """What to give a kernel for `value`. Only kernels can read its fields."""
    return value if INTERPRETED else cast(T, Reference(value))


class LastReference:
    """`by_reference`, which makes no new reference while it is given the same tuple."""

    _value: Any = None

    def __call__(self, value: T) -> T:
        if value is not self._value:
            self._value, self._reference = value, by_reference(value)
        return self._reference


@intrinsic
def reference_at(typing: Any, kind: Any, address: Any) -> Any:
    """In a kernel: the `Reference` of this `kind` whose words are at `address`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], _WORD.as_pointer())

    return kind.instance_type(kind, types.int64), generate


@intrinsic
def value_of(typing: Any, reference: Any) -> Any:
    """In a kernel: the tuple itself, for code that does more with it than read fields."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _read_tuple(context, builder, reference, arguments[0])

    return reference.value(reference), generate


@register_model(ReferenceType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ReferenceType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(ReferenceType)
def _unbox(kind: ReferenceType, reference: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(reference, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, kind: ReferenceType, name: str) -> Any:
        field = kind.fields[kind.names.index(name)] if name in kind.names else None
        return field.value if isinstance(field, Elsewhere) else field


@lower_getattr_generic(ReferenceType)
def _read_named(context: Any, builder: Any, kind: ReferenceType, words: Any, name: str) -> Any:
    place = kind.names.index(name)
    start = builder.gep(words, [_WORD(kind.starts[place])])
    return _read(context, builder, kind.fields[place], start)


def _read_tuple(context: Any, builder: Any, kind: ReferenceType, words: Any) -> Any:
    values = []
    for field, start in zip(kind.fields, kind.starts, strict=True):
        read = _read_tuple if isinstance(field, ReferenceType) else _read
        values.append(read(context, builder, field, builder.gep(words, [_WORD(start)])))
    return context.make_tuple(builder, kind.value, values)


def _read(context: Any, builder: Any, field: Any, words: Any) -> Any:
    if isinstance(field, ReferenceType):
        return words
    if isinstance(field, Elsewhere):
        return builder.load(_load(builder, words, context.get_value_type(field.value).as_pointer()))
    if isinstance(field, types.Array):
        return _read_array(context, builder, field, words)
    if field == types.none:
        return context.get_dummy_value()
    if field == types.boolean:
        return builder.icmp_unsigned("!=", _load(builder, words, _WORD), _WORD(0))
    return _load(builder, words, context.get_value_type(field))


def _read_array(context: Any, builder: Any, kind: Any, words: Any) -> Any:
    item = context.get_data_type(kind.dtype)
    shape = [_load(builder, builder.gep(words, [_WORD(1 + n)]), _WORD) for n in range(kind.ndim)]
    sizes = [_WORD(context.get_abi_sizeof(item))]
    for length in reversed(shape):
        length.set_metadata("range", builder.module.add_metadata([_WORD(0), _WORD(2**62)]))
        sizes.insert(0, builder.mul(sizes[0], length))
    fields = {
        "nitems": builder.udiv(sizes[0], sizes[-1]),
        "itemsize": sizes[-1],
        "data": _load(builder, words, item.as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, sizes[1:]),
    }
    model, array = context.data_model_manager[kind], context.get_constant_null(kind)
    for name, value in fields.items():
        array = model.set(builder, array, value, name)
    return array


def _load(builder: Any, word: Any, kind: Any) -> Any:
    value = builder.load(builder.bitcast(word, kind.as_pointer()))
    # No write to an array can change it, so LLVM may move the load out of loops.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value
