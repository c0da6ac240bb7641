"""`aoi-testbed bounds`."""

from typing import Annotated

import typer

from aoi_testbed.cli import flags
from aoi_testbed.cli.garbage_collection import collect_garbage_rarely


def command(
    experiment: flags.ExperimentFile,
    settings: flags.Settings = None,
    informed_bound: Annotated[
        bool, typer.Option(help="Compute the informed bound and optimum too: seconds a point.")
    ] = True,
    as_json: flags.Json = False,
) -> None:
    """Print the lower bounds, the optimum and the best randomized policy, without simulating."""
    collect_garbage_rarely()  # before the imports, which load Numba

    from aoi_testbed.cli.printing import print_bounds
    from aoi_testbed.results.schema import FORMAT
    from aoi_testbed.theory import bounds

    with flags.output_to_stderr():
        entries = bounds(flags.load_with_flags(experiment, settings), informed_bound=informed_bound)
    if as_json:
        flags.print_json({"format": FORMAT, "results": entries})
    else:
        print_bounds(entries)
