"""The results of an experiment, fresh from `run` or opened from its directory."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoi_core.errors import InputError
from aoi_testbed.results.schema import RunKey
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.text.wording import counted

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


class Results:
    """The runs of one experiment, finished or not. Get one from `run` or `open_results`.

    Ages are in slots, but for the columns that end in ``_seconds``, which only paced runs fill.
    Sources and slots count from 1, and runs and points from 0. A notebook shows them as the
    table that ``aoi-testbed run`` prints.

    Attributes:
        directory: The `pathlib.Path` where they are saved; None if `run` was given no ``out``.

    Example:
        >>> from aoi_testbed import load, run
        >>> changes = {"slots": 1000, "runs": 2, "policies": "mw-e"}
        >>> results = run(load("experiments/quickstart.yaml", changes), out="demo", trace=True)
        >>> results.complete
        True
    """

    def __init__(self, data: Dataset) -> None:
        self.directory = data.directory
        self._data = data

    def __repr__(self) -> str:
        return f"<Results of {self._data.manifest.name!r}: {self._status()}>"

    def _repr_html_(self) -> str:
        from aoi_testbed.results.text.notebook import as_html

        return as_html(self._data, heading=f"{self._data.manifest.name}: {self._status()}")

    def _status(self) -> str:
        status = "complete" if self.complete else "partial"
        if disturbed := sum(summary.disturbed_runs for summary in self._data.summaries):
            status += f", {disturbed} disturbed"
        if failed := len(self._data.failures):
            status += f", {failed} failed"
        return f"{counted(len(self._data.runs), 'run')}, {status}"

    @property
    def complete(self) -> bool:
        """Whether every run that was asked for reached its last slot, and none of them failed."""
        return self._data.complete

    @property
    def disturbed(self) -> bool:
        """Whether any run had an outage, a late slot or a loss that was the equipment's doing."""
        return self._data.disturbed

    def to_dict(self) -> dict[str, Any]:
        """The document that ``aoi-testbed run --json`` prints.

        Returns:
            Plain data, with the keys ``format``, ``directory``, ``complete``, ``disturbed``,
            ``failures`` and ``results``. The last has an entry for each row of `summary`, with
            each source's measures, averaged over the runs, under ``sources``.

        Example:
            >>> results.to_dict()["results"][0]["policy"]
            'mw-e'
        """
        return self._data.to_dict()

    def summary(self) -> pl.DataFrame:
        """One row for each point and policy, as in summary.csv.

        Returns:
            A column for each swept key, and then ``policy``, ``ewsaoi`` (the weighted-sum AoI,
            averaged over runs), ``ci95`` (the half-width of its 95% interval), ``lower_bound``,
            ``informed_bound``, ``runs``, ``slots``, ``complete``, ``disturbed_runs``,
            ``failed_runs``, ``ewsaoi_seconds``, ``ci95_seconds``, ``baseline`` (the first policy),
            ``difference`` (this policy less that one, paired run by run) and ``difference_ci95``.
            Then come ``penalty`` (the mean of α·f(h), which is ``ewsaoi`` unless the network has
            a penalty), ``penalty_ci95``, ``penalty_difference``, ``penalty_difference_ci95``,
            ``penalty_warning``, ``transmissions`` (in a slot) and ``transmissions_ci95``.
            Unfinished runs count only where none has finished.

        Example:
            >>> results.summary().select("policy", "runs", "slots").rows()
            [('mw-e', 2, 1000)]
        """
        from aoi_testbed.results.tables import summary_table

        return summary_table(self._data)

    def table(self) -> pl.DataFrame:
        """One row for each point, policy, run and source, as in results.csv.

        Returns:
            A column for each swept key, and then ``policy``, ``run``, ``source`` and the measures,
            such as ``aoi`` (the source's mean age, not weighted), ``peak_aoi`` and ``grants``.
            Unfinished and failed runs are here too: average only the rows that are ``complete``.

        Example:
            >>> finished = results.table().filter(complete=True)
            >>> ages = finished.pivot("run", index="source", values="aoi")
        """
        from aoi_testbed.results.tables import source_table

        return source_table(self._data)

    def trace(self, policy: str | None = None, run: int = 0, point: int = 0) -> pl.LazyFrame:
        """One row for each slot and source of a run that was done with ``trace=True``.

        Args:
            policy: The policy's name; by default, the first of the experiment.
            run: Which of its runs, from 0.
            point: Which point of the sweep, from 0.

        Returns:
            A lazy table of ``slot``, ``source``, ``age``, the true and the estimated timestamps
            at the start of the slot, whether the source was ``granted``, and what came of that.

        Raises:
            InputError: There is no such point, or no trace of that run.

        Example:
            >>> len(results.trace("mw-e", run=1).filter(source=1).collect())
            1000
        """
        from aoi_testbed.results.tables import trace_table

        points = self._data.points
        if not 0 <= point < len(points):
            raise InputError(f"There is no point {point}. Give 0 to {len(points) - 1}.")
        policy = policy or points[point].policies[0]
        trace = trace_table(self._data, RunKey(points[point].id, policy, run))
        if trace is None:
            raise InputError(
                f"There is no trace of run {run} of `{policy}`. Check both, and run with --trace."
            )
        return trace

    def plot(
        self,
        *,
        x: str | None = None,
        policies: str | Sequence[str] = (),
        point: int | None = None,
        seconds: bool = False,
        y: str | None = None,
        energy: bool = False,
    ) -> Figure:
        """The weighted-sum AoI or the mean penalty with its intervals and bounds, as in the report.

        It needs the ``report`` extra. It uses no pyplot, and leaves Matplotlib's settings and
        backend as they are.

        Args:
            x: The swept key along the x axis; by default a numeric one, with the most values.
                Without a sweep, each policy gets a row.
            policies: The names of those to draw; by default all.
            point: In a grid, the other keys are held as at this point; by default the first.
            seconds: Give the age in seconds, which only paced runs have.
            y: ``"aoi"`` or ``"penalty"``; by default the penalty, if the experiment has one.
            energy: Draw it against the transmissions in a slot, with a point for each swept value.

        Returns:
            A Matplotlib figure, which a notebook shows, and which ``savefig`` writes.

        Raises:
            InputError: There is no such key, policy or point, or nothing to draw.

        Example:
            >>> results.plot().savefig("demo.pdf")
        """
        from aoi_testbed import extras

        extras.require("report", "A plot")

        from aoi_testbed.report.arrangement import ReportOptions
        from aoi_testbed.report.plot import plot

        names = [policies] if isinstance(policies, str) else list(policies)
        options = ReportOptions(x=x, point=point, policies=names)
        return plot(self._data, options, y=y, seconds=seconds, energy=energy)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the results as one file for another program.

        Args:
            path: The file. If it ends in ``.mat``, it gets all tables, for MATLAB or Octave; if
                in ``.csv`` or ``.parquet``, it gets `table`.
            overwrite: Replace the file if it exists.

        Raises:
            InputError: The ending is none of these, or the file exists and may not be replaced.
            RunError: The file cannot be written.

        Example:
            >>> results.export("demo.csv")
        """
        from aoi_testbed.results.export import export

        export(self._data, Path(path), overwrite=overwrite)


def open_results(directory: str | os.PathLike[str]) -> Results:
    """Open what `run` saved, finished or not, with this release or an earlier one.

    Args:
        directory: What was given as ``out``. A command may still be writing to it.

    Returns:
        The `Results` that are there at this moment.

    Raises:
        InputError: The directory holds no results, damaged ones, or those of a later format.

    Example:
        >>> open_results("demo").summary()["policy"].to_list()
        ['mw-e']
    """
    return Results(Dataset.read(Path(directory)))
