"""The one reader of the truth: it keeps each source's score, and the trace if one is wanted."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index, Ints, record
from aoi_core.backend import Fate, Heard, Observation, Truth
from aoi_core.compiling.kernels import apart, at, inner, kernel
from aoi_core.compiling.lanes import Where, bits_unequal, four, lowest_bit, summed
from aoi_core.compiling.prefetching import AHEAD, prefetch
from aoi_core.model.network import Network
from bs_controller.penalty_score import PenaltyScore, add_penalties
from bs_controller.schedule import estimates_of
from bs_controller.station import Station

BATCHES = 20  # equal stretches of a run, whose means give a single run its interval
TAILS = {"aoi_p50": 0.5, "aoi_p90": 0.9, "aoi_p99": 0.99, "aoi_p999": 0.999}
LOSSES = [fate for fate in Fate if fate not in (Fate.OK, Fate.NOT_SENT)]
LARGEST_PENALTY = 1e150  # a mean above this has overflowed: its variance would fit no float

_EXACT_AGES = 256  # ages below this have a bin each; every doubling beyond has _OCTAVE bins
_OCTAVE = 32
_AGES, _PENALTIES = 0, BATCHES  # where the batches of each start

_SCORE = record(
    [
        ("since", "i8"),  # the first slot with the τD that is held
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
    priority: Floats  # (N,)
    held: Ints  # (N,) τD
    source_errors: Floats  # (N,) Σ (τ̂S − τS)²; empty if the policy estimates nothing
    destination_errors: Floats
    fates: Ints  # (N, 2, Fate): uplink and downlink counts
    slopes: Floats  # (bins, N, 2): see `_close_tooth`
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
        scores["since"] = counted.start
        queues = np.zeros(count * network.has_queues, _QUEUE)
        queues["counts"] = [not s.queue.is_freshest for s in network.sources[: len(queues)]]
        return cls(
            scores=scores,
            priority=np.array([source.priority for source in network.sources], np.float64),
            held=np.zeros(count, np.int64),
            source_errors=np.zeros(count * estimates),
            destination_errors=np.zeros(count * estimates),
            fates=np.zeros((count, 2, len(Fate)), np.int64),
            slopes=np.zeros((_bin(counted.stop - 1) + 1, count, 2)),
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
        return cls.of(network, range(1), np.zeros((0, 0), ROW), estimates=False)._replace(
            first_slot=2**62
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
        _summarise(
            scores, self.held, self.slopes, slots, last, np.array(list(TAILS.values())), ages
        )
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
def record_ages(recorder: Recorder, truth: Truth, station: Station, slot: int) -> None:
    """Count the start of `slot`, and the errors of the estimates that decided it."""
    if slot < recorder.first_slot:
        return
    first, count, weighted = 0, len(recorder.held), 0.0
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
            _close_tooth(recorder, which, slot - 1)
            recorder.held[which] = truth.destination_timestamp[which]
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
        _trace_ages(recorder, truth, station, slot)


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
    return weighted, bits_unequal(held, recorder.held[sources])


@inner
def record_outcomes(
    recorder: Recorder, truth: Truth, observation: Observation, grants: Ints, slot: int
) -> None:
    """Count what became of the grants of `slot`."""
    if slot < recorder.first_slot:
        return
    for k in range(len(grants)):
        if k + AHEAD < len(grants):
            prefetch(recorder.fates, grants[k + AHEAD])
        if grants[k] < 0:  # an idle channel
            continue
        source = at(grants[k])
        recorder.fates[source, 0, at(truth.uplink[k])] += 1
        recorder.fates[source, 1, at(truth.downlink[k])] += 1
        recorder.scores[source].repeats += observation.heard[k] == Heard.REPEAT
    for index in range(len(recorder.queues)):
        queue = recorder.queues[index]
        queue.dropped, queue.queued = truth.dropped[index], truth.queued[index]
    if len(recorder.trace):
        _trace_outcomes(recorder, truth, observation, grants, slot)


@apart
def _trace_outcomes(
    recorder: Recorder, truth: Truth, observation: Observation, grants: Ints, slot: int
) -> None:
    for k in range(len(grants)):
        if grants[k] >= 0:
            row = recorder.trace[(slot - 1) % len(recorder.trace), grants[k]]
            row.channel, row.heard = k, observation.heard[k]
            row.uplink, row.downlink = truth.uplink[k], truth.downlink[k]


@apart
def _trace_ages(recorder: Recorder, truth: Truth, station: Station, slot: int) -> None:
    source_age, destination_age, acknowledged = estimates_of(station.schedule, station.known, slot)
    rows = recorder.trace[(slot - 1) % len(recorder.trace)]
    for source in range(len(rows)):
        row = rows[source]
        row.source_timestamp = truth.source_timestamp[source]
        row.destination_timestamp = truth.destination_timestamp[source]
        row.inbound_timestamp = truth.inbound_timestamp[source]
        row.source_estimate = slot - source_age[source]
        row.destination_estimate = slot - destination_age[source]
        row.acknowledged, row.channel = acknowledged[source], -1


@inner
def _close_tooth(recorder: Recorder, source: Index, last: int) -> None:
    """Count one tooth of the age's sawtooth, which ends in slot `last`.

    A tooth from age a + 1 to b spends (b − x)⁺ − (a − x)⁺ slots above any x. So a signed count
    and sum of the a and b in each bin give the exact tail at every bin's edge, in O(1) a tooth.
    """
    score, held, slopes = recorder.scores[source], recorder.held[source], recorder.slopes
    if last < score.since:  # the tooth belongs to the warm-up
        return
    floor, peak = max(score.since - 1 - held, 0), max(last - held, 0)
    score.age_sum += 0.5 * (peak - floor) * (peak + floor + 1)
    score.peak_sum += peak
    score.peaks += 1
    score.highest, score.since = max(score.highest, peak), last + 1
    top, bottom = at(_bin(peak)), at(_bin(floor))
    slopes[top, source, 0] += 1
    slopes[top, source, 1] += peak
    slopes[bottom, source, 0] -= 1
    slopes[bottom, source, 1] -= floor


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
    scores: np.ndarray,
    held: Ints,
    slopes: Floats,
    slots: int,
    last: int,
    shares: Floats,
    out: Floats,
) -> None:
    """Each source's mean, largest age and quantiles, with its unfinished tooth."""
    for source in range(len(scores)):
        score = scores[source]
        floor, peak = score.since - 1 - held[source], last - held[source]
        highest = max(score.highest, peak)
        out[source, 0] = (score.age_sum + 0.5 * (peak - floor) * (peak + floor + 1)) / slots
        out[source, 1:] = highest
        count = total = 0.0
        for bin_ in range(_bin(highest), -1, -1):
            count, total = count + slopes[bin_, source, 0], total + slopes[bin_, source, 1]
            age = _lowest_in(bin_)
            above = total - count * age + max(peak - age, 0) - max(floor - age, 0)
            for j in range(len(shares)):
                if slots - above >= shares[j] * slots:
                    out[source, 2 + j] = age
