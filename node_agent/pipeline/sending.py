"""Sends each slot's burst at its time, and learns from the base radio how early that must be."""

from __future__ import annotations

import math
import time
from collections import deque
from statistics import median

from aoi_core.protocol.messages import Report, Send, SendReport
from flowgraphs.radios.clock import RadioClock, Stamp
from node_agent.links.interface import Link, Stream
from node_agent.pipeline.held_reports import HeldReports
from node_agent.pipeline.radio_slots import SourceSlots
from node_agent.pipeline.slot_times import MOST_ADVANCE, SlotTimes
from node_agent.roles.source import Sources

# Seconds before its time that a radio with a clock is given a burst. The host may stall as long.
_NOTICE = 0.05
_LIVE_NOTICE = 0.01  # a live packet is that much older than its slot says
_LEAST_NOTICE = 0.0005  # for the burst to be made, and to reach the radio
_MOST_QUEUED = 5  # slots whose bursts wait in the radio, whose queue may be short
_RECENT_BURSTS = 15
_REMEMBERED_SLOTS = 256


class Sender:
    """A radio without a clock sends a burst when it gets it, so it gets it just in time.

    One with a clock gets it well ahead, with the tick at which to start.
    """

    def __init__(
        self, sources: Sources, link: Link, stream: Stream | None, times: SlotTimes
    ) -> None:
        self.shares_air = False  # whether a late burst could hit another radio's
        self.steps: deque[Send] = deque()
        self.held = HeldReports()
        self._sources, self._link, self._stream, self._times = sources, link, stream, times
        self.slots = SourceSlots(times)
        self._notice = min(_NOTICE, _MOST_QUEUED * times.duration)
        self._latency = 0.0  # from when a burst leaves until it is heard, less the guard time
        self._left: dict[int, float] = {}  # by slot: seconds after its start
        self._latencies: deque[float] = deque(maxlen=_RECENT_BURSTS)

    def __len__(self) -> int:
        return len(self.steps) + len(self.held)

    @property
    def advance(self) -> float:
        """Seconds before its slot that a burst is handed to the radio."""
        if self._clock is None:
            return self._latency
        return self._notice + (0.0 if self._times.base_has_clock else self._latency)

    @property
    def due(self) -> float:
        """When the next step is to be played."""
        return self._times.start(self.steps[0].slot) - self.advance if self.steps else math.inf

    def correct(self, slot: int, error: float) -> None:
        """The base radio heard the burst of `slot` that many seconds after it should have."""
        if self._times.base_has_clock:
            self.slots.correct(slot, error)
        if (left := self._left.pop(slot, None)) is not None:
            # Against when it really left, so that a slow wake-up here is not taken for latency.
            self._latencies.append(error - left)
            self._latency = min(max(median(self._latencies), -MOST_ADVANCE), MOST_ADVANCE)

    def play(self) -> list[Report]:
        """The next step. One that is too late still generates its packets, and sends nothing.

        Returns the reports that may leave now.
        """
        planned, step, times = self.due, self.steps.popleft(), self._times
        now, in_slot_until = time.monotonic(), planned + times.slack
        if not times.is_paced:
            planned, in_slot_until = now, math.inf
        if (at := self._aim(step)) is not None:
            leaves = handed_over_by = at.moment
            skipped = now > leaves - _LEAST_NOTICE
        else:
            leaves, handed_over_by = now, in_slot_until + times.guard
            skipped = now > times.deadline(step.until) or (self.shares_air and now > in_slot_until)
        grants = [] if skipped else step.grants
        if grants and times.on_air:
            self._left[step.slot] = leaves - times.start(step.slot)
            if len(self._left) > _REMEMBERED_SLOTS:
                del self._left[next(iter(self._left))]
        if self._stream is not None:
            self._stream.send_next_at(at)
        sent = self._sources.play(self._link, step.slot, grants)
        if sent.waited:  # it has a live source
            self._notice = min(self._notice, _LIVE_NOTICE)
        report = SendReport(
            burst=sent.burst,
            fault=sent.fault,
            timestamps=sent.timestamps,
            waited=sent.waited,
            slot=step.slot,
            behind=now - planned,
            skipped=skipped,
            overran=times.on_air and time.monotonic() > handed_over_by,
            backlog=sent.backlog,
        )
        until = max(times.deadline(step.until), times.start(step.slot + 1))
        self.held.add(report, self._stream.take_receipts() if self._stream else (), until)
        return list(self.held.release())

    @property
    def _clock(self) -> RadioClock | None:
        return self._stream.clock if self._stream else None

    def _aim(self, step: Send) -> Stamp | None:
        """When a radio with a clock is to start the step's burst."""
        if (clock := self._clock) is None or not step.grants:
            return None
        if self._times.base_has_clock or not self._latencies:
            return self.slots.aim(step.slot, clock)
        # A base radio without a clock times bursts by its host, and with its own latency.
        return Stamp(clock, clock.tick(self._times.start(step.slot) - self._latency))
