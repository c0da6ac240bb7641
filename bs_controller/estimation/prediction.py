"""Under a grant lead: what the grants whose outcomes are not known yet will do to τD.

Whether a packet gets through is independent of its age. So a grant for slot u turns E[τD] into
p·E[τS(u)] + (1−p)·E[τD], where E[τS(u)] is the belief stepped on with no observation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Index, record
from aoi_core.compiling.kernels import at, inner
from aoi_core.compiling.layouts import constant
from aoi_core.model.network import Source
from bs_controller.estimation import beliefs
from bs_controller.estimation.beliefs import LATEST, OUTLOOK, Beliefs, Record

END = -1  # of a list of grants

_GRANT = record(
    [
        ("slot", "i8"),
        ("next", "i8"),  # the same source's next
        ("age", "f8"),  # E[z] in that slot
    ]
)
_QUEUE = record([("first", "i8"), ("last", "i8"), ("reliability", "f8")])


class Pending(NamedTuple):
    """The grants that are made and not yet played, as a list for each source."""

    lead: int  # L
    queues: np.ndarray  # (N,) of _QUEUE; empty without a lead
    grants: np.ndarray  # a ring of _GRANT
    cursor: np.ndarray  # (1,) the ring's next free entry

    @classmethod
    def of(cls, sources: Sequence[Source], channels: int, lead: int) -> Pending:
        if not lead:
            return _NONE_PENDING
        queues = np.zeros(len(sources), _QUEUE)
        queues["first"] = END
        pending = cls(lead, queues, np.zeros(channels * (lead + 1), _GRANT), np.zeros(1, np.int64))
        pending.assume(sources)
        return pending

    def assume(self, sources: Sequence[Source]) -> None:
        if self.lead:
            self.queues["reliability"] = [source.reliability for source in sources]


_NONE_PENDING = constant(
    Pending(0, np.zeros(0, _QUEUE), np.zeros(0, _GRANT), np.zeros(1, np.int64))
)


@inner
def lag_after(lag: float, age: float, reliability: float) -> float:
    """E[u − τD] after a grant in slot u, from that before it and E[z(u)]."""
    return reliability * age + (1 - reliability) * lag


@inner
def add(pending: Pending, source: Index, slot: int, age: float) -> None:
    queue, index = pending.queues[source], pending.cursor[0]
    pending.cursor[0] = index + 1 if index + 1 < len(pending.grants) else 0
    grant = pending.grants[at(index)]
    grant.slot, grant.next, grant.age = slot, END, age
    if queue.first == END:
        queue.first = index
    else:
        pending.grants[at(queue.last)].next = index
    queue.last = index


@inner
def remove_first(pending: Pending, source: Index) -> None:
    queue = pending.queues[source]
    queue.first = pending.grants[at(queue.first)].next


@inner
def predicted_lag(pending: Pending, state: Beliefs, source: Index) -> tuple[float, int]:
    """E[u − τD] after the source's last pending grant, and that grant's slot u."""
    latest, queue = state.beliefs[source, LATEST], pending.queues[source]
    # An outlook that is under way has passed these slots, and shows that nothing new was heard.
    is_known = state.beliefs[source, OUTLOOK].count != 0
    lag, slot, index = latest.lag, latest.slot, queue.first
    while index != END:
        grant = pending.grants[at(index)]
        if not is_known:
            grant.age = beliefs.mean_age(state, source, grant.slot)
        lag = lag_after(lag + (grant.slot - slot), grant.age, queue.reliability)
        slot, index = grant.slot, grant.next
    return lag, slot


@inner
def bursty_lag(
    pending: Pending, latest: Record, source: int, link: Record, downlink: float, slot: int
) -> float:
    """E[slot − τD] behind a Gilbert-Elliott uplink, on which pending grants fail together.

    It carries E[lag; good] and E[lag; bad] from the first slot that has not been observed.
    """
    now = max(slot - pending.lead, 1)
    share, memory = link.to_good / (link.to_good + link.to_bad), 1 - link.to_good - link.to_bad
    chance, lag = link.chance_good, latest.lag + (now - latest.slot)
    lag_if_good, index = chance * lag, pending.queues[source].first
    while index != END:
        grant = pending.grants[at(index)]
        gap = grant.slot - now
        kept = memory**gap
        chance = share + (chance - share) * kept
        lag_if_good = share * lag + (lag_if_good - share * lag) * kept + gap * chance
        lag_if_bad = lag + gap - lag_if_good
        lag_if_good = lag_after(lag_if_good, chance * grant.age, link.good * downlink)
        lag = lag_if_good + lag_after(lag_if_bad, (1 - chance) * grant.age, link.bad * downlink)
        now, index = grant.slot, grant.next
    return lag + (slot - now)
