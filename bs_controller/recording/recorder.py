"""Counts each slot: the ages, the estimates' errors, the packets' fates, and a trace if wanted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record
from aoi_core.backend import Fate, Heard, Observation, Truth
from aoi_core.compiling.kernels import at, inner
from aoi_core.compiling.lanes import Where, bits_unequal, four, lowest_bit, summed
from aoi_core.model.network import Network
from bs_controller.recording.penalty_score import PenaltyScore, add_penalties
from bs_controller.recording.teeth import Teeth, close_tooth
from bs_controller.recording.trace_rows import ROW, trace_ages, trace_outcomes
from bs_controller.schedule import estimates_of
from bs_controller.station import Station

BATCHES = 20  # equal stretches of a run, whose means give a single run its interval
LOSSES = [fate for fate in Fate if fate not in (Fate.OK, Fate.NOT_SENT)]
LARGEST_PENALTY = 1e150  # a mean above this has overflowed: its variance would fit no float

_LOSS_COLUMNS = [
    (f"{name}_lost_{fate.name.lower()}", link, int(fate))
    for link, name in enumerate(("uplink", "downlink"))
    for fate in LOSSES
]
_AGES, _PENALTIES = 0, BATCHES  # where the batches of each start

_QUEUE = record(
    [
        ("counts", "?"),  # it is no `freshest` source, which has neither drops nor a length
        ("dropped_before", "i8"),  # in the warm-up
        ("dropped", "i8"),
        ("queued", "i8"),
    ]
)


class Recorder(NamedTuple):
    teeth: Teeth
    priority: Floats  # (N,)
    repeats: Ints  # (N,)
    source_errors: Floats  # (N,) Σ (τ̂S − τS)²; empty if the policy estimates nothing
    destination_errors: Floats
    fates: Ints  # (2, Fate, N): uplink and downlink counts
    batches: Floats  # (2·BATCHES,) Σ α·h of each batch, and then Σ α·f(h)
    batch_slots: int
    first_slot: int  # the first that is counted
    trace: np.ndarray  # (slots, N) of ROW, a ring; empty if no trace is wanted
    penalty_score: PenaltyScore
    queues: np.ndarray  # (N,) of _QUEUE; empty if every source keeps its freshest packet

    @classmethod
    def of(
        cls, network: Network, counted: range, trace: np.ndarray, *, estimates: bool
    ) -> Recorder:
        """For the slots `counted`, which follow whatever came before them."""
        count = len(network.sources)
        queues = np.zeros(count * network.has_queues, _QUEUE)
        if network.has_queues:
            queues["counts"] = [not queue.is_freshest for queue in network.queues]
        return cls(
            teeth=Teeth.of(count, counted),
            priority=np.array([source.priority for source in network.sources], np.float64),
            repeats=np.zeros(count, np.int64),
            source_errors=np.zeros(count * estimates),
            destination_errors=np.zeros(count * estimates),
            fates=np.zeros((2, len(Fate), count), np.int64),
            batches=np.zeros(2 * BATCHES),
            batch_slots=-(-len(counted) // BATCHES),
            first_slot=counted.start,
            trace=trace,
            penalty_score=PenaltyScore.of(network),
            queues=queues,
        )

    @classmethod
    def of_nothing(cls, network: Network) -> Recorder:
        """One whose first slot never comes."""
        recorder = cls.of(network, range(1), np.zeros((0, 0), ROW), estimates=False)
        return recorder._replace(first_slot=2**62)

    def ewsaoi(self, slots: int) -> float:
        """(1/TN)·Σ α·h over `slots` slots, which must be all that it has recorded."""
        return self._mean(_AGES, slots)

    def batch_means(self, slots: int) -> list[float]:
        return self._batch_means(_AGES, slots)

    @property
    def has_penalty(self) -> bool:
        """Whether any source's penalty is other than its age."""
        return len(self.penalty_score.tallies) > 0

    def penalty(self, slots: int) -> float:
        """(1/TN)·Σ α·f(h), as for `ewsaoi`. It is infinite if it overflowed."""
        with np.errstate(over="ignore"):
            return self._mean(_PENALTIES if self.has_penalty else _AGES, slots)

    def penalty_batch_means(self, slots: int) -> list[float]:
        return self._batch_means(_PENALTIES if self.has_penalty else _AGES, slots)

    def _mean(self, start: int, slots: int) -> float:
        return float(self.batches[start : start + BATCHES].sum()) / (slots * len(self.priority))

    def _batch_means(self, start: int, slots: int) -> list[float]:
        whole = self.batches[start : start + slots // self.batch_slots]
        return (whole / (self.batch_slots * len(self.priority))).tolist()

    def columns(self, slots: int) -> dict[str, list[Any]]:
        """Each measure, with one value per source; None where it is undefined."""
        up, down = self.fates.tolist()
        errors = {
            name: np.sqrt(squares / slots).tolist() or [None] * len(self.priority)
            for name, squares in (
                ("source_rmse", self.source_errors),
                ("destination_rmse", self.destination_errors),
            )
        }
        means = (self.penalty_score.totals() / slots).tolist() if self.has_penalty else []
        penalties = [mean if mean <= LARGEST_PENALTY else None for mean in means]
        return {
            **self.teeth.columns(slots, self.first_slot - 1 + slots),
            "grants": self.fates[0].sum(axis=0).tolist(),
            "receptions": up[Fate.OK],
            "repeats": self.repeats.tolist(),
            "deliveries": down[Fate.OK],
            **errors,
            **{name: (up, down)[link][fate] for name, link, fate in _LOSS_COLUMNS},
            **({"aoi_penalty": penalties} if penalties else {}),
            **(self._queue_columns() if len(self.queues) else {}),
        }

    def _queue_columns(self) -> dict[str, list[Any]]:
        queues = self.queues
        counts = {"drops": queues["dropped"] - queues["dropped_before"], "queued": queues["queued"]}
        return {"wasted_grants": self.fates[0, Fate.NOT_SENT].tolist()} | {
            name: np.ma.array(values, mask=~queues["counts"]).tolist()
            for name, values in counts.items()
        }


@inner
def record_ages(recorder: Recorder, truth: Truth, station: Station, slot: int) -> None:
    """Count the start of `slot`, and the errors of the estimates that decided it."""
    if slot < recorder.first_slot:
        return
    first, count, weighted = 0, len(recorder.teeth.held), 0.0
    while first < count:  # listed as bits: one unpredictable branch, not one for each source
        source, end, refreshed = first, min(first + 64, count), 0
        while source + 4 <= end:
            weighted, bits = _count(recorder, truth, station, slot, weighted, four(source))
            refreshed |= bits << (source - first)
            source += 4
        while source < end:
            weighted, bits = _count(recorder, truth, station, slot, weighted, at(source))
            refreshed |= bits << (source - first)
            source += 1
        while refreshed:
            which = at(first + lowest_bit(refreshed))
            close_tooth(recorder.teeth, which, slot - 1)
            recorder.teeth.held[which] = truth.destination_timestamp[which]
            refreshed &= refreshed - 1
        first = end
    batch = at(slot - recorder.first_slot) // at(recorder.batch_slots)
    recorder.batches[batch] += weighted
    if len(recorder.penalty_score.tallies):
        timestamps, place = truth.destination_timestamp, at(_PENALTIES) + batch
        add_penalties(recorder.penalty_score, timestamps, slot, recorder.batches, place)
    if len(recorder.queues) and slot == recorder.first_slot:
        for source in range(len(recorder.queues)):
            recorder.queues[source].dropped_before = truth.dropped[source]
    if len(recorder.trace):
        trace_ages(recorder.trace, truth, station, slot)


@inner
def _count(
    recorder: Recorder, truth: Truth, station: Station, slot: int, total: float, sources: Where
) -> tuple[float, int]:
    """`total` with the α·h of these sources, and a bit for each whose τD is new."""
    if len(recorder.source_errors):
        source_age, destination_age, _ = estimates_of(station.schedule, station.known, slot)
        error = source_age[sources] - (slot - truth.source_timestamp[sources])
        recorder.source_errors[sources] += error * error
        error = destination_age[sources] - (slot - truth.inbound_timestamp[sources])
        recorder.destination_errors[sources] += error * error
    held = truth.destination_timestamp[sources]
    weighted = summed(total, recorder.priority[sources] * (slot - held))
    return weighted, bits_unequal(held, recorder.teeth.held[sources])


@inner
def record_outcomes(
    recorder: Recorder, truth: Truth, observation: Observation, grants: Ints, slot: int
) -> None:
    """Count what became of the grants of `slot`."""
    if slot < recorder.first_slot:
        return
    for k in range(len(grants)):
        if grants[k] < 0:  # an idle channel
            continue
        source = at(grants[k])
        recorder.fates[0, at(truth.uplink[k]), source] += 1
        recorder.fates[1, at(truth.downlink[k]), source] += 1
        recorder.repeats[source] += observation.heard[k] == Heard.REPEAT
    for index in range(len(recorder.queues)):
        queue = recorder.queues[index]
        queue.dropped, queue.queued = truth.dropped[index], truth.queued[index]
    if len(recorder.trace):
        trace_outcomes(recorder.trace, truth, observation, grants, slot)
