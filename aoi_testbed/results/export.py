"""Results as one file for another program: MATLAB, Octave, or whatever reads a table."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from aoi_core.errors import InputError
from aoi_testbed.results import tables
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.store import write_whole

_MATRICES = {  # of points × policies, each with its value where nothing was run
    "ewsaoi": np.nan,
    "ci95": np.nan,
    "ewsaoi_seconds": np.nan,
    "ci95_seconds": np.nan,
    "difference": np.nan,
    "difference_ci95": np.nan,
    "penalty": np.nan,
    "penalty_ci95": np.nan,
    "penalty_difference": np.nan,
    "penalty_difference_ci95": np.nan,
    "transmissions": np.nan,
    "transmissions_ci95": np.nan,
    "disturbed_runs": 0.0,
    "failed_runs": 0.0,
}


def export(data: Dataset, path: Path, *, overwrite: bool) -> None:
    """Write `path` in the format that its ending names."""
    writers = {
        ".mat": _as_mat,
        ".csv": lambda data: tables.as_csv(tables.source_table(data)),
        ".parquet": lambda data: tables.as_parquet(tables.source_table(data)),
    }
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: names no known format. End it in {', '.join(writers)}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Add --overwrite, or give another name.")
    write_whole(path, writers[path.suffix.lower()](data), remedy="run the command again")


def _as_mat(data: Dataset) -> bytes:
    from scipy.io import savemat

    policies = list(dict.fromkeys(policy for point in data.points for policy in point.policies))
    rows = {id(point): row for row, point in enumerate(data.points)}
    shape = len(data.points), len(policies)
    matrices = {name: np.full(shape, missing) for name, missing in _MATRICES.items()}
    for summary in data.attempted:
        place, row = (rows[id(summary.point)], policies.index(summary.policy)), summary.row()
        for name, matrix in matrices.items():
            matrix[place] = row[name]
    variables = {
        "name": data.manifest.name,
        "policies": _cells(policies).reshape(1, -1),
        "swept": _struct(tables.swept_columns(data.points)),
        **matrices,
        "lower_bound": np.array([point.lower_bound for point in data.points], np.float64),
        "informed_bound": np.array([point.informed_bound for point in data.points], np.float64),
        "by_policy": _struct(tables.summary_table(data).get_columns()),
        "by_source": _struct(tables.source_table(data).get_columns()),
    }
    buffer = io.BytesIO()
    savemat(buffer, variables, long_field_names=True, do_compression=True, oned_as="column")
    return buffer.getvalue()


def _struct(columns: list[pl.Series]) -> dict[str, Any]:
    return {re.sub(r"\W", "_", c.name, flags=re.ASCII)[:63]: _column(c) for c in columns}


def _column(column: pl.Series) -> np.ndarray:
    """Counts become doubles, since MATLAB rounds whatever is computed from an integer."""
    if column.dtype == pl.String:
        return _cells(column.fill_null("").to_list())
    values = column if column.dtype == pl.Boolean else column.cast(pl.Float64)
    return values.to_numpy()


def _cells(texts: list[str]) -> np.ndarray:
    return np.array(texts, dtype=object)
