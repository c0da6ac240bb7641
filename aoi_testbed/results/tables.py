"""Results as tidy tables, and those as CSV and Parquet."""

from __future__ import annotations

import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from aoi_core.files.labels import show
from aoi_testbed.results.schema import Run, RunKey, StoredPoint
from aoi_testbed.results.seconds import in_seconds, slot_seconds, source_measures
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.store import trace_folder, write_whole

_SUMMARY = {
    "policy": pl.String,
    "ewsaoi": pl.Float64,
    "ci95": pl.Float64,
    "lower_bound": pl.Float64,
    "informed_bound": pl.Float64,
    "runs": pl.Int64,
    "slots": pl.Int64,
    "complete": pl.Boolean,
    "disturbed_runs": pl.Int64,
    "failed_runs": pl.Int64,
    "ewsaoi_seconds": pl.Float64,
    "ci95_seconds": pl.Float64,
    "baseline": pl.String,
    "difference": pl.Float64,
    "difference_ci95": pl.Float64,
    "penalty": pl.Float64,
    "penalty_ci95": pl.Float64,
    "penalty_difference": pl.Float64,
    "penalty_difference_ci95": pl.Float64,
    "penalty_warning": pl.String,
    "transmissions": pl.Float64,
    "transmissions_ci95": pl.Float64,
}
_RUN = {
    "policy": pl.String,
    "run": pl.Int64,
    "slots": pl.Int64,
    "complete": pl.Boolean,
    "ewsaoi": pl.Float64,
}
_RUN_LAST = {  # also of the run, but after the measures of its sources
    "disturbed": pl.Boolean,
    "failed": pl.Boolean,
    "outages": pl.Int64,
    "ewsaoi_seconds": pl.Float64,
    "penalty": pl.Float64,
    "transmissions": pl.Float64,
}


def summary_table(data: Dataset) -> pl.DataFrame:
    """summary.csv: a row for each point and policy."""
    rows = [summary.row() for summary in data.listed]
    table = pl.DataFrame({name: [row[name] for row in rows] for name in _SUMMARY}, _SUMMARY)
    return _with_swept(data, [summary.point for summary in data.listed], table)


def source_table(data: Dataset) -> pl.DataFrame:
    """results.csv: a row for each point, policy, run and source."""
    pairs = [(point, run) for point, _, runs in data.groups() for run in runs]
    runs = [run for _, run in pairs]
    heads = pl.DataFrame(list(map(_run_row, runs)), _RUN | _RUN_LAST)
    heads = _with_swept(data, [point for point, _ in pairs], heads)
    if not runs:
        return heads
    counts = [len(run.sources["aoi"]) for run in runs]
    measures = [_series(name, values) for name, values in _measures(runs).items()]
    owners = np.repeat(np.arange(len(runs)), counts)
    numbers = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners] + 1
    table = heads[owners].with_columns(pl.Series("source", numbers, pl.Int64), *measures)
    return table.select(pl.exclude(*_RUN_LAST), *_RUN_LAST)


def _measures(runs: list[Run]) -> dict[str, list[Any]]:
    """Each with a value for every source of every run: None in the runs that lack it."""
    columns: dict[str, list[Any]] = {}
    rows = 0
    for of_run in map(source_measures, runs):
        blank = [None] * len(of_run["aoi"])
        if of_run.keys() != columns.keys():
            columns |= {name: [None] * rows for name in of_run if name not in columns}
        for name, column in columns.items():
            column += of_run.get(name) or blank
        rows += len(blank)
    return columns


def _run_row(run: Run) -> dict[str, Any]:
    return {
        "policy": run.policy,
        "run": run.run,
        "slots": run.slots,
        "complete": run.finished,
        "ewsaoi": run.ewsaoi,
        "disturbed": run.disturbed,
        "failed": run.failure is not None,
        "outages": run.outages,
        "ewsaoi_seconds": in_seconds(run.ewsaoi, slot_seconds(run)),
        "penalty": run.mean_penalty,
        "transmissions": run.transmissions,
    }


def trace_table(data: Dataset, key: RunKey) -> pl.LazyFrame | None:
    """A row for each slot and source of one run; None if it has no trace."""
    parts = sorted(trace_folder(data.directory, key).glob("*.parquet")) if data.directory else []
    if not parts:
        return None
    trace = pl.scan_parquet(parts, glob=False, hive_partitioning=False)
    # Release 0.1.0 had no warm-up, and so no such column.
    return trace if "counted" in trace.collect_schema() else trace.with_columns(counted=True)


def swept_columns(points: list[StoredPoint]) -> list[pl.Series]:
    """A column for each swept key: numbers if all its values are, or else text."""
    columns = []
    for key in points[0].values:
        values = [point.values[key] for point in points]
        if not all(isinstance(value, int | float) for value in values):
            values = [show(value) for value in values]
        columns.append(_series(f"sweep.{key}" if key in ("slots", "runs") else key, values))
    return columns


def _with_swept(data: Dataset, points: list[StoredPoint], table: pl.DataFrame) -> pl.DataFrame:
    """The columns' types come from all points, so that they do not change as runs come in."""
    numbers = {id(point): number for number, point in enumerate(data.points)}
    rows = pl.Series([numbers[id(point)] for point in points], dtype=pl.Int64)
    swept = (column.gather(rows) for column in swept_columns(data.points))
    return pl.DataFrame([*swept, *table.get_columns()])


def _series(name: str, values: list[Any]) -> pl.Series:
    series = pl.Series(name, values, strict=False)
    return series.cast(pl.Float64) if series.dtype == pl.Null else series


def as_csv(table: pl.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
    buffer = io.BytesIO()
    guarded.write_csv(buffer)
    return buffer.getvalue()


def as_parquet(table: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    table.write_parquet(buffer)
    return buffer.getvalue()


def write_tables(data: Dataset, directory: Path) -> None:
    table = source_table(data)
    with ThreadPoolExecutor(1) as other:  # Polars lets Python go on while it encodes
        parquet, csv = other.submit(as_parquet, table), other.submit(as_csv, table)
        summary = as_csv(summary_table(data))
        write_whole(directory / "results.parquet", parquet.result())
        write_whole(directory / "results.csv", csv.result())
    write_whole(directory / "summary.csv", summary)
