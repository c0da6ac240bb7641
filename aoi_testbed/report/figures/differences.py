"""Each policy less the baseline, on the same draws."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from matplotlib import ticker
from matplotlib.axes import Axes

from aoi_core.files.labels import show
from aoi_testbed.report.arrangement import Arrangement, Case, Panel, XAxis
from aoi_testbed.report.content import Chart, Part, Table, format_interval, format_number
from aoi_testbed.report.figures import curves, style
from aoi_testbed.report.figures.caveats import RINGED, Caveat, flag, ring
from aoi_testbed.report.measures import AGE, PENALTY, Measure
from aoi_testbed.results.statistics import Estimate, Summary, paired_difference

_METHOD = (
    "Every policy meets the same packets and the same channel in a given run, so differences are "
    "taken run by run. The table sets their interval beside the one that independent runs would "
    "give. A positive difference means a higher {} than under {}."
)


def differences_part(arranged: Arrangement, measure: Measure = AGE) -> Part | None:
    if not any(_differences(arranged, case, measure) for case in arranged.cases):
        return None
    stem = "differences" if measure is AGE else f"{measure.stem}-differences"
    if arranged.axis is None:
        charts = [_at_one_point(arranged, arranged.cases[0], measure, stem)]
    else:
        charts = [
            _strips(arranged, arranged.axis, panel, measure, name)
            for panel, name in curves.drawn_panels(arranged, stem)
            if any(_differences(arranged, case, measure) for case in panel.cases)
        ]
    what = "age" if measure is AGE else "penalty"
    title = "Paired differences" + f" in {what}" * arranged.data.has_penalty
    method = _METHOD.format(what, arranged.baseline)
    return Part(title, [method], charts, [_table(arranged, measure)])


def penalty_differences_part(arranged: Arrangement) -> Part | None:
    return differences_part(arranged, PENALTY) if arranged.data.has_penalty else None


def _differences(arranged: Arrangement, case: Case, measure: Measure) -> dict[str, Estimate]:
    if (baseline := case.summaries.get(arranged.baseline)) is None or not measure.of(baseline):
        return {}
    others = (s for s in case.summaries.values() if s is not baseline and measure.of(s))
    return {s.policy: d for s in others if (d := paired_difference(s, baseline, measure.score))}


def _mark(
    axes: Axes, place: tuple[float, float], pair: Sequence[Summary], measure: Measure
) -> None:
    """A difference is disturbed, or in doubt, if either of its terms is."""
    ring(axes, [place] * any(summary.disturbed_runs for summary in pair))
    flag(axes, [place] * any(map(measure.is_doubtful, pair)))


def _pair(arranged: Arrangement, case: Case, policy: str) -> tuple[Summary, Summary]:
    return case.summaries[policy], case.summaries[arranged.baseline]


def _label(arranged: Arrangement, measure: Measure) -> str:
    baseline = style.short_label(arranged.looks[arranged.baseline].label, 16)
    return f"AoI above {baseline} (slots)" if measure is AGE else f"Penalty above {baseline}"


def _strips(arranged: Arrangement, axis: XAxis, panel: Panel, measure: Measure, name: str) -> Chart:
    """Each policy has its own scale, or a large gap would flatten the small ones."""
    series: dict[str, list[tuple[Case, Estimate]]] = {}
    for case in panel.cases:
        for policy, difference in _differences(arranged, case, measure).items():
            series.setdefault(policy, []).append((case, difference))
    chart, strips = style.new_figure(max(1.9, 0.35 + 0.6 * len(series)), len(series))
    entries = []
    for axes, (policy, found) in zip(strips, series.items(), strict=True):
        look = arranged.looks[policy]
        axes.axhline(0, color="black", lw=0.6)
        points = [(axis.place_of(case), *difference) for case, difference in found]
        entries.append((curves.draw_series(axes, axis, look, points), look.label))
        for case, difference in found:
            place = axis.place_of(case), difference.mean
            _mark(axes, place, _pair(arranged, case, policy), measure)
        axes.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.margins(y=0.14)
        style.short_ticks(axes.yaxis)
    curves.label_x(strips[-1], axis)
    (chart.supylabel if len(strips) > 1 else strips[0].set_ylabel)(_label(arranged, measure))
    where = curves.title_panel(strips[0], panel)
    style.add_legend(chart, entries)
    caption = f"Each policy's {measure.noun} less that of {arranged.baseline}{where}"
    caveat = Caveat.of(panel.attempted, RINGED, measure)
    return caveat.render(chart, name, f"{caption}, with paired 95% intervals. The scales differ.")


def _at_one_point(arranged: Arrangement, case: Case, measure: Measure, name: str) -> Chart:
    digits = measure.decimals([case]) + 1
    ranked = sorted(_differences(arranged, case, measure).items(), key=lambda item: item[1].mean)
    chart, (axes,) = style.new_figure(0.55 + 0.18 * len(ranked))
    axes.axvline(0, color="black", lw=0.6)
    for row, (policy, difference) in enumerate(ranked):
        curves.draw_row(axes, row, arranged.looks[policy], *difference)
        _mark(axes, (difference.mean, row), _pair(arranged, case, policy), measure)
    curves.list_policies(axes, [style.short_label(arranged.looks[p].label, 18) for p, _ in ranked])
    curves.annotate_rows(
        axes,
        [
            f"{format_number(d.mean, digits, '+')} {format_interval(d.ci95, digits)}"
            for _, d in ranked
        ],
    )
    axes.set_xlabel(_label(arranged, measure))
    style.short_ticks(axes.xaxis)
    caption = f"Each policy's {measure.noun} less that of {arranged.baseline}{case.where}"
    caveat = Caveat.of(case.attempted.values(), RINGED, measure)
    return caveat.render(chart, name, f"{caption}, with paired 95% intervals.")


def _table(arranged: Arrangement, measure: Measure) -> Table:
    digits = measure.decimals(arranged.cases) + 1

    def rows() -> Iterator[list[str]]:
        for case in arranged.cases:
            found = measure.found(case)
            for policy, difference in _differences(arranged, case, measure).items():
                own, baseline = _pair(arranged, case, policy)
                (_, own_ci95), (level, ci95) = found[policy], found[arranged.baseline]
                apart = None if own_ci95 is None or ci95 is None else math.hypot(own_ci95, ci95)
                yield [
                    *map(show, case.values.values()),
                    own.label + (f" less {baseline.label}" * (baseline.label != baseline.policy)),
                    format_number(difference.mean, digits, "+"),
                    f"{format_number(100 * difference.mean / level, 2, '+')}%" if level else "–",
                    format_interval(difference.ci95, digits),
                    format_interval(apart, digits),
                ]

    headers = ["Policy", "Difference", "Relative", "Paired interval", "Unpaired interval"]
    title = f"Differences from {arranged.baseline}"
    caveat = Caveat.of(arranged.data.attempted)
    return caveat.table(
        title, [*arranged.keys, *headers], rows(), text_columns=range(len(arranged.keys) + 1)
    )
