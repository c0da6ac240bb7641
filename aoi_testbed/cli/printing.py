"""Results and bounds as tables for the terminal."""

from __future__ import annotations

import re
import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from aoi_core.files.labels import describe, show
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.text.overview import MOST_ROWS, Overview, TextColumn, overview
from aoi_testbed.results.text.result_notes import result_warnings
from aoi_testbed.results.text.wording import number

_GAP = 3  # spaces between columns


def table_of(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 0) -> Table:
    """Cells are `Text`, so that a user's brackets are never taken for markup."""
    columns = (
        Column(Text(header), justify="left" if i < text_columns else "right", overflow="fold")
        for i, header in enumerate(headers)
    )
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 250)


def print_table(table: Table) -> None:
    _console().print(table)


def print_summary(results: Dataset) -> None:
    """The table that `run` ends with, and the notes that belong beside it."""
    shown = overview(results)
    for count, table in enumerate(summary_tables(shown, _console().width)):
        if count:
            print()
        print_table(table)
    for note in shown.notes:
        print(note)
    print(f"Saved in {results.directory}")


def summary_tables(shown: Overview, width: int) -> Iterator[Table]:
    """No number is ever folded: what does not fit in `width` goes into a further table."""
    columns: list[TextColumn] = []
    for group in shown.numbers:
        if columns and _width(map(_narrowed, [*shown.names, *columns, *group])) > width:
            yield _summary_table(shown.names, columns, width)
            columns = []
        columns += group
    if columns:
        yield _summary_table(shown.names, columns, width)


def _summary_table(names: list[TextColumn], numbers: list[TextColumn], width: int) -> Table:
    columns = [*names, *numbers]
    if _width(columns) > width:
        columns = list(map(_narrowed, columns))
    # Rich drops trailing spaces when it sets text to the right, so pad on the left here.
    sized = [(column.cells, _width([column])) for column in columns[len(names) :]]
    padded = [[cell.rjust(size) for cell in cells] for cells, size in sized]
    rows = zip(*(column.cells for column in names), *padded, strict=True)
    table = table_of([column.header for column in columns], [], len(names))
    for row in rows:
        table.add_row(*(Text(cell, justify="left") for cell in row))
    for column in table.columns[len(names) :]:
        column.no_wrap = True
    return table


def _narrowed(column: TextColumn) -> TextColumn:
    """With its header on several lines, broken at spaces and dots, where the cells are narrower."""
    room, lines = max(map(cell_len, column.cells)), [""]
    for word in re.split(r"(?<=[ .])", column.header):
        if lines[-1] and cell_len((lines[-1] + word).rstrip()) > room:
            lines.append("")
        lines[-1] += word
    return column._replace(header="\n".join(map(str.rstrip, lines)))


def _width(columns: Iterable[TextColumn]) -> int:
    widths = [max(map(cell_len, [*c.header.split("\n"), *c.cells])) for c in columns]
    return sum(widths) + _GAP * (len(widths) - 1)


def print_warnings(results: Dataset) -> None:
    """On standard error, for output that has no table to put them under."""
    for warning in result_warnings(results):
        print(f"Warning: {warning}", file=sys.stderr)


def print_shortfall(results: Dataset, interrupted: bool) -> None:
    """Say on standard error why the results are partial, if they are."""
    failures = Counter((describe(f.point), f.policy, f.error) for f in results.failures)
    for (point, policy, error), count in list(failures.items())[:20]:
        place = f" at {point}" if point else ""
        print(f"{count} run{'s' * (count > 1)} of {policy}{place} failed: {error}", file=sys.stderr)
    if len(failures) > 20:
        print("More failures are listed in manifest.json.", file=sys.stderr)
    if not results.complete:
        print(
            f"{'Interrupted. ' * interrupted}The results are partial. To finish them, run again "
            f"with --out {shlex.quote(str(results.directory))} --resume",
            file=sys.stderr,
        )


def print_bounds(entries: list[dict[str, Any]]) -> None:
    """`entries` are those that `aoi_testbed.bounds` returns."""
    keys = list(entries[0]["point"])
    names = ("lower_bound", "informed_bound", "informed_optimum", "randomized", "optimality_ratio")
    rows = ([*map(show, e["point"].values()), *(_bound(e[n]) for n in names)] for e in entries)
    print_table(table_of([*keys, *(name.replace("_", " ") for name in names)], rows, len(keys)))
    shares = entries[0]["probabilities"]
    if len(entries) == 1 and len(shares) <= MOST_ROWS:
        pairs = zip(shares, entries[0]["throughputs"] or [None] * len(shares), strict=True)
        rows = ([str(i), number(share, 4), number(q, 4)] for i, (share, q) in enumerate(pairs, 1))
        print()
        print_table(table_of(["source", "randomized probability", "throughput at the bound"], rows))
    objectives = {entry["objective"] for entry in entries if entry["informed_bound"] is not None}
    if "penalty" in objectives:
        print("With a penalty, the informed bound and optimum are of the mean penalty.")
    if "penalty_and_cost" in objectives:
        print(
            "With a transmission cost, the informed bound and optimum are of the mean penalty (or "
            "age) plus cost × transmissions a slot / sources."
        )
    notes = (note for entry in entries if entry["note"] for note in entry["note"].split("; "))
    for note in dict.fromkeys(notes):
        print(f"Not shown: {note}.")


def _bound(value: float | None) -> str:
    return number(value, 4 if value and value < 1 else 2)  # a violation probability is small
