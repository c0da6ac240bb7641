"""From a trace: the age's sawtooth with the scheduler's estimate, and who was scheduled."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from aoi_core.errors import InputError
from aoi_testbed.report.arrangement import Arrangement, Case
from aoi_testbed.report.content import Chart, Part
from aoi_testbed.report.figures import style
from aoi_testbed.report.figures.caveats import Caveat
from aoi_testbed.results.statistics import Summary
from aoi_testbed.results.tables import trace_table

_SAWTOOTH_SLOTS, _SCHEDULE_SLOTS = 150, 60
_SETTLED = 1000  # by default the window starts here, once the first slots' ages are forgotten
_MOST_ROWS = 24
_THROUGH, _NEW = pl.col("downlink") == "ok", pl.col("heard") == "new"
_OUTCOMES = (
    (style.Look("New packet delivered", style.BLUE, "s", filled=True), _THROUGH & _NEW),
    (style.Look("Repeat delivered", style.BLUE, "s"), _THROUGH & ~_NEW),
    (style.Look("Lost on the uplink", style.RED, "x"), ~pl.col("uplink").is_in(["ok", "not_sent"])),
    (style.Look("Lost on the downlink", "black", "v"), (pl.col("uplink") == "ok") & ~_THROUGH),
)
_WASTED = style.Look("Nothing to send", style.GREY, "_"), pl.col("uplink") == "not_sent"


def timeline_part(arranged: Arrangement) -> Part | None:
    """Of the first run of the policy and point in focus. None if it has no trace."""
    summary, case = arranged.focus_summary, arranged.focus
    run = summary.runs[0]
    if (trace := trace_table(arranged.data, run.key)) is None:
        return None
    warmup = summary.point.warmup
    last = warmup + run.slots
    first = arranged.options.first_slot or max(warmup, min(_SETTLED, last - _SAWTOOTH_SLOTS)) + 1
    first = min(first, last)
    window = range(first, min(first + _SAWTOOTH_SLOTS, last + 1))
    sources = _typical_sources(summary)
    ahead = max(_delay(case, source) for source in sources)
    drawn = (pl.col("source") <= _MOST_ROWS) | pl.col("source").is_in(sources)
    try:
        rows = trace.filter(pl.col("slot").is_between(first - ahead, window[-1]) & drawn).collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(
            f"A trace in {arranged.data.directory} is damaged: {error}. Restore or delete it."
        ) from None
    which = f"run {run.run} of {summary.policy}{case.where}"
    if first <= warmup:
        which += f" (slots up to {warmup:,} are warm-up)"
    charts = [
        _sawtooth(case, rows, sources, window, which, Caveat.of_run(run)),
        _schedule(case, rows, window[:_SCHEDULE_SLOTS], which, Caveat.of_run(run)),
    ]
    return Part("Slot by slot", charts=charts)


def _typical_sources(summary: Summary) -> list[int]:
    """Those with the lowest, the median and the highest mean age; from 1."""
    order = np.argsort(summary.runs[0].sources["aoi"], kind="stable") + 1
    return sorted({int(order[0]), int(order[len(order) // 2]), int(order[-1])})


def _delay(case: Case, source: int) -> int:
    """θ: how far ahead the estimator looks."""
    return round(case.network.sources[source - 1].delay.mean)


def estimated_ages(rows: pl.DataFrame, delay: int) -> pl.DataFrame:
    """In slot t the scheduler estimates τD(t+θ), so its estimate belongs at slot t + θ."""
    ahead = pl.col("slot") + delay
    return rows.select(slot=ahead, age=ahead - pl.col("destination_estimate")).drop_nulls()


def label_slots(axes: Axes, first: int, last: int) -> None:
    axes.set_xlabel("Slot")
    axes.set_xlim(first - 1, last + 1)
    style.whole_ticks(axes.xaxis, 7 if last < 100_000 else 4)


def _sawtooth(
    case: Case, rows: pl.DataFrame, sources: list[int], slots: range, which: str, caveat: Caveat
) -> Chart:
    chart, plots = style.new_figure(0.5 + 0.7 * max(len(sources), 2), len(sources))
    shown, entries = pl.col("slot").is_between(slots[0], slots[-1]), {}
    for axes, source in zip(plots, sources, strict=True):
        own = rows.filter(pl.col("source") == source)
        true, estimate = own.filter(shown), estimated_ages(own, _delay(case, source)).filter(shown)
        x, y = true["slot"].to_numpy(), true["age"].to_numpy()
        axes.fill_between(x, y, color="#e4e4e4", lw=0)
        entries["True age"] = axes.plot(x, y, color="black", lw=0.6)[0]
        if len(estimate):
            x, y = estimate["slot"].to_numpy(), estimate["age"].to_numpy()
            entries["Estimate"] = axes.plot(x, y, color=style.RED, ls=(0, (2.5, 1.2)), lw=1)[0]
        axes.set_ylim(0, 1.35 * axes.dataLim.y1)
        style.whole_ticks(axes.yaxis, 4)
        axes.text(0.012, 0.95, f"Source {source}", transform=axes.transAxes, va="top")
    label_slots(plots[-1], slots[0], slots[-1])
    chart.supylabel("Age (slots)")
    style.add_legend(chart, [(handle, label) for label, handle in entries.items()])
    caption = f"The age at the destination in {which}"
    if "Estimate" in entries:
        caption += ", with the estimate that the scheduler made of it θ slots earlier"
    if len(sources) < len(case.network.sources):
        caption += ", for the sources with the lowest, median and highest mean age"
    return caveat.render(chart, "sawtooth", f"{caption}.")


def _schedule(case: Case, rows: pl.DataFrame, slots: range, which: str, caveat: Caveat) -> Chart:
    count = min(len(case.network.sources), _MOST_ROWS)
    chart, (axes,) = style.new_figure(0.6 + 0.14 * count)
    grants = rows.filter(pl.col("granted") & pl.col("slot").is_between(slots[0], slots[-1]))
    entries = []
    for look, condition in (*_OUTCOMES, *[_WASTED] * case.network.has_queues):
        found = grants.filter(condition & (pl.col("source") <= count))
        x, y = found["slot"].to_numpy(), found["source"].to_numpy()
        entries.append((axes.plot(x, y, **look.dots(), ms=2.7, mew=0.6)[0], look.label))
    label_slots(axes, slots[0], slots[-1])
    axes.set_yticks(range(1, count + 1))
    axes.set_ylim(count + 0.6, 0.4)
    axes.set_ylabel("Source")
    style.add_legend(chart, entries)
    some = f" to the first {count} sources" if count < len(case.network.sources) else ""
    return caveat.render(chart, "schedule", f"Every grant{some} in {which}, and what came of it.")
