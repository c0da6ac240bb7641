"""Lets a kernel call a function that was compiled apart from it, through that function's address.

Such a function returns nothing. An exception that it raises passes through the caller.
"""

from __future__ import annotations

import hashlib
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.callconv import RETCODE_NONE, RETCODE_OK
from numba.extending import intrinsic

from aoi_core.compiling.waiting import wait_for_help

ASKER = "address_of_"
REACHED: dict[str, Any] = {}
"""The compiled functions that kernels have called so far, by the name of the LLVM function that
finds the address of each. Those names start with `ASKER`."""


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
            address = _asked_once(context, builder, find, _label(*find.args))
            return _call(context, builder, address, kinds, arguments[0])

        return types.none(kinds), generate

    return caller


def _address_by_name(module: str, name: str, kinds: tuple[Any, ...]) -> int:
    wait_for_help()
    function = getattr(importlib.import_module(module), name)
    address = address_of(function, kinds)
    REACHED[_label(module, name, kinds)] = function.overloads[kinds]
    return address


def _label(module: str, name: str, kinds: tuple[Any, ...]) -> str:
    return ASKER + hashlib.sha256(repr((module, name, kinds)).encode()).hexdigest()[:32]


def _asked_once(context: Any, builder: Any, ask: Callable[[], int], label: str) -> Any:
    """Code for the value of `ask()`, which goes back to the interpreter only the first time."""
    answer = cgutils.add_global_variable(builder.module, cgutils.intp_t, "address")
    answer.linkage, answer.initializer = "internal", cgutils.intp_t(0)
    value = cgutils.alloca_once_value(builder, builder.load(answer))
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(value))):
        builder.store(builder.call(_asking(context, answer, ask, label), ()), value)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(value))):
            context.call_conv.return_exc(builder)
    return builder.load(value)


def _asking(context: Any, answer: Any, ask: Callable[[], int], label: str) -> Any:
    """A function that stores and returns `ask()`, or 0 if that raises. It stays out of loops."""
    module, kind = answer.parent, ir.FunctionType(cgutils.intp_t, ())
    function = ir.Function(module, kind, module.get_unique_name(label))
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    asker = python.unserialize(python.serialize_object(ask))
    result = python.call_function_objargs(asker, ())
    python.decref(asker)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
        python.gil_release(lock)
        builder.ret(cgutils.intp_t(0))
    value = python.number_as_ssize_t(result)
    python.decref(result)
    python.gil_release(lock)
    builder.store(value, answer)
    builder.ret(value)
    return function


def _call(context: Any, builder: Any, address: Any, given: Any, values: Any) -> Any:
    """Numba's own way would clear room for a result and an error in every turn of a loop."""
    kinds = tuple(given)
    kind = context.call_conv.get_function_type(types.none, kinds)
    with builder.goto_entry_block():
        result = builder.alloca(kind.args[0].pointee)
    unpacked = cgutils.unpack_tuple(builder, values)
    arguments = context.get_arg_packer(kinds).as_arguments(builder, unpacked)
    error = builder.function.args[1]  # where the caller's own would go
    code = builder.call(builder.inttoptr(address, kind.as_pointer()), [result, error, *arguments])
    is_fine = (builder.icmp_signed("==", code, fine) for fine in (RETCODE_OK, RETCODE_NONE))
    with cgutils.if_unlikely(builder, builder.not_(builder.or_(*is_fine))):
        builder.ret(code)
    return context.get_dummy_value()
