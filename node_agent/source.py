"""The source role: generate packets, keep the freshest, and send it when granted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.dispatch import specialised
from aoi_core.jit import kernel
from aoi_core.luck import Sampler, draw
from aoi_core.messages import Transmit, Transmitted
from node_agent import packet
from node_agent.link import Link, Packet
from node_agent.udp import Feed

_NEVER = 2**62


class Sources:
    """All the sources that one agent hosts."""

    def __init__(self, hosted: Sequence[int], period: Sampler, feeds: Mapping[int, Feed]) -> None:
        self.places = {source: place for place, source in enumerate(hosted)}
        self._feeds = feeds
        self._sequence = np.zeros(len(hosted), np.int64)
        self._timestamp = np.ones(len(hosted), np.int64)
        due = np.ones(len(hosted), np.int64)
        for source in feeds:
            due[self.places[source]] = _NEVER
        state = period, np.array(hosted, np.int64), self._sequence, self._timestamp, due
        self._generate = partial(specialised(_generate, *state, 1), *state)
        self._slot = 0

    def catch_up(self, slot: int) -> None:
        """Generate every packet that is due by `slot`."""
        if slot > self._slot:
            self._generate(slot)
            self._slot = slot

    def play(self, link: Link, request: Transmit) -> Transmitted:
        slot = request.slot
        self.catch_up(slot)
        waited = [self._take(source, feed, slot) for source, feed in self._feeds.items()]
        packets = [Packet(k, source, self._freshest(source)) for k, source in request.grants]
        burst, fault = link.send("uplink", slot, packets)
        self.catch_up(slot + 1)
        return Transmitted(burst, fault, self._timestamp.tolist(), waited)

    def _take(self, source: int, feed: Feed, slot: int) -> float:
        if slot > 1 and feed.advance():  # slot 1 belongs to the empty packet
            # Unlike a count, the slot cannot repeat an earlier number after a restart.
            self._sequence[self.places[source]] = self._timestamp[self.places[source]] = slot
        return feed.waited

    def _freshest(self, source: int) -> bytes:
        place = self.places[source]
        data = self._feeds[source].data if source in self._feeds else b""
        return packet.pack(self._sequence.item(place), self._timestamp.item(place), data)


@kernel
def _generate(
    period: Sampler, hosted: Ints, sequence: Ints, timestamp: Ints, due: Ints, slot: int
) -> None:
    for place in range(len(hosted)):
        while due[place] <= slot:
            sequence[place] += 1
            timestamp[place] = due[place]
            due[place] += draw(period, hosted[place], sequence[place])
