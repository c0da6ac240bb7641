"""The section that sets several directories side by side: figures, numbers, and what differs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from aoi_core.files.labels import describe, show
from aoi_testbed.report.arrangement import Arrangement, Case
from aoi_testbed.report.content import Part, Section, Table, format_interval, format_number
from aoi_testbed.report.counterparts import counterparts
from aoi_testbed.report.figures.caveats import Caveat
from aoi_testbed.report.figures.curves import format_seconds
from aoi_testbed.report.figures.side_by_side import side_by_side
from aoi_testbed.report.measures import AGE, PENALTY, Measure
from aoi_testbed.results.statistics import Summary, paired_difference
from aoi_testbed.results.text.wording import BACKENDS, counted

_METHOD = (
    "Each difference is from {}. With the same seed and length, runs of one number meet the same "
    "random draws, so their difference is paired, and uses only the runs that both have."
)


def comparison_section(arrangements: list[Arrangement]) -> Section | None:
    shown = [arranged for arranged in arrangements if arranged.cases]
    if len(shown) < 2:
        return None
    charts, left_out = side_by_side(shown, AGE)
    numbers = [_numbers(shown, AGE)]
    paragraphs = [_METHOD.format(shown[0].title)] * bool(numbers[0].rows)
    if len(penalised := list(filter(PENALTY.is_in, shown))) > 1:
        charts = side_by_side(shown, PENALTY)[0] + charts
        numbers.insert(0, _numbers(penalised, PENALTY))
    if left_out:
        paragraphs.append(
            f"In no figure here: {', '.join(left_out)}. To be drawn together, results need a "
            "policy in common, and the same x axis or the same network at some point."
        )
    tables = [table for table in (*numbers, _settings(shown)) if table.rows]
    warnings = [f"The results of {a.title} are partial." for a in shown if not a.data.complete]
    parts = [Part("", paragraphs, charts, tables)]
    return Section("Side by side", "compared", parts, warnings=warnings)


def _numbers(arrangements: list[Arrangement], measure: Measure) -> Table:
    first, *others = arrangements
    matches = [(a.title, {id(ours): c for ours, c in counterparts(first, a)}) for a in others]
    paced = measure is AGE and any(s.slot_seconds for a in arrangements for s in a.data.summaries)
    digits = measure.decimals(case for arranged in arrangements for case in arranged.cases)
    swept = any(arranged.keys for arranged in arrangements)

    def row(case: Case, title: str, summary: Summary) -> list[str]:
        mean, ci95 = measure.of(summary) or (None, None)
        doubt = f" ({summary.doubt.label})" if summary.doubt and measure is PENALTY else ""
        return [
            *[describe(case.values)] * swept,
            summary.label,
            title,
            f"{format_number(mean, digits)} {format_interval(ci95, digits + 1)}{doubt}",
            *[format_seconds(summary)] * paced,
        ]

    def rows() -> Iterator[list[str]]:
        for case in first.cases:
            twins = [(title, found[id(case)]) for title, found in matches if id(case) in found]
            for policy, ours in case.summaries.items():
                if sharing := [(title, twin) for title, twin in twins if policy in twin.summaries]:
                    yield [*row(case, first.title, ours), "", ""]
                for title, twin in sharing:
                    theirs, place = twin.summaries[policy], twin if twin.values else case
                    yield [
                        *row(place, title, theirs),
                        *_difference(theirs, ours, measure, digits + 1),
                    ]

    names = [*["Point"] * swept, "Policy", "Results"]
    headers = [*names, measure.name, *["In seconds"] * paced, "Difference", "Taken"]
    caveat = Caveat.of(summary for a in arrangements for summary in a.data.attempted)
    text_columns = [*range(len(names)), len(headers) - 1]
    return caveat.table(f"{measure.name}, with 95% intervals", headers, rows(), text_columns)


def _difference(summary: Summary, baseline: Summary, measure: Measure, digits: int) -> list[str]:
    """The difference with its interval, and how it was taken."""
    own, other = measure.of(summary), measure.of(baseline)
    if own is None or other is None:
        return ["–", ""]
    draws = [(s.point.scenario["seed"], s.point.warmup) for s in (summary, baseline)]
    if draws[0] == draws[1] and (paired := paired_difference(summary, baseline, measure.score)):
        ours, theirs = ({(run.run, run.slots) for run in s.runs} for s in (summary, baseline))
        (mean, ci95), how = paired, f"paired, {counted(len(ours & theirs), 'run')}"
    else:
        mean, ci95, how = own.mean - other.mean, None, "unpaired"
        if own.ci95 is not None and other.ci95 is not None:
            ci95 = math.hypot(own.ci95, other.ci95)
    return [f"{format_number(mean, digits, '+')} {format_interval(ci95, digits)}", how]


def _settings(arrangements: list[Arrangement]) -> Table:
    """So that a difference is not put down to the radio, when the experiments differ too."""
    settings = list(map(_settings_of, arrangements))
    keys = dict.fromkeys(key for found in settings for key in found)
    rows = ([key, *(found.get(key, "–") for found in settings)] for key in keys)
    headers = ["Setting", *(arranged.title for arranged in arrangements)]
    differing = (row for row in rows if len(set(row[1:])) > 1)
    return Table.of("What differs between them", headers, differing, range(len(headers)))


def _settings_of(arranged: Arrangement) -> dict[str, str]:
    """Each dotted key, with all the values that it takes."""
    backend = arranged.data.manifest.backend
    values: dict[str, dict[str, None]] = {"backend": {BACKENDS.get(backend, backend): None}}
    settings = []
    for point in arranged.data.points:
        policies = arranged.data.policies_at(point)
        # A policy's stored path says nothing to a reader; its digest tells if its code changed.
        own = {f"policies.{n}.params": v for n, v in point.params.items() if n in policies}
        settings.append(dict(_dotted(point.scenario | {"policies": policies} | own)))
    for key in dict.fromkeys(key for setting in settings for key in setting):
        values[key] = dict.fromkeys(show(each[key]) if key in each else "–" for each in settings)
    for run in sorted(arranged.data.runs.values(), key=lambda run: run.policy_digest):
        if run.policy_digest:
            key = f"Digest of {run.policy}'s code and options"
            values.setdefault(key, {})[run.policy_digest[:8]] = None
    return {key: "; ".join(shown) for key, shown in values.items()}


def _dotted(document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{name}", inner) for name, inner in value.items())
        else:
            yield key, value
