"""Worker processes that leave Ctrl-C to the command, and do not outlive it."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any


def usable_cores() -> int:
    from loky import cpu_count  # it heeds affinity and container quotas

    return int(cpu_count())


@contextmanager
def process_pool(
    count: int, environment: Mapping[str, str] | None = None
) -> Iterator[Callable[..., Future[Any]]]:
    """Gives the pool's `submit`. Work that is still under way at the end is killed."""
    from loky import ProcessPoolExecutor  # unlike multiprocessing, it needs no __main__ guard

    executor = ProcessPoolExecutor(
        count, initializer=_init_worker, initargs=(os.getpid(),), env=environment
    )

    def submit(*call: Any) -> Future[Any]:
        with _ctrl_c_held_back():  # the first call starts the workers
            return executor.submit(*call)

    try:
        yield submit
    finally:
        executor.shutdown(wait=True, kill_workers=True)


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A process inherits the block, so Ctrl-C cannot hit it before `_init_worker` has run."""
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # loky would start it later, and that lifts the block
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _init_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    threading.Thread(target=watch, daemon=True).start()
