"""Keeps a compiled policy from changing the run through the arrays of a view or of the truth."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic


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
