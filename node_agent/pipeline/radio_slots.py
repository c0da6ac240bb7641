"""Slots in the ticks of radios that have clocks. The base radio's clock is the one that counts."""

from __future__ import annotations

import math

from flowgraphs.radios.clock import TICKS_PER_SECOND, RadioClock, Stamp, ticks
from node_agent.pipeline.slot_times import SlotTimes

_MOST_PLAUSIBLE = 0.1  # seconds between a time by the radios and the same by the host
_REMEMBERED_SLOTS = 256

# Standard deviations.
_REPORT_ERROR = 1e-6  # seconds: the modem times a burst to about a sample
_CRYSTAL_ERROR, _REFERENCE_ERROR = 25e-6, 1e-6  # of a clock's rate, before any report
_WANDER = 0.03e-6  # of that rate, after a second
_STEP = 10e-6  # seconds beyond five of them, from which an error means that the slots have moved


class BaseSlots:
    """The base radio lays the slots out once, and from then on only counts."""

    def __init__(self, times: SlotTimes) -> None:
        self.first: Stamp | None = None  # the start of slot 1, once a slot has been asked for
        self._times = times
        self._by_mark: Stamp | None = None

    def place(self, mark: Stamp, seconds: float) -> None:
        """`mark` was that long after the start of slot 1."""
        self._by_mark = mark.after(-seconds)

    def start(self, slot: int, clock: RadioClock) -> Stamp:
        if (first := shared_origin(self._times, slot, clock)) is None:
            first, by_host = self.first or self._by_mark, _origin_by_host(self._times, slot, clock)
            if first is None or not _is_plausible(first, by_host):  # the radio may be back anew
                first = by_host
        self.first = first
        return first.after(self._times.since_first(slot))


class SourceSlots:
    """When a source's radio must start a burst, for it to arrive a guard time into its slot.

    The base radio's reports, the first of them on a sync burst, take out the offset and the drift
    of the two radios' clocks, and their latency. Without any it goes by the lab's PPS, or else by
    the host's clock.
    """

    def __init__(self, times: SlotTimes) -> None:
        self._times = times
        self._sent: dict[int, Stamp] = {}  # by slot
        self._fit: _Fit | None = None

    def aim(self, slot: int, clock: RadioClock) -> Stamp:
        times, fit = self._times, self._fit
        origin = shared_origin(times, slot, clock) or _origin_by_host(times, slot, clock)
        at = origin.after(times.since_first(slot) + times.guard)
        if fit is not None and _is_plausible(fitted := fit.at(times.since_first(slot)), at):
            at = fitted
        self._sent[slot] = at
        if len(self._sent) > _REMEMBERED_SLOTS:
            del self._sent[next(iter(self._sent))]
        return at

    def correct(self, slot: int, error: float) -> None:
        """The burst of `slot` reached the base radio `error` seconds late, by that one's clock."""
        if (sent := self._sent.pop(slot, None)) is not None:
            self._note(self._times.since_first(slot), sent.after(-error))

    def place(self, mark: Stamp, seconds: float) -> None:
        """A burst that left at `mark` arrived that long after the start of slot 1."""
        self._note(seconds - self._times.guard, mark)

    def _note(self, seconds: float, right: Stamp) -> None:
        clock = right.clock
        if self._fit is not None and self._fit.clock is clock:
            self._fit.note(seconds, right)
        elif self._times.pps_origin is not None and clock.pps_edge is not None:
            self._fit = _Fit(seconds, right, drift=0.0, drift_error=_REFERENCE_ERROR)
        else:
            drift = clock.expected_ppm * 1e-6
            self._fit = _Fit(seconds, right, drift=drift, drift_error=_CRYSTAL_ERROR)


def shared_origin(times: SlotTimes, slot: int, clock: RadioClock) -> Stamp | None:
    """The start of slot 1 by the lab's PPS. The host's clock only says which second it is."""
    if times.pps_origin is None or clock.pps_edge is None:
        return None
    in_some_second = clock.pps_edge + times.pps_origin
    seconds = round((_origin_by_host(times, slot, clock).tick - in_some_second) / TICKS_PER_SECOND)
    return Stamp(clock, in_some_second + seconds * TICKS_PER_SECOND)


def _is_plausible(stamp: Stamp, by_host: Stamp) -> bool:
    return stamp.clock is by_host.clock and abs(stamp.tick - by_host.tick) < ticks(_MOST_PLAUSIBLE)


def _origin_by_host(times: SlotTimes, slot: int, clock: RadioClock) -> Stamp:
    """Counted back from `slot`, since the host's and the radio's clocks have drifted since."""
    return Stamp(clock, clock.tick(times.start(slot))).after(-times.since_first(slot))


class _Fit:
    """A Kalman filter for the offset and the drift of a clock against the base radio's seconds."""

    _seconds: float  # of the base radio, since slot 1 began
    _then: Stamp  # what this clock showed then
    _variance: float  # of that
    _drift_variance: float
    _covariance: float

    def __init__(self, seconds: float, right: Stamp, *, drift: float, drift_error: float) -> None:
        self.clock = right.clock
        self._drift, self._drift_error = drift, drift_error
        self._restart(seconds, right)

    def at(self, seconds: float) -> Stamp:
        return self._then.after((seconds - self._seconds) * (1 + self._drift))

    def note(self, seconds: float, right: Stamp) -> None:
        """`right` is what `at(seconds)` should have been."""
        elapsed, expected = abs(seconds - self._seconds), self.at(seconds)
        wander = _WANDER**2 * elapsed
        drift_variance = self._drift_variance + wander
        covariance = self._covariance + elapsed * (self._drift_variance + wander / 2)
        variance = self._variance + elapsed * (
            2 * self._covariance + elapsed * (self._drift_variance + wander / 3)
        )
        surprise = (right.tick - expected.tick) / TICKS_PER_SECOND
        spread = variance + _REPORT_ERROR**2
        if abs(surprise) > 5 * math.sqrt(spread) + _STEP:
            self._restart(seconds, right)
            return
        self._seconds, self._then = seconds, expected.after(surprise * variance / spread)
        self._drift += surprise * covariance / spread
        self._variance = variance * _REPORT_ERROR**2 / spread
        self._covariance = covariance * _REPORT_ERROR**2 / spread
        self._drift_variance = drift_variance - covariance**2 / spread

    def _restart(self, seconds: float, right: Stamp) -> None:
        self._seconds, self._then = seconds, right
        self._variance, self._covariance = _REPORT_ERROR**2, 0.0
        self._drift_variance = self._drift_error**2
