"""The array types in signatures, and the rows that kernels work on."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]
Index = int | np.uint64  # see `kernels.at`

T = TypeVar("T", bound=tuple[Any, ...])

VARYING: dict[type, tuple[str, ...]] = {}  # see `varying`
_REMEMBERED_BYTES, _REMEMBERED = 1 << 17, 256


def record(fields: Sequence[tuple[str, Any]]) -> np.dtype[Any]:
    """The type of an array whose rows' fields a kernel reads as attributes, compiled or not."""
    return np.dtype((np.record, np.dtype(list(fields), align=True)))


def row(kind: np.dtype[Any], /, **fields: float) -> tuple[float, ...]:
    """One row for an array of the `record` type `kind`. A field that is not named is 0."""
    values = tuple(fields.pop(name, 0) for name in kind.names or ())
    if fields:
        raise TypeError(f"the record has no field {', '.join(fields)}")
    return values


def varying(*names: str) -> Callable[[type[T]], type[T]]:
    """For a NamedTuple: these whole numbers, or lengths of arrays, differ among a sweep's runs.

    A kernel is tailored to all others. So a name that is missing here costs time, but no result.
    """

    def declare(tuple_class: type[T]) -> type[T]:
        VARYING[tuple_class] = names
        return tuple_class

    return declare


def copy_of(records: np.ndarray) -> np.ndarray:
    """As bytes, since NumPy would copy records one field at a time."""
    return np.ndarray(records.shape, records.dtype, bytearray(records.tobytes()))


def few_remembered(make: Callable[..., T]) -> Callable[..., T]:
    """Remember small tuples of arrays, which many points of a sweep share. Write to copies only."""
    known: dict[tuple[Any, ...], T] = {}

    @wraps(make)
    def remembered(*arguments: Any) -> T:
        if (made := known.get(arguments)) is None:
            made = make(*arguments)
            if _bytes_in(made) < _REMEMBERED_BYTES:
                if len(known) >= _REMEMBERED:
                    known.clear()
                known[arguments] = made
        return made

    return remembered


def _bytes_in(value: Any) -> int:
    return sum(map(_bytes_in, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
