"""The `queue` key: which of its packets a source keeps, and which a grant sends."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import msgspec

from aoi_core.files.document import Node

MOST_QUEUED = 10_000_000  # packets: the capacities of all bounded queues together
_ROUNDING = 1e-9


class Discipline(IntEnum):
    FRESHEST = 0  # the latest packet, again and again until the next replaces it
    NONE = 1  # a packet can be sent only in the slot of its generation
    FIFO = 2  # the oldest packet, which leaves when the base station receives it


class Queue(msgspec.Struct, frozen=True):
    discipline: Discipline = Discipline.FRESHEST
    capacity: int = 0  # of a FIFO queue, with the packet being sent; 0: unbounded

    @property
    def is_freshest(self) -> bool:
        return self.discipline == Discipline.FRESHEST

    @property
    def is_fifo(self) -> bool:
        return self.discipline == Discipline.FIFO

    @property
    def is_unbounded(self) -> bool:
        return self.is_fifo and not self.capacity

    def to_document(self) -> Any:
        return {"fifo": self.capacity} if self.capacity else self.discipline.name.lower()


FRESHEST = Queue()


def parse_queue(node: Node) -> Queue:
    if node.is_mapping:
        capacity = node.fields(("fifo",), required=("fifo",))["fifo"]
        return Queue(
            Discipline.FIFO, 0 if capacity.is_infinite else capacity.integer(1, MOST_QUEUED)
        )
    # An empty value or `off` may as well mean the default, so neither is taken for `none`.
    word = node.value.strip().upper() if isinstance(node.value, str) else ""
    if word not in Discipline.__members__:
        raise node.wrong("freshest, none, fifo, or a FIFO queue's capacity as in {fifo: 10}")
    return Queue(Discipline[word])


def check_queues(node: Node, queues: list[Queue], grant_lead: int) -> None:
    """Refuse the `queues` that `node` gave, if they cannot be played."""
    if grant_lead and any(queue.is_fifo for queue in queues):
        raise node.error(
            f"has a FIFO queue, but grant_lead is {grant_lead}. Such a source must learn whether "
            "its packet arrived before it sends again, and under a lead the next slots are under "
            "way by then. Set grant_lead to 0, or use the queue freshest or none."
        )
    if (total := sum(queue.capacity for queue in queues)) > MOST_QUEUED:
        raise node.error(
            f"has capacities that add up to {total:,}; the limit is {MOST_QUEUED:,}. Give smaller "
            "ones, or plain `fifo`, which is unbounded and takes no memory."
        )


def note_overload(node: Node, queues: list[Queue], loads: list[float], channels: int) -> None:
    """Warn if no policy can keep the unbounded queues stable.

    `loads` are λ/pS: the share of all slots that each source needs to send every packet.
    """
    needed = {n: load for n, load in enumerate(loads, 1) if queues[n - 1].is_unbounded}
    busiest = max(needed, key=needed.__getitem__, default=None)
    if busiest is not None and needed[busiest] > 1 + _ROUNDING:
        cause = f"source {busiest} needs {needed[busiest]:.3g} grants a slot, and can have one"
    elif (total := math.fsum(needed.values())) > channels + _ROUNDING:
        cause = f"the sources need {total:.3g} grants a slot, and can have {channels}"
    else:
        return
    node.note(
        f"is unstable under every policy: {cause}. The age will grow with the length of the run. "
        "Generate less often, or bound the queue, as in {fifo: 10}."
    )


def check_live(node: Node, source: int, queue: Queue) -> None:
    """Refuse a queue at a `source` (from 0) that `node` gives live traffic."""
    if not queue.is_freshest:
        raise node.error(
            f"makes source {source + 1} live, but it has a queue. An agent keeps only an "
            "application's latest datagram. Give that source the queue freshest."
        )
