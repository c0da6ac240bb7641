"""The summary as people read it, in the terminal and in a notebook. All of it is plain text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from aoi_core.files.labels import show
from aoi_testbed.results.schema import Run
from aoi_testbed.results.statistics import Dataset, Summary
from aoi_testbed.results.text.disturbances import disturbance_notes, run_remark
from aoi_testbed.results.text.result_notes import result_notes
from aoi_testbed.results.text.wording import decimals_for, number
from bs_controller.recording.recorder import LOSSES

MOST_ROWS = 200
_BOUNDED = {"lower_bound": "ewsaoi", "informed_bound": "penalty"}  # without one, the two are equal


class TextColumn(NamedTuple):
    header: str
    cells: list[str]


class Overview(NamedTuple):
    """A row for each point and policy, and the sentences that belong under them."""

    names: list[TextColumn]  # the swept keys and the policy; none if there is no row
    numbers: list[list[TextColumn]]  # in groups that belong together
    notes: list[str]


def overview(results: Dataset) -> Overview:
    listed = results.listed
    rows: list[dict[str, Any]] = [s.row() | {"policy": s.label} for s in listed[:MOST_ROWS]]
    if not rows:
        return Overview(names=[], numbers=[], notes=_notes(results))
    names = [TextColumn(key, [show(row["point"][key]) for row in rows]) for key in rows[0]["point"]]
    names.append(TextColumn("policy", [row["policy"] for row in rows]))
    digits = decimals_for(row["penalty"] for row in rows)
    numbers = [_penalties(listed[:MOST_ROWS], rows, digits)] if results.has_penalty else []
    numbers.append([TextColumn("weighted-sum AoI", _estimates(rows, "ewsaoi", "ci95", 2))])
    if any(row["ewsaoi_seconds"] for row in rows):
        cells = _estimates(rows, "ewsaoi_seconds", "ci95_seconds", 3, interval_digits=4)
        numbers.append([TextColumn("in seconds", cells)])
    if any(summary.saves_energy for summary in listed):
        cells = [number(row["transmissions"], 3) for row in rows]
        numbers.append([TextColumn("transmissions a slot", cells)])
    for bound, bounded in _BOUNDED.items():
        if any(row[bound] for row in rows):
            ratios = [row[bound] and row[bounded] and row[bounded] / row[bound] for row in rows]
            is_of_penalty = results.has_penalty and bounded == "penalty"
            header = bound.replace("_", " ") + " on the penalty" * is_of_penalty
            cells = [number(row[bound], digits if is_of_penalty else 2) for row in rows]
            numbers.append([TextColumn(header, cells), TextColumn("ratio", [*map(number, ratios)])])
    key = "± is the 95% interval."
    if baselines := {row["baseline"] for row in rows if row["difference"] is not None}:
        header = f"above {baselines.pop() if len(baselines) == 1 else 'the first'}"
        if results.has_penalty:
            columns = "penalty_difference", "penalty_difference_ci95"
            cells = _estimates(rows, *columns, digits + 1, interval_digits=digits + 1, sign="+")
            numbers.append([TextColumn(f"penalty {header}", cells)])
        cells = _estimates(rows, "difference", "difference_ci95", 3, sign="+")
        numbers.append([TextColumn("AoI " * results.has_penalty + header, cells)])
        key += f" Differences are {'in slots, ' * (not results.has_penalty)}paired run by run."
    notes = [key]
    if len(listed) > MOST_ROWS:
        notes.insert(0, f"… and {len(listed) - MOST_ROWS:,} more rows in summary.csv.")
    return Overview(names, numbers, notes + _notes(results))


def _penalties(
    summaries: Sequence[Summary], rows: Sequence[dict[str, Any]], digits: int
) -> list[TextColumn]:
    cells = _estimates(rows, "penalty", "penalty_ci95", digits, interval_digits=digits + 1)
    doubts = [summary.doubt.label if summary.doubt else "" for summary in summaries]
    return [TextColumn("mean penalty", cells), *[TextColumn("warning", doubts)] * any(doubts)]


def _estimates(
    rows: Sequence[dict[str, Any]],
    mean: str,
    ci95: str,
    digits: int,
    *,
    interval_digits: int = 3,
    sign: str = "",
) -> list[str]:
    """Cells such as "39.75 ± 0.029", padded so that the means line up when set to the right."""
    halves = [row[ci95] for row in rows]
    intervals = ["" if half is None else f" ± {number(half, interval_digits)}" for half in halves]
    width = max(map(len, intervals))
    return [
        sign * ((row[mean] or 0) > 0) + number(row[mean], digits) + interval.ljust(width)
        for row, interval in zip(rows, intervals, strict=True)
    ]


def _notes(results: Dataset) -> list[str]:
    """What a reader of the table alone would miss."""
    runs = results.runs.values()
    notes = list(dict.fromkeys(note for run in runs for note in run.details.get("notes", ())))
    if any(point.lower_bound is None for point in results.points):
        notes.append("No bound is shown where its model does not hold; `bounds` says why.")
    if impossible := sum(sum(filter(None, run.sources["impossible"])) for run in runs):
        notes.append(f"{impossible:,} observations were impossible under the scheduler's model.")
    if results.manifest.backend != "sim":
        notes += _lab_notes(list(runs))
    return notes + disturbance_notes(runs) + result_notes(results)


def _lab_notes(runs: list[Run]) -> list[str]:
    notes, kept = [], [run for run in runs if not run.failure]
    for link in ("uplink", "downlink") if kept else ():
        causes = [fate.name.lower() for fate in LOSSES]
        lost = {c: sum(sum(run.sources[f"{link}_lost_{c}"]) for run in kept) for c in causes}
        listed = ", ".join(f"{n:,} {cause.replace('_', ' ')}" for cause, n in lost.items() if n)
        notes.append(f"Lost on the {link}: {listed or 'none'}.")
    if diverged := [(run, run.twin.divergence) for run in runs if run.twin and run.twin.divergence]:
        run, divergence = diverged[0]
        notes.append(
            f"{len(diverged):,} of {len(runs):,} runs diverged from their simulation; "
            f"{run.policy} run {run.run} in slot {divergence.slot:,}. {divergence.what}"
        )
    elif runs and all(run.twin for run in runs):
        notes.append("Every run equalled its simulation, slot by slot.")
    for run in runs[:MOST_ROWS]:
        for source, flow in run.details.get("traffic", {}).items():
            notes.append(
                f"Live source {source}, {run.policy} run {run.run}{run_remark(run)}: mean age "
                f"{number(flow['age_seconds'], 3)} s; {flow['received']:,} datagrams taken, "
                f"{flow['delivered']:,} handed on, {flow['oversized']:,} too large."
            )
    return notes
