"""Packets on their way to the destinations, and acknowledgements on their way back."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Ints, record
from aoi_core.backend import Fate, Observation, Truth
from aoi_core.compiling.kernels import at, inner
from aoi_core.compiling.lanes import choose
from aoi_core.model.draws import Draws, draw, passes
from aoi_core.model.network import Network

_END = 0  # of a list of flights; flight 0 is never used

_FLIGHT = record([("source", "i8"), ("next", "i8"), ("timestamp", "i8"), ("forwarded", "i8")])


class DelayLine(NamedTuple):
    flights: np.ndarray  # of _FLIGHT: a packet on its way out, then its ack on the way back
    landings: Ints  # a wheel over the coming slots: the first flight that lands in each
    returns: Ints  # likewise for acknowledgements
    forwarded: Ints  # (N,) the slot in which each destination's packet was forwarded
    feedback: bool  # off, no acknowledgement is sent: for a station that ignores them
    loses_acks: bool  # if not, there is no need to draw

    @classmethod
    def of(cls, network: Network, *, feedback: bool = True) -> DelayLine:
        wheel = 1 << network.round_trip.bit_length()
        return cls(
            flights=np.zeros(1 + wheel * network.channels, _FLIGHT),
            landings=np.zeros(wheel, np.int64),
            returns=np.zeros(wheel, np.int64),
            forwarded=np.zeros(len(network.sources), np.int64),
            feedback=feedback,
            loses_acks=not all(
                s.feedback_delay and s.feedback_reliability == 1 for s in network.sources
            ),
        )

    def discard(self, sources: Container[int]) -> int:
        """Lose all that is under way for `sources`. Returns how many packets that was."""
        self._unlink(self.returns, sources)
        return self._unlink(self.landings, sources)

    def _unlink(self, wheel: Ints, sources: Container[int]) -> int:
        removed = 0
        for place in np.flatnonzero(wheel).tolist():
            index, wheel[place] = wheel[place], _END
            while index != _END:
                flight = self.flights[index]
                following = flight.next
                if flight.source in sources:
                    removed += 1
                else:
                    flight.next, wheel[place] = wheel[place], index
                index = following
        return removed


@inner
def forward(
    line: DelayLine, draws: Draws, truth: Truth, slot: int, k: int, source: int, timestamp: int
) -> None:
    """Send the packet on channel `k` on its way, if `truth` says that it gets through."""
    arrives, inbound = truth.downlink[at(k)] == Fate.OK, truth.inbound_timestamp
    index = 1 + (slot & (len(line.landings) - 1)) * len(truth.downlink) + k
    inbound[at(source)] = choose(arrives, timestamp, inbound[at(source)])
    place = at((slot + draw(draws.delay, source, slot)) & (len(line.landings) - 1))
    flight, following = line.flights[at(index)], line.landings[place]
    flight.source, flight.timestamp, flight.forwarded = source, timestamp, slot
    flight.next, line.landings[place] = following, choose(arrives, index, following)


@inner
def land(line: DelayLine, draws: Draws, truth: Truth, observation: Observation, slot: int) -> None:
    """End `slot`: its packets reach their destinations, and its acknowledgements the station."""
    index = first = _take(line.landings, slot)
    while index != _END:
        flight = line.flights[at(index)]
        source = at(flight.source)
        if flight.forwarded > line.forwarded[source]:  # an overtaken packet never raises the age
            line.forwarded[source] = flight.forwarded
            truth.destination_timestamp[source] = flight.timestamp
        index = flight.next
    if line.feedback:
        _send_acks(line, draws, truth, first, slot)
        _deliver_acks(line, observation, slot)


@inner
def _send_acks(line: DelayLine, draws: Draws, truth: Truth, index: int, slot: int) -> None:
    while index != _END:
        flight = line.flights[at(index)]
        source, sent, following = flight.source, flight.forwarded, flight.next
        if not line.loses_acks or passes(draws.feedback, source, sent):
            flight.timestamp = truth.destination_timestamp[at(source)]
            flight.forwarded = line.forwarded[at(source)]
            arrival = slot + draw(draws.feedback_delay, source, sent)
            place = at(arrival & (len(line.returns) - 1))
            flight.next, line.returns[place] = line.returns[place], index
        index = following


@inner
def _deliver_acks(line: DelayLine, observation: Observation, slot: int) -> None:
    index, count = _take(line.returns, slot), 0
    while index != _END:
        flight, ack = line.flights[at(index)], observation.acks[at(count)]
        ack.source, ack.forwarded, ack.timestamp = flight.source, flight.forwarded, flight.timestamp
        index, count = flight.next, count + 1
    observation.ack_count[0] = count


@inner
def _take(wheel: Ints, slot: int) -> int:
    place = at(slot & (len(wheel) - 1))
    first, wheel[place] = wheel[place], _END
    return first
