"""Waits for several slots' packets at once, as the base radio or as destinations."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import Any

from aoi_core.backend import Fate
from aoi_core.protocol.messages import DownlinkReport, Grant, Listen, Report, UplinkReport
from flowgraphs.frontend import Receipt
from flowgraphs.radios.clock import TICKS_PER_SECOND
from node_agent.links.interface import Hop, Link, Packet, Reception, Stream
from node_agent.pipeline.held_reports import HeldReports
from node_agent.pipeline.radio_slots import BaseSlots
from node_agent.pipeline.slot_times import SlotTimes
from node_agent.roles.base_radio import BaseRadio
from node_agent.roles.destination import Destinations

_RADIO_LATENCY = 0.005  # seconds from handing a burst to a radio until it has been on the air


@dataclass
class _Slot:
    """One slot that is being listened for. Each list has an entry for each expected packet."""

    step: Listen
    fates: list[Any]
    missing: dict[Grant, int]  # each with its place in the lists
    numbers: list[int]  # the base radio's `first_heard`, or a destination's timestamps
    seconds: list[Any]  # the timing errors, or when the destination held the packets
    heard: dict[Grant, Reception] = field(default_factory=dict)
    burst: bytes = b""
    fault: bool = False
    overran: bool = False
    receipts: list[Receipt] = field(default_factory=list)  # of the bursts that forwarded them


class Hearing(ABC):
    """Packets are dealt with as they come. The slots are reported in order."""

    hop: Hop

    def __init__(self, link: Link, stream: Stream | None, times: SlotTimes) -> None:
        self._link, self._stream, self._times = link, stream, times
        self._slots: deque[_Slot] = deque()

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def due(self) -> float:
        """When the oldest slot is to be reported, unless a packet comes before."""
        if not self._slots:
            return math.inf
        oldest = self._slots[0]
        waits = self._stream is not None and oldest.missing
        return self._times.deadline(oldest.step.until) if waits else -math.inf

    def expect(self, step: Listen) -> None:
        """The erasures are drawn now, since a bursty link must be asked in slot order."""
        count = len(step.expected)
        missing = {g: at for at, g in enumerate(step.expected) if self._passes(g[1], step.slot)}
        self._slots.append(
            _Slot(step, [Fate.CHANNEL] * count, missing, [0] * count, [None] * count)
        )

    def take_from_the_air(self) -> None:
        assert self._stream is not None
        for slot in self._slots if self._stream.has_frames else ():
            if slot.missing and (heard := self._stream.take(slot.step.slot)):
                self._take(slot, heard)

    def conclude(self) -> list[Report]:
        """End the oldest slot. Returns the reports that may leave now."""
        slot = self._slots.popleft()
        step = slot.step
        if self._stream is None:
            got = self._link.receive(self.hop, step.slot, step.expected, step.bursts, 0.0)
            now, pairs = time.monotonic(), zip(step.expected, got, strict=True)
            self._take(slot, {g: Reception(p, now, now) for g, p in pairs if isinstance(p, bytes)})
            causes = got
        else:
            since = self._start(step.slot) - self._times.most_early
            expected = [*slot.heard, *slot.missing]
            cause = self._stream.conclude(
                self.hop, step.slot, expected, slot.heard, (since, self._on_air_until(step))
            )
            causes = [cause] * len(step.expected)
        for place in slot.missing.values():
            slot.fates[place] = causes[place]
        return self._report(slot)

    def _take(self, slot: _Slot, heard: Mapping[Grant, Reception]) -> None:
        new = {slot.missing.pop(grant): heard[grant] for grant in heard if grant in slot.missing}
        slot.heard.update(heard)
        if new:
            self._accept(slot, dict(sorted(new.items())))

    def _start(self, slot: int) -> float:
        return self._times.start(slot)

    @abstractmethod
    def _passes(self, source: int, slot: int) -> bool: ...

    @abstractmethod
    def _accept(self, slot: _Slot, receptions: Mapping[int, Reception]) -> None:
        """Act on packets that have come, each under its place among those expected."""

    @abstractmethod
    def _on_air_until(self, step: Listen) -> float:
        """When the slot's last burst is over, if it was sent in time."""

    @abstractmethod
    def _report(self, slot: _Slot) -> list[Report]: ...


class Forwarding(Hearing):
    """The base radio: it forwards what it decodes at once, and times each burst."""

    hop: Hop = "uplink"

    def __init__(
        self, base: BaseRadio, link: Link, stream: Stream | None, times: SlotTimes
    ) -> None:
        super().__init__(link, stream, times)
        self._base = base
        self.slots, self.held = BaseSlots(times), HeldReports()
        self._sending_until = -math.inf

    def __len__(self) -> int:
        return len(self._slots) + len(self.held)

    def _start(self, slot: int) -> float:
        clock = self._stream.clock if self._stream else None
        return self._times.start(slot) if clock is None else self.slots.start(slot, clock).moment

    def _passes(self, source: int, slot: int) -> bool:
        return self._base.passes(source, slot)

    def _accept(self, slot: _Slot, receptions: Mapping[int, Reception]) -> None:
        number, packets = slot.step.slot, []
        for place, reception in receptions.items():
            channel, source = slot.step.expected[place]
            packets.append(Packet(channel, source, reception.payload))
            slot.fates[place] = Fate.OK
            slot.numbers[place] = self._base.first_heard(source, reception.payload, number)
            if self._stream is not None:
                slot.seconds[place] = self._timing_error(number, reception)
        slot.burst, fault = self._link.send("downlink", number, packets)
        slot.fault |= fault
        if self._stream is not None:
            slot.receipts += self._stream.take_receipts()
            # After a stall it still forwards what it can, but a destination may have given up.
            self._sending_until = max(self._sending_until, time.monotonic()) + self._times.burst
            slot.overran |= self._sending_until > self._times.deadline(slot.step.until)

    def _timing_error(self, slot: int, reception: Reception) -> float | None:
        assert self._stream is not None
        stamp, clock, guard = reception.stamp, self._stream.clock, self._times.guard
        if stamp is not None and stamp.clock is clock:
            return (
                stamp.tick - self.slots.start(slot, stamp.clock).tick
            ) / TICKS_PER_SECOND - guard
        # A sender would take the host's estimate from a radio with a clock for an exact one.
        has_clock = stamp is not None or clock is not None
        return None if has_clock else reception.began - self._times.start(slot) - guard

    def _on_air_until(self, step: Listen) -> float:
        return self._start(step.slot + 1) + _RADIO_LATENCY

    def _report(self, slot: _Slot) -> list[Report]:
        number, has_clock = slot.step.slot, self._stream and self._stream.clock
        report = UplinkReport(
            burst=slot.burst,
            fault=slot.fault,
            fates=slot.fates,
            first_heard=slot.numbers,
            overran=slot.overran,
            slot=number,
            timing_errors=slot.seconds,
            clock_lag=self._start(number) - self._times.start(number) if has_clock else None,
        )
        self.held.add(report, slot.receipts, self._times.deadline(slot.step.until))
        return list(self.held.release())


class Receiving(Hearing):
    """Destinations: they say when each packet came, and hand live ones on after their delay."""

    hop: Hop = "downlink"

    def __init__(
        self, destinations: Destinations, link: Link, stream: Stream | None, times: SlotTimes
    ) -> None:
        super().__init__(link, stream, times)
        self._destinations = destinations
        self._delayed: list[tuple[int, int, int, bytes]] = []  # a heap, by the slot of landing
        self._latest = 0  # slot that was reported

    @property
    def hand_on_due(self) -> float:
        if not self._delayed or not (self._times.is_paced or self._delayed[0][0] <= self._latest):
            return math.inf
        return self._times.start(self._delayed[0][0])

    def hand_on(self) -> None:
        _, source, timestamp, data = heappop(self._delayed)
        self._destinations.hand_on(source, timestamp, data)

    def _passes(self, source: int, slot: int) -> bool:
        return self._destinations.passes(source, slot)

    def _accept(self, slot: _Slot, receptions: Mapping[int, Reception]) -> None:
        number, times = slot.step.slot, self._times
        for place, reception in receptions.items():
            source = slot.step.expected[place][1]
            timestamp, data = self._destinations.opened(reception.payload, number)
            slot.fates[place] = Fate.OK if timestamp else Fate.RADIO
            slot.numbers[place], slot.seconds[place] = timestamp, reception.decoded
            if timestamp and data:
                lands = self._destinations.landing_of(source, number)
                if not times.is_paced or reception.decoded <= times.start(lands + 1):
                    heappush(self._delayed, (lands, source, timestamp, data))

    def _on_air_until(self, step: Listen) -> float:
        return self._times.deadline(step.sent_until) + _RADIO_LATENCY

    def _report(self, slot: _Slot) -> list[Report]:
        self._latest = slot.step.slot
        return [DownlinkReport(slot.step.slot, slot.fates, slot.numbers, slot.seconds)]
