"""Threads that share the rows of a compiled job that is too short for a thread pool.

Waking a thread takes about as long as such a job. So a helper polls for the next one for a moment
before it sleeps, and the caller does all that no helper has taken: it never waits for one to wake.
Numba's `prange` does wait for every thread, and its OpenMP layer ends a process that was forked.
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

_BALANCING = 8  # rounds from one move of a row to the next: each costs a trip between caches
_POLLS = 400  # each is a system call: a few tenths of a millisecond in all

# The board's counters, a cache line apart. Then each thread's share has a line, and one ends them.
_LINE = 16
_ROUND, _FAILED, _FINISHED, _SHARES = 0, 1, _LINE, 2 * _LINE
_TAKEN, _FIRST, _RANK = range(3)  # the last round in which it was; its first row; how soon it ended


def shared(job: Any, state: Any, rows: int, threads: int) -> Callable[[], None]:
    """A function that does the kernel `job(state, first, end)` for all `rows`, each once."""
    if threads < 2 or INTERPRETED or not hasattr(os, "sched_yield"):
        return partial(specialised(job, state, 0, rows), state, 0, rows)
    return _Crew(job, state, rows, threads)


class _Crew:
    def __init__(self, job: Any, state: Any, rows: int, threads: int) -> None:
        self._blank = np.zeros(_SHARES + _LINE * (threads + 1), np.int64)
        self._blank[_SHARES + _FIRST :: _LINE] = np.arange(threads + 1) * rows // threads
        self._board = self._blank.copy()
        self._work = self._board, address_of(job, (typeof(state), int64, int64)), state
        self._lead, self._help = specialised(_lead, *self._work), specialised(_help, *self._work, 0)
        self._threads, self._process = threads, os.getpid()
        self._begin()

    def _begin(self) -> None:
        self._board[:] = self._blank
        self._pool = ThreadPoolExecutor(self._threads - 1, "aoi-crew")  # they end with this object
        self._helpers: dict[int, Future[None]] = {}  # by share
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

    def _wake(self, share: int) -> None:
        helping = partial(self._help, *self._work, share)
        if os.getpid() == self._process:  # a fork has none of the threads
            with suppress(RuntimeError):  # no thread can start, as when Python is ending
                future = self._pool.submit(_reporting, helping, self._board, self._asleep, share)
                self._helpers[share] = future

    def _settle(self) -> None:
        """After a round that was cut short. A helper may still write to the caller's arrays.

        The pool goes too: after Ctrl-C within `submit`, it has a thread that Python never stops.
        """
        while True:
            with suppress(KeyboardInterrupt):
                if os.getpid() == self._process:
                    self._pool.shutdown()
                return self._begin()


def _reporting(helping: Callable[[], None], board: Ints, asleep: list[int], share: int) -> None:
    try:
        helping()
    except BaseException:
        board[_FAILED] = 1
        raise
    finally:
        asleep.append(share)


@kernel
def _lead(board: Ints, job: int, state: Any) -> bool:
    """False if a helper has failed."""
    number = atomics.add(board, _ROUND, 1) + 1
    for share in range(_shares(board)):
        _take(board, job, state, number, share)
    while atomics.read(board, _FINISHED) < number * _shares(board):
        if atomics.read(board, _FAILED):
            return False
        atomics.give_way()
    if number % _BALANCING == 0:
        _balance(board)
    return True


@kernel
def _help(board: Ints, job: int, state: Any, share: int) -> None:
    """It takes only its own share, whose rows then stay in its core's cache."""
    seen = polls = 0
    while polls < _POLLS:
        number = atomics.read(board, _ROUND)
        if number == seen:
            atomics.give_way()
            polls += 1
        else:
            _take(board, job, state, number, share)
            seen, polls = number, 0


@inner
def _take(board: Ints, job: int, state: Any, number: int, share: int) -> None:
    """Do `share` in round `number`, unless another thread has taken it."""
    own = _SHARES + _LINE * share
    if atomics.replace(board, own + _TAKEN, number - 1, number):
        call(job, (state, board[own + _FIRST], board[own + _LINE + _FIRST]))
        board[own + _RANK] = atomics.read(board, _FINISHED)
        atomics.add(board, _FINISHED, 1)


@inner
def _balance(board: Ints) -> None:
    """Cores differ in pace. Of two neighbouring shares, the one that ended first gains a row."""
    for own in range(_SHARES + _LINE, len(board) - _LINE, _LINE):
        first = board[own + _FIRST] + np.sign(board[own + _RANK] - board[own - _LINE + _RANK])
        if board[own - _LINE + _FIRST] < first < board[own + _LINE + _FIRST]:
            board[own + _FIRST] = first


@inner
def _shares(board: Ints) -> int:
    return (len(board) - _SHARES) // _LINE - 1
