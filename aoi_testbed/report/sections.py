"""Which parts each directory's section has, and what is said of it first."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

from aoi_testbed.report.arrangement import Arrangement, ReportOptions
from aoi_testbed.report.comparison import comparison_section
from aoi_testbed.report.content import Section
from aoi_testbed.report.drawing import draw_all
from aoi_testbed.report.failures import failures_part
from aoi_testbed.report.figures.curves import aoi_part, penalty_part
from aoi_testbed.report.figures.differences import differences_part, penalty_differences_part
from aoi_testbed.report.figures.energy import energy_part
from aoi_testbed.report.figures.links import losses_part
from aoi_testbed.report.figures.queue_curves import queues_part
from aoi_testbed.report.figures.sources import learnt_part, sources_part
from aoi_testbed.report.figures.timeline import timeline_part
from aoi_testbed.report.figures.timing import timing_part
from aoi_testbed.report.figures.twin_view import twin_part
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.stored_experiment import resolved_yaml
from aoi_testbed.results.text.disturbances import disturbance_notes
from aoi_testbed.results.text.result_notes import result_notes
from aoi_testbed.results.text.wording import BACKENDS, counted

_LONGEST_LISTING = 20_000


def sections_of(
    datasets: list[Dataset], options: ReportOptions, opening: Sequence[Section], workers: int
) -> tuple[list[Section], list[str]]:
    """One for each directory, and one more that sets several side by side; and any warnings.

    The last opens the page, unless `opening` does: then it closes it.
    """
    titles = _titles(datasets)
    arrangements = [
        Arrangement(data, title, options) for data, title in zip(datasets, titles, strict=True)
    ]
    stems = _distinct(map(_stem, titles), "{}-{}", taken={"compared", "claims"})
    makers = [partial(_section, *each) for each in zip(arrangements, stems, strict=True)]
    drawn = draw_all([*makers, partial(comparison_section, arrangements)], workers)
    *own, compared = (section for section, _ in drawn)
    sections = [*opening, *own, compared] if opening else [compared, *own]
    return list(filter(None, sections)), [text for _, warned in drawn for text in warned]


def _titles(datasets: list[Dataset]) -> list[str]:
    """The experiment's name; where several have one name, the directory's."""
    names = Counter(data.manifest.name for data in datasets)
    titles = (
        data.directory.resolve().name
        if names[data.manifest.name] > 1 and data.directory
        else data.manifest.name
        for data in datasets
    )
    return _distinct(titles, "{} ({})", taken=set())


def _stem(title: str) -> str:
    """Letters, digits and hyphens: safe in a file name, a link and LaTeX."""
    letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9]+", "-", letters)[:60].strip("-") or "results"


def _distinct(names: Iterable[str], numbered: str, taken: set[str]) -> list[str]:
    distinct = []
    for name in names:
        candidate, number = name, 1
        while candidate in taken:
            number += 1
            candidate = numbered.format(name, number)
        taken.add(candidate)
        distinct.append(candidate)
    return distinct


def _section(arranged: Arrangement, stem: str) -> Section:
    data = arranged.data
    on_agents = [twin_part, losses_part, timing_part] if data.manifest.backend != "sim" else []
    means = [energy_part, penalty_part, penalty_differences_part, aoi_part, differences_part]
    makers = [queues_part, *means, *on_agents, sources_part, learnt_part, timeline_part]
    if not arranged.cases:  # nothing can be averaged
        makers = [twin_part] if on_agents and data.listed else []
    parts = [part for part in (failures_part(data), *(make(arranged) for make in makers)) if part]
    listing = resolved_yaml(data.manifest.name, data.points)
    if len(listing) > _LONGEST_LISTING:
        listing = f"{listing[:_LONGEST_LISTING]}…\n# The rest is in experiment.yaml.\n"
    return Section(
        arranged.title, stem, parts, facts=_facts(data), warnings=_warnings(data), listing=listing
    )


def _facts(data: Dataset) -> list[str]:
    def span(key: str) -> str:
        values = [point.scenario.get(key, 0) for point in data.points]
        return f"{min(values):,}" + (f" to {max(values):,}" if max(values) > min(values) else "")

    runs = "1 run" if span("runs") == "1" else f"{span('runs')} runs"
    facts = [
        BACKENDS.get(data.manifest.backend, data.manifest.backend),
        counted(len(data.points), "point"),
        f"{runs} of {span('slots')} slots"
        + f" after {span('warmup')} of warm-up" * (span("warmup") != "0"),
        f"seed {span('seed').replace(',', '')}",
    ]
    if data.chosen:
        facts.append(f"only {', '.join(data.chosen)}")
    for origin in data.manifest.provenance[-1:]:
        commit = (
            f" ({origin['commit'][:7]}{', edited' * origin['dirty']})" if origin["commit"] else ""
        )
        facts += [
            f"aoi-testbed {origin['versions']['aoi-testbed']}{commit}",
            origin["started"][:10],
        ]
    return facts


def _warnings(data: Dataset) -> list[str]:
    warnings = []
    if data.chosen and not any(map(data.policies_at, data.points)):
        warnings.append("None of the chosen policies is in this experiment.")
    if not data.complete:
        finished = sum(run.finished for run in data.runs.values())
        warnings.append(
            f"These results are partial, with {counted(finished, 'finished run')}. Where a policy "
            "has no finished run at a point, its unfinished ones are shown. “run --resume” does "
            "the rest."
        )
    if any(s.ewsaoi + (s.ci95 or 0) < (s.point.lower_bound or 0) for s in data.summaries):
        warnings.append(
            "Some results lie below the lower bound, which holds in the long run. Every age starts "
            "at 1, so a run that is short beside the ages comes out too low. Set “warmup”, or "
            "give more slots."
        )
    return warnings + disturbance_notes(data.runs.values()) + result_notes(data)
