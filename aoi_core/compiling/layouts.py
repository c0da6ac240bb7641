"""Writes a tuple of arrays as a row of 64-bit words, and says how Numba is to read them."""

from __future__ import annotations

import ctypes
import hashlib
import itertools
import struct
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import from_dtype, typeof, types
from numba.extending import intrinsic

from aoi_core.compiling.kernels import kernel

# An array's address follows its object header, in NumPy's C API. `ctypes.data` takes far longer.
_DATA_OF = ctypes.cast(object.__basicsize__, ctypes.POINTER(ctypes.c_ssize_t))
_WORD_BYTES, _ARRAY = ctypes.sizeof(ctypes.c_ssize_t), np.ndarray
_CONSTANTS: dict[int, tuple[list[int], tuple[Any, ...], list[Any]]] = {}  # words and layout, by id

T = TypeVar("T", bound=tuple[Any, ...])


class ReferenceType(types.Type):
    """The Numba type of a pointer to the words of a tuple."""

    def __init__(self, tuple_class: Any, fields: list[Any]) -> None:
        *self.starts, self.size = itertools.accumulate(map(_size_of, fields), initial=0)
        self.tuple_class = tuple_class
        self.fields, self.names = fields, getattr(tuple_class, "_fields", ())
        values = [f.value if isinstance(f, ReferenceType | Elsewhere) else f for f in fields]
        self.value: Any = types.BaseTuple.from_types(values, tuple_class)  # the tuple's own type
        # Numba tells types apart by their names, also in its cache and among compiled functions.
        described = repr((tuple_class.__module__, self.names, fields))
        digest = hashlib.sha256(described.encode()).hexdigest()[:16]
        super().__init__(f"{tuple_class.__name__}_{digest}")


class Elsewhere(NamedTuple):
    """A field such as text, which Numba lays out itself. Its word is the address of that."""

    value: Any  # its Numba type


def data_of(array: np.ndarray) -> int:
    """The address of its first item."""
    return _DATA_OF[id(array) // _WORD_BYTES]


def lay_out(value: tuple[Any, ...], words: list[int], kept: list[Any]) -> ReferenceType:
    """Append each array's address and shape, and each number. Keep `kept` as long as `words`."""
    return _type_of(_describe(value, words, kept))


def constant(value: T) -> T:
    """For an empty part that all runs without it share. It is laid out once, and kept for ever."""
    words: list[int] = []
    _CONSTANTS[id(value)] = words, _describe(value, words, kept := [value]), kept
    return value


def _describe(value: tuple[Any, ...], words: list[int], kept: list[Any]) -> tuple[Any, ...]:
    """Returns all that the Numba type depends on. This is ten times as quick as making that."""
    layout: list[Any] = [type(value)]
    for field in value:
        kind = type(field)
        if kind is _ARRAY and field.flags.carray and (shape := field.shape):
            words.append(_DATA_OF[id(field) // _WORD_BYTES])  # `data_of`, without a call
            words += shape
            layout.append((len(shape), field.dtype))
        elif isinstance(field, tuple):
            if (known := _CONSTANTS.get(id(field))) is None:
                layout.append(_describe(field, words, kept))
            else:
                words += known[0]
                layout.append(known[1])
        elif kind is float:
            words.append(struct.unpack("q", struct.pack("d", field))[0])
            layout.append(float)
        elif field is None or (kind in (bool, int) and abs(field) < 2**63):
            words.append(field or 0)
            layout.append(kind)
        else:
            kept.append(memory := np.zeros(_store(field, np.zeros(0, np.int64)), np.int64))
            _store(field, memory)
            words.append(memory.ctypes.data)
            layout.append(Elsewhere(typeof(field)))
    return tuple(layout)


@lru_cache(maxsize=1024)
def _type_of(layout: Any) -> Any:
    if isinstance(layout, Elsewhere):
        return layout
    if isinstance(layout, type):
        return typeof(layout())
    if isinstance(layout[0], int):
        return types.Array(from_dtype(layout[1]), layout[0], "C")
    return ReferenceType(layout[0], [_type_of(field) for field in layout[1:]])


def _size_of(field: Any) -> int:
    return field.size if isinstance(field, ReferenceType) else 1 + getattr(field, "ndim", 0)


@kernel
def _store(value: Any, memory: np.ndarray) -> int:
    """The words that `value` takes. It is stored if there are as many."""
    words = _words_of(value)
    if words <= len(memory):
        _store_at(value, memory.ctypes.data)
    return words


@intrinsic
def _words_of(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = context.get_abi_sizeof(context.get_value_type(value))
        return context.get_constant(types.int64, -(-size // 8))

    return types.int64(value), generate


@intrinsic
def _store_at(typing: Any, value: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[0], builder.inttoptr(arguments[1], arguments[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(value, address), generate
