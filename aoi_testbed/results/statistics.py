"""The records of one experiment in memory, and the statistics drawn from them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from aoi_testbed.results import store
from aoi_testbed.results.penalty_doubts import Doubt, PenaltyCheck
from aoi_testbed.results.schema import (
    FORMAT,
    Failure,
    Manifest,
    Run,
    RunKey,
    StoredPoint,
    swept_values,
)
from aoi_testbed.results.seconds import in_seconds, slot_seconds, source_measures
from aoi_testbed.results.text.disturbances import what_disturbed


class Estimate(NamedTuple):
    """A mean with its 95% interval."""

    mean: float
    ci95: float | None  # the half-width of its interval


Score = Callable[[Run], tuple[float | None, list[float]]]
"""What to average: it gives a run's mean, or None if that overflowed, and its batch means."""


def age_score(run: Run) -> tuple[float, list[float]]:
    return run.ewsaoi, run.batch_means


def penalty_score(run: Run) -> tuple[float | None, list[float]]:
    return (run.penalty.mean, run.penalty.batch_means) if run.penalty else age_score(run)


class Summary(NamedTuple):
    """One policy at one point."""

    point: StoredPoint
    policy: str
    runs: list[Run]  # those that count
    ewsaoi: float  # NaN if none does
    ci95: float | None
    complete: bool
    failed: Sequence[Run] = ()  # those that reached their last slot, and failed all the same
    failed_runs: int = 0  # those, and the ones that an error ended or kept from starting
    baseline: str | None = None  # the first policy at this point
    difference: Estimate | None = None  # this policy less that one, paired
    penalty: Estimate | None = None  # None if no run counts, or if one overflowed
    penalty_difference: Estimate | None = None
    doubt: Doubt | None = None  # about the penalty

    @property
    def transmissions(self) -> Estimate | None:
        """In a slot. A single run gives no interval."""
        return estimate([run.transmissions for run in self.runs]) if self.runs else None

    @property
    def saves_energy(self) -> bool:
        """Whether some channel carried nothing in some slot."""
        return any(run.transmissions < self.point.channels for run in self.runs)

    @property
    def slot_seconds(self) -> float | None:
        """How long a slot lasted, if the runs that count were all paced alike."""
        durations = set(map(slot_seconds, self.runs))
        return durations.pop() if len(durations) == 1 else None

    @property
    def disturbed_runs(self) -> int:
        """Of those that count."""
        return sum(run.disturbed for run in self.runs)

    @property
    def label(self) -> str:
        """The policy, with whatever a reader must know before trusting its numbers."""
        remarks = ["partial"] if self.runs and not self.complete else []
        for count, word in ((self.disturbed_runs, "disturbed"), (self.failed_runs, "failed")):
            remarks += [f"{count:,} {word}"] if count else []
        return f"{self.policy} ({', '.join(remarks)})" if remarks else self.policy

    def row(self) -> dict[str, Any]:
        """Its entry in the summary table, and in `run --json`."""
        duration = self.slot_seconds
        return {
            "point": self.point.values,
            "policy": self.policy,
            "ewsaoi": self.ewsaoi if self.runs else None,
            "ci95": self.ci95,
            "lower_bound": self.point.lower_bound,
            "informed_bound": self.point.informed_bound,
            "runs": len(self.runs),
            "slots": min((run.slots for run in self.runs), default=0),
            "complete": self.complete,
            "disturbed_runs": self.disturbed_runs,
            "failed_runs": self.failed_runs,
            "ewsaoi_seconds": in_seconds(self.ewsaoi, duration),
            "ci95_seconds": in_seconds(self.ci95, duration),
            "baseline": self.baseline,
            **_columns("difference", self.difference),
            **_columns("penalty", self.penalty),
            **_columns("penalty_difference", self.penalty_difference),
            "penalty_warning": self.doubt.sentence if self.doubt else None,
            **_columns("transmissions", self.transmissions),
        }

    def sources(self) -> dict[str, list[Any]]:
        """Each measure with one value per source, averaged over the runs that have it."""
        first, *_ = measures = list(map(source_measures, self.runs))
        if len(self.runs) == 1:
            return first
        blank = [None] * len(first["aoi"])
        values = np.array(
            [[of_run.get(name, blank) for name in first] for of_run in measures], np.float64
        )
        counts = (~np.isnan(values)).sum(axis=0)
        means = (np.nansum(values, axis=0) / np.maximum(counts, 1)).astype(object)
        means[counts == 0] = None
        # A penalty is missing because it overflowed, so the other runs' mean would be far too low.
        penalties = list(first).index("aoi_penalty")
        means[penalties, counts[penalties] < len(self.runs)] = None
        return dict(zip(first, means.tolist(), strict=True))


def _columns(name: str, found: Estimate | None) -> dict[str, float | None]:
    mean, ci95 = found or (None, None)
    return {name: mean, f"{name}_ci95": ci95}


@dataclass(frozen=True)
class Dataset:
    """A results directory in memory, with its summaries. `Results` is its public face."""

    manifest: Manifest
    points: list[StoredPoint]
    runs: dict[RunKey, Run]
    directory: Path | None
    chosen: tuple[str, ...] = ()  # if any, only these policies are here, and in this order

    @classmethod
    def read(cls, directory: Path) -> Dataset:
        manifest = store.read_manifest(directory)
        return cls(manifest, store.read_points(directory), store.read_runs(directory), directory)

    def only(self, policies: Sequence[str]) -> Dataset:
        """As if no other policy had been run. With no `policies`, all of it."""
        if not policies:
            return self
        failures = [failure for failure in self.manifest.failures if failure.policy in policies]
        return Dataset(
            manifest=msgspec.structs.replace(self.manifest, failures=failures),
            points=self.points,
            runs={key: run for key, run in self.runs.items() if key.policy in policies},
            directory=self.directory,
            chosen=tuple(dict.fromkeys(policies)),
        )

    def policies_at(self, point: StoredPoint) -> list[str]:
        asked = point.policies
        return [policy for policy in self.chosen if policy in asked] if self.chosen else asked

    @cached_property
    def complete(self) -> bool:
        """By the runs that are there: the manifest's word is stale if a line was deleted."""
        return all(_is_complete(point, runs) for point, _, runs in self.groups())

    @property
    def disturbed(self) -> bool:
        return any(run.disturbed for run in self.runs.values())

    @cached_property
    def has_penalty(self) -> bool:
        return any(point.has_penalty for point in self.points)

    def groups(self) -> Iterator[tuple[StoredPoint, str, list[Run]]]:
        """The stored runs of each point and policy, in the experiment's order."""
        for point in self.points:
            for policy in self.policies_at(point):
                keys = (RunKey(point.id, policy, run) for run in range(point.scenario["runs"]))
                yield point, policy, [self.runs[key] for key in keys if key in self.runs]

    @cached_property
    def failures(self) -> list[Failure]:
        """With those that the manifest lacks: its command was killed, or was release 0.1.0."""
        values = {point.id: point.values for point in self.points}
        stored = [
            Failure(point=values[run.point], policy=run.policy, run=run.run, error=error)
            for run in self.runs.values()
            if (error := run.failure) and run.point in values
        ]
        listed = {(repr(f.point), f.policy, f.run) for f in self.manifest.failures}
        unlisted = [f for f in stored if (repr(f.point), f.policy, f.run) not in listed]
        return self.manifest.failures + unlisted

    @cached_property
    def attempted(self) -> list[Summary]:
        """Each point and policy of which a run is stored or has failed."""
        failed = Counter((repr(failure.point), failure.policy) for failure in self.failures)
        baselines: dict[str, Summary] = {}
        attempted, check = [], None
        for point, policy, runs in self.groups():
            count = failed[repr(point.values), policy] if failed else 0
            summary = _summary(point, policy, runs, count)
            baseline = baselines.setdefault(repr(swept_values(point)), summary)
            if not (count or runs):
                continue
            summary = _compared(summary, baseline)
            if point.has_penalty and summary.runs:
                check = check if check and check.point is point else PenaltyCheck(point)
                summary = summary._replace(doubt=check.doubt(policy, summary.runs))
            attempted.append(summary)
        return attempted

    @cached_property
    def listed(self) -> list[Summary]:
        """The rows of a table: those with a stored run, even if it failed."""
        return [summary for summary in self.attempted if summary.runs or summary.failed]

    @cached_property
    def summaries(self) -> list[Summary]:
        """Those that have numbers."""
        return [summary for summary in self.attempted if summary.runs]

    def to_dict(self) -> dict[str, Any]:
        """The document of `run --json`."""
        return {
            "format": FORMAT,
            "directory": str(self.directory) if self.directory else None,
            "complete": self.complete,
            "disturbed": self.disturbed,
            "results": [summary.row() | _json_details(summary) for summary in self.listed],
            "failures": msgspec.to_builtins(self.failures),
        }


def _is_complete(point: StoredPoint, runs: list[Run]) -> bool:
    return sum(run.finished for run in runs) == point.scenario["runs"]


def _summary(point: StoredPoint, policy: str, runs: list[Run], failed_runs: int) -> Summary:
    finished = [run for run in runs if run.finished]
    # A short run would bias the mean of whole ones.
    counted = finished or [run for run in runs if not run.complete]
    age = _average(counted, age_score)
    mean, ci95 = age or (math.nan, None)
    return Summary(
        point,
        policy,
        runs=counted,
        ewsaoi=mean,
        ci95=ci95,
        complete=_is_complete(point, finished),
        failed=[run for run in runs if run.failure] if failed_runs else (),
        failed_runs=failed_runs,
        penalty=_average(counted, penalty_score) if point.has_penalty else age,
    )


def _average(runs: list[Run], score: Score) -> Estimate | None:
    scores = list(map(score, runs))
    means = [mean for mean, _ in scores if mean is not None]
    if not runs or len(means) < len(runs):
        return None
    return estimate(means) if len(runs) > 1 else Estimate(means[0], half_width(scores[0][1]))


def _compared(summary: Summary, baseline: Summary) -> Summary:
    age = penalty = None
    if summary is not baseline:
        age = penalty = paired_difference(summary, baseline)
        if summary.point.has_penalty:
            penalty = paired_difference(summary, baseline, penalty_score)
    return summary._replace(baseline=baseline.policy, difference=age, penalty_difference=penalty)


def _json_details(summary: Summary) -> dict[str, Any]:
    columns = summary.sources() if summary.runs else {}
    rows = zip(*columns.values(), strict=True)
    return {
        "sources": [dict(zip(columns, row, strict=True)) for row in rows],
        "details": [run.details for run in summary.runs if run.details],
        "disturbances": [
            {"run": run.run, "what": what_disturbed([run])} for run in summary.runs if run.disturbed
        ],
        "left_out": [
            {"run": run.run, "error": run.failure, "details": run.details} for run in summary.failed
        ],
    }


def paired_difference(
    summary: Summary, baseline: Summary, score: Score = age_score
) -> Estimate | None:
    """`summary` less `baseline`, run by run, so that the draws that they share cancel.

    A single run is paired batch by batch. None if they have no run of one length in common, or
    if one of those overflowed.
    """
    others = {(run.run, run.slots): run for run in baseline.runs}
    pairs = [(run, others[key]) for run in summary.runs if (key := (run.run, run.slots)) in others]
    means = [(score(run)[0], score(other)[0]) for run, other in pairs]
    differences = [own - other for own, other in means if own is not None and other is not None]
    if not pairs or len(differences) < len(pairs):
        return None
    mean, ci95 = estimate(differences)
    if len(pairs) == 1:
        batches = zip(score(pairs[0][0])[1], score(pairs[0][1])[1], strict=True)
        ci95 = half_width([mine - theirs for mine, theirs in batches])
    return Estimate(mean, ci95)


def estimate(samples: Sequence[float]) -> Estimate:
    """The mean of independent `samples`. A single one has no interval."""
    return Estimate(math.fsum(samples) / len(samples), half_width(samples))


def half_width(samples: Sequence[float]) -> float | None:
    """Of Student's 95% interval for the mean of independent `samples`."""
    count = len(samples)
    if count < 2:
        return None
    mean = math.fsum(samples) / count
    variance = math.fsum([(sample - mean) ** 2 for sample in samples]) / (count - 1)
    return _student(count - 1) * math.sqrt(variance / count)


@cache
def _student(freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))
