"""Threads that share the rows of a compiled job that is too short for a thread pool.

Waking a thread takes about as long as such a job. So a helper polls for the next one for a moment
before it sleeps, and the caller does all that no helper has taken: it never waits for one to wake.
Numba's `prange` does wait for every thread, and its OpenMP layer ends a process that was forked.

Two threads work from the ends of a stretch of rows until they meet. So they finish together,
whatever their pace, and most rows stay in one core's cache from round to round.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numba import int64, typeof

from aoi_core.arrays import Ints
from aoi_core.compiling import atomics
from aoi_core.compiling.calls import address_of, call
from aoi_core.compiling.dispatch import specialised
from aoi_core.compiling.kernels import INTERPRETED, inner, kernel

_PARTS, _FEWEST_ROWS = 4, 3  # a thread takes one such part of what is left, but so many at least
_POLLS = 400  # each is a system call: a few tenths of a millisecond in all

# The board's counters, a cache line apart. Then each stretch has a line.
_LINE = 16
_ROUND, _FAILED, _FINISHED, _STRETCHES = 0, 1, _LINE, 2 * _LINE
_FIRST, _END, _LEFT = range(3)  # its rows, and those that no thread has taken in this round


def shared(job: Any, state: Any, rows: int, threads: int) -> Callable[[], None]:
    """A function that does the kernel `job(state, first, end)` for all `rows`, each once."""
    if threads < 2 or INTERPRETED or not hasattr(os, "sched_yield"):
        return partial(specialised(job, state, 0, rows), state, 0, rows)
    return _Crew(job, state, rows, threads)


class _Crew:
    def __init__(self, job: Any, state: Any, rows: int, threads: int) -> None:
        edges = np.append(np.arange(0, threads, 2), threads) * rows // threads
        self._blank = np.zeros(_STRETCHES + _LINE * (len(edges) - 1), np.int64)
        self._blank[_STRETCHES + _FIRST :: _LINE] = edges[:-1]
        self._blank[_STRETCHES + _END :: _LINE] = edges[1:]
        self._board = self._blank.copy()
        self._work = self._board, address_of(job, (typeof(state), int64, int64)), state
        self._lead, self._help = specialised(_lead, *self._work), specialised(_help, *self._work, 0)
        self._threads, self._process = threads, os.getpid()
        self._begin()

    def _begin(self) -> None:
        self._board[:] = self._blank
        self._pool = ThreadPoolExecutor(self._threads - 1, "aoi-crew")  # they end with this object
        self._helpers: dict[int, Future[None]] = {}  # by number
        self._asleep = list(range(1, self._threads))  # each adds itself: its future is slow to ask

    def __call__(self) -> None:
        try:
            while self._asleep:
                self._wake(self._asleep.pop())
            if not self._lead(*self._work):
                raise next(filter(None, map(Future.exception, self._helpers.values())))
        except BaseException:
            self._settle()
            raise

    def _wake(self, thread: int) -> None:
        helping = partial(self._help, *self._work, thread)
        if os.getpid() == self._process:  # a fork has none of the threads
            with suppress(RuntimeError):  # no thread can start, as when Python is ending
                future = self._pool.submit(_reporting, helping, self._board, self._asleep, thread)
                self._helpers[thread] = future

    def _settle(self) -> None:
        """After a round that was cut short. A helper may still write to the caller's arrays.

        The pool goes too: after Ctrl-C within `submit`, it has a thread that Python never stops.
        """
        while True:
            with suppress(KeyboardInterrupt):
                if os.getpid() == self._process:
                    self._pool.shutdown()
                return self._begin()


def _reporting(helping: Callable[[], None], board: Ints, asleep: list[int], thread: int) -> None:
    try:
        helping()
    except BaseException:
        board[_FAILED] = 1
        raise
    finally:
        asleep.append(thread)


@kernel
def _lead(board: Ints, job: int, state: Any) -> bool:
    """False if a helper has failed."""
    rows = 0
    for stretch in range(_STRETCHES, len(board), _LINE):
        first, rows = board[stretch + _FIRST], board[stretch + _END]
        atomics.write(board, stretch + _LEFT, _packed(first, rows))
    number = atomics.add(board, _ROUND, 1) + 1
    _work(board, job, state, 0)
    while atomics.read(board, _FINISHED) < number * rows:
        if atomics.read(board, _FAILED):
            return False
        atomics.give_way()
    return True


@kernel
def _help(board: Ints, job: int, state: Any, thread: int) -> None:
    seen = polls = 0
    while polls < _POLLS:
        number = atomics.read(board, _ROUND)
        if number == seen:
            atomics.give_way()
            polls += 1
        else:
            _work(board, job, state, thread)
            seen, polls = number, 0


@inner
def _work(board: Ints, job: int, state: Any, thread: int) -> None:
    """Do rows until none is left: those of the thread's own stretch, and then any others."""
    done, stretches = 0, (len(board) - _STRETCHES) // _LINE
    for turn in range(stretches):
        place = _STRETCHES + _LINE * ((thread // 2 + turn) % stretches) + _LEFT
        left = atomics.read(board, place)
        while left:
            first, end = left >> 32, left & 0xFFFF_FFFF
            count = min(max((end - first) // _PARTS, _FEWEST_ROWS), end - first)
            rest = _packed(first, end - count) if thread % 2 else _packed(first + count, end)
            if atomics.replace(board, place, left, rest):
                first = end - count if thread % 2 else first
                call(job, (state, first, first + count))
                done += count
            left = atomics.read(board, place)
    atomics.add(board, _FINISHED, done)


@inner
def _packed(first: int, end: int) -> int:
    """The rows from `first` to before `end`, as one word. It is 0 if there are none."""
    return first << 32 | end if first < end else 0
