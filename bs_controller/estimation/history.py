"""The observations since a learning policy last looked, as a list of events."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Ints, record
from aoi_core.backend import IDLE, Observation
from aoi_core.compiling.kernels import apart, inner
from aoi_core.compiling.layouts import constant
from aoi_core.model.network import Network

ACKNOWLEDGED = 3  # the fourth kind of event, after the three of `Heard`
LONGEST = 1024  # slots; the history must be emptied at least this often

EVENT = record([("source", "i8"), ("slot", "i8"), ("kind", "i8"), ("timestamp", "i8")])
"""For an acknowledgement, `slot` is that of the packet that it names."""


class History(NamedTuple):
    events: np.ndarray
    size: Ints  # (1,)

    @classmethod
    def of(cls, network: Network) -> History:
        room = network.most_in_flight + 2 * network.channels * LONGEST
        return cls(np.zeros(room, EVENT), np.zeros(1, np.int64))


NO_HISTORY = constant(History(np.zeros(0, EVENT), np.zeros(1, np.int64)))


@apart
def remember(history: History, grants: Ints, observation: Observation, slot: int) -> None:
    for k in range(len(grants)):
        if grants[k] != IDLE:
            _append(history, grants[k], slot, observation.heard[k], 0)
    for j in range(observation.ack_count[0]):
        ack = observation.acks[j]
        _append(history, ack.source, ack.forwarded, ACKNOWLEDGED, ack.timestamp)


@inner
def _append(history: History, source: int, slot: int, kind: int, timestamp: int) -> None:
    if history.size[0] < len(history.events):
        event = history.events[history.size[0]]
        event.source, event.slot, event.kind, event.timestamp = source, slot, kind, timestamp
        history.size[0] += 1
