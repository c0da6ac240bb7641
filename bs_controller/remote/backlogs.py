"""The sources' queues, as the controller knows them from its agents' reports."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import Heard, Truth
from aoi_core.compiling.dispatch import bound
from aoi_core.lab.layout import Duties
from aoi_core.model.buffers import Buffers, advance
from aoi_core.model.draws import Sampler
from aoi_core.model.network import Network
from aoi_core.protocol.messages import Backlog, Grant
from bs_controller.remote.connections.roster import Member


def hosts_queue(network: Network, duties: Duties) -> bool:
    """Whether an agent has a source that does other than keep its freshest packet."""
    return not all(network.sources[source].queue.is_freshest for source in duties.sources)


def used(grants: list[Grant], backlog: Backlog | None) -> list[Grant]:
    """Those of an agent's `grants` for which it had a packet."""
    if backlog is None:
        return grants
    wasted = set(backlog.wasted)
    return [grant for grant in grants if grant[0] not in wasted]


class Backlogs:
    """Keeps up what `truth` says of the queues."""

    def __init__(self, network: Network, truth: Truth, members: Sequence[Member]) -> None:
        queues = network.queues
        self.fifo_hosts = {m for m in members if any(queues[s].is_fifo for s in m.duties.sources)}
        self._hosted = {
            m: np.array(m.duties.sources) for m in members if hosts_queue(network, m.duties)
        }
        self._truth = truth
        self._has_queue = np.array([not queue.is_freshest for queue in queues])
        self._generated = np.ones(len(queues), np.int64)
        self._received = np.zeros(len(queues), np.int64)

    def is_sound(self, member: Member, backlog: Backlog | None, slot: int) -> bool:
        if backlog is None or member not in self._hosted:
            return backlog is None and member not in self._hosted
        counts = backlog.generated, backlog.queued
        return all(len(c) == len(self._hosted[member]) and max(c) <= slot + 1 for c in counts)

    def note(self, member: Member, backlog: Backlog) -> None:
        self._generated[self._hosted[member]] = backlog.generated
        self._truth.queued[self._hosted[member]] = backlog.queued

    def end_slot(self, grants: Ints, heard: Ints) -> None:
        """Call it once the slot's reports are noted, and its packets forwarded."""
        if not self._hosted:
            return
        truth = self._truth
        self._received[grants[heard == Heard.NEW]] += 1
        # A source cannot count its own drops: without a queue it never learns what arrived, and
        # a restart loses its count. The maximum covers a packet that came and is still queued.
        missing = (self._generated - self._received - truth.queued) * self._has_queue
        np.maximum(truth.dropped, missing, out=truth.dropped)
        is_empty = self._has_queue & (truth.queued == 0)
        truth.source_timestamp[is_empty] = truth.inbound_timestamp[is_empty]


class Foresight:
    """Which grants will find a packet, so that no radio waits for one that is never sent.

    It plays the sources' own draws, which is enough where no queue is FIFO.
    """

    def __init__(self, network: Network, period: Sampler) -> None:
        self._buffers = Buffers.of(period, range(len(network.sources)), network.queues)
        self._advance = bound(advance, self._buffers, 1, 1)
        self._slot = 1

    def has_packet(self, source: int, slot: int) -> bool:
        """Ask in the order of the slots."""
        self._advance(self._slot + 1, slot)
        self._slot = slot
        return self._buffers.head(source)[1] > 0
