"""The source role: generate packets, keep them as its queue says, and send when granted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from aoi_core.compiling.dispatch import bound
from aoi_core.model.buffers import Buffers, advance, depart
from aoi_core.model.draws import Sampler
from aoi_core.model.queues import Queue
from aoi_core.protocol.messages import Backlog, Dequeued, Grant, Transmitted
from node_agent.links.interface import Link, Packet
from node_agent.roles import packet
from node_agent.roles.live_traffic import Feed


class Sources:
    """All the sources that one agent hosts."""

    def __init__(
        self,
        hosted: Sequence[int],
        period: Sampler,
        queues: Sequence[Queue],
        feeds: Mapping[int, Feed],
    ) -> None:
        self.places = {source: place for place, source in enumerate(hosted)}
        self.has_fifo = any(queues[source].is_fifo for source in hosted)
        self._feeds = feeds
        self._buffers = Buffers.of(period, hosted, queues, live=list(feeds))
        self._advance = bound(advance, self._buffers, 1, 1)
        self._depart = bound(depart, self._buffers, 0)
        self.slot = 1  # the last whose packets are generated

    def catch_up(self, slot: int) -> None:
        """Generate every packet that is due by `slot`."""
        if slot > self.slot:
            self._advance(self.slot + 1, slot)
            self.slot = slot

    def start_empty(self) -> None:
        """For an agent that joins late: it cannot know which earlier packets were received."""
        self._buffers.lose_all_before(self.slot)

    def play(self, link: Link, slot: int, grants: Sequence[Grant]) -> Transmitted:
        self.catch_up(slot)
        waited = [self._take(source, feed, slot) for source, feed in self._feeds.items()]
        packets = [Packet(k, source, self._head(source)) for k, source in grants]
        burst, fault = link.send("uplink", slot, [sent for sent in packets if sent.payload])
        if not self.has_fifo:  # whose room for the next slot's packet depends on `dequeue`
            self.catch_up(slot + 1)
        backlog = None
        if len(self._buffers.queues):
            backlog = self._backlog([sent.channel for sent in packets if not sent.payload])
        return Transmitted(burst, fault, self._buffers.timestamps.tolist(), waited, backlog)

    def dequeue(self, received: Sequence[Grant]) -> Dequeued:
        """End the slot that was just played. Without this, its packets are sent again."""
        for _, source in received:
            self._depart(self.places[source])
        self.catch_up(self.slot + 1)
        return Dequeued(self._buffers.timestamps.tolist(), self._backlog([]))

    def _backlog(self, wasted: list[int]) -> Backlog:
        buffers = self._buffers
        return Backlog(
            buffers.sources["packets"].tolist(), buffers.queues["length"].tolist(), wasted
        )

    def _take(self, source: int, feed: Feed, slot: int) -> float:
        if slot > 1 and feed.advance():  # slot 1 belongs to the empty packet
            self._buffers.put(self.places[source], slot)
        return feed.waited

    def _head(self, source: int) -> bytes:
        """The packet to send; no bytes if the queue is empty."""
        sequence, timestamp = self._buffers.head(self.places[source])
        data = self._feeds[source].data if source in self._feeds else b""
        return packet.pack(sequence, timestamp, data) if timestamp else b""
