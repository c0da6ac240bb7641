"""Results as tidy tables, and those as CSV and Parquet."""

from __future__ import annotations

import io
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from aoi_core.experiment import show
from aoi_testbed.store import write_whole

if TYPE_CHECKING:
    from aoi_testbed.results import Results

_SUMMARY = {
    "policy": pl.String,
    "ewsaoi": pl.Float64,
    "ci95": pl.Float64,
    "lower_bound": pl.Float64,
    "informed_bound": pl.Float64,
    "runs": pl.Int64,
    "slots": pl.Int64,
    "complete": pl.Boolean,
}
_RUN = {
    "policy": pl.String,
    "run": pl.Int64,
    "slots": pl.Int64,
    "complete": pl.Boolean,
    "ewsaoi": pl.Float64,
}


def summary_table(results: Results) -> pl.DataFrame:
    entries = [entry for entry, _ in results._summaries]
    columns = {name: [entry[name] for entry in entries] for name in _SUMMARY}
    return _with_swept([entry["point"] for entry in entries], pl.DataFrame(columns, _SUMMARY))


def source_table(results: Results) -> pl.DataFrame:
    pairs = [(point, run) for point, _, runs in results._groups() for run in runs]
    runs = [run for _, run in pairs]
    heads = pl.DataFrame({name: [getattr(run, name) for run in runs] for name in _RUN}, _RUN)
    heads = _with_swept([point.values for point, _ in pairs], heads)
    if not runs:
        return heads
    counts = [len(run.sources["aoi"]) for run in runs]
    measures = (
        _series(
            name,
            list(
                chain.from_iterable(
                    run.sources.get(name) or [None] * count
                    for run, count in zip(runs, counts, strict=True)
                )
            ),
        )
        for name in dict.fromkeys(name for run in runs for name in run.sources)
    )
    sources = pl.Series(
        "source", list(chain.from_iterable(range(1, count + 1) for count in counts))
    )
    return heads[np.repeat(np.arange(len(runs)), counts)].with_columns(sources, *measures)


def _with_swept(points: list[dict[str, Any]], table: pl.DataFrame) -> pl.DataFrame:
    """A column for each swept key goes first: numbers if all its values are, or else text."""
    columns = []
    for key in points[0] if points else ():
        values = [point[key] for point in points]
        if not all(isinstance(value, int | float) for value in values):
            values = [show(value) for value in values]
        columns.append(_series(f"sweep.{key}" if key in ("slots", "runs") else key, values))
    return pl.DataFrame([*columns, *table.get_columns()])


def _series(name: str, values: list[Any]) -> pl.Series:
    series = pl.Series(name, values, strict=False)
    return series.cast(pl.Float64) if series.dtype == pl.Null else series


def as_csv(table: pl.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
    buffer = io.BytesIO()
    guarded.write_csv(buffer)
    return buffer.getvalue()


def write_tables(results: Results, directory: Path) -> None:
    table, parquet = results.table(), io.BytesIO()
    table.write_parquet(parquet)
    write_whole(directory / "results.parquet", parquet.getvalue())
    write_whole(directory / "results.csv", as_csv(table))
    write_whole(directory / "summary.csv", as_csv(results.summary()))
