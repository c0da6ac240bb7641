"""Keeps a compiled policy from changing the run through the arrays of a view or of the truth."""

from __future__ import annotations

from types import ModuleType
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, is_jitted

# Through these, Numba loses track of what is read-only, or Python would find it so only in a run.
_BLIND_SPOTS = {"objmode", "flat", "nditer", "ascontiguousarray", "asfortranarray", "ctypes"}


def may_write_unseen(function: Any) -> bool:
    """Whether a Numba function, or one that it names, has a blind spot of `read_only`."""
    found = [function.py_func]
    for each in found:
        if _BLIND_SPOTS.intersection(names := each.__code__.co_names):
            return True
        named = [each.__globals__.get(name) for name in names]
        modules = [vars(thing) for thing in named if isinstance(thing, ModuleType)]
        named += [module.get(name) for module in modules for name in names]
        found += [f.py_func for f in named if is_jitted(f) and f.py_func not in found]
    return False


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
