"""How kernels are compiled.

Start with `kernel`: the other decorators trade its generality for time.

| Decorator | Use it for | What it buys |
|---|---|---|
| `kernel` | Whatever Python calls. It is cached | |
| `inner` | What only kernels call | Python runs it as it is, and compiles nothing |
| `apart` | A slot loop, or a part that not every run has | It is compiled only once it is reached |
| `spliced` | A function that returns a view of an array | Numba allows that nowhere else |
| `allocating` | A user's compiled policy, and what calls it | They may make arrays |

benchmarks/decorators.py measures the slot loop without `apart`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import CPUDispatcher
from numba.extending import register_jitable

from aoi_core.compiling.caching import cached
from aoi_core.compiling.calls import late_caller
from aoi_core.compiling.pipelines import KeptAsWritten, LinkOnly, ShortLoops
from aoi_core.compiling.waiting import STOPWATCH
from aoi_core.fingerprint import ROOT

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""With NUMBA_DISABLE_JIT=1, kernels run as plain Python, for a debugger."""

# Kernels never allocate, so they go without Numba's reference counts, whose atomic operations
# would cost more than the arithmetic. No fastmath: every loop must round alike.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": LinkOnly}


def kernel(function: F) -> F:
    """Compile `function`, to be called from Python or inlined into other kernels."""
    return _entry(function, numba.njit(forceinline=True, **_INNER)(function))


def inner(function: F) -> F:
    """For a function that only kernels call. It compiles faster, as it needs no Python entry."""
    return register_jitable(forceinline=True, **_INNER)(function)


def apart(function: F) -> F:
    """Like `kernel`, but for short loops, and other kernels call it by its address.

    To them it can return nothing, and its first call waits for the compiler. So let the experiment
    decide whether a run calls it, not chance: a run in real time rehearses only a few slots.
    """
    return _entry(function, late_caller(function), pipeline_class=ShortLoops)


def spliced(function: F) -> F:
    """Like `inner`, but pasted into its callers before anything is compiled."""
    return cached(numba.njit(inline="always", **_OPTIONS)(function))


def allocating(function: F) -> F:
    """Like `inner`, but with Numba's reference counts: for a user's function, or its caller."""
    dispatcher = numba.njit(**_INNER | {"_nrt": True, "error_model": "python"})(function)
    if not INTERPRETED:
        dispatcher.__class__ = _Linked
    return dispatcher


class _Linked(CPUDispatcher):
    """It has no machine code of its own, so Python runs it as it is."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


class _Entry(CPUDispatcher):
    """What Python calls. Kernels that name it get `for_kernels` instead."""

    for_kernels: Any

    @property
    def _numba_type_(self) -> Any:
        self.typingctx.refresh()
        return self.typingctx.resolve_value_type(self.for_kernels)


def _entry(function: F, for_kernels: Any, **options: Any) -> F:
    entry = cached(numba.njit(**_OPTIONS, **options)(function))
    if not INTERPRETED:
        entry.__class__, entry.for_kernels = _Entry, for_kernels
    return cast(F, entry)


def instance_of(
    template: Callable[..., Any], callee: Callable[..., Any], kinds: Any, **names: Any
) -> Any:
    """A kernel like `template`, in which the global `names` have other values.

    It calls `callee` with arguments of the Numba types `kinds`.
    A closure would be simpler, but Numba cannot cache one that holds a function.
    """
    function = FunctionType(template.__code__, template.__globals__ | names)
    digest = hashlib.sha256(str(kinds).encode()).hexdigest()[:16]
    function.__qualname__ = f"{template.__name__}_{callee.__module__}_{callee.__name__}_{digest}"
    dispatcher = numba.njit(pipeline_class=KeptAsWritten, **_OPTIONS)(function)
    # Only our own source is in the cache's fingerprint, and `callee` may call a user's.
    code = getattr(callee, "py_func", callee).__code__
    is_ours = Path(code.co_filename).is_relative_to(ROOT / template.__module__.partition(".")[0])
    return cached(dispatcher) if is_ours and not code.co_freevars else dispatcher


@inner
def at(index: int) -> np.uint64:
    """`index`, known not to be negative, which saves Numba's test for counting from the end."""
    return index if INTERPRETED else np.uint64(index)  # type: ignore[return-value]


class _Listener(event.Listener):
    def on_start(self, compiling: Any) -> None:
        STOPWATCH.start(compiling.data["dispatcher"].py_func.__module__ or "")

    def on_end(self, compiling: Any) -> None:
        STOPWATCH.end()


event.register("numba:compile", _Listener())
