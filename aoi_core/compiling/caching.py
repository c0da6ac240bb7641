"""Where the kernels' machine code is kept, and how a command gets it back quickly."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    IndexDataCacheFile,
    _CacheLocator,
    _SourceFileBackedLocatorMixin,
)
from numba.core.runtime import rtsys

from aoi_core.fingerprint import BUILT_ON, fingerprint


def cached(dispatcher: Any) -> Any:
    """`dispatcher`, which now has a cache if it is one of this project's and is compiled."""
    package = dispatcher.__module__.partition(".")[0]
    if package in BUILT_ON and not numba.config.DISABLE_JIT:
        dispatcher.py_func.cache_folder = _folder_of(package)
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    return dispatcher


def is_cached(dispatcher: Any) -> bool:
    return isinstance(dispatcher._cache, _KernelCache)


@contextmanager
def caching_under(package: str, subfolder: str) -> Iterator[None]:
    """Keep what is declared meanwhile with `cache=True` beside the kernels of `package`."""
    folder = os.path.join(_folder_of(package), subfolder)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


def _folder_of(package: str) -> str:
    """It is named by the fingerprint of all that `package` can import.

    Numba itself notices a change only in a kernel's own file. It would go on running the old
    code of all that the kernel calls, with old constants and the old order of a tuple's fields.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    code = fingerprint(*BUILT_ON[package], package)
    return os.path.abspath(f"{os.environ.get('NUMBA_CACHE_DIR') or home}/aoi-testbed/{code}")


class _Locator(_SourceFileBackedLocatorMixin, _CacheLocator):
    """Numba's own would fall back to a folder without the fingerprint, and they touch the disk."""

    def __init__(self, function: Any, file: str) -> None:
        self._py_file, self._lineno = file, function.__code__.co_firstlineno
        self._path = os.path.join(function.cache_folder, self.get_suitable_cache_subpath(file))

    @classmethod
    def from_function(cls, function: Any, file: str) -> _Locator:
        return cls(function, file)

    def get_cache_path(self) -> str:
        return self._path


class _FileForEach(IndexDataCacheFile):
    """Each signature has a file that is named after it, and says what it holds.

    Numba's own keeps an index of numbered files. Two processes can then take one number for two
    signatures, and one entry that cannot be read, as when its class is gone, spoils them all.
    """

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name_of(key), (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # whatever is wrong with the file, compiling replaces it
            stamp, saved, data = self._load_data(self._name_of(key))
            return data if (stamp, saved) == (self._source_stamp, key) else None

    def _name_of(self, key: Any) -> str:
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return str(self._data_name(int(digest[:14], 16)))


class _KernelCache(FunctionCache):
    """Where it cannot be read or written, the kernel is compiled on every start."""

    class _impl_class(CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _FileForEach

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(signature, _ForLoading(context))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)

    def load_extra(self, name: str) -> Any:
        """What `save_extra` keeps beside the kernel's own code, and for as long; or None."""
        return self._cache_file.load(name)

    def save_extra(self, name: str, value: Any) -> None:
        with suppress(OSError):
            self._impl.locator.ensure_cache_path()
            self._cache_file.save(name, value)


class _ForLoading:
    """A Numba target context that gets ready only to run machine code.

    Its own `refresh` imports all that Numba can compile, with SciPy's linear algebra: a fifth of
    a small command. The compiler still does that before it compiles anything.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        rtsys.initialize(self._context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)
