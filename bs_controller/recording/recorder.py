"""Counts each slot: the ages, the estimates' errors, the packets' fates, and a trace if wanted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record, varying
from aoi_core.backend import Fate, Heard, Observation, Truth
from aoi_core.compiling.kernels import at, inner
from aoi_core.compiling.lanes import Where, four
from aoi_core.model.network import Network
from bs_controller.recording.ages import BATCHES, Ages, is_counted, note
from bs_controller.recording.penalty_score import PenaltyScore, add_penalties
from bs_controller.recording.trace_rows import ROW, trace_ages, trace_outcomes
from bs_controller.schedule import estimates_of
from bs_controller.station import Station

LOSSES = [fate for fate in Fate if fate not in (Fate.OK, Fate.NOT_SENT)]
LARGEST_PENALTY = 1e150  # a mean above this has overflowed: its variance would fit no float

_LOSS_COLUMNS = [
    (f"{name}_lost_{fate.name.lower()}", link, int(fate))
    for link, name in enumerate(("uplink", "downlink"))
    for fate in LOSSES
]

_QUEUE = record(
    [
        ("counts", "?"),  # it is no `freshest` source, which has neither drops nor a length
        ("dropped_before", "i8"),  # in the warm-up
        ("dropped", "i8"),
        ("queued", "i8"),
    ]
)


@varying("trace")
class Recorder(NamedTuple):
    ages: Ages
    repeats: Ints  # (N,)
    source_errors: Floats  # (N,) Σ (τ̂S − τS)²; empty if the policy estimates nothing
    destination_errors: Floats
    fates: Ints  # (2, Fate, N): uplink and downlink counts
    trace: np.ndarray  # (slots, N) of ROW, a ring; empty if no trace is wanted
    penalty_score: PenaltyScore
    penalty_batches: Floats  # (BATCHES,) Σ α·f(h) of each; empty without a penalty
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
            ages=Ages.of(np.array(network.columns.priority, np.float64), counted),
            repeats=np.zeros(count, np.int64),
            source_errors=np.zeros(count * estimates),
            destination_errors=np.zeros(count * estimates),
            fates=np.zeros((2, len(Fate), count), np.int64),
            trace=trace,
            penalty_score=PenaltyScore.of(network),
            penalty_batches=np.zeros(BATCHES * network.has_penalty),
            queues=queues,
        )

    @classmethod
    def of_nothing(cls, network: Network) -> Recorder:
        """One that counts no slot."""
        recorder = cls.of(network, range(1), np.zeros((0, 0), ROW), estimates=False)
        return recorder._replace(ages=recorder.ages._replace(noted=np.zeros(0, np.int64)))

    def ewsaoi(self, slots: int) -> float:
        """(1/TN)·Σ α·h over `slots` slots, which must be all that it has recorded."""
        return self._mean(self.ages.batches, slots)

    def batch_means(self, slots: int) -> list[float]:
        return self._batch_means(self.ages.batches, slots)

    @property
    def has_penalty(self) -> bool:
        """Whether any source's penalty is other than its age."""
        return len(self.penalty_score.tallies) > 0

    def penalty(self, slots: int) -> float:
        """(1/TN)·Σ α·f(h), as for `ewsaoi`. It is infinite if it overflowed."""
        with np.errstate(over="ignore"):
            return self._mean(self._costs, slots)

    def penalty_batch_means(self, slots: int) -> list[float]:
        return self._batch_means(self._costs, slots)

    @property
    def _costs(self) -> Floats:
        return self.penalty_batches if self.has_penalty else self.ages.batches

    def _mean(self, batches: Floats, slots: int) -> float:
        return float(batches.sum()) / (slots * len(self.ages.priority))

    def _batch_means(self, batches: Floats, slots: int) -> list[float]:
        size = self.ages.batch_slots
        return (batches[: slots // size] / (size * len(self.ages.priority))).tolist()

    def columns(self, slots: int) -> dict[str, list[Any]]:
        """Each measure, with one value per source; None where it is undefined."""
        ages, (up, down) = self.ages, self.fates.tolist()
        errors = {
            name: np.sqrt(squares / slots).tolist() or [None] * len(ages.priority)
            for name, squares in (
                ("source_rmse", self.source_errors),
                ("destination_rmse", self.destination_errors),
            )
        }
        means = (self.penalty_score.totals() / slots).tolist() if self.has_penalty else []
        penalties = [mean if mean <= LARGEST_PENALTY else None for mean in means]
        return {
            **ages.teeth.columns(slots, ages.first_slot - 1 + slots, ages.held),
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
    """Note the start of `slot`, and count the errors of the estimates that decided it.

    The ages are complete only after `count_noted`.
    """
    ages, timestamps = recorder.ages, truth.destination_timestamp
    if not is_counted(ages, slot):
        return
    note(ages, timestamps)
    source, count = 0, len(recorder.source_errors)
    while source + 4 <= count:
        _add_errors(recorder, truth, station, slot, four(source))
        source += 4
    while source < count:
        _add_errors(recorder, truth, station, slot, at(source))
        source += 1
    if len(recorder.penalty_batches):
        batch = at(slot - ages.first_slot) // at(ages.batch_slots)
        add_penalties(recorder.penalty_score, timestamps, slot, recorder.penalty_batches, batch)
    if len(recorder.queues) and slot == ages.first_slot:
        for source in range(len(recorder.queues)):
            recorder.queues[source].dropped_before = truth.dropped[source]
    if len(recorder.trace):
        trace_ages(recorder.trace, truth, station, slot)


@inner
def _add_errors(
    recorder: Recorder, truth: Truth, station: Station, slot: int, sources: Where
) -> None:
    source_age, destination_age, _ = estimates_of(station.schedule, station.known, slot)
    error = source_age[sources] - (slot - truth.source_timestamp[sources])
    recorder.source_errors[sources] += error * error
    error = destination_age[sources] - (slot - truth.inbound_timestamp[sources])
    recorder.destination_errors[sources] += error * error


@inner
def record_outcomes(
    recorder: Recorder, truth: Truth, observation: Observation, grants: Ints, slot: int
) -> None:
    """Count what became of the grants of `slot`."""
    if not is_counted(recorder.ages, slot):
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
