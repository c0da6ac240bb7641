"""Ties the clocks of a run's radios together before its first slot.

Each radio that has a clock gets a *mark* on it. The base radio's is a reading. A source radio's is
the start of a sync burst, whose arrival the base radio times. The controller then tells each agent
where its mark lies among the slots.
"""

from __future__ import annotations

import threading

from aoi_core.protocol.messages import Marked
from flowgraphs.modem.framing import Frame
from flowgraphs.radios.clock import TICKS_PER_SECOND, RadioClock, Stamp

NOTICE_SECONDS = 0.015  # that a source radio is given before its sync burst

_WAIT_SECONDS = 0.15  # for one at the base radio
_PREFIX = b"sync"  # with the number, still shorter than any packet


def sync_frame(run: int, number: int) -> Frame:
    return Frame(run=run, slot=0, source=0, payload=_PREFIX + number.to_bytes(4, "big"))


def is_sync(frame: Frame) -> bool:
    return frame.slot == 0 and len(frame.payload) == len(_PREFIX) + 4


class SyncListener:
    """The base radio's part. The radio's thread calls `heard`, and the agent's the rest."""

    def __init__(self) -> None:
        self.mark: Stamp | None = None
        self._arrived = threading.Condition()
        self._latest: tuple[int, Stamp] | None = None  # a burst's number, and its arrival

    def set_mark(self, clock: RadioClock) -> Marked:
        self.mark = Stamp(clock, tick := clock.now())
        edge = clock.pps_edge
        return Marked(0.0, since_pps=None if edge is None else (tick - edge) % TICKS_PER_SECOND)

    def heard(self, frame: Frame, arrival: Stamp) -> None:
        with self._arrived:
            self._latest = int.from_bytes(frame.payload[len(_PREFIX) :], "big"), arrival
            self._arrived.notify()

    def time_burst(self, number: int) -> Marked:
        with self._arrived:
            self._arrived.wait_for(lambda: self._arrival_of(number), _WAIT_SECONDS)
            arrival = self._arrival_of(number)
        if arrival is None or self.mark is None or arrival.clock is not self.mark.clock:
            return Marked(None)
        return Marked((arrival.tick - self.mark.tick) / TICKS_PER_SECOND)

    def _arrival_of(self, number: int) -> Stamp | None:
        return self._latest[1] if self._latest and self._latest[0] == number else None
