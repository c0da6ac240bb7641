"""For runs on agents and radios: where packets were lost, and how long slots took."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.patches import Patch

from aoi_core.files.labels import describe
from aoi_testbed.report.arrangement import Arrangement
from aoi_testbed.report.content import Chart, Part
from aoi_testbed.report.figures import style
from aoi_testbed.report.figures.caveats import Caveat
from aoi_testbed.report.figures.sources import label_sources
from aoi_testbed.results.schema import Run, swept_values
from aoi_testbed.results.statistics import Summary
from aoi_testbed.results.text.disturbances import run_remark
from aoi_testbed.results.text.wording import counted

_CAUSES = {  # with the label, shade and hatching of each
    "channel": ("Imposed erasure", "#d9d9d9", ""),
    "radio": ("Radio", style.BLUE, ""),
    "late": ("Late", style.ORANGE, "//////"),
    "node_down": ("Node down", "white", "xxxxxx"),
    "fault": ("Radio fault", "black", ""),
}
_LINKS = ("uplink", "downlink")


def run_name(summary: Summary, run: Run) -> str:
    """As in "network.delay=5, mw-e, run 0 (disturbed)"."""
    values = swept_values(summary.point)
    name = ", ".join(filter(None, (describe(values), run.policy, f"run {run.run}")))
    return name + run_remark(run)


def losses_part(arranged: Arrangement) -> Part:
    rows = []
    for summary in arranged.data.summaries:
        for link in _LINKS:
            total = _sent(summary.runs, link).sum()
            lost = [_total(summary.runs, f"{link}_lost_{cause}").sum() for cause in _CAUSES]
            shares = (f"{n:,} ({n / total:.1%})" if n else "0" for n in lost)
            place = [describe(summary.point.values)] * bool(summary.point.values)
            rows.append([*place, summary.label, link, f"{total:,}", *shares])
    swept = ["Point"] * bool(arranged.data.points[0].values)
    headers = [*swept, "Policy", "Link", "Sent", *(label for label, _, _ in _CAUSES.values())]
    caveat = Caveat.of(arranged.data.attempted)
    tables = [
        caveat.table("Packets lost, by cause", headers, rows, text_columns=range(len(swept) + 2))
    ]
    notes = [note for run in arranged.data.runs.values() for note in run.details.get("notes", ())]
    return Part("Losses", list(dict.fromkeys(notes)), charts=[_losses(arranged)], tables=tables)


def _total(runs: list[Run], measure: str) -> np.ndarray:
    return np.sum([run.sources[measure] for run in runs], axis=0, dtype=np.int64)


def _sent(runs: list[Run], link: str) -> np.ndarray:
    if link == "downlink":
        return _total(runs, "receptions")
    queueing = [run for run in runs if "wasted_grants" in run.sources]
    return _total(runs, "grants") - _total(queueing, "wasted_grants")


def _losses(arranged: Arrangement) -> Chart:
    runs = [run for summary in arranged.focus.summaries.values() for run in summary.runs]
    chart, plots = style.new_figure(2.4, 2)
    count, entries = len(runs[0].sources["aoi"]), {}
    for axes, link in zip(plots, _LINKS, strict=True):
        below = np.zeros(count)
        for cause, (label, shade, hatch) in _CAUSES.items():
            share = 100 * _total(runs, f"{link}_lost_{cause}") / np.maximum(_sent(runs, link), 1)
            if share.any():
                look: dict[str, Any] = {"facecolor": shade, "hatch": hatch, "edgecolor": "black"}
                if count <= 60:
                    axes.bar(np.arange(1, count + 1), share, 0.65, below, **look)
                else:
                    edges = np.arange(count + 1) + 0.5
                    axes.stairs(below + share, edges, baseline=below, fill=True, **look)
                entries[label] = Patch(**look)
                below = below + share
        axes.set_ylabel(f"{link.capitalize()} loss (%)")
        axes.set_ylim(0, 1.1 * below.max() or 1)
        axes.grid(False, axis="x")
        if not below.any():
            axes.text(0.5, 0.5, "None lost", transform=axes.transAxes, ha="center", va="center")
    label_sources(plots[-1], count)
    chart.align_ylabels()
    if entries:
        style.add_legend(chart, [(handle, label) for label, handle in entries.items()])
    caption = f"The share of each source's packets lost on each link{arranged.focus.where}"
    caveat = Caveat.of(arranged.focus.attempted.values())
    return caveat.render(chart, "losses", f"{caption}, over {counted(len(runs), 'run')}.")
