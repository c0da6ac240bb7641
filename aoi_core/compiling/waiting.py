"""While kernels compile: a word to the user, and a second process to share the work.

This module loads no Numba, so a command can use it before it knows whether it needs any.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from aoi_core.fingerprint import ROOT

_PATIENCE = 1.0  # seconds of compiling that pass without a word


@dataclass
class _Helper:
    module: str
    triggers: tuple[str, ...]
    meanwhile: Callable[[], None]
    process: subprocess.Popen[bytes] | None = None
    is_waited_for: bool = False
    busy: int | None = None  # the thread that is in `meanwhile`


_helpers: list[_Helper] = []
_notices: list[Callable[[], None]] = []
_spent = 0.0


def tell_once(notice: Callable[[], None]) -> None:
    """Call `notice` once this process has spent a second in the compiler."""
    _notices.append(notice)


@contextmanager
def helped_by(
    module: str, triggers: tuple[str, ...], meanwhile: Callable[[], None]
) -> Iterator[None]:
    """Run `python -m module`, to fill the cache, if a kernel under `triggers` is not in it.

    The first thread that has to wait for it calls `meanwhile`, to compile what it does not.
    """
    _helpers.append(helper := _Helper(module, triggers, meanwhile))
    try:
        yield
    finally:
        _helpers[:] = [other for other in _helpers if other is not helper]
        if helper.process:
            helper.process.kill()
            helper.process.wait()


def wait_for_help() -> None:
    """Before a look into the cache for what a helper may be compiling."""
    for helper in list(_helpers):
        if helper.process is None or helper.busy == threading.get_ident():
            continue
        if not helper.is_waited_for:
            helper.is_waited_for, helper.busy = True, threading.get_ident()
            try:
                helper.meanwhile()
            finally:
                helper.busy = None
        helper.process.wait()


class Stopwatch:
    """Is told whenever the compiler starts and ends a function. It does so for one at a time."""

    _depth, _since = 0, 0.0

    def start(self, module: str) -> None:
        self._count(1)
        for helper in _helpers:
            if helper.process is None and module.startswith(helper.triggers):
                with suppress(OSError):
                    helper.process = _run(helper.module)

    def end(self) -> None:
        self._count(-1)

    @contextmanager
    def running(self) -> Iterator[None]:
        """For work of the compiler that Numba does not announce."""
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)

    def _count(self, deeper: int) -> None:
        global _spent
        now = time.monotonic()
        _spent += now - self._since if self._depth else 0.0
        self._depth, self._since = self._depth + deeper, now
        while _notices and _spent > _PATIENCE:
            _notices.pop()()


STOPWATCH = Stopwatch()


def _run(module: str) -> subprocess.Popen[bytes]:
    folders = {name: os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    return subprocess.Popen(
        [sys.executable, "-m", module],
        cwd=ROOT,  # so that it imports this code, and none of the user's files
        env=os.environ | {name: os.path.abspath(path) for name, path in folders.items() if path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,  # what it fails to compile is compiled here
    )
