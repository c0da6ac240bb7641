"""How kernels are compiled, and where the machine code is kept."""

from __future__ import annotations

import hashlib
import importlib.util
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGES = ("aoi_core", "bs_controller", "sim_backend")  # each may call those before it

# Kernels never allocate, so they go without Numba's reference counts, whose atomic operations
# would cost more than the arithmetic. No fastmath: every loop must round alike.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """Compile `function`, to be called from Python or inlined into other kernels."""
    return _cached(numba.njit(forceinline=True, **_OPTIONS)(function))


def inner(function: F) -> F:
    """For a function that only kernels call. It compiles faster, as it needs no Python entry."""
    return register_jitable(forceinline=True, **_INNER)(function)


def rare(function: F) -> F:
    """Like `inner`, but out of line: for a path that would only bloat its callers."""
    return register_jitable(**_INNER)(function)


def spliced(function: F) -> F:
    """Like `kernel`, but pasted into its callers before anything is compiled.

    Numba optimises a function anew at every level of calls above it, so this saves seconds on
    the thin layers at the top.
    """
    dispatcher = numba.njit(inline="always", **_OPTIONS)(function)
    return cast(F, dispatcher if function.__closure__ else _cached(dispatcher))


def uncached_kernel(function: F) -> F:
    """For a closure over a user's function, which Numba cannot cache."""
    return cast(F, numba.njit(**_OPTIONS)(function))


@inner
def at(index: int) -> np.uint64:
    """`index`, known not to be negative, which saves Numba's test for counting from the end."""
    return np.uint64(index)


def _cached(dispatcher: Any) -> Any:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder(dispatcher.__module__.partition(".")[0]))
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # nowhere to write: compile on every start
        pass
    finally:
        numba.config.CACHE_DIR = previous
    return dispatcher


@cache
def _cache_folder(package: str) -> Path:
    """A folder named after all the sources that `package`'s kernels can inline.

    Numba itself notices a change only in a kernel's own file, and would go on running the old
    code of everything that it calls.
    """
    callable_from = _PACKAGES[: _PACKAGES.index(package) + 1] if package in _PACKAGES else _PACKAGES
    digest = hashlib.sha256()
    for name in callable_from:
        spec = importlib.util.find_spec(name)
        folder = Path(cast(Any, spec).origin).parent
        for path in sorted(folder.rglob("*.py")):
            source = path.read_bytes()
            if b"aoi_core.jit" in source or path.name == "backend.py":
                digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "aoi-testbed", digest.hexdigest()[:16])
