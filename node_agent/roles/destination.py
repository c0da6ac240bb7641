"""The destination role: delay each packet, keep the freshest, and acknowledge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from heapq import heapify, heappop, heappush
from typing import Any, NamedTuple

from aoi_core.backend import Fate
from aoi_core.compiling.dispatch import bound
from aoi_core.model.draws import Draws, draw, passes
from aoi_core.protocol.messages import Deliver, Delivered
from node_agent.links.interface import Link
from node_agent.roles import packet
from node_agent.roles.live_traffic import Outlet


class _Delayed(NamedTuple):
    lands: int
    forwarded: int
    source: int
    timestamp: int
    acknowledged: int  # the slot in which its acknowledgement arrives; 0: never
    data: bytes


class _Ack(NamedTuple):
    arrives: int
    source: int
    forwarded: int
    timestamp: int


class Destinations:
    """All the destinations that one agent hosts, and their common delay line."""

    def __init__(
        self,
        hosted: Sequence[int],
        held: Sequence[int],
        draws: Draws,
        outlets: Mapping[int, Outlet],
    ) -> None:
        self.places = {source: place for place, source in enumerate(hosted)}
        self.acks_missed = 0  # due in a slot that the controller did not hear the end of
        # Each takes a source, and the slot in which its packet was forwarded.
        self.passes = bound(passes, draws.downlink, 0, 1)
        self._delay = bound(draw, draws.delay, 0, 1)
        self._ack_passes = bound(passes, draws.feedback, 0, 1)
        self._ack_delay = bound(draw, draws.feedback_delay, 0, 1)
        self._outlets = outlets
        self._timestamp = list(held)
        self._forwarded = [0] * len(hosted)
        self._inbound = list(held)
        self._delay_line: list[_Delayed] = []  # both are heaps
        self._acks: list[_Ack] = []
        self._slot = 0
        self._acks_sent = 0
        self._undo: list[tuple[list[int], int, int]] = []  # what this slot's arrivals overwrote

    def play(self, link: Link, request: Deliver) -> Delivered:
        if request.confirmed < self._slot:
            self._take_back()
        slot = self._slot = request.slot
        self._undo.clear()
        received = link.receive("downlink", slot, request.expected, request.bursts, request.wait)
        fates: list[Any] = [
            self._accept(source, payload, slot)
            for (_, source), payload in zip(request.expected, received, strict=True)
        ]
        while self._delay_line and self._delay_line[0].lands <= slot:
            self._land(self._delay_line[0].lands)
        acks = self._acks_due(slot)
        return Delivered(fates, self._timestamp, self._inbound, acks, len(self._delay_line))

    def landing_of(self, source: int, slot: int) -> int:
        return slot + self._delay(source, slot)

    def opened(self, payload: bytes, slot: int) -> tuple[int, bytes]:
        """A packet's timestamp and data. The timestamp is 0 if it can be no packet of `slot`."""
        timestamp, data = packet.unpack(payload)
        return (timestamp, data) if timestamp <= slot else (0, b"")

    def hand_on(self, source: int, timestamp: int, data: bytes) -> None:
        """Give a live source's packet to its application, unless that has had a newer one."""
        if data and source in self._outlets:
            self._outlets[source].hand_on(timestamp, data)

    def _accept(self, source: int, payload: bytes | Fate, slot: int) -> Fate:
        if not self.passes(source, slot):
            return Fate.CHANNEL
        if not isinstance(payload, bytes):
            return payload
        timestamp, data = self.opened(payload, slot)
        if not timestamp:
            return Fate.RADIO
        lands = self.landing_of(source, slot)
        acknowledged = 0
        if self._ack_passes(source, slot):
            acknowledged = lands + self._ack_delay(source, slot)
        heappush(self._delay_line, _Delayed(lands, slot, source, timestamp, acknowledged, data))
        place = self.places[source]
        if timestamp > self._inbound[place]:
            self._undo.append((self._inbound, place, self._inbound[place]))
            self._inbound[place] = timestamp
        return Fate.OK

    def _land(self, slot: int) -> None:
        """Apply all of one slot's landings; only then acknowledge each."""
        landed = []
        while self._delay_line and self._delay_line[0].lands == slot:
            landed.append(heappop(self._delay_line))
            self._keep_if_fresher(landed[-1])
        for delayed in landed:
            if delayed.acknowledged:
                place = self.places[delayed.source]
                held = self._forwarded[place], self._timestamp[place]
                heappush(self._acks, _Ack(delayed.acknowledged, delayed.source, *held))

    def _keep_if_fresher(self, delayed: _Delayed) -> None:
        place = self.places[delayed.source]
        if delayed.forwarded <= self._forwarded[place]:
            return
        if delayed.forwarded == self._slot:
            self._undo += [
                (kept, place, kept[place]) for kept in (self._timestamp, self._forwarded)
            ]
        self._forwarded[place] = delayed.forwarded
        # A restarted live source has nothing yet, and must not raise the age.
        if delayed.timestamp > self._timestamp[place]:
            self._timestamp[place] = delayed.timestamp
            self.hand_on(delayed.source, delayed.timestamp, delayed.data)

    def _acks_due(self, slot: int) -> list[tuple[int, int, int]]:
        due = []
        while self._acks and self._acks[0].arrives <= slot:
            ack = heappop(self._acks)
            if ack.arrives == slot:
                due.append(ack[1:])
            else:
                self.acks_missed += 1
        self._acks_sent = len(due)
        return due

    def _take_back(self) -> None:
        """The last answer came too late, so its packets were recorded as lost. Make that true."""
        for kept, place, value in reversed(self._undo):
            kept[place] = value
        self._delay_line = [item for item in self._delay_line if item.forwarded != self._slot]
        self._acks = [ack for ack in self._acks if ack.forwarded != self._slot]
        heapify(self._delay_line)
        heapify(self._acks)
        self.acks_missed += self._acks_sent
