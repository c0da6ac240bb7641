"""The results of an experiment, fresh from `run` or opened from its directory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from aoi_core.errors import InputError
from aoi_testbed import store
from aoi_testbed.records import FORMAT, Manifest, Run, RunKey, StoredPoint

if TYPE_CHECKING:
    import polars as pl


class Results:
    """Get one from `run` or `open_results`."""

    def __init__(
        self,
        manifest: Manifest,
        points: list[StoredPoint],
        runs: dict[RunKey, Run],
        directory: Path | None,
    ) -> None:
        self.directory = directory
        self._manifest, self._points, self._runs = manifest, points, runs

    def __repr__(self) -> str:
        return (
            f"<Results of {self._manifest.name!r}: {len(self._runs)} runs, {self._manifest.status}>"
        )

    @property
    def complete(self) -> bool:
        """Whether every run that was asked for reached its last slot."""
        return self._manifest.status == "complete"

    def to_dict(self) -> dict[str, Any]:
        """The document that `aoi-testbed run --json` prints."""
        return {
            "format": FORMAT,
            "directory": str(self.directory) if self.directory else None,
            "complete": self.complete,
            "results": [entry | _particulars(runs) for entry, runs in self._summaries],
            "failures": msgspec.to_builtins(self._manifest.failures),
        }

    def summary(self) -> pl.DataFrame:
        """One row for each point and policy."""
        from aoi_testbed.tables import summary_table

        return summary_table(self)

    def table(self) -> pl.DataFrame:
        """One row for each point, policy, run and source."""
        from aoi_testbed.tables import source_table

        return source_table(self)

    def trace(self, policy: str | None = None, run: int = 0, point: int = 0) -> pl.LazyFrame:
        """One row for each slot and source of a run; by default, of the first policy.

        `point` counts the points of the sweep from 0.
        """
        import polars as pl

        if not 0 <= point < len(self._points):
            raise InputError(f"There is no point {point}. Give 0 to {len(self._points) - 1}.")
        stored = self._points[point]
        key = stored.id, policy or stored.policies[0], run
        parts = (
            sorted(store.trace_folder(self.directory, key).glob("*.parquet"))
            if self.directory
            else []
        )
        if not parts:
            raise InputError(
                f"There is no trace of run {run} of `{key[1]}`. Check both, and run with --trace."
            )
        return pl.scan_parquet(parts, glob=False)

    def _groups(self) -> Iterator[tuple[StoredPoint, str, list[Run]]]:
        """The runs of each point and policy that has any, in the experiment's order."""
        for point in self._points:
            for policy in point.policies:
                keys = ((point.id, policy, run) for run in range(point.scenario["runs"]))
                if runs := [self._runs[key] for key in keys if key in self._runs]:
                    yield point, policy, runs

    @cached_property
    def _summaries(self) -> list[tuple[dict[str, Any], list[Run]]]:
        summaries = []
        for point, policy, runs in self._groups():
            finished = [run for run in runs if run.complete]
            counted = finished or runs  # a short run would bias the mean of whole ones
            means = [run.ewsaoi for run in counted]
            entry = {
                "point": point.values,
                "policy": policy,
                "ewsaoi": math.fsum(means) / len(means),
                "ci95": half_width(means if len(means) > 1 else counted[0].batch_means),
                "lower_bound": point.lower_bound,
                "informed_bound": point.informed_bound,
                "runs": len(counted),
                "slots": min(run.slots for run in counted),
                "complete": len(finished) == point.scenario["runs"],
            }
            summaries.append((entry, counted))
        return summaries


def open_results(directory: str | os.PathLike[str]) -> Results:
    """Open what `run` saved, finished or not."""
    path = Path(directory)
    return Results(store.read_manifest(path), store.read_points(path), store.read_runs(path), path)


def half_width(samples: Sequence[float]) -> float | None:
    """Of Student's 95% interval for the mean of independent `samples`."""
    count = len(samples)
    if count < 2:
        return None
    mean = math.fsum(samples) / count
    variance = math.fsum((sample - mean) ** 2 for sample in samples) / (count - 1)
    return _student(count - 1) * math.sqrt(variance / count)


@cache
def _student(freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


def _particulars(runs: list[Run]) -> dict[str, Any]:
    return {"sources": _by_source(runs), "details": [run.details for run in runs if run.details]}


def _by_source(runs: list[Run]) -> list[dict[str, Any]]:
    """Each source's measures, averaged over the runs that have them."""
    columns = runs[0].sources
    if len(runs) > 1:
        values = np.array([[run.sources[name] for name in columns] for run in runs], np.float64)
        counts = (~np.isnan(values)).sum(axis=0)
        means = np.nansum(values, axis=0) / np.maximum(counts, 1)
        columns = dict(zip(columns, np.where(counts > 0, means, None).tolist(), strict=True))  # type: ignore[call-overload]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
