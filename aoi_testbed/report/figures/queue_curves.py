"""Age against the swept value, with a curve for each of the queues that are swept beside it."""

from __future__ import annotations

from itertools import islice

from aoi_core.files.labels import show
from aoi_testbed.report.arrangement import Arrangement, Panel, XAxis
from aoi_testbed.report.content import Chart, Part
from aoi_testbed.report.figures import curves, style
from aoi_testbed.report.figures.caveats import RINGED, Caveat
from aoi_testbed.report.measures import AGE

_KEY = "network.queue"


def queues_part(arranged: Arrangement) -> Part | None:
    """Of the baseline policy, with a figure for each setting of any further keys."""
    groups: dict[str, list[Panel]] = {}
    for panel in arranged.panels:
        has_baseline = any(arranged.baseline in case.summaries for case in panel.cases)
        if _KEY in panel.fixed and has_baseline:
            groups.setdefault(repr(panel.fixed | {_KEY: None}), []).append(panel)
    drawn = list(islice((g for g in groups.values() if len(g) > 1), curves.MOST_PANELS))
    if arranged.axis is None or not drawn:
        return None
    names = [f"by-queue-{n + 1}" for n in range(len(drawn))] if len(drawn) > 1 else ["by-queue"]
    pairs = zip(drawn, names, strict=True)
    return Part("Queues", charts=[_chart(arranged, arranged.axis, *pair) for pair in pairs])


def _chart(arranged: Arrangement, axis: XAxis, panels: list[Panel], name: str) -> Chart:
    figure, (axes,) = style.new_figure(2.3)
    policy, entries, means = arranged.baseline, [], []
    for number, panel in enumerate(panels):
        look = style.numbered_look(number, show(panel.fixed[_KEY]))
        aside = curves.dodge(number, len(panels)) * axis.categories
        cases = (case for case in panel.cases if policy in case.summaries)
        found = [(axis.place_of(case) + aside, case.summaries[policy]) for case in cases]
        entries.append((curves.draw_means(axes, axis, look, found, AGE), look.label))
        means += [summary.ewsaoi for _, summary in found]
    curves.label_x(axes, axis)
    axes.set_ylabel(AGE.label)
    curves.scale_y(axes, means)
    others = {key: value for key, value in panels[0].fixed.items() if key != _KEY}
    where = curves.title_panel(axes, panels[0]._replace(fixed=others))
    style.add_legend(figure, entries)
    attempted = [each for panel in panels for each in panel.attempted if each.policy == policy]
    caption = (
        f"{AGE.name} of {policy} against {axis.key} for each queue{where}, with 95% intervals."
    )
    return Caveat.of(attempted, RINGED, AGE).render(figure, name, caption)
