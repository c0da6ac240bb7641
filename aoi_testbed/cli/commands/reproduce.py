"""`aoi-testbed reproduce`."""

import shlex
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from aoi_core.errors import InputError
from aoi_testbed.cli import flags
from aoi_testbed.cli.garbage_collection import collect_garbage_rarely

if TYPE_CHECKING:
    from aoi_testbed.paper.reproduction import Reproduction


def command(
    quick: Annotated[bool, Option("--quick", help="Short runs, in under a minute.")] = False,
    out: Annotated[Path | None, flags.out_option("paper")] = None,
    resume: flags.Resume = False,
    overwrite: flags.Overwrite = False,
    informed_bound: flags.InformedBound = False,
    workers: flags.Workers = None,
    cluster: flags.Cluster = None,
    as_json: flags.Json = False,
) -> None:
    """Run the paper's six figures, test its claims on the results, and write the report."""
    from aoi_testbed import extras

    began = time.monotonic()
    collect_garbage_rarely()  # before the imports, which load Numba
    extras.require("report", "The reproduction's report")
    if resume and out is None:
        raise InputError("--resume needs the directory to go on in. Give --out.")

    from aoi_testbed.paper.reproduction import reproduce
    from aoi_testbed.running.runner import RunOptions

    options = RunOptions(
        resume=resume,
        overwrite=overwrite,
        workers=workers,
        cluster=cluster,
        informed_bound=informed_bound,
    )
    place = nullcontext(out) if out else flags.new_directory("paper")
    with flags.output_to_stderr(), place as directory:
        done = reproduce(directory, options, quick, lambda text: print(f"Warning: {text}"))
    if as_json:
        flags.print_json(_document(done, directory))
    elif done.page:
        _print_claims(done)
        print(f"\nTook {time.monotonic() - began:.0f} s. The report is {done.page}")
    if not done.page:
        _print_shortfall(done, f"{'--quick ' * quick}--out {shlex.quote(str(directory))} --resume")
        raise typer.Exit(1)


def _document(done: "Reproduction", directory: Path) -> dict[str, Any]:
    from aoi_testbed.results.schema import FORMAT

    return {
        "format": FORMAT,
        "directory": str(directory),
        "complete": done.page is not None,
        "report": done.page and str(done.page),
        "claims": [claim._asdict() for claim in done.claims],
        "figures": {
            figure: [summary.row() for summary in data.summaries]
            for figure, data in done.datasets.items()
        },
    }


def _print_claims(done: "Reproduction") -> None:
    from aoi_testbed.paper.reproduction import claim_row

    for statement, verdict, where, evidence in map(claim_row, done.claims):
        print(f"{verdict.upper():<14} {statement}\n{'':<14} {where}. {evidence}")


def _print_shortfall(done: "Reproduction", again: str) -> None:
    for figure, data in done.datasets.items():
        for error in dict.fromkeys(failure.error for failure in data.manifest.failures):
            print(f"A run of figure {figure} failed: {error}", file=sys.stderr)
    print(
        f"{'Interrupted. ' * done.interrupted}The results are partial. To finish them, run: "
        f"aoi-testbed reproduce {again}",
        file=sys.stderr,
    )
