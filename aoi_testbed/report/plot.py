"""The report's main figure alone, for `Results.plot`."""

from __future__ import annotations

from matplotlib.figure import Figure

from aoi_core.errors import InputError
from aoi_core.files.document import suggest
from aoi_testbed.report.arrangement import Arrangement, ReportOptions, check_options
from aoi_testbed.report.figures.caveats import RINGED, Caveat
from aoi_testbed.report.figures.curves import mean_figure
from aoi_testbed.report.figures.energy import along_energy, energy_figure
from aoi_testbed.report.figures.style import paper_style
from aoi_testbed.report.measures import AGE, PENALTY, SECONDS, Measure
from aoi_testbed.results.schema import swept_values
from aoi_testbed.results.statistics import Dataset

_MEASURES = {"aoi": AGE, "penalty": PENALTY}


def plot(
    data: Dataset, options: ReportOptions, *, y: str | None, seconds: bool, energy: bool
) -> Figure:
    """Of a grid, the panel that holds `options.point`."""
    if not data.summaries:
        raise InputError("These results have no run to plot. Finish some with resume=True.")
    check_options(options, [data], prefix="")
    measure = _measure(y or ("penalty" if data.has_penalty and not seconds else "aoi"), seconds)
    arranged = Arrangement(data, data.manifest.name, options)
    if energy:
        arranged = _along_energy(arranged)
    focus = arranged.focus
    if options.point is not None and focus.values != swept_values(data.points[options.point]):
        raise InputError(f"Point {options.point} has no run to plot. Give another.")
    whole = next(p for p in arranged.panels if any(case is focus for case in p.cases))
    if (panel := measure.panel(whole)) is None:
        raise InputError(
            "Only paced runs, on agents or radios with a `slot_duration`, have an age in seconds. "
            "Drop seconds=True."
            if seconds
            else 'Every penalty here overflowed. Give y="aoi" for the age.'
        )
    caveat = Caveat.of(panel.attempted, RINGED, measure)
    if not arranged.data.complete:  # which a report says on its page
        caveat = Caveat([*caveat.sentences, "These results are partial."])
    with paper_style():
        figure, _ = (energy_figure if energy else mean_figure)(arranged, panel, measure)
        caveat.mark(figure)
    return figure


def _measure(name: str, seconds: bool) -> Measure:
    if name not in _MEASURES:
        raise InputError(f"y={name!r} is not a measure. {suggest(str(name), _MEASURES)}")
    if seconds and name != "aoi":
        raise InputError("A penalty is not in seconds. Drop seconds=True.")
    return SECONDS if seconds else _MEASURES[name]


def _along_energy(arranged: Arrangement) -> Arrangement:
    swept = arranged if arranged.options.x else along_energy(arranged) or arranged
    if swept.axis is None:
        raise InputError(
            "A plot against energy needs a sweep, such as of `network.transmission_cost`. Add one, "
            "or drop energy=True."
        )
    return swept
