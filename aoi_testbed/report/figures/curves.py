"""The mean age or penalty: against the swept value, or policy by policy at a single point."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_core.files.labels import describe, show
from aoi_testbed.report.arrangement import Arrangement, Case, Panel, XAxis
from aoi_testbed.report.content import Chart, Part, Table, format_interval, format_number
from aoi_testbed.report.figures import style
from aoi_testbed.report.figures.caveats import RINGED, Caveat, flag, ring
from aoi_testbed.report.figures.style import Look
from aoi_testbed.report.measures import AGE, PENALTY, SECONDS, Measure
from aoi_testbed.results.statistics import Summary

MOST_PANELS = 12
_MOST_MARKERS = 25
_BOUNDS: dict[str, dict[str, Any]] = {
    "lower_bound": {"color": "black", "lw": 1.1},
    "informed_bound": {"color": style.GREY, "lw": 1.1, "ls": (0, (2.5, 1))},
}


def aoi_part(arranged: Arrangement) -> Part:
    """A figure for each panel, and the table of every point and policy."""
    charts = [*_charts(arranged, AGE), *_charts(arranged, SECONDS)]
    return Part("Age of information", _remarks(arranged, AGE), charts, [_table(arranged, AGE)])


def penalty_part(arranged: Arrangement) -> Part | None:
    """The same for the mean penalty, if the experiment has one."""
    if not arranged.data.has_penalty:
        return None
    paragraphs = [_penalties_in_words(arranged), *_remarks(arranged, PENALTY)]
    return Part("Penalty", paragraphs, _charts(arranged, PENALTY), [_table(arranged, PENALTY)])


def _penalties_in_words(arranged: Arrangement) -> str:
    networks = (case.point.scenario["network"] for case in arranged.cases)
    first, *others = dict.fromkeys(show(network.get("penalty", "linear")) for network in networks)
    which = "changes from point to point" if others else f"is {style.short_label(first, 200)}"
    return f"The mean over slots and sources of α·f(h). The penalty f {which}."


def _charts(arranged: Arrangement, measure: Measure) -> list[Chart]:
    charts = []
    for whole, name in drawn_panels(arranged, measure.stem):
        if panel := measure.panel(whole):
            figure, caption = mean_figure(arranged, panel, measure)
            charts.append(Caveat.of(panel.attempted, RINGED, measure).render(figure, name, caption))
    return charts


def _remarks(arranged: Arrangement, measure: Measure) -> list[str]:
    paragraphs = []
    if len(arranged.panels) > MOST_PANELS:
        paragraphs.append(
            f"The other swept keys have {len(arranged.panels):,} settings, of which {MOST_PANELS} "
            "evenly spaced ones are drawn. summary.csv has them all."
        )
    if measure is AGE and any(case.point.lower_bound is None for case in arranged.cases):
        paragraphs.append(
            "No bound is shown where its model does not hold; “aoi-testbed bounds” says why."
        )
    return paragraphs


def mean_figure(arranged: Arrangement, panel: Panel, measure: Measure) -> tuple[Figure, str]:
    """The figure and its caption. `panel` comes from `measure.panel`."""
    if arranged.axis is None:
        figure, subject = _at_one_point(arranged, panel.cases[0], measure)
    else:
        figure, subject = _curves(arranged, arranged.axis, panel, measure)
    caption = f"{measure.name} {subject}, with 95% intervals"
    return figure, f"{caption}, which may be smaller than the markers."


def drawn_panels(arranged: Arrangement, name: str) -> list[tuple[Panel, str]]:
    """At most `MOST_PANELS`, evenly spaced, each with the name of its chart."""
    panels = arranged.panels
    if len(panels) == 1:
        return [(panels[0], name)]
    chosen = np.linspace(0, len(panels) - 1, min(len(panels), MOST_PANELS)).round().astype(int)
    return [(panels[index], f"{name}-{index + 1}") for index in chosen]


def draw_series(
    axes: Axes, axis: XAxis, look: Look, points: Sequence[tuple[float, float, float | None]]
) -> Any:
    """`points` are x, y and y's interval. Returns the legend's handle."""
    x, y, ci95 = zip(*points, strict=True)
    every = -(-len(x) // _MOST_MARKERS)
    if every == 1:
        style.whiskers(axes, x, y, ci95, look.color)
    else:
        half = np.array(ci95, np.float64)
        axes.fill_between(x, y - half, y + half, color=look.color, alpha=0.25, lw=0)
    drawn = look.dots() if axis.categories else look.line()
    return axes.plot(x, y, **drawn, markevery=1 if axis.categories else every, zorder=3)[0]


def label_x(axes: Axes, axis: XAxis) -> None:
    """Give the x axis its label, scale and ticks."""
    axes.set_xlabel(
        axis.label if axis.math else style.short_label(axis.label, 60), parse_math=axis.math
    )
    places = sorted(axis.places.values())
    if axis.categories:
        _label_categories(axes, list(axis.places))
    elif axis.logarithmic:
        axes.set_xscale("log")
        style.log_ticks(axes.xaxis)
    elif all(place == int(place) for place in places):
        if len(places) <= 10 and len(set(np.diff(places))) == 1 and places[-1] < 1000:
            axes.set_xticks(places)
        else:
            style.whole_ticks(axes.xaxis, 10 if places[-1] < 1000 else 5)


def _label_categories(axes: Axes, names: list[str]) -> None:
    short = [re.sub(r"(\.0*[1-9]\d\d)\d+", r"\1", re.sub(r"^\{(.*)\}$", r"\1", n)) for n in names]
    names = short if len(set(short)) == len(names) else names
    every = -(-len(names) // 8)
    width = 56 // len(names[::every])
    labels = [textwrap.fill(style.short_label(name, 4 * width), width) for name in names[::every]]
    axes.set_xticks(range(0, len(names), every), labels, linespacing=1)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.grid(False, axis="x")


def dodge(number: int, count: int) -> float:
    """How far series `number` of `count` steps aside, so that all show within one category."""
    return (number - (count - 1) / 2) * min(0.16, 0.72 / count)


def title_panel(
    axes: Axes, panel: Panel, loc: Literal["center", "right"] = "center", most: int = 64
) -> str:
    """Title the plot with the panel's fixed keys. Returns the same words for the caption."""
    if not panel.fixed:
        return ""
    axes.set_title(style.short_label(describe(panel.fixed), most), loc=loc)
    return f", at {describe(panel.fixed)}"


def draw_means(
    axes: Axes, axis: XAxis, look: Look, found: Sequence[tuple[float, Summary]], measure: Measure
) -> Any:
    """One curve, with its marks. Returns the legend's handle, or None if there is no value."""
    drawn = [(x, summary, value) for x, summary in found if (value := measure.of(summary))]
    if not drawn:
        return None
    handle = draw_series(axes, axis, look, [(x, *value) for x, _, value in drawn])
    ring(axes, [(x, value.mean) for x, summary, value in drawn if summary.disturbed_runs])
    flag(axes, [(x, value.mean) for x, summary, value in drawn if measure.is_doubtful(summary)])
    return handle


def _spans_decades(means: Sequence[float]) -> bool:
    return max(means) > 30 * min(means) > 0


def scale_y(axes: Axes, means: Sequence[float]) -> None:
    """Make the y axis logarithmic if the smaller of the `means` would not show."""
    if _spans_decades(means):
        axes.set_yscale("log")
        style.log_ticks(axes.yaxis)
    elif (positive := [mean for mean in means if mean > 0]) and _spans_decades(positive):
        # A deadline that is never missed has a penalty of 0, which a plain logarithm would lose.
        least = 10.0 ** np.floor(np.log10(min(positive)))
        axes.set_yscale("symlog", linthresh=least, linscale=0.7)
        axes.set_ylim(-0.4 * least, 2 * max(positive))
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        style.short_ticks(axes.yaxis)


def _curves(
    arranged: Arrangement, axis: XAxis, panel: Panel, measure: Measure
) -> tuple[Figure, str]:
    chart, (axes,) = style.new_figure(2.3)
    entries = []
    for number, (policy, look) in enumerate(arranged.looks.items()):
        aside = dodge(number, len(arranged.looks)) * axis.categories
        cases = (case for case in panel.cases if policy in case.summaries)
        found = [(axis.place_of(case) + aside, case.summaries[policy]) for case in cases]
        if handle := draw_means(axes, axis, look, found, measure):
            entries.append((handle, look.label))
    for bound in _BOUNDS:
        values = np.array([measure.bound(case, bound) for case in panel.cases], np.float64)
        if not np.isnan(values).all():
            xs = np.array([axis.place_of(case) for case in panel.cases], np.float64)
            entries.append((_draw_bound(axes, axis, bound, xs, values), _bound_name(bound)))
    label_x(axes, axis)
    axes.set_ylabel(measure.label)
    scale_y(axes, [value.mean for case in panel.cases for value in measure.found(case).values()])
    where = title_panel(axes, panel)
    style.add_legend(chart, entries)
    return chart, f"against {axis.key}{where}"


def _draw_bound(axes: Axes, axis: XAxis, bound: str, xs: np.ndarray, values: np.ndarray) -> Any:
    if axis.categories:  # a level dash across each
        gaps = np.full(len(xs), np.nan)
        xs, values = (
            np.ravel(c, "F") for c in ([xs - 0.4, xs + 0.4, gaps], [values, values, gaps])
        )
    known = np.pad(~np.isnan(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line needs two points
    marks = {"marker": "_", "markevery": alone.tolist(), "ms": 8, "mew": 1.1} if alone.any() else {}
    return axes.plot(xs, values, **_BOUNDS[bound], **marks)[0]


def _bound_name(bound: str) -> str:
    return bound.replace("_", " ").capitalize()


def list_policies(axes: Axes, labels: list[str]) -> None:
    """One row for each, from the top."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def draw_row(axes: Axes, row: float, look: Look, mean: float, ci95: float | None) -> Any:
    """A mean and its interval, lying along x. Returns the legend's handle."""
    if ci95 is not None:
        axes.errorbar(mean, row, xerr=ci95, ecolor=look.color, elinewidth=0.6, capsize=1.5)
    return axes.plot(mean, row, **look.dots(), zorder=3)[0]


def annotate_rows(axes: Axes, texts: list[str]) -> None:
    """A column of numbers to the right of the plot."""
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(texts)), texts)
    right.tick_params(length=0)


def draw_mean_row(axes: Axes, row: float, look: Look, summary: Summary, measure: Measure) -> Any:
    """`draw_row` with its marks, for a summary that has `measure`."""
    value = measure.of(summary)
    assert value is not None
    handle = draw_row(axes, row, look, *value)
    ring(axes, [(value.mean, row)] * bool(summary.disturbed_runs))
    flag(axes, [(value.mean, row)] * measure.is_doubtful(summary))
    return handle


def _at_one_point(arranged: Arrangement, case: Case, measure: Measure) -> tuple[Figure, str]:
    ranked = dict(sorted(measure.found(case).items(), key=lambda item: item[1].mean))
    means = [value.mean for value in ranked.values()]
    chart, (axes,) = style.new_figure(0.55 + 0.18 * len(ranked))
    for row, policy in enumerate(ranked):
        draw_mean_row(axes, row, arranged.looks[policy], case.summaries[policy], measure)
    entries = [
        (axes.axvline(value, **line), _bound_name(bound))
        for bound, line in _BOUNDS.items()
        if (value := measure.bound(case, bound)) is not None
    ]
    list_policies(axes, [style.short_label(arranged.looks[p].label, 22) for p in ranked])
    annotate_rows(axes, [format_number(mean, measure.decimals([case])) for mean in means])
    axes.set_xlabel(measure.label)
    if _spans_decades(means):
        axes.set_xscale("log")
        style.log_ticks(axes.xaxis)
    else:
        style.short_ticks(axes.xaxis)
    if entries:
        style.add_legend(chart, entries)
    return chart, f"of each policy{case.where}"


def format_seconds(summary: Summary) -> str:
    """Its weighted-sum AoI in seconds with the interval, or a dash if it was not paced."""
    mean, ci95 = SECONDS.of(summary) or (None, None)
    return format_number(mean, 3) + ("" if ci95 is None else f" ± {format_number(ci95, 4)}")


def _table(arranged: Arrangement, measure: Measure) -> Table:
    summaries, digits = arranged.data.summaries, measure.decimals(arranged.cases)
    bounds = [b for b in _BOUNDS if any(measure.bound(case, b) for case in arranged.cases)]
    paced = measure is AGE and any(summary.slot_seconds for summary in summaries)
    saving = any(summary.saves_energy for summary in summaries)
    doubtful = any(map(measure.is_doubtful, summaries))

    def row(case: Case, summary: Summary) -> list[str]:
        mean, ci95 = measure.of(summary) or (None, None)
        cells = [
            *map(show, case.values.values()),
            summary.label,
            format_number(mean, digits),
            format_interval(ci95, digits + 1),
        ]
        if doubtful:
            cells.append(summary.doubt.label if summary.doubt else "")
        if paced:
            cells.append(format_seconds(summary))
        if saving:
            cells.append(format_number(sent.mean if (sent := summary.transmissions) else None, 3))
        for value in (measure.bound(case, bound) for bound in bounds):
            ratio = mean / value if value and mean is not None else None
            cells += [format_number(value, digits), format_number(ratio)]
        return [*cells, f"{len(summary.runs):,}"]

    headers = [*arranged.keys, "Policy", measure.name, "95% interval", *["Warning"] * doubtful]
    headers += ["In seconds"] * paced + ["Transmissions per slot"] * saving
    headers += [word for bound in bounds for word in (_bound_name(bound), "Ratio")]
    rows = (row(case, s) for case in arranged.attempted_cases for s in case.attempted.values())
    caveat = Caveat.of(arranged.data.attempted)
    return caveat.table(
        measure.name, [*headers, "Runs"], rows, text_columns=range(len(arranged.keys) + 1)
    )
