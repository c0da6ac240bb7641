"""Calling a kernel from Python without paying for its dispatch."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from numba import typeof
from numba.extending import is_jitted

from aoi_core.compiling.references import by_reference

F = TypeVar("F", bound=Callable[..., Any])


def specialised(function: F, *example: Any) -> F:
    """`function`, compiled for arguments of exactly the types of `example`, and for no others.

    On each call, Numba works out the type of every array in every tuple, which takes ten times
    as long as the kernels of a slot. A plain Python function is returned as it is.
    """
    if not is_jitted(function):
        return function
    return cast(F, cast(Any, function).compile(tuple(map(typeof, example))))


def bound(function: Callable[..., Any], state: tuple[Any, ...], *example: Any) -> Any:
    """`function`, with a reference to `state` as its first argument, and `specialised`."""
    reference = by_reference(state)
    return partial(specialised(function, reference, *example), reference)
