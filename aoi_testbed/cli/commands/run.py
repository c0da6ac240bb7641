"""`aoi-testbed run`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from aoi_testbed.cli import flags
from aoi_testbed.cli.garbage_collection import collect_garbage_rarely


def command(
    experiment: flags.ExperimentFile,
    settings: flags.Settings = None,
    backend: Annotated[str | None, Option(help="sim (the default), agents or gnuradio.")] = None,
    lab: Annotated[Path | None, Option(help="Use the running agents of this lab file.")] = None,
    out: Annotated[Path | None, flags.out_option("NAME")] = None,
    resume: flags.Resume = False,
    overwrite: flags.Overwrite = False,
    trace: Annotated[bool, Option("--trace", help="Save every slot as Parquet.")] = False,
    capture: Annotated[
        str | None, Option(metavar="SLOTS", help="Save these slots' IQ samples, as in 1-20,100.")
    ] = None,
    informed_bound: flags.InformedBound = False,
    workers: flags.Workers = None,
    cluster: flags.Cluster = None,
    as_json: flags.Json = False,
) -> None:
    """Run an experiment, and print each policy's age of information beside the bound."""
    collect_garbage_rarely()  # before the imports, which load Numba

    import numpy  # noqa: F401  # first: deep within other imports, it can take twice as long

    from aoi_testbed.cli.printing import print_shortfall, print_summary, print_warnings
    from aoi_testbed.cli.progress import Progress
    from aoi_testbed.running.runner import RunOptions, run_experiment

    with flags.output_to_stderr():
        loaded = flags.load_with_flags(experiment, settings)
        place = nullcontext(out) if out or resume else flags.new_directory(loaded.name)
        with place as directory:
            options = RunOptions(
                backend=backend and backend.lower(),
                lab=lab,
                out=directory,
                trace=trace,
                capture=capture,
                resume=resume,
                overwrite=overwrite,
                workers=workers,
                cluster=cluster,
                informed_bound=informed_bound,
            )
            with Progress(detailed=options.effective_backend != "sim") as progress:
                results, interrupted = run_experiment(loaded, options, progress)
    if as_json:
        flags.print_json(results.to_dict())
        print_warnings(results)
    else:
        print_summary(results)
    print_shortfall(results, interrupted)
    if not results.complete:
        raise typer.Exit(1)
