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

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGES = ("aoi_core", "bs_controller", "sim_backend")  # each may call those before it

# Kernels never allocate, so they go without Numba's reference counts, whose atomic operations
# would cost more than the arithmetic. No fastmath: every loop must round alike.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: F) -> F:
    """Compile `function`, to be called from Python or inlined into other kernels."""
    return _cached(numba.njit(forceinline=True, **OPTIONS)(function))


def rare_kernel(function: F) -> F:
    """Compile `function` out of line, for a path that would only bloat its callers."""
    return _cached(numba.njit(**OPTIONS)(function))


def _cached(dispatcher: Any) -> Any:
    if not hasattr(dispatcher, "enable_caching"):  # NUMBA_DISABLE_JIT
        return dispatcher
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
            if b"aoi_core.jit" in source or b"@policy" in source or path.name == "backend.py":
                digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "aoi-testbed", digest.hexdigest()[:16])
