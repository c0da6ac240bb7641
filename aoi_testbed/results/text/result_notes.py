"""What a reader of the numbers alone would miss, worked out from stored results."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import repeat
from typing import Any

from aoi_core.files.document import Node
from aoi_core.files.labels import describe
from aoi_core.model.laws import parse_delay
from aoi_testbed.results.penalty_doubts import Doubt, is_starved
from aoi_testbed.results.statistics import Dataset, Summary
from aoi_testbed.results.text.unstable_queues import has_unstable_queue, unstable_queue_notes
from aoi_testbed.results.text.wording import counted

_NOTICEABLE_BIAS = 0.005
_SETTLING_MARGIN = 5  # the warm-up that is suggested, in times that the slowest age takes to rise


def result_notes(results: Dataset) -> list[str]:
    """Sentences to show wherever these results are shown."""
    return [*result_warnings(results), *_start_up_bias(results), *_changed_inputs(results)]


def result_warnings(results: Dataset) -> list[str]:
    """The notes that say a number means little, which even a script's user must get to see."""
    return [*_penalty_doubts(results), *unstable_queue_notes(results), *_given_up(results)]


def _penalty_doubts(results: Dataset) -> list[str]:
    """One for each kind of doubt, in the words of the first row that has it."""
    kinds: dict[str, list[tuple[Summary, Doubt]]] = {}
    for summary in results.summaries:
        if summary.doubt:
            kinds.setdefault(summary.doubt.label, []).append((summary, summary.doubt))
    warnings = []
    for label, ((first, doubt), *others) in kinds.items():
        place = f" at {describe(first.point.values)}" if first.point.values else ""
        more = f" “{label.capitalize()}” marks {counted(len(others), 'other row')} too."
        warnings.append(f"The penalty of {first.policy}{place} {doubt.text}{more * bool(others)}")
    return warnings


def _given_up(results: Dataset) -> list[str]:
    """Under a bounded penalty or a high cost, never serving a source can be the best policy."""
    for summary in results.summaries:
        point = summary.point
        if not (point.has_penalty or summary.saves_energy) or has_unstable_queue(summary):
            continue
        if (starved := is_starved(point, summary.runs)).any():
            place = f" at {describe(point.values)}" if point.values else ""
            return [
                f"Under {summary.policy}{place}, the age of source {starved.argmax() + 1} passed "
                "half the length of a run. The AoI of such a run depends on its length."
            ]
    return []


def _start_up_bias(results: Dataset) -> list[str]:
    """Every age starts at 1. One that takes s slots to reach its level s falls short by s²/2."""
    biased = []
    for summary in results.summaries:
        if has_unstable_queue(summary):  # no warm-up would settle it
            continue
        scenario, run = summary.point.scenario, summary.runs[0]
        rise = _rise_times(summary)
        warmup, priorities = summary.point.warmup, _each(scenario["network"]["priority"])
        pairs = zip(priorities, rise, strict=False)
        total = sum(priority * (own - warmup) ** 2 for priority, own in pairs if own > warmup)
        bias = total / 2 / len(rise) / run.slots
        if run.complete and bias > _NOTICEABLE_BIAS * run.ewsaoi:
            biased.append((bias / (run.ewsaoi + bias), max(rise), summary))
    if not biased:
        return []
    share, _, worst = max(biased, key=lambda entry: entry[0])
    needed = _SETTLING_MARGIN * max(rise for _, rise, _ in biased)
    unit = 10 ** int(math.log10(needed))
    place = f" at {describe(worst.point.values)}" if worst.point.values else ""
    return [
        f"The runs are short for their delays. Ages start at 1, which lowers the AoI of "
        f"{worst.policy}{place} by about {share:.1%}, and the interval does not show that. "
        f"Set `warmup: {math.ceil(needed / unit) * unit}`, or give more slots."
    ]


def _rise_times(summary: Summary) -> list[float]:
    """The slots that each source's age takes to reach its level: its mean, or at least its delay.

    The age of a source that is never served has no level, so its peaks cap the mean.
    """
    measured = summary.runs[0].sources
    delays = summary.point.scenario["network"]["delay"]
    least = map(_mean_delay, delays) if isinstance(delays, list) else repeat(_mean_delay(delays))
    each = zip(measured["aoi"], measured["peak_aoi"], least, strict=False)
    return [max(min(mean, peak or 0.0), delay) for mean, peak, delay in each]


def _each(written: Any) -> Iterable[Any]:
    return written if isinstance(written, list) else repeat(written)


def _mean_delay(written: Any) -> float:
    return (
        written if isinstance(written, int) else parse_delay(Node.of(written, "points.json")).mean
    )


def _changed_inputs(results: Dataset) -> list[str]:
    first_seen: dict[tuple[str, str], str] = {}
    changed = {
        (run.policy, name): None
        for run in results.runs.values()
        for name, digest in run.policy_inputs.items()
        if first_seen.setdefault((run.policy, name), digest) != digest
    }
    return [
        f"The runs of {policy} read different versions of {name}, which changed while they ran."
        for policy, name in changed
    ]
