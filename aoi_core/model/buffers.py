"""The sources' buffers, for the simulation and the agents: packets are generated, and may queue.

A slot is begun by `generate` and then by `admit`, which a simulation without queues skips.
A packet that the base station has received must `depart` before the next slot's `admit`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Ints, record, row, varying
from aoi_core.compiling.branches import seldom
from aoi_core.compiling.kernels import apart, at, inner, kernel
from aoi_core.compiling.lanes import four, larger
from aoi_core.compiling.references import by_reference
from aoi_core.model.draws import Sampler, draw, draw_many
from aoi_core.model.queues import FRESHEST, Discipline, Queue

# Packets are planned for many slots at a time, but for fewer where that would crowd the cache.
_MOST_AHEAD, _FEWEST_AHEAD, _PLANNED_CELLS = 128, 32, 1024
_NEVER = 2**62

_SOURCE = record(
    [
        ("sequence", "i8"),  # the number of its latest packet
        ("packets", "i8"),  # generated so far
        ("planned", "i8"),  # and with those in `Buffers.coming`
        ("next_packet", "i8"),  # the slot of the first that is not planned
    ]
)
_QUEUE = record(
    [
        ("discipline", "i8"),
        ("capacity", "i8"),  # 0: unbounded
        ("start", "i8"),  # of a bounded FIFO queue's ring in `Buffers.waiting`
        ("length", "i8"),
        ("sequence", "i8"),  # of the packet that it would send; if bounded, its place in the ring
        ("timestamp", "i8"),  # of the same; 0 if there is none
        ("dropped", "i8"),
    ]
)


@varying("waiting")
class Buffers(NamedTuple):
    """Some of a network's sources. An index is a place among these, not a source's number."""

    timestamps: Ints  # (n,) τS: the slot of each one's latest packet
    sources: np.ndarray  # (n,) of _SOURCE
    period: Sampler
    coming: Ints  # (2ᵏ, n) a ring over slots: the slot if it has a packet, else an earlier one
    periods: Ints  # scratch
    queues: np.ndarray  # (n,) of _QUEUE; empty if all keep their freshest packet
    waiting: Ints  # the timestamps in the bounded FIFO queues

    @classmethod
    def of(
        cls,
        period: Sampler,
        hosted: Sequence[int],
        queues: Sequence[Queue],
        live: Sequence[int] = (),
    ) -> Buffers:
        """The `hosted` sources at the start of slot 1. Those that are `live` wait for `put`.

        `period` and `queues` are those of the whole network.
        """
        table = _queue_table([queues[source] for source in hosted])
        count = len(hosted)
        ahead = max(_FEWEST_AHEAD, min(_MOST_AHEAD, _PLANNED_CELLS >> (count - 1).bit_length()))
        sources = np.zeros(count, _SOURCE)
        sources["sequence"] = sources["packets"] = sources["next_packet"] = 1
        for place in np.flatnonzero(np.isin(hosted, live)) if live else ():
            sources[place] = row(_SOURCE, next_packet=_NEVER)
        buffers = cls(
            timestamps=np.ones(count, np.int64),
            sources=sources,
            period=period if hosted == range(len(queues)) else period.of_these(hosted),
            coming=np.zeros((ahead, count), np.int64),
            periods=np.zeros(64, np.int64),
            queues=table,
            waiting=np.zeros(table["capacity"].sum(), np.int64),
        )
        if len(table):
            _enqueue(by_reference(buffers), 1)
        return buffers

    def compact(self) -> Buffers:
        """The same, planning few slots ahead: for runs that share the cache. Call it in slot 1."""
        return self._replace(coming=self.coming[:_FEWEST_AHEAD])

    def head(self, place: int) -> tuple[int, int]:
        """The sequence number and the timestamp of the packet that a grant would send.

        The timestamp is 0 if the queue is empty.
        """
        if len(self.queues) and (queue := self.queues[place])["discipline"] != Discipline.FRESHEST:
            # No two of a source's packets share a timestamp, so it serves as their number too.
            return int(queue["timestamp"]), int(queue["timestamp"])
        return self.sources["sequence"].item(place), self.timestamps.item(place)

    def put(self, place: int, slot: int) -> None:
        """An application hands a live source a packet in `slot`."""
        # Unlike a count, the slot cannot repeat an earlier sequence number after a restart.
        self.sources["sequence"][place] = self.timestamps[place] = slot

    def lose_all_before(self, slot: int) -> None:
        """Empty the queues of all but the packets of `slot`, which is the present one."""
        self.queues["length"] = self.queues["timestamp"] = 0
        _enqueue(by_reference(self), slot)


def _queue_table(queues: list[Queue]) -> np.ndarray:
    if queues.count(FRESHEST) == len(queues):
        return np.zeros(0, _QUEUE)
    table = np.zeros(len(queues), _QUEUE)
    table["discipline"] = [queue.discipline for queue in queues]
    table["capacity"] = [queue.capacity for queue in queues]
    table["start"] = np.cumsum(table["capacity"]) - table["capacity"]
    return table


@kernel
def advance(buffers: Buffers, first: int, last: int) -> None:
    """Generate the packets of the slots from `first` to `last`."""
    for slot in range(first, last + 1):
        generate(buffers, slot)
        admit(buffers, slot)


@inner
def generate(buffers: Buffers, slot: int) -> None:
    """Generate the packets of `slot`. Call it for every slot from 2 on, in order."""
    if seldom(_ring_row(buffers, slot) == 0):
        _plan(buffers, slot + len(buffers.coming))
    coming, held, place = buffers.coming[_ring_row(buffers, slot)], buffers.timestamps, 0
    while place + 4 <= len(held):
        held[four(place)] = larger(held[four(place)], coming[four(place)])
        place += 4
    while place < len(held):
        held[at(place)] = larger(held[at(place)], coming[at(place)])
        place += 1


@inner
def _ring_row(buffers: Buffers, slot: int) -> np.uint64:
    return at((slot - 2) & (len(buffers.coming) - 1))


@inner
def _plan(buffers: Buffers, end: int) -> None:
    """Draw the packets of the slots before `end`. In a row, the draws overlap in the processor."""
    periods = buffers.periods
    for place in range(len(buffers.sources)):
        source = buffers.sources[place]
        slot, number = source.next_packet, source.planned
        while slot < end:
            likely = int((end - slot) * ((number + 1) / slot)) + 1  # at its rate so far
            count = min(likely if likely < 4 else (likely + 8) & -8, len(periods))
            draw_many(buffers.period, place, number + 1, periods, count)
            j = 0
            while j < count and slot < end:
                buffers.coming[_ring_row(buffers, slot), at(place)] = slot
                slot, j = slot + periods[at(j)], j + 1
            number += j
        source.next_packet, source.planned = slot, number


@inner
def head_timestamp(buffers: Buffers, place: int) -> int:
    """That of the packet which a grant would send, or 0 if the queue is empty."""
    if len(buffers.queues):
        return buffers.queues[at(place)].timestamp
    return buffers.timestamps[at(place)]


@inner
def admit(buffers: Buffers, slot: int) -> None:
    """Number the packets that were generated in `slot`, and put them into their queues."""
    for place in range(len(buffers.sources)):
        if buffers.coming[_ring_row(buffers, slot), place] == slot:
            source = buffers.sources[place]
            source.sequence = source.packets = source.packets + 1
    if len(buffers.queues):
        _enqueue(buffers, slot)


@apart
def _enqueue(buffers: Buffers, slot: int) -> None:
    for place in range(len(buffers.queues)):
        queue, is_new = buffers.queues[place], buffers.timestamps[place] == slot
        if queue.discipline == Discipline.FRESHEST:
            queue.timestamp = buffers.timestamps[place]
        elif queue.discipline == Discipline.NONE:
            queue.dropped += queue.length
            queue.length, queue.timestamp = int(is_new), slot * is_new
        elif is_new and 0 < queue.capacity <= queue.length:
            queue.dropped += 1
        elif is_new:
            if queue.length == 0:
                queue.sequence, queue.timestamp = buffers.sources[place].packets, slot
            if queue.capacity:
                last = (queue.sequence + queue.length) % queue.capacity
                buffers.waiting[queue.start + last] = slot
            queue.length += 1


@kernel
def depart(buffers: Buffers, place: int) -> None:
    """The base station has received the packet that this source sent. It must have `queues`."""
    queue = buffers.queues[place]
    if queue.length == 0:  # as always, for one that keeps its freshest packet
        return
    queue.length -= 1
    if queue.length == 0:
        queue.timestamp = 0
    elif queue.capacity:
        queue.timestamp = buffers.waiting[queue.start + (queue.sequence + 1) % queue.capacity]
    else:  # drawing the period again spares an unbounded queue all storage
        queue.timestamp += draw(buffers.period, place, queue.sequence)
    queue.sequence += 1
