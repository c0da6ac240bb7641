"""Takes a controller's batches of steps, plays each when it is due, and gathers the reports."""

from __future__ import annotations

import socket
import time
from contextlib import suppress
from typing import Any

from aoi_core.protocol.messages import BATCH_BYTES, Batch, Report, Send
from node_agent.links.interface import Link, StreamingLink
from node_agent.pipeline.listening import Forwarding, Receiving
from node_agent.pipeline.sending import Sender
from node_agent.pipeline.slot_times import SlotTimes
from node_agent.roles.base_radio import BaseRadio
from node_agent.roles.destination import Destinations
from node_agent.roles.source import Sources


class StepPlayer:
    """Nothing here waits. The server calls `play` at `due`, and whenever `bell` is readable."""

    def __init__(
        self,
        link: Link,
        slot_duration: float | None,
        *,
        sources: Sources,
        base: BaseRadio,
        destinations: Destinations,
    ) -> None:
        on_air = link if isinstance(link, StreamingLink) and slot_duration else None
        self._times = SlotTimes(slot_duration, on_air.burst_seconds if on_air else None)
        self.bell, self._clapper = socket.socketpair()
        self.bell.setblocking(False)
        self._clapper.setblocking(False)
        self._stream = on_air.stream(self._ring) if on_air else None
        self._sender = Sender(sources, link, self._stream, self._times)
        self._uplink = Forwarding(base, link, self._stream, self._times)
        self._downlink = Receiving(destinations, link, self._stream, self._times)

    @property
    def due(self) -> float:
        """On the monotonic clock."""
        sender, uplink, downlink = self._sender, self._uplink, self._downlink
        reports_due = min(sender.held.due, uplink.held.due)
        return min(sender.due, uplink.due, downlink.due, downlink.hand_on_due, reports_due)

    @property
    def waiting(self) -> int:
        """How many steps are still to be reported."""
        return len(self._sender) + len(self._uplink) + len(self._downlink)

    def take(self, batch: Batch) -> None:
        if batch.now is not None:
            self._times.controller.note(batch.now, time.monotonic())
        self._sender.shares_air = batch.shares_air
        self._times.base_has_clock, self._times.pps_origin = batch.base_has_clock, batch.pps_origin
        if batch.mark is not None and self._stream and (mark := self._stream.mark):
            # A radio has one of the two roles, and the other's slots are never asked for.
            self._sender.slots.place(mark, batch.mark)
            self._uplink.slots.place(mark, batch.mark)
        for slot, error in batch.timing_errors:
            self._sender.correct(slot, error)
        for step in batch.steps:
            if isinstance(step, Send):
                self._sender.steps.append(step)
            else:
                (self._uplink if step.is_uplink else self._downlink).expect(step)

    def play(self) -> list[Report]:
        """All that is due, or as much of it as fills a message."""
        reports: list[Report] = []
        size = 0
        while size < BATCH_BYTES and self._sender.due <= time.monotonic():
            reports += (played := self._sender.play())
            size += _burst_bytes(played)
        if self._stream is not None:
            with suppress(BlockingIOError):
                self.bell.recv(4096)
            self._uplink.take_from_the_air()
            self._downlink.take_from_the_air()
        for hearing in (self._uplink, self._downlink):
            while size < BATCH_BYTES and hearing.due <= time.monotonic():
                reports += (concluded := hearing.conclude())
                size += _burst_bytes(concluded)
        for held in (self._sender.held, self._uplink.held):
            reports += held.release()
        while self._downlink.hand_on_due <= time.monotonic():
            self._downlink.hand_on()
        return reports

    def counters(self) -> dict[str, Any]:
        if self._stream is None:
            return {}
        counters: dict[str, Any] = {"advance_ms": round(1000 * self._sender.advance, 3)}
        if (first := self._uplink.slots.first) is not None:
            counters |= {"first_slot_tick": first.tick, "guard_ms": 1000 * self._times.guard}
        return counters

    def close(self) -> None:
        self.bell.close()
        self._clapper.close()

    def _ring(self) -> None:
        """From the radio's thread. A bell that is full is ringing already."""
        with suppress(OSError):
            self._clapper.send(b"!")


def _burst_bytes(reports: list[Report]) -> int:
    return sum(len(getattr(report, "burst", b"")) for report in reports)
