"""Keeps a compiled policy from changing the run through the arrays of a view or of the truth."""

from __future__ import annotations

import inspect
from types import CodeType, ModuleType
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, is_jitted

# Through these, Numba loses track of what is read-only, or Python would find it so only in a run.
_BLIND_SPOTS = {"objmode", "flat", "nditer", "ascontiguousarray", "asfortranarray", "ctypes"}


def may_write_unseen(function: Any) -> bool:
    """Whether a Numba function, or a helper of it, has a blind spot of `read_only`."""
    found = [function.py_func]
    for each in found:
        if _BLIND_SPOTS.intersection(names := _names_in(each.__code__)):
            return True
        named = [each.__globals__.get(name) for name in names]
        named += [*inspect.getclosurevars(each).nonlocals.values(), *(each.__defaults__ or ())]
        for thing in named:  # which grows, as a module may name another
            if isinstance(thing, ModuleType):
                inside = (vars(thing).get(name) for name in names)
                named += [new for new in inside if not any(new is old for old in named)]
        helpers = (thing.py_func if is_jitted(thing) else thing for thing in named)
        found += [f for f in helpers if _is_helper(f) and f not in found]
    return False


def _names_in(code: CodeType) -> set[str]:
    """With those of the functions that are defined within it."""
    within = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*within)


def _is_helper(thing: Any) -> bool:
    """Numba does not compile NumPy's Python, but has its own version of each function."""
    return inspect.isfunction(thing) and not str(thing.__module__).startswith(("numpy", "numba"))


@intrinsic
def read_only(typing: Any, shown: Any) -> Any:
    """The same named tuple. It costs nothing, but code that writes to it does not compile."""
    fields = [f.copy(readonly=True) if isinstance(f, types.Array) else f for f in shown]
    kind = types.BaseTuple.from_types(fields, shown.instance_class)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return impl_ret_borrowed(context, builder, kind, values[0])

    return kind(shown), generate


@intrinsic
def copied(typing: Any, shown: Any) -> Any:
    """The named tuple with arrays of its own, as a policy in plain Python gets it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = [
            context.compile_internal(builder, lambda array: array.copy(), kind(kind), [field])
            if isinstance(kind, types.Array)
            else impl_ret_borrowed(context, builder, kind, field)
            for kind, field in zip(shown, cgutils.unpack_tuple(builder, values[0]), strict=True)
        ]
        return context.make_tuple(builder, shown, fields)

    return shown(shown), generate


@intrinsic
def flattened(typing: Any, shown: Any) -> Any:
    """With None for each tuple within it, since a parallel loop can take no nested tuple."""
    fields = [types.none if isinstance(f, types.BaseTuple) else f for f in shown]
    kind = types.BaseTuple.from_types(fields, shown.instance_class)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(fields, cgutils.unpack_tuple(builder, values[0]), strict=True)
        kept = [context.get_dummy_value() if f == types.none else value for f, value in pairs]
        return impl_ret_borrowed(context, builder, kind, context.make_tuple(builder, kind, kept))

    return kind(shown), generate
