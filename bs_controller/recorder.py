"""The one reader of the truth: it keeps each source's score, and the trace if one is wanted."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record
from aoi_core.backend import Fate, Heard, Observation, Truth
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.model.network import Network
from bs_controller.estimation.beliefs import Record
from bs_controller.penalty_score import PenaltyScore, add_penalties

Estimates = tuple[Floats, Floats, Ints]
"""The `source_age`, `destination_age` and `acknowledged` of the view that decided a slot."""

BATCHES = 20  # equal stretches of a run, whose means give a single run its interval
TAILS = {"aoi_p50": 0.5, "aoi_p90": 0.9, "aoi_p99": 0.99, "aoi_p999": 0.999}
LOSSES = [fate for fate in Fate if fate not in (Fate.OK, Fate.NOT_SENT)]
LARGEST_PENALTY = 1e150  # a mean above this has overflowed: its variance would fit no float

_EXACT_AGES = 256  # ages below this have a bin each; every doubling beyond has _OCTAVE bins
_OCTAVE = 32
_AGES, _PENALTIES = 0, BATCHES  # where the batches of each start

_SCORE = record(
    [
        ("priority", "f8"),
        ("held", "i8"),  # τD
        ("since", "i8"),  # the first slot with this τD
        ("age_sum", "f8"),  # over the slots before `since`
        ("peak_sum", "f8"),
        ("peaks", "i8"),
        ("highest", "i8"),
        ("repeats", "i8"),
    ]
)
_QUEUE = record(
    [
        ("counts", "?"),  # it is no `freshest` source, which has neither drops nor a length
        ("dropped_before", "i8"),  # in the warm-up
        ("dropped", "i8"),
        ("queued", "i8"),
    ]
)
ROW = record(
    [
        ("source_timestamp", "i8"),
        ("destination_timestamp", "i8"),
        ("inbound_timestamp", "i8"),
        ("source_estimate", "f8"),
        ("destination_estimate", "f8"),
        ("acknowledged", "i8"),
        ("channel", "i4"),  # −1 without a grant, and then the next three mean nothing
        ("heard", "i1"),
        ("uplink", "i1"),
        ("downlink", "i1"),
    ]
)


class Recorder(NamedTuple):
    scores: np.ndarray  # (N,) of _SCORE
    refreshed: Ints  # (N,) scratch
    source_errors: Floats  # (N,) Σ (τ̂S − τS)²; empty if the policy estimates nothing
    destination_errors: Floats
    fates: Ints  # (N, 2, Fate): uplink and downlink counts
    slopes: Floats  # (N, bins, 2): see `_close_tooth`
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
        scores = np.zeros(count, _SCORE)
        scores["priority"], scores["since"] = [s.priority for s in network.sources], counted.start
        queues = np.zeros(count * network.has_queues, _QUEUE)
        queues["counts"] = [not s.queue.is_freshest for s in network.sources[: len(queues)]]
        return cls(
            scores=scores,
            refreshed=np.zeros(count, np.int64),
            source_errors=np.zeros(count * estimates),
            destination_errors=np.zeros(count * estimates),
            fates=np.zeros((count, 2, len(Fate)), np.int64),
            slopes=np.zeros((count, _bin(counted.stop - 1) + 1, 2)),
            batches=np.zeros(2 * BATCHES),
            batch_slots=-(-len(counted) // BATCHES),
            first_slot=counted.start,
            trace=trace,
            penalty_score=PenaltyScore.of(network),
            queues=queues,
        )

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
        return float(self.batches[start : start + BATCHES].sum()) / (slots * len(self.scores))

    def _batch_means(self, start: int, slots: int) -> list[float]:
        whole = self.batches[start : start + slots // self.batch_slots]
        return (whole / (self.batch_slots * len(self.scores))).tolist()

    def columns(self, slots: int) -> dict[str, list[Any]]:
        """Each measure, with one value per source; None where it is undefined."""
        scores, count = self.scores, len(self.scores)
        ages = np.zeros((count, 2 + len(TAILS)))
        last = self.first_slot - 1 + slots
        _summarise(scores, self.slopes, slots, last, np.array(list(TAILS.values())), ages)
        aoi, highest, *tails = ages.T.tolist()
        peaks = zip(scores["peak_sum"].tolist(), scores["peaks"].tolist(), strict=True)
        up, down = self.fates.transpose(1, 2, 0).tolist()
        errors = {
            name: np.sqrt(squares / slots).tolist() or [None] * count
            for name, squares in (
                ("source_rmse", self.source_errors),
                ("destination_rmse", self.destination_errors),
            )
        }
        means = (self.penalty_score.totals() / slots).tolist()
        penalties = [mean if mean <= LARGEST_PENALTY else None for mean in means]
        return {
            "aoi": aoi,
            "peak_aoi": [total / number if number else None for total, number in peaks],
            **dict(zip(TAILS, tails, strict=True)),
            "max_aoi": highest,
            "grants": self.fates[:, 0].sum(axis=1).tolist(),
            "receptions": up[Fate.OK],
            "repeats": scores["repeats"].tolist(),
            "deliveries": down[Fate.OK],
            **errors,
            **{f"uplink_lost_{fate.name.lower()}": up[fate] for fate in LOSSES},
            **{f"downlink_lost_{fate.name.lower()}": down[fate] for fate in LOSSES},
            **({"aoi_penalty": penalties} if penalties else {}),
            **(self._queue_columns() if len(self.queues) else {}),
        }

    def _queue_columns(self) -> dict[str, list[Any]]:
        queues = self.queues
        counts = {"drops": queues["dropped"] - queues["dropped_before"], "queued": queues["queued"]}
        return {"wasted_grants": self.fates[:, 0, Fate.NOT_SENT].tolist()} | {
            name: np.ma.array(values, mask=~queues["counts"]).tolist()
            for name, values in counts.items()
        }


@inner
def record_ages(recorder: Recorder, truth: Truth, estimates: Estimates, slot: int) -> None:
    """Count the start of `slot`."""
    source_age, destination_age, _ = estimates
    weighted, count = 0.0, 0
    for source in range(len(recorder.scores)):
        score, held = recorder.scores[source], truth.destination_timestamp[source]
        weighted += score.priority * (slot - held)
        recorder.refreshed[at(count)] = source
        count += held != score.held
    for j in range(count):
        which = at(recorder.refreshed[j])
        _close_tooth(recorder.scores[which], recorder.slopes[which], slot - 1)
        recorder.scores[which].held = truth.destination_timestamp[which]
    batch = at(slot - recorder.first_slot) // at(recorder.batch_slots)
    recorder.batches[batch] += weighted
    if len(recorder.penalty_score.tallies):
        timestamps, place = truth.destination_timestamp, at(_PENALTIES) + batch
        add_penalties(recorder.penalty_score, timestamps, slot, recorder.batches, place)
    if len(recorder.queues) and slot == recorder.first_slot:
        for source in range(len(recorder.queues)):
            recorder.queues[source].dropped_before = truth.dropped[source]
    if len(recorder.source_errors):
        _add_errors(recorder.source_errors, source_age, truth.source_timestamp, slot)
        _add_errors(recorder.destination_errors, destination_age, truth.inbound_timestamp, slot)
    if len(recorder.trace):
        _trace_ages(recorder.trace[(slot - 1) % len(recorder.trace)], truth, estimates, slot)


@inner
def record_outcomes(
    recorder: Recorder, truth: Truth, observation: Observation, grants: Ints, slot: int
) -> None:
    """Count what became of the grants of `slot`."""
    for k in range(len(grants)):
        if grants[k] < 0:  # an idle channel
            continue
        source = at(grants[k])
        recorder.fates[source, 0, at(truth.uplink[k])] += 1
        recorder.fates[source, 1, at(truth.downlink[k])] += 1
        recorder.scores[source].repeats += observation.heard[k] == Heard.REPEAT
        if len(recorder.trace):
            row = recorder.trace[(slot - 1) % len(recorder.trace), source]
            row.channel, row.heard = k, observation.heard[k]
            row.uplink, row.downlink = truth.uplink[k], truth.downlink[k]
    for index in range(len(recorder.queues)):
        queue = recorder.queues[index]
        queue.dropped, queue.queued = truth.dropped[index], truth.queued[index]


@inner
def _add_errors(squares: Floats, ages: Floats, timestamps: Ints, slot: int) -> None:
    for source in range(len(squares)):
        error = ages[source] - (slot - timestamps[source])
        squares[source] += error * error


@inner
def _trace_ages(rows: np.ndarray, truth: Truth, estimates: Estimates, slot: int) -> None:
    source_age, destination_age, acknowledged = estimates
    for source in range(len(rows)):
        row = rows[source]
        row.source_timestamp = truth.source_timestamp[source]
        row.destination_timestamp = truth.destination_timestamp[source]
        row.inbound_timestamp = truth.inbound_timestamp[source]
        row.source_estimate = slot - source_age[source]
        row.destination_estimate = slot - destination_age[source]
        row.acknowledged, row.channel = acknowledged[source], -1


@inner
def _close_tooth(score: Record, slopes: Floats, last: int) -> None:
    """Count one tooth of the age's sawtooth, which ends in slot `last`.

    A tooth from age a + 1 to b spends (b − x)⁺ − (a − x)⁺ slots above any x. So a signed count
    and sum of the a and b in each bin give the exact tail at every bin's edge, in O(1) a tooth.
    """
    if last < score.since:  # the tooth belongs to the warm-up
        return
    floor, peak = max(score.since - 1 - score.held, 0), max(last - score.held, 0)
    score.age_sum += 0.5 * (peak - floor) * (peak + floor + 1)
    score.peak_sum += peak
    score.peaks += 1
    score.highest, score.since = max(score.highest, peak), last + 1
    top, bottom = at(_bin(peak)), at(_bin(floor))
    slopes[top, 0] += 1
    slopes[top, 1] += peak
    slopes[bottom, 0] -= 1
    slopes[bottom, 1] -= floor


@kernel
def _bin(age: int) -> int:
    if age < _EXACT_AGES:
        return age
    return _EXACT_AGES + int(_OCTAVE * math.log2(age / _EXACT_AGES))


@inner
def _lowest_in(bin_: int) -> int:
    if bin_ < _EXACT_AGES:
        return bin_
    return math.ceil(_EXACT_AGES * 2.0 ** ((bin_ - _EXACT_AGES) / _OCTAVE))


@kernel
def _summarise(
    scores: np.ndarray, slopes: Floats, slots: int, last: int, shares: Floats, out: Floats
) -> None:
    """Each source's mean, largest age and quantiles, with its unfinished tooth."""
    for source in range(len(scores)):
        score = scores[source]
        floor, peak = score.since - 1 - score.held, last - score.held
        highest = max(score.highest, peak)
        out[source, 0] = (score.age_sum + 0.5 * (peak - floor) * (peak + floor + 1)) / slots
        out[source, 1:] = highest
        count = total = 0.0
        for bin_ in range(_bin(highest), -1, -1):
            count, total = count + slopes[source, bin_, 0], total + slopes[source, bin_, 1]
            age = _lowest_in(bin_)
            above = total - count * age + max(peak - age, 0) - max(floor - age, 0)
            for j in range(len(shares)):
                if slots - above >= shares[j] * slots:
                    out[source, 2 + j] = age
