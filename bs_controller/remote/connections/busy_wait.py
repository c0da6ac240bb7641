"""Waiting for an answer without sleeping, where that proves to be quicker."""

from __future__ import annotations

import os
import time

import zmq

# In waits. The two ways take turns through the trial, and the better has the rest of the cycle.
_TURN, _TRIAL, _CYCLE = 24, 240, 2400
_WORTH_IT, _HOPELESS = 0.95, 2.0  # of the time that sleeping took
_LONGEST = 0.001  # seconds
_READABLE = int(zmq.POLLIN)


class BusyWait:
    """Waking a core that has gone to sleep can take longer than an agent's step.

    But on a busy host, polling loses the core to other programs, and on a slow link it gains
    nothing. So both ways are timed again and again.
    """

    def __init__(self) -> None:
        self._waits = 0
        self._slept = self._polled = 0.0

    @property
    def polls(self) -> bool:
        """Whether the next wait does."""
        if self._waits >= _TRIAL:
            return self._polled < _WORTH_IT * self._slept
        return self._waits // _TURN % 2 == 1 and self._polled < _HOPELESS * self._slept

    def until_readable(self, socket: zmq.Socket) -> None:
        """Or for a moment, or not at all: the caller must still wait in the usual way."""
        if self.polls:
            watched, end = [(socket, _READABLE)], time.monotonic() + _LONGEST
            while not zmq.zmq_poll(watched, 0) and time.monotonic() < end:  # type: ignore[arg-type]
                os.sched_yield()  # to the agents, if they share this core

    def note(self, seconds: float) -> None:
        """How long the whole of a wait took."""
        if self._waits < _TRIAL and self._waits // _TURN % 2:
            self._polled += seconds
        elif self._waits < _TRIAL:
            self._slept += seconds
        self._waits = (self._waits + 1) % _CYCLE
        if self._waits == 0:  # earlier trials count half
            self._slept, self._polled = self._slept / 2, self._polled / 2
