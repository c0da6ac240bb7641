"""The decisions that are made and not yet played: one without a grant lead, else L + 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, varying
from aoi_core.compiling.kernels import at, inner, spliced
from aoi_core.model.network import Network
from bs_controller.policies.view import View


@varying("last_slot")
class Schedule(NamedTuple):
    """Each array is a ring over slots. The last three keep the views, and are empty if L = 0."""

    lead: int  # L
    last_slot: int  # of the run: nothing is granted beyond it
    grants: Ints  # (slots, K)
    source_age: Floats  # (slots, N)
    destination_age: Floats
    acknowledged: Ints

    @classmethod
    def of(cls, network: Network, last_slot: int) -> Schedule:
        lead = network.grant_lead
        slots = 1 << lead.bit_length()
        kept = slots if lead else 0, len(network.sources)
        return cls(
            lead=lead,
            last_slot=last_slot,
            grants=np.zeros((slots, network.channels), np.int64),
            source_age=np.zeros(kept),
            destination_age=np.zeros(kept),
            acknowledged=np.zeros(kept, np.int64),
        )


@inner
def decision_range(schedule: Schedule, first: int, last: int) -> range:
    """The slots that are decided while those from `first` to `last` are played."""
    return range(first + schedule.lead if first > 1 else 1, last + schedule.lead + 1)


@spliced
def grants_of(schedule: Schedule, slot: int) -> Ints:
    """The source on each channel, or `IDLE`."""
    return schedule.grants[at(slot & (len(schedule.grants) - 1))]


@inner
def keep_view(schedule: Schedule, view: View, slot: int) -> None:
    place = at(slot & (len(schedule.grants) - 1))
    for source in range(len(view.source_age)):
        schedule.source_age[place, source] = view.source_age[source]
        schedule.destination_age[place, source] = view.destination_age[source]
        schedule.acknowledged[place, source] = view.acknowledged[source]


@spliced
def estimates_of(schedule: Schedule, view: View, slot: int) -> tuple[Floats, Floats, Ints]:
    """`source_age`, `destination_age` and `acknowledged`, as they were when `slot` was decided."""
    if not schedule.lead:
        return view.source_age, view.destination_age, view.acknowledged
    place = at(slot & (len(schedule.grants) - 1))
    return schedule.source_age[place], schedule.destination_age[place], schedule.acknowledged[place]
