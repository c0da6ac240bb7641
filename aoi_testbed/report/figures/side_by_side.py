"""Several directories in one figure, where they share an x axis or a point, or have no axis."""

from __future__ import annotations

from typing import NamedTuple

from aoi_testbed.report.arrangement import Arrangement, Case, Panel, XAxis
from aoi_testbed.report.content import Chart
from aoi_testbed.report.counterparts import counterparts
from aoi_testbed.report.figures import curves, style
from aoi_testbed.report.figures.caveats import RINGED, Caveat
from aoi_testbed.report.measures import Measure
from aoi_testbed.results.statistics import Summary
from aoi_testbed.results.text.wording import BACKENDS

_MOST_POLICIES = 8  # in a figure of sweeps, where each has a plot


class _Series(NamedTuple):
    """What one directory has in one figure."""

    arranged: Arrangement
    places: list[tuple[float, Case]]  # along the x axis

    def has(self, policy: str) -> bool:
        return any(policy in case.summaries for _, case in self.places)


def side_by_side(
    arrangements: list[Arrangement], measure: Measure
) -> tuple[list[Chart], list[str]]:
    """The figures, and the titles of the directories that are in none of them."""
    looks = _looks(arrangements)
    arrangements = [arranged for arranged in arrangements if measure.is_in(arranged)]
    charts: list[Chart] = []
    drawn: set[Arrangement] = set()

    def name() -> str:
        return f"{measure.stem}-{len(charts) + 1}" if charts else measure.stem

    # The largest sweep of each kind lends its axis and its panels to the others.
    for lead in sorted(arrangements, key=lambda a: (-len(a.panels), -len(a.cases))):
        if lead.axis is None or lead in drawn:
            continue
        for panel, _ in curves.drawn_panels(lead, ""):
            series = [_Series(a, _places(a, lead, lead.axis, panel)) for a in arrangements]
            if policies := _shared_policies(series):
                series = [one for one in series if any(map(one.has, policies))]
                titled = panel if len(lead.panels) > 1 else panel._replace(fixed={})
                charts.append(_sweeps(series, policies, lead.axis, titled, looks, measure, name()))
                drawn.update(one.arranged for one in series)
    if len(single := [arranged for arranged in arrangements if arranged.axis is None]) > 1:
        charts.append(_single_points(single, looks, measure, name()))
        drawn.update(single)
    return charts, [arranged.title for arranged in arrangements if arranged not in drawn]


def _looks(arrangements: list[Arrangement]) -> dict[Arrangement, style.Look]:
    """A directory looks the same in every figure. Its label has its backend, if those differ."""
    backends = [arranged.data.manifest.backend for arranged in arrangements]
    looks = {}
    for number, (arranged, backend) in enumerate(zip(arrangements, backends, strict=True)):
        look, place = style.numbered_look(number, arranged.title), BACKENDS.get(backend, backend)
        if len(set(backends)) > 1 and arranged.title.lower() not in (backend, place.lower()):
            look = look._replace(label=f"{look.label} ({place})")
        looks[arranged] = look
    return looks


def _places(
    arranged: Arrangement, lead: Arrangement, axis: XAxis, panel: Panel
) -> list[tuple[float, Case]]:
    """The cases of `arranged` that belong in `lead`'s `panel`."""
    if (own := arranged.axis) and _kind(own) == _kind(axis):
        alone = len(arranged.panels) == len(lead.panels) == 1
        for candidate in arranged.panels:
            if alone or candidate.fixed == panel.fixed:
                return [(own.place_of(case), case) for case in candidate.cases]
    found = {id(ours): theirs for ours, theirs in counterparts(lead, arranged)}
    if len(found) < len(arranged.cases):  # another sweep, which only crosses this one
        return []
    return [(axis.place_of(case), found[id(case)]) for case in panel.cases if id(case) in found]


def _kind(axis: XAxis) -> object:
    return axis.label, tuple(axis.places) if axis.categories else None


def _shared_policies(series: list[_Series]) -> list[str]:
    """Those that at least two directories have, from the first one's baseline on."""
    names = [series[0].arranged.baseline, *(p for one in series for p in one.arranged.policies)]
    return [p for p in dict.fromkeys(names) if sum(one.has(p) for one in series) > 1]


def _single_points(
    arrangements: list[Arrangement],
    looks: dict[Arrangement, style.Look],
    measure: Measure,
    name: str,
) -> Chart:
    policies = list(
        dict.fromkeys(policy for arranged in arrangements for policy in arranged.policies)
    )
    chart, (axes,) = style.new_figure(0.6 + (0.14 + 0.04 * len(arrangements)) * len(policies))
    entries = []
    for number, arranged in enumerate(arrangements):
        look, aside = looks[arranged], curves.dodge(number, len(arrangements))
        aside *= 2 if len(arrangements) == 2 else 1  # or one interval would lie on the other
        for policy in measure.found(case := arranged.cases[0]):
            row = policies.index(policy) + aside
            handle = curves.draw_mean_row(axes, row, look, case.summaries[policy], measure)
        entries.append((handle, look.label))
    labels = [look.label for look in style.policy_looks(policies).values()]
    curves.list_policies(axes, [style.short_label(label, 22) for label in labels])
    axes.set_xlabel(measure.label)
    style.add_legend(chart, entries)
    summaries = (summary for arranged in arrangements for summary in arranged.data.attempted)
    caveat = Caveat.of(summaries, RINGED, measure)
    return caveat.render(chart, name, f"{measure.name} in each experiment, with 95% intervals.")


def _sweeps(
    series: list[_Series],
    shared: list[str],
    axis: XAxis,
    panel: Panel,
    looks: dict[Arrangement, style.Look],
    measure: Measure,
    name: str,
) -> Chart:
    """A plot for each policy, and in it a curve for each directory."""
    policies = style.policy_looks(shared[:_MOST_POLICIES])
    chart, plots = style.new_figure(max(2.3, 0.4 + 0.95 * len(policies)), len(policies))
    handles = {}
    for axes, (policy, policy_look) in zip(plots, policies.items(), strict=True):
        for number, one in enumerate(series):
            aside = curves.dodge(number, len(series)) * axis.categories
            found = [
                (x + aside, c.summaries[policy]) for x, c in one.places if policy in c.summaries
            ]
            if handle := curves.draw_means(axes, axis, looks[one.arranged], found, measure):
                handles[one.arranged] = handle
        axes.set_title(style.short_label(policy_look.label, 22), loc="left")
        axes.margins(y=0.12)
    if not axis.categories:
        axis = axis._replace(places={repr(float(x)): x for one in series for x, _ in one.places})
    curves.label_x(plots[-1], axis)
    (chart.supylabel if len(plots) > 1 else plots[0].set_ylabel)(measure.label)
    where = curves.title_panel(plots[0], panel, loc="right", most=40)
    style.add_legend(chart, [(handles[a], look.label) for a, look in looks.items() if a in handles])
    caption = (
        f"{measure.name} of {', '.join(policies)} in each experiment{where}, with 95% intervals."
    )
    if len(shared) > len(policies):
        caption += " Choose among the other policies with --policies."
    summaries = (
        summary for one in series for summary in _attempted(one) if summary.policy in policies
    )
    return Caveat.of(summaries, RINGED, measure).render(chart, name, caption)


def _attempted(series: _Series) -> list[Summary]:
    """Those of its panels that are drawn, so with the places where every run failed."""
    cases = {id(case) for _, case in series.places}
    panels = (p for p in series.arranged.panels if any(id(case) in cases for case in p.cases))
    return [summary for panel in panels for summary in panel.attempted]
