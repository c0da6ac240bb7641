"""Age against energy: what is lost as fewer packets are sent."""

from __future__ import annotations

from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_core.files.labels import show
from aoi_testbed.report.arrangement import Arrangement, Panel
from aoi_testbed.report.content import Part
from aoi_testbed.report.figures import curves, style
from aoi_testbed.report.figures.caveats import RINGED, Caveat, flag, ring
from aoi_testbed.report.measures import AGE, PENALTY, Measure
from aoi_testbed.results.statistics import Estimate, Summary

_COST_KEYS = ("network.transmission_cost", "assumed.transmission_cost")
_LABEL_GAP = 0.07  # between labelled points, as a share of the plot's width and height


class _Point(NamedTuple):
    energy: Estimate  # transmissions a slot
    value: Estimate
    setting: str  # the swept value
    summary: Summary


def energy_part(arranged: Arrangement) -> Part | None:
    if (swept := along_energy(arranged)) is None:
        return None
    charts = []
    for measure in [PENALTY, AGE] if arranged.data.has_penalty else [AGE]:
        stem = "energy" if measure is AGE else f"energy-{measure.stem}"
        for whole, name in curves.drawn_panels(swept, stem):
            if panel := measure.panel(whole):
                figure, caption = energy_figure(swept, panel, measure)
                caveat = Caveat.of(panel.attempted, RINGED, measure)
                charts.append(caveat.render(figure, name, caption))
    return Part("Energy", charts=charts)


def along_energy(arranged: Arrangement) -> Arrangement | None:
    """With the price of a grant as its axis; or else as it is, if a policy leaves channels idle."""
    for key in _COST_KEYS:
        if len({show(case.values.get(key)) for case in arranged.cases}) > 1:
            return arranged.along(key)
    idles = (
        sum(run.sources["grants"]) < run.slots * summary.point.channels
        for summary in arranged.data.summaries
        for run in summary.runs
    )
    return arranged if arranged.axis and any(idles) else None


def energy_figure(arranged: Arrangement, panel: Panel, measure: Measure) -> tuple[Figure, str]:
    """The figure and its caption. A policy that ignores the swept key is a single point."""
    assert arranged.axis is not None
    chart, (axes,) = style.new_figure(2.3)
    entries, series = [], []
    for policy, look in arranged.looks.items():
        points = [
            _Point(summary.transmissions, value, show(case.values[arranged.axis.key]), summary)
            for case in panel.cases
            if (summary := case.summaries.get(policy))
            and summary.transmissions
            and (value := measure.of(summary))
        ]
        if points:
            entries.append((_draw(axes, look, points, measure), look.label))
            series.append(points)
    axes.set_xlabel("Transmissions per slot")
    axes.set_ylabel(measure.label)
    curves.scale_y(axes, [point.value.mean for points in series for point in points])
    axes.margins(0.08)
    axes.set_xlim(left=0)
    _label_settings(axes, [points for points in series if _moves(points)])
    where = curves.title_panel(axes, panel)
    style.add_legend(chart, entries)
    return chart, (
        f"{measure.name} against the packets that all sources send in a slot{where}, with 95% "
        f"intervals. The numbers beside the points are values of {arranged.axis.key}."
    )


def _moves(points: list[_Point]) -> bool:
    return len({(point.energy.mean, point.value.mean) for point in points}) > 1


def _draw(axes: Axes, look: style.Look, points: list[_Point], measure: Measure) -> object:
    x, y = [p.energy.mean for p in points], [p.value.mean for p in points]
    style.whiskers(axes, x, y, [p.value.ci95 for p in points], look.color)
    across = [p.energy.ci95 or 0 for p in points]
    axes.errorbar(x, y, xerr=across, fmt="none", ecolor=look.color, elinewidth=0.6)
    ring(axes, [(p.energy.mean, p.value.mean) for p in points if p.summary.disturbed_runs])
    flag(axes, [(p.energy.mean, p.value.mean) for p in points if measure.is_doubtful(p.summary)])
    if _moves(points):
        return axes.plot(x, y, **look.line(), zorder=3)[0]
    return axes.plot(x, y, **look.dots(), ms=7, zorder=2.5)[
        0
    ]  # shows under a curve that starts here


def _label_settings(axes: Axes, series: list[list[_Point]]) -> None:
    """Beside as many points as have room."""
    axes.get_ylim()  # settles the limits, which the transform reads
    to_plot = axes.transData + axes.transAxes.inverted()
    taken: list[tuple[float, float]] = []
    for point in (point for points in series for point in points):
        place = point.energy.mean, point.value.mean
        x, y = to_plot.transform(place)
        if all(max(abs(x - u), abs(y - v)) > _LABEL_GAP for u, v in taken):
            taken.append((x, y))
            axes.annotate(
                style.short_label(point.setting, 10),
                place,
                xytext=(2, 3),
                textcoords="offset points",
                color=style.GREY,
                size=7,
            )
