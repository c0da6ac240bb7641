"""A radio's own clock, and what a front end adds if its radio reports on its bursts.

A *tick* is a nanosecond of that clock, and always an integer: a float of a large time is a
sample off. A *moment* is a time in seconds on this host's monotonic clock.
"""

from __future__ import annotations

import time
from typing import NamedTuple, Protocol, runtime_checkable

from aoi_core.protocol.clocks import ClockFollower
from flowgraphs.frontend import Receipt, Samples

TICKS_PER_SECOND = 10**9


def ticks(seconds: float) -> int:
    """Of a duration."""
    return round(seconds * TICKS_PER_SECOND)


class RadioClock:
    """Valid while one front end is open: a radio that is opened again may count from elsewhere.

    Between ticks and moments it is as good as the quickest reading, about 0.1 ms. That is enough
    to tell when to hand a burst over. When the burst leaves is decided in ticks alone.
    """

    def __init__(self, tick: int, moment: float, *, expected_ppm: float = 0.0) -> None:
        """It showed `tick` at or before `moment`."""
        self.expected_ppm = expected_ppm  # how much faster than the base radio's it should run
        self.pps_edge: int | None = None  # the tick of one, if the lab's reference drives it
        self._first = tick
        self._follower = ClockFollower()
        self.note(tick, moment)

    def note(self, tick: int, moment: float) -> None:
        self._follower.note((tick - self._first) / TICKS_PER_SECOND, moment)

    def moment(self, tick: int) -> float:
        return self._follower.ours((tick - self._first) / TICKS_PER_SECOND)

    def tick(self, moment: float) -> int:
        return self._first + ticks(moment - self._follower.ours(0.0))

    def now(self) -> int:
        """It errs a little early."""
        return self.tick(time.monotonic())


class Stamp(NamedTuple):
    """A time on a radio's clock."""

    clock: RadioClock
    tick: int

    @property
    def moment(self) -> float:
        return self.clock.moment(self.tick)

    def after(self, seconds: float) -> Stamp:
        return Stamp(self.clock, self.tick + ticks(seconds))


@runtime_checkable
class Reporting(Protocol):
    """A front end whose radio says what became of each burst, and may have a clock."""

    clock: RadioClock | None

    @property
    def received_until(self) -> Stamp | None:
        """The time of the sample after the last that `receive` gave. None without a clock."""

    def send(self, samples: Samples, at: Stamp | None = None) -> Receipt:
        """As `transmit`, but the first sample leaves `at` that time of `clock`, if given."""
