"""`measure`, and what it returns. NumPy and polars load only when it is called."""

from __future__ import annotations

import copy
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoi_core.errors import InputError

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

    from aoi_testbed.logs.fitted_experiment import FittedExperiment
    from aoi_testbed.logs.packet_log import Packets
    from aoi_testbed.logs.sawtooth import Sawtooth


class Measurement:
    """The ages of one packet log. Get one from `measure`. Times are in seconds.

    Attributes:
        warnings: Sentences on what was assumed, and on what makes the figures doubtful.
    """

    def __init__(
        self,
        sources: list[tuple[Packets, Sawtooth]],
        fitted: FittedExperiment | None,
        warnings: list[str],
    ) -> None:
        from aoi_testbed.logs.log_statistics import source_entry

        self.warnings = warnings
        self._sources, self._fitted = sources, fitted
        self._entries = [source_entry(*source) for source in sources]

    def __repr__(self) -> str:
        return f"<Measurement of {len(self._sources)} sources, {len(self.warnings)} warnings>"

    def to_dict(self) -> dict[str, Any]:
        """The document that ``aoi-testbed measure --json`` prints, without ``files``."""
        document = {
            "format": 1,
            "sources": self._entries,
            "experiment": self._fitted and self._fitted.comparison,
            "warnings": self.warnings,
        }
        return copy.deepcopy(document)

    def table(self) -> pl.DataFrame:
        """One row for each source, with the keys of ``sources`` in `to_dict` as its columns."""
        import polars as pl

        frame = pl.DataFrame(self._entries, infer_schema_length=None)
        return frame.with_columns(
            pl.col("source").cast(pl.String), pl.col("^.*_seconds$").cast(pl.Float64)
        )

    def sawtooth(self) -> pl.DataFrame:
        """The corners of each source's age over time. Straight lines between them draw it.

        Returns:
            The columns ``source``, ``time_seconds`` (since the log's first reception),
            ``age_seconds`` and ``time_ns`` (on the log's own clock).
        """
        from aoi_testbed.logs.log_statistics import sawtooth_table

        return sawtooth_table(self._sources)

    def figure(self) -> Figure:
        """The sawtooth as a Matplotlib figure. It needs the ``report`` extra."""
        from aoi_testbed.extras import require

        require("report", "The figure")
        from aoi_testbed.logs.sawtooth_figure import draw_sawtooth

        return draw_sawtooth(self._sources)

    def experiment(self) -> dict[str, Any]:
        """The experiment that models the log, as a dictionary for `load`. It needs ``slot``."""
        return copy.deepcopy(self._fitted_experiment().document)

    def experiment_text(self) -> str:
        """The same, as the text of an experiment file."""
        return self._fitted_experiment().to_yaml()

    def _fitted_experiment(self) -> FittedExperiment:
        if self._fitted is None:
            raise InputError("An experiment needs a slot length. Give measure() slot='10ms'.")
        return self._fitted


def measure(
    log: Any,
    *,
    generated: str | int,
    received: str | int,
    source: str | int | None = None,
    sequence: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    lost: str | int | None = None,
    slot: str | float | None = None,
    fit: str = "laws",
) -> Measurement:
    """Measure the age of information of a packet log, for each source. It writes no file.

    The keywords are the flags of ``aoi-testbed measure``. What that command would warn of comes as
    a Python warning. A column is given by its heading, or by its number from 1.

    Args:
        log: The path of a CSV, Parquet or JSON lines file; a polars or pandas DataFrame; or a
            dictionary of columns.
        generated: The column of the times at which packets were generated.
        received: The column of the times at which they were received; empty for a lost one.
        source: The column that tells sources apart. Without it, all rows are one source's.
        sequence: The column of each source's packet numbers, whose gaps count as losses.
        unit: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``, for times that are numbers.
        decimal: ``"."`` or ``","``, where the numbers leave the decimal mark in doubt.
        lost: What ``received`` holds for a lost packet, such as -1.
        slot: A slot length, as ``"10ms"`` or in seconds, for `Measurement.experiment`.
        fit: ``"laws"`` gives that experiment the log's periods, delays and losses. ``"updates"``
            gives it the periods of the packets that lowered the age, and their mean delay.

    Returns:
        The `Measurement`.

    Raises:
        InputError: The log cannot be read, can be read in two ways, or has no age.

    Example:
        >>> log = {"sent": [0, 100, 200], "got": [20, 120, 220]}
        >>> ages = measure(log, generated="sent", received="got", unit="ms")
        >>> ages.table()["age_seconds"].to_list()
        [0.07]
    """
    columns = {"generated": generated, "received": received, "source": source, "sequence": sequence}
    result = measure_quietly(
        log, columns, unit=unit, decimal=decimal, lost=lost, slot=slot, fit=fit
    )
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def measure_quietly(
    log: Any,
    columns: dict[str, Any],
    *,
    unit: str | None,
    decimal: str | None,
    lost: str | int | None,
    slot: str | float | None,
    fit: str,
) -> Measurement:
    """`measure`, for a caller that shows the warnings itself. `columns` is by role."""
    from aoi_testbed.logs.clock_checks import clock_warnings, gap_warnings, repeat_warnings
    from aoi_testbed.logs.fitted_experiment import FITS, fit_experiment, slot_seconds
    from aoi_testbed.logs.log_table import read_log
    from aoi_testbed.logs.packet_log import read_packets
    from aoi_testbed.logs.sawtooth import Sawtooth
    from aoi_testbed.logs.timestamps import Notation

    if fit not in FITS:
        raise InputError(f"--fit is {fit!r}. Give {' or '.join(FITS)}.")
    seconds = None if slot is None else slot_seconds(slot)
    wanted = {role: str(column) for role, column in columns.items() if column is not None}
    table = read_log(Path(log) if isinstance(log, str | os.PathLike) else log, wanted)
    notation = Notation(unit=unit, decimal=decimal, lost=None if lost is None else str(lost))
    said: list[str] = []
    sources = [(each, Sawtooth.of(each)) for each in read_packets(table, notation, said.append)]
    if not any(teeth.duration for _, teeth in sources):
        raise InputError(
            f"{table.name}: has no age, as no source's first reception is followed by a newer "
            "packet. Check the columns, or give a longer log."
        )
    for packets, teeth in sources:
        said += [*clock_warnings(packets), *gap_warnings(packets, teeth), *repeat_warnings(packets)]
        if not teeth.duration:
            said.append(f"There is no age for {packets.label}: it needs two updates received.")
    fitted = None if seconds is None else fit_experiment(sources, seconds, fit, said.append)
    return Measurement(sources, fitted, said)
