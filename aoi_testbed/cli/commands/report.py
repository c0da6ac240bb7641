"""`aoi-testbed report`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    directories: Annotated[
        list[Path], Argument(metavar="DIR...", help="Directories of results, or folders of them.")
    ],
    out: Annotated[
        Path | None, Option(help="Where to write; by default DIR/report, or ./report for several.")
    ] = None,
    x: Annotated[
        str | None, Option("--x", metavar="KEY", help="The swept key to plot against.")
    ] = None,
    policy: Annotated[
        str | None, Option(help="The baseline of differences, and the policy shown in detail.")
    ] = None,
    point: Annotated[int | None, Option(help="The point shown in detail, from 0.")] = None,
    first_slot: Annotated[int | None, Option(help="Where the figures of a trace start.")] = None,
    policies: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="Show only these policies, in this order; by default all."),
    ] = None,
) -> None:
    """Write one HTML page about results, and each of its figures as PDF and PNG."""
    from aoi_testbed import extras

    extras.require("report", "A report")

    from aoi_testbed.processes import usable_cores
    from aoi_testbed.report.arrangement import ReportOptions
    from aoi_testbed.report.page import PAGE, write_report
    from aoi_testbed.results.statistics import Dataset
    from aoi_testbed.results.store import results_within
    from aoi_testbed.results.text.wording import counted

    found = {path.resolve(): path for given in directories for path in results_within(given)}
    datasets = [Dataset.read(path) for path in found.values()]
    out = out or (directories[0] if len(directories) == 1 else Path()) / "report"
    known = {name for data in datasets for point in data.points for name in point.policies}
    chosen = [name for given in policies or () for name in _names(given, known)]
    figures = write_report(
        datasets,
        out,
        ReportOptions(x=x, policy=policy, point=point, first_slot=first_slot, policies=chosen),
        lambda message: print(f"Warning: {message}", file=sys.stderr),
        workers=usable_cores(),
    )
    print(f"Wrote {out / PAGE}, and {counted(figures, 'figure')} beside it as PDF and PNG.")


def _names(given: str, known: set[str]) -> list[str]:
    """Commas part the names, unless a policy has this very name."""
    return [given] if given in known else [name.strip() for name in given.split(",")]
