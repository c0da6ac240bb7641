"""Marks on figures and tables whose runs were disturbed or failed.

A figure is copied into a paper without its caption, so the mark is part of the picture.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_testbed.report.content import Chart, Table
from aoi_testbed.report.figures import style
from aoi_testbed.report.measures import AGE, Measure
from aoi_testbed.results.schema import Run
from aoi_testbed.results.statistics import Summary
from aoi_testbed.results.text.wording import counted

RINGED = "Ringed:"
_LINE_INCHES = 0.13
_LINE_LETTERS = 64


class Caveat(NamedTuple):
    """What a reader must know of the runs behind one figure or table."""

    sentences: Sequence[str] = ()

    @classmethod
    def of(cls, summaries: Iterable[Summary], mark: str = "", measure: Measure = AGE) -> Caveat:
        """`mark` names how the figure tells the disturbed values from the others.

        A figure of a `measure` that can be in doubt marks those values with `flag`.
        """
        summaries, sentences = list(summaries), []
        if disturbed := sum(summary.disturbed_runs for summary in summaries):
            runs = f"{counted(disturbed, 'run')} disturbed by outages or host losses."
            sentences.append(f"{mark} includes {runs}" if mark else f"Includes {runs}")
        if failed := sum(summary.failed_runs for summary in summaries):
            # A run that an error cut short is drawn if its policy has no finished one.
            shown = any(s.failed_runs > len(s.failed) and _is_unfinished(s) for s in summaries)
            fate = "some shown as far as they got" if shown else "left out"
            sentences.append(f"{counted(failed, 'run')} failed: {fate}.")
        doubtful = list(filter(measure.is_doubtful, summaries))
        for start, is_drawn in (("Marked !", True), ("Not drawn", False)):
            doubts = (s.doubt for s in doubtful if bool(measure.of(s)) == is_drawn)
            if labels := dict.fromkeys(doubt.label for doubt in doubts if doubt):
                sentences += textwrap.wrap(f"{start}: {', '.join(labels)}.", _LINE_LETTERS)
        return cls(sentences)

    @classmethod
    def of_run(cls, run: Run) -> Caveat:
        if run.failure:
            return cls(["This run failed: it ended with an agent or a radio down."])
        return cls(["This run was disturbed by outages or host losses."] * run.disturbed)

    def mark(self, figure: Figure) -> None:
        """Write the sentences under the plot."""
        if self.sentences:
            figure.supxlabel("\n".join(self.sentences), color=style.WARNING, style="italic")
            figure.set_figheight(figure.get_figheight() + _LINE_INCHES * len(self.sentences))

    def render(self, figure: Figure, name: str, caption: str) -> Chart:
        """`style.render`, with the sentences under the plot and after the caption."""
        self.mark(figure)
        return style.render(figure, name, " ".join([caption, *self.sentences]))

    def table(
        self,
        title: str,
        headers: Sequence[str],
        rows: Iterable[Sequence[str]],
        text_columns: Iterable[int] = (0,),
    ) -> Table:
        """`Table.of`, with the sentences in the title, which shows even when the rows do not."""
        title = " ".join([f"{title}.", *self.sentences]) if self.sentences else title
        return Table.of(title, headers, rows, text_columns)


def _is_unfinished(summary: Summary) -> bool:
    return any(not run.complete for run in summary.runs)


def flag(axes: Axes, places: Sequence[tuple[float, float]]) -> None:
    """Set an exclamation mark beside each of these markers."""
    for place in dict.fromkeys(places):
        axes.annotate(
            "!", place, (-6, 2), textcoords="offset points", color=style.WARNING, weight="bold"
        )


def ring(axes: Axes, places: Sequence[tuple[float, float]]) -> None:
    """Draw a ring around each of these markers."""
    if places:
        x, y = zip(*places, strict=True)
        axes.scatter(x, y, 70, facecolors="none", edgecolors=style.WARNING, lw=0.7, zorder=4)
