"""The link without a radio: a burst is the list of its packets, and nothing is lost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import msgspec

from aoi_core.backend import Fate
from node_agent.links.interface import Hop, Link, LinkSetup, Packet, Sent

_SILENCE, _LOST = Sent(), Fate.RADIO
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[tuple[int, int, bytes]]).decode


class SimulatedLink:
    def send(self, hop: Hop, slot: int, packets: Sequence[Packet]) -> Sent:
        return Sent(_encode(packets)) if packets else _SILENCE

    def receive(
        self,
        hop: Hop,
        slot: int,
        expected: Sequence[tuple[int, int]],
        bursts: Sequence[bytes],
        wait: float,
    ) -> list[bytes | Fate]:
        on_air: dict[tuple[int, int], bytes] = {}
        for burst in bursts:
            try:
                for channel, source, payload in _decode(burst):
                    on_air[channel, source] = payload
            except msgspec.DecodeError:
                continue  # as on a radio, what cannot be decoded is lost
        return [on_air.get(grant, _LOST) for grant in expected]

    def counters(self) -> dict[str, Any]:
        return {}

    def close(self) -> None:
        pass


class SimulatedEquipment:
    def open(self, setup: LinkSetup) -> Link:
        return SimulatedLink()

    def describe(self, transmit: bool = False) -> dict[str, Any]:
        return {}
