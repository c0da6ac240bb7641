"""Each source's age and its tail at one point, and what a learning policy made of each source."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aoi_core.model.network import Source
from aoi_testbed.report.arrangement import Arrangement, Case
from aoi_testbed.report.content import Chart, Part, Table, format_number
from aoi_testbed.report.figures import style
from aoi_testbed.report.figures.caveats import Caveat
from aoi_testbed.report.figures.curves import dodge
from aoi_testbed.results.statistics import Summary, half_width
from aoi_testbed.results.text.wording import decimals_for

_MOST_APART = 20  # sources; more than this are drawn as lines
_MOST_TAILS = 8
_TAILS = {"aoi_p50": 0.5, "aoi_p90": 0.1, "aoi_p99": 0.01, "aoi_p999": 0.001}
_COLUMNS = {
    "aoi": "Mean age",
    "peak_aoi": "Mean peak",
    "aoi_p50": "Median",
    "aoi_p90": "90%",
    "aoi_p99": "99%",
    "aoi_p999": "99.9%",
    "max_aoi": "Largest",
    "destination_rmse": "Estimator RMSE",
}
_QUEUES = {
    "grants": "Grants",
    "wasted_grants": "Wasted grants",
    "receptions": "Receptions",
    "drops": "Drops",
    "queued": "Queued at the end",
}
_LEARNT = "learnt_"
_TRUE_VALUES: dict[str, Callable[[Source], float]] = {
    "uplink_reliability": lambda source: source.uplink.reliability,
    "downlink_reliability": lambda source: source.downlink.reliability,
    "generation_rate": lambda source: 1 / source.generation.mean,
    "mean_period": lambda source: source.generation.mean,
}


def sources_part(arranged: Arrangement) -> Part:
    case = arranged.focus
    measures = {summary.label: summary.sources() for summary in case.summaries.values()}
    paced = any(summary.slot_seconds for summary in case.summaries.values())
    digits = decimals_for(mean for columns in measures.values() for mean in columns["aoi_penalty"])
    rows = (
        [
            policy,
            str(source + 1),
            *(format_number(columns[name][source], 1) for name in _COLUMNS),
            *[format_number(columns["aoi_seconds"][source], 3)] * paced,
            *[format_number(columns["aoi_penalty"][source], digits)] * case.point.has_penalty,
        ]
        for policy, columns in measures.items()
        for source in range(len(columns["aoi"]))
    )
    headers = ["Policy", "Source", *_COLUMNS.values(), *["Mean age (s)"] * paced]
    headers += ["Mean penalty, not weighted"] * case.point.has_penalty
    caveat = Caveat.of(case.attempted.values())
    table = caveat.table(f"Ages in slots{case.where}, averaged over runs", headers, rows)
    tables = [table, _queues(case, measures, caveat)] if case.network.has_queues else [table]
    return Part("Sources", charts=[_ages(arranged), _tails(arranged)], tables=tables)


def _queues(case: Case, measures: dict[str, dict[str, list[Any]]], caveat: Caveat) -> Table:
    rows = (
        [policy, str(source + 1), *(format_number(columns[name][source], 1) for name in _QUEUES)]
        for policy, columns in measures.items()
        for source in range(len(columns["aoi"]))
    )
    headers = ["Policy", "Source", *_QUEUES.values()]
    return caveat.table(f"Queues{case.where}, averaged over runs", headers, rows)


def label_sources(axes: Axes, count: int) -> None:
    axes.set_xlabel("Source")
    if count <= _MOST_APART:
        axes.set_xticks(range(1, count + 1))
        axes.set_xlim(0.5, count + 0.5)
    else:
        style.whole_ticks(axes.xaxis, 6)


def draw_by_source(
    axes: Axes, look: style.Look, values: Any, aside: float = 0, ci95: Any = None
) -> Any:
    """`values` and `ci95` have shape (N,); `aside` shifts them along x. Returns the handle."""
    x, y = np.arange(1, len(values) + 1), np.array(values, np.float64)
    if len(x) > _MOST_APART:
        return axes.plot(x, y, **look.line(), markevery=len(x) // 12, lw=0.6)[0]
    if ci95 is not None:
        style.whiskers(axes, x + aside, y, ci95, look.color)
    axes.grid(False, axis="x")
    axes.set_xticks(x[1:] - 0.5, minor=True)
    axes.grid(True, axis="x", which="minor")
    axes.tick_params(axis="x", length=0)
    return axes.plot(x + aside, y, **look.dots(), ms=3.2, zorder=3)[0]


def _intervals(summary: Summary, measure: str) -> list[float | None] | None:
    if len(summary.runs[0].sources[measure]) > _MOST_APART:
        return None
    by_source = zip(*(run.sources[measure] for run in summary.runs), strict=True)
    return [half_width([value for value in values if value is not None]) for values in by_source]


def _ages(arranged: Arrangement) -> Chart:
    case = arranged.focus
    chart, plots = style.new_figure(2.9, 2)
    handles = {}
    for axes, measure, label in zip(plots, ("aoi", "aoi_p99"), ("Mean", "99th percentile")):  # noqa: B905
        highest, lowest = 0.0, np.inf
        for number, (policy, summary) in enumerate(case.summaries.items()):
            values, look = summary.sources()[measure], arranged.looks[policy]
            aside, ci95 = dodge(number, len(case.summaries)), _intervals(summary, measure)
            name = look.label + " †" * bool(summary.disturbed_runs)
            handles[policy] = draw_by_source(axes, look, values, aside, ci95), name
            highest, lowest = max(highest, *values), min(lowest, *values)
        axes.set_ylabel(f"{label} (slots)")
        if highest > 30 * lowest:
            axes.set_yscale("log")
            style.log_ticks(axes.yaxis)
        else:
            axes.set_ylim(0, max(axes.get_ylim()[1], 1.08 * highest))
    plots[0].set_ylabel("Mean age (slots)")
    label_sources(plots[-1], len(case.network.sources))
    chart.align_ylabels()
    style.add_legend(chart, list(handles.values()))
    caption = f"Each source's mean age, and the age that it exceeds in 1% of slots{case.where}."
    return Caveat.of(case.attempted.values(), "†").render(chart, "sources", caption)


def _tails(arranged: Arrangement) -> Chart:
    summary = arranged.focus_summary
    columns = summary.sources()
    ages = np.array([columns[name] for name in _TAILS], np.float64).T
    chosen = sorted(np.argsort(-ages[:, -1], kind="stable")[:_MOST_TAILS].tolist())
    chart, (axes,) = style.new_figure(2.3)
    entries = []
    for number, source in enumerate(chosen):
        look = style.numbered_look(number, f"Source {source + 1}")
        entries.append(
            (axes.plot(ages[source], list(_TAILS.values()), **look.line())[0], look.label)
        )
    axes.set_yscale("log")
    axes.set_yticks(list(_TAILS.values()), [f"{share:g}" for share in _TAILS.values()])
    axes.minorticks_off()
    axes.set_xlim(left=0)
    axes.set_xlabel("Age $a$ (slots)", parse_math=True)
    axes.set_ylabel("Share of slots with age above $a$", parse_math=True)
    style.add_legend(chart, entries)
    which = "each source" if len(chosen) == len(ages) else f"the {len(chosen)} worst sources"
    caption = f"The tail of the age of {which} under {summary.policy}{arranged.focus.where}"
    return Caveat.of([summary]).render(chart, "tails", f"{caption}, through four quantiles.")


def learnt_part(arranged: Arrangement) -> Part | None:
    """Every measure named `learnt_*`, of whichever policies store one."""
    case, tables = arranged.focus, []
    charts: list[Chart] = []
    for policy, summary in case.summaries.items():
        learnt = {
            name.removeprefix(_LEARNT): values
            for name, values in summary.sources().items()
            if name.startswith(_LEARNT) and any(value is not None for value in values)
        }
        if learnt:
            truths = {
                name: [_TRUE_VALUES[name](source) for source in case.network.sources]
                for name in learnt
                if name in _TRUE_VALUES
            }
            name = f"learnt-{len(charts) + 1}" if charts else "learnt"
            charts.append(_learnt_chart(arranged, summary, learnt, truths, name))
            title = f"What {policy} learnt{case.where}"
            tables.append(_learnt_table(title, learnt, truths, Caveat.of([summary])))
    return Part("What was learnt", charts=charts, tables=tables) if charts else None


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _learnt_chart(
    arranged: Arrangement,
    summary: Summary,
    learnt: dict[str, list[Any]],
    truths: dict[str, list[float]],
    chart_name: str,
) -> Chart:
    chart, plots = style.new_figure(0.5 + 0.85 * len(learnt), len(learnt))
    look, true = arranged.looks[summary.policy], style.Look("True", "black", "_")
    entries = {}
    for axes, (name, values) in zip(plots, learnt.items(), strict=True):
        ci95 = _intervals(summary, _LEARNT + name)
        entries["Learnt"] = draw_by_source(axes, look, values, ci95=ci95)
        if name in truths:
            entries["True"] = draw_by_source(axes, true, truths[name])
            entries["True"].set(markersize=11, zorder=2)
        axes.set_ylabel(_words(name).replace(" ", "\n", 1))
        axes.set_ylim(0, 1.15 * axes.dataLim.y1 or 1)
    label_sources(plots[-1], len(arranged.focus.network.sources))
    chart.align_ylabels()
    style.add_legend(chart, [(handle, label) for label, handle in entries.items()])
    caption = f"What {summary.policy} had learnt by the end of a run{arranged.focus.where}"
    caption += ", beside the experiment's true values."
    return Caveat.of([summary]).render(chart, chart_name, caption)


def _learnt_table(
    title: str, learnt: dict[str, list[Any]], truths: dict[str, list[float]], caveat: Caveat
) -> Table:
    headers, columns = ["Source"], []
    for name, values in learnt.items():
        headers += [_words(name), "True"] if name in truths else [_words(name)]
        columns += [values, truths[name]] if name in truths else [values]
    rows = (
        [str(number), *(format_number(value, 3) for value in values)]
        for number, values in enumerate(zip(*columns, strict=True), 1)
    )
    return caveat.table(title, headers, rows, text_columns=())
