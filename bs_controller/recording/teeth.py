"""Each source's mean, peak and quantiles of the age, counted a tooth of its sawtooth at a time."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index, Ints, record, varying
from aoi_core.compiling.branches import seldom
from aoi_core.compiling.kernels import at, inner, kernel

TAILS = {"aoi_p50": 0.5, "aoi_p90": 0.9, "aoi_p99": 0.99, "aoi_p999": 0.999}
_SHARES = np.array(list(TAILS.values()))

_EXACT_AGES = 256  # ages below this have a bin each; every doubling beyond has _OCTAVE bins
_OCTAVE = 32

_SCORE = record(
    [
        ("since", "i8"),  # the first slot with the τD that is held
        ("age_sum", "f8"),  # over the slots before `since`
        ("peak_sum", "f8"),
        ("peaks", "i8"),
        ("highest", "i8"),
    ]
)


@varying("counts", "sums")
class Teeth(NamedTuple):
    scores: np.ndarray  # (N,) of _SCORE
    counts: Ints  # (bins, N): see `close_tooth`
    sums: Floats  # likewise, but only for the bins that hold several ages

    @classmethod
    def of(cls, sources: int, counted: range) -> Teeth:
        scores = np.zeros(sources, _SCORE)
        scores["since"] = counted.start
        bins = _bin(counted.stop - 1) + 1
        counts = np.zeros((bins, sources), np.int64)
        sums = np.zeros((max(bins - _EXACT_AGES, 0), sources))
        return cls(scores, counts, sums)

    def columns(self, slots: int, last: int, held: Ints) -> dict[str, list[Any]]:
        """Over the `slots` slots that end with slot `last`, in which τD was `held`."""
        ages = np.zeros((len(held), 2 + len(TAILS)))
        _summarise(*self, held, slots, last, _SHARES, ages)
        aoi, highest, *tails = ages.T.tolist()
        peaks = zip(self.scores["peak_sum"].tolist(), self.scores["peaks"].tolist(), strict=True)
        return {
            "aoi": aoi,
            "peak_aoi": [total / number if number else None for total, number in peaks],
            **dict(zip(TAILS, tails, strict=True)),
            "max_aoi": highest,
        }


@inner
def close_tooth(teeth: Teeth, source: Index, held: int, last: int) -> None:
    """Count one tooth of the age's sawtooth, whose τD is `held` and which ends in slot `last`.

    A tooth from age a + 1 to b spends (b − x)⁺ − (a − x)⁺ slots above any x. So a signed count
    and sum of the a and b in each bin give the exact tail at every bin's edge, in O(1) a tooth.
    """
    score = teeth.scores[source]
    if seldom(last < score.since):  # the tooth belongs to the warm-up
        return
    floor, peak = max(score.since - 1 - held, 0), max(last - held, 0)
    score.age_sum += 0.5 * (peak - floor) * (peak + floor + 1)
    score.peak_sum += peak
    score.peaks += 1
    score.highest, score.since = max(score.highest, peak), last + 1
    _tally(teeth, source, peak, 1)
    _tally(teeth, source, floor, -1)


@inner
def _tally(teeth: Teeth, source: Index, age: int, sign: int) -> None:
    bin_ = _bin(age)
    teeth.counts[at(bin_), source] += sign
    if seldom(age >= _EXACT_AGES):
        teeth.sums[at(bin_ - _EXACT_AGES), source] += sign * age


@kernel
def _bin(age: int) -> int:
    if not seldom(age >= _EXACT_AGES):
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
    counts: Ints,
    sums: Floats,
    held: Ints,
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
            age, tally = _lowest_in(bin_), counts[bin_, source]
            count += tally
            total += tally * age if bin_ < _EXACT_AGES else sums[bin_ - _EXACT_AGES, source]
            above = total - count * age + max(peak - age, 0) - max(floor - age, 0)
            for j in range(len(shares)):
                if slots - above >= shares[j] * slots:
                    out[source, 2 + j] = age
