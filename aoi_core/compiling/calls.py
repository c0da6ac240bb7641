"""Lets a kernel call a function that was compiled apart from it, through that function's address.

Such a function returns nothing. An exception that it raises passes through the caller.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from aoi_core.compiling.waiting import wait_for_help


def address_of(function: Any, kinds: tuple[Any, ...]) -> int:
    """Of the machine code of a Numba function for these types, which is compiled if need be."""
    function.compile(kinds)
    compiled = function.overloads[kinds]
    if compiled.signature.return_type != types.none:
        raise TypeError(f"{function.__name__} is called by its address, so it must return nothing.")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call(typing: Any, address: Any, given: Any) -> Any:
    """In a kernel: call the function at `address`, which must take the types of `given`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(context, builder, arguments[0], given, arguments[1])

    return types.none(types.int64, given), generate


def late_caller(function: Callable[..., None]) -> Any:
    """For kernels to call in place of a module's `function`. The first call finds its address."""

    @intrinsic
    def caller(typing: Any, *given: Any) -> Any:
        kinds = types.StarArgTuple.from_types([types.unliteral(kind) for kind in given])
        find = partial(_address_by_name, function.__module__, function.__name__, tuple(kinds))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _call(context, builder, _asked_once(context, builder, find), kinds, arguments[0])

        return types.none(kinds), generate

    return caller


def _address_by_name(module: str, name: str, kinds: tuple[Any, ...]) -> int:
    wait_for_help()
    return address_of(getattr(importlib.import_module(module), name), kinds)


def _asked_once(context: Any, builder: Any, ask: Callable[[], int]) -> Any:
    """Code for the value of `ask()`, which goes back to the interpreter only the first time."""
    answer = cgutils.add_global_variable(builder.module, cgutils.intp_t, "address")
    answer.linkage, answer.initializer = "internal", cgutils.intp_t(0)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(answer))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        function = python.unserialize(python.serialize_object(ask))
        result = python.call_function_objargs(function, ())
        python.decref(function)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        builder.store(python.number_as_ssize_t(result), answer)
        python.decref(result)
        python.gil_release(lock)
    return builder.load(answer)


def _call(context: Any, builder: Any, address: Any, given: Any, values: Any) -> Any:
    convention, kinds = context.call_conv, tuple(given)
    function = builder.inttoptr(
        address, convention.get_function_type(types.none, kinds).as_pointer()
    )
    arguments = cgutils.unpack_tuple(builder, values)
    status, _ = convention.call_function(builder, function, types.none, kinds, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return context.get_dummy_value()
