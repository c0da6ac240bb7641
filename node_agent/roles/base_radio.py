"""The base radio's role: receive, tell repeats from new packets, and forward them all."""

from __future__ import annotations

from typing import Any

from aoi_core.backend import Fate
from aoi_core.compiling.dispatch import bound
from aoi_core.model.draws import Erasures, passes
from aoi_core.protocol.messages import Relay, Relayed
from node_agent.links.interface import Link, Packet
from node_agent.roles.packet import sequence_of


class BaseRadio:
    def __init__(self, uplink: Erasures) -> None:
        self.passes = bound(passes, uplink, 0, 1)  # (source, slot)
        self._last: dict[int, tuple[bytes, int]] = {}  # its sequence, and when that first came

    def play(self, link: Link, request: Relay) -> Relayed:
        slot, expected = request.slot, request.expected
        received = link.receive("uplink", slot, expected, request.bursts, request.wait)
        fates: list[Any] = []
        first_heard, forwarded = [], []
        for (channel, source), payload in zip(expected, received, strict=True):
            first = 0
            if not self.passes(source, slot):
                fates.append(Fate.CHANNEL)
            elif isinstance(payload, bytes):
                fates.append(Fate.OK)
                first = self.first_heard(source, payload, slot)
                forwarded.append(Packet(channel, source, payload))
            else:
                fates.append(payload)
            first_heard.append(first)
        burst, fault = link.send("downlink", slot, forwarded)
        return Relayed(burst, fault, fates, first_heard)

    def first_heard(self, source: int, payload: bytes, slot: int) -> int:
        """Note a packet of `slot`, and return the slot in which it first came."""
        last, sequence = self._last.get(source), sequence_of(payload)
        if last is None or last[0] != sequence:
            last = self._last[source] = sequence, slot
        return last[1]
