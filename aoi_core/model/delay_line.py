"""Packets on their way to the destinations, and acknowledgements on their way back.

Each has its place in a ring, by the slot and the channel in which it was forwarded. If all sources
have one fixed delay each way, that place says when it is due, and nothing is ever overtaken.
Otherwise, or if θ = 0, the flights are *linked* into a wheel over the slots in which they are due.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Ints, record, varying
from aoi_core.backend import Fate, Observation, Truth
from aoi_core.compiling.branches import choose
from aoi_core.compiling.kernels import at, inner
from aoi_core.model.draws import Draws, draw, passes
from aoi_core.model.laws import Delay
from aoi_core.model.network import Network

_END = 0  # of a list of flights; flight 0 is never used
_LOST = 0  # in place of the slot in which a flight was forwarded

_FLIGHT = record([("source", "i8"), ("next", "i8"), ("timestamp", "i8"), ("forwarded", "i8")])


@varying("flights", "ring_mask", "delay", "round_trip", "landings", "returns")
class DelayLine(NamedTuple):
    flights: np.ndarray  # of _FLIGHT: a packet on its way out, then its ack on the way back
    ring_mask: int  # the slots of the ring and of each wheel, less one
    delay: int  # θ and θ + ω, unless it is linked
    round_trip: int
    landings: Ints  # a wheel: the first flight that lands in each slot; empty unless it is linked
    returns: Ints  # likewise for acknowledgements
    forwarded: Ints  # (N,) if it is linked: the slot in which each τD's packet was forwarded
    feedback: bool  # off, no acknowledgement is sent: for a station that ignores them
    loses_acks: bool  # if not, there is no need to draw

    @classmethod
    def of(cls, network: Network, *, feedback: bool = True, linked: bool = False) -> DelayLine:
        """With `linked` it is linked even if its delays are fixed."""
        slots, of = 1 << network.round_trip.bit_length(), network.columns
        is_fixed = _is_one_number(of.delay) and _is_one_number(of.feedback_delay)
        linked = linked or not (is_fixed and of.delay[0].high)
        return cls(
            flights=np.zeros(1 + slots * network.channels, _FLIGHT),
            ring_mask=slots - 1,
            delay=of.delay[0].high,
            round_trip=network.round_trip,
            landings=np.zeros(slots * linked, np.int64),
            returns=np.zeros(slots * linked, np.int64),
            forwarded=np.zeros(len(network.sources) * linked, np.int64),
            feedback=feedback,
            loses_acks=not all(
                s.feedback_delay and s.feedback_reliability == 1 for s in network.sources
            ),
        )

    def discard(self, sources: Container[int]) -> int:
        """Lose all that a linked line has under way for `sources`. Returns how many packets."""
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


def _is_one_number(delays: Sequence[Delay | None]) -> bool:
    first = delays[0]
    return delays.count(first) == len(delays) and (first is None or first.low == first.high)


@inner
def forward(
    line: DelayLine, draws: Draws, truth: Truth, slot: int, k: int, source: int, timestamp: int
) -> None:
    """Send the packet on channel `k` on its way, if `truth` says that it gets through."""
    arrives, inbound = truth.downlink[at(k)] == Fate.OK, truth.inbound_timestamp
    inbound[at(source)] = choose(arrives, timestamp, inbound[at(source)])
    index = _index(line, truth, slot, k)
    flight = line.flights[at(index)]
    flight.source, flight.timestamp = source, timestamp
    flight.forwarded = choose(arrives, slot, _LOST)
    if is_linked(line):
        place = at((slot + draw(draws.delay, source, slot)) & line.ring_mask)
        flight.next = line.landings[place]
        line.landings[place] = choose(arrives, index, flight.next)


@inner
def _index(line: DelayLine, truth: Truth, slot: int, k: int) -> int:
    return 1 + (slot & line.ring_mask) * len(truth.downlink) + k


@inner
def is_linked(line: DelayLine) -> bool:
    return len(line.landings) > 0


@inner
def land_from_ring(
    line: DelayLine, draws: Draws, truth: Truth, observation: Observation, slot: int
) -> None:
    """`land_linked`, for a line that is not linked. It may come before the slot's `forward`."""
    sent, held = slot - line.delay, truth.destination_timestamp
    for k in range(len(truth.downlink) if sent > 0 else 0):
        flight = line.flights[at(_index(line, truth, sent, k))]  # or an old one, after an idle slot
        source = at(flight.source)
        held[source] = choose(flight.forwarded == sent, flight.timestamp, held[source])
    if line.feedback:
        sent, count = slot - line.round_trip, 0
        for k in range(len(truth.downlink) if sent > 0 else 0):
            flight = line.flights[at(_index(line, truth, sent, k))]
            _write_ack(observation, count, flight)
            count += (flight.forwarded == sent) & _gets_back(line, draws, flight.source, sent)
        observation.ack_count[0] = count


@inner
def _gets_back(line: DelayLine, draws: Draws, source: int, sent: int) -> bool:
    return not line.loses_acks or passes(draws.feedback, source, sent)


@inner
def _write_ack(observation: Observation, place: int, flight: Any) -> None:
    ack = observation.acks[at(place)]
    ack.source, ack.forwarded, ack.timestamp = flight.source, flight.forwarded, flight.timestamp


@inner
def land_linked(
    line: DelayLine, draws: Draws, truth: Truth, observation: Observation, slot: int
) -> None:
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
        if _gets_back(line, draws, source, sent):
            flight.timestamp = truth.destination_timestamp[at(source)]
            flight.forwarded = line.forwarded[at(source)]
            place = at((slot + draw(draws.feedback_delay, source, sent)) & line.ring_mask)
            flight.next, line.returns[place] = line.returns[place], index
        index = following


@inner
def _deliver_acks(line: DelayLine, observation: Observation, slot: int) -> None:
    index, count = _take(line.returns, slot), 0
    while index != _END:
        flight = line.flights[at(index)]
        _write_ack(observation, count, flight)
        index, count = flight.next, count + 1
    observation.ack_count[0] = count


@inner
def _take(wheel: Ints, slot: int) -> int:
    place = at(slot & (len(wheel) - 1))
    first, wheel[place] = wheel[place], _END
    return first
