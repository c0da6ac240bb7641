"""What a network offers the slot loop: an observation to schedule by, and the truth to record."""

from __future__ import annotations

from contextlib import AbstractContextManager
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from aoi_core.arrays import Ints, record, varying

if TYPE_CHECKING:
    from aoi_core.model.network import Network
    from aoi_core.model.scenario import Scenario


IDLE = -1
"""In place of a source among a slot's grants: the channel is given to none."""


class Heard(IntEnum):
    """What the base station can tell of one granted transmission."""

    NOTHING = 0
    NEW = 1
    REPEAT = 2


class Fate(IntEnum):
    """What became of one packet on one link."""

    OK = 0
    CHANNEL = 1  # erased by the experiment's `network` model
    RADIO = 2  # sent as samples, and not decoded
    LATE = 3  # missed its slot's deadline
    NODE_DOWN = 4  # an agent on its way did not answer
    FAULT = 5  # the radio overflowed, underran, held stale samples or was unplugged
    NOT_SENT = 6  # an idle channel or an empty queue; on the downlink, also a loss on the uplink


ACK = record([("source", "i8"), ("forwarded", "i8"), ("timestamp", "i8")])
"""The destination's timestamp τD, and the slot in which the packet that set it was forwarded."""


@varying("acks")
class Observation(NamedTuple):
    """All that the base station saw in one slot."""

    heard: Ints  # (K,) a `Heard` for each grant
    acks: np.ndarray  # ACK records; the first `ack_count[0]` arrived in this slot, in any order
    ack_count: Ints  # (1,)

    @classmethod
    def blank(cls, network: Network) -> Observation:
        return cls(
            np.zeros(network.channels, np.int64),
            np.zeros(network.most_in_flight, ACK),
            np.zeros(1, np.int64),
        )


class Truth(NamedTuple):
    """What really happened. Only the recorder and oracle policies see it.

    The timestamps are those at the start of the slot about to be played; the fates are those
    of the slot just played. τS is the slot of a source's latest packet. While its queue is
    empty, a grant can bring nothing new, and τS counts as τD(t+θ).
    """

    source_timestamp: Ints  # (N,) τS(t)
    destination_timestamp: Ints  # (N,) τD(t)
    inbound_timestamp: Ints  # (N,) τD once all that is in the delay line lands: τD(t+θ)
    uplink: Ints  # (K,) a `Fate` for each grant
    downlink: Ints  # (K,) likewise; known in the slot of forwarding, before the delay
    # Both are 0 for a source that keeps its freshest packet.
    queued: Ints  # (N,) the packets in each source's queue
    dropped: Ints  # (N,) those so far that a queue gave up or turned away

    @classmethod
    def initial(cls, network: Network) -> Truth:
        """The state at the start of slot 1."""
        sources, channels = len(network.sources), network.channels
        return cls(
            np.ones(sources, np.int64),
            np.zeros(sources, np.int64),
            np.zeros(sources, np.int64),
            np.zeros(channels, np.int64),
            np.zeros(channels, np.int64),
            np.array([not queue.is_freshest for queue in network.queues], np.int64),
            np.zeros(sources, np.int64),
        )


class Backend(Protocol):
    """The network of one run. It rewrites the arrays of `observation` and `truth` in place."""

    observation: Observation
    truth: Truth

    def announce(self, slot: int, grants: Ints) -> None:
        """Under a grant lead L: the grants of `slot`, told before slot − L is exchanged."""

    def exchange(self, slot: int, grants: Ints) -> None:
        """Play `slot` (1, 2, …), in which source `grants[k]` transmits on channel k.

        On a channel that is `IDLE` nothing is heard, and both fates are `NOT_SENT`.
        If the slot was announced, it may be under way or over, and this collects its outcome.
        """

    def details(self) -> dict[str, Any]:
        """JSON-ready facts about the run so far, such as outages and slot timing."""


class Testbed(Protocol):
    """Whatever outlives a run (processes, sockets, leases), and hands out a backend for each."""

    def open(self, scenario: Scenario, run: int, label: str) -> AbstractContextManager[Backend]:
        """Start run number `run` (from 0) of `scenario`; `label` can name its files."""
