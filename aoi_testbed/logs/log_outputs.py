"""What `aoi-testbed measure` prints and saves."""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_core.errors import InputError, RunError
from aoi_testbed.cli.printing import print_table, table_of
from aoi_testbed.extras import require
from aoi_testbed.logs.clock_checks import in_words
from aoi_testbed.logs.measurement import Measurement
from aoi_testbed.results.tables import as_csv, as_parquet

_SUFFIXES = {
    "experiment": (".yaml", ".yml"),
    "sawtooth": (".csv", ".parquet"),
    "figure": (".png", ".pdf", ".svg"),
}
_MOST_ROWS, _MOST_WARNINGS = 200, 20
_AGES = {
    "mean age": "age",
    "median": "age_p50",
    "95%": "age_p95",
    "99%": "age_p99",
    "mean peak": "peak_age",
    "highest": "max_age",
}
_TIMES = {"period": "period", "mean delay": "delay", "99%": "delay_p99"}
_COUNTS = ("packets", "lost", "overtaken", "repeated")
_FITTED = {"log": "log_age", "if resent": "resending_age", "experiment": "age"}


def check_files(files: Mapping[str, Path], log: Path, overwrite: bool) -> None:
    """Before the work, so that a bad name leaves nothing half done. `files` is by flag."""
    for flag, path in files.items():
        if path.suffix.lower() not in _SUFFIXES[flag]:
            raise InputError(f"--{flag} is {path}. End it in {' or '.join(_SUFFIXES[flag])}.")
        if os.path.exists(path) and os.path.exists(log) and path.samefile(log):
            raise InputError(f"--{flag} names the log itself. Give another file.")
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise InputError(f"--{flag} is {path}. Name a file in a folder that exists.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Give another --{flag}, or --overwrite.")
    if "figure" in files:
        require("report", "--figure")


def save_files(measurement: Measurement, files: Mapping[str, Path], overwrite: bool) -> None:
    contents = {path: _content(measurement, flag, path) for flag, path in files.items()}
    for path, content in contents.items():
        try:
            with path.open("wb" if overwrite else "xb") as file:
                file.write(content)
        except OSError as error:
            raise RunError(f"Cannot write {path}: {error.strerror}. Give another file.") from None


def _content(measurement: Measurement, flag: str, path: Path) -> bytes:
    suffix = path.suffix.lower()
    if flag == "experiment":
        return measurement.experiment_text().encode()
    if flag == "sawtooth":
        return (as_csv if suffix == ".csv" else as_parquet)(measurement.sawtooth())
    from aoi_testbed.logs.sawtooth_figure import figure_bytes

    return figure_bytes(measurement.figure(), suffix)


def print_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings[:_MOST_WARNINGS]:
        print(f"Warning: {warning}", file=sys.stderr)
    if len(warnings) > _MOST_WARNINGS:
        print(f"--json lists {len(warnings) - _MOST_WARNINGS:,} more warnings.", file=sys.stderr)


def print_measurement(document: dict[str, Any]) -> None:
    sources = document["sources"]
    _print(sources, _AGES, (_times(entry, _AGES) for entry in sources))
    print()
    rows = ([*_times(e, _TIMES), *(f"{e[key]:,}" for key in _COUNTS)] for e in sources)
    _print(sources, [*_TIMES, *_COUNTS], rows)
    if len(sources) > _MOST_ROWS:
        print(f"… and {len(sources) - _MOST_ROWS:,} more sources, which --json lists.")
    if fitted := document["experiment"]:
        print(f"\nMean ages, with slots of {in_words(fitted['slot_seconds'])}:")
        rows = (
            [*_times(entry, _FITTED), f"{entry['difference']:+.1%}", f"{entry['age_slots']:.2f}"]
            for entry in fitted["ages"]
        )
        _print(fitted["ages"], [*_FITTED, "difference", "in slots"], rows)
    for path in document["files"].values():
        print(f"Saved {path}")
    if fitted:
        command = shlex.join(["aoi-testbed", "run", document["files"]["experiment"]])
        if len(fitted["ages"]) > 1:
            print(f"To compare schedulers on one channel: {command} --set network.channels=1")
        else:
            print(f"To simulate it: {command}")


def _times(entry: dict[str, Any], keys: Mapping[str, str]) -> list[str]:
    return [in_words(entry[f"{key}_seconds"]) for key in keys.values()]


def _print(
    entries: Sequence[dict[str, Any]], headers: Iterable[str], rows: Iterable[list[str]]
) -> None:
    names = (entry["source"] or "all" for entry in entries[:_MOST_ROWS])
    shown = (name if name.isprintable() else repr(name) for name in names)
    named = ([name, *row] for name, row in zip(shown, rows, strict=False))
    print_table(table_of(["source", *headers], named, 1))
