"""`load` and `run`: the command line's work, from Python."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_core.errors import InputError, RunError
from aoi_core.files.document import Node
from aoi_core.files.experiment import Experiment, parse_experiment
from aoi_core.files.overrides import Override
from aoi_core.files.yaml_reader import read_yaml
from aoi_testbed.results.public import Results
from aoi_testbed.results.text.result_notes import result_warnings
from aoi_testbed.running.runner import RunOptions, run_experiment
from aoi_testbed.running.single_run import Watcher
from bs_controller.policies.user.loading import check_policies

PathLike = str | os.PathLike[str]


def load(
    source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Experiment:
    """Read an experiment, and check every point of its sweep.

    Args:
        source: The path of an experiment file, or a dictionary with the same keys. File names in
            a file are relative to that file, and in a dictionary to the working directory.
            In a dictionary or in ``overrides``, a policy can be a function, a class or an
            instance. It is copied now, with all that it uses, and each run starts from that copy.
        overrides: Values by dotted key, which do what ``--set`` does. Giving a swept key pins
            it, and ``sweep.KEY`` sweeps it.

    Returns:
        The experiment, for `run`, `bounds` and `randomized_aoi`. What is inside it may change
        from release to release.

    Raises:
        InputError: A file cannot be read, or a key, a value or a policy is wrong. The message
            gives the place and the remedy.

    Example:
        >>> experiment = load("experiments/quickstart.yaml", {"network.delay": 10})
        >>> sweep = load("experiments/quickstart.yaml", {"sweep.network.delay": [1, 5, 20]})
    """
    pairs = [(k, Node.of(v, f"overrides[{k!r}]", Path())) for k, v in (overrides or {}).items()]
    if isinstance(source, Mapping):
        return _checked(parse_experiment(Node.of(source, "load()", Path()), "experiment", pairs))
    return load_file(Path(source), pairs)


def load_file(path: Path, overrides: Iterable[Override]) -> Experiment:
    """`load`, for overrides that are parsed already."""
    experiment = parse_experiment(read_yaml(path), path.stem, overrides)
    return _checked(replace(experiment, file=path.resolve()))


def _checked(experiment: Experiment) -> Experiment:
    check_policies([point.scenario for point in experiment.points])
    return experiment


def run(
    experiment: Experiment,
    *,
    backend: str | None = None,
    lab: PathLike | None = None,
    out: PathLike | None = None,
    trace: bool = False,
    capture: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    informed_bound: bool = False,
) -> Results:
    """Do every run of an experiment: each policy at each point, as many times as it asks.

    The keywords are the flags of ``aoi-testbed run``. What that command would warn of comes as a
    Python warning.

    Args:
        experiment: What `load` returned.
        backend: ``"sim"`` (the default), ``"agents"`` for agents on this machine, or
            ``"gnuradio"`` for such agents with modems on a virtual channel.
        lab: A lab file, whose running agents are to carry the runs.
        out: The directory to save in, run by run. Without it, no results are written.
        trace: Save every slot, for `Results.trace`. It needs ``out``.
        capture: The slots whose IQ samples to save, such as ``"1-20,100"``. It needs ``out``
            and ``backend="gnuradio"``.
        resume: Keep the finished runs in ``out``, and do only those that it lacks.
        overwrite: Replace the results in ``out``.
        workers: How many simulated runs to do at a time; by default, one for each core.
        cluster: The address of a Dask scheduler, whose workers are to simulate.
        informed_bound: Also compute the tighter lower bound, which takes seconds a point.

    Returns:
        The `Results` of all the runs.

    Raises:
        InputError: The keywords do not go together or do not fit the experiment, or ``out``
            holds other files, or results that may be neither resumed nor replaced.
        RunError: The work could not start or be saved, or some runs failed. In the last case the
            other runs go on, and the error's ``results`` attribute has them.
        KeyboardInterrupt: Ctrl-C or SIGTERM cut the work short. Finished runs stay in ``out``.

    Example:
        >>> experiment = load("experiments/quickstart.yaml", {"slots": 1000, "policies": "mw-e"})
        >>> run(experiment).summary()["policy"].to_list()
        ['mw-e']
    """
    if not isinstance(experiment, Experiment):
        raise InputError("run() takes a loaded experiment. Write run(load(...)).")
    options = RunOptions(
        backend=backend,
        lab=None if lab is None else Path(lab),
        out=None if out is None else Path(out),
        trace=trace,
        capture=capture,
        resume=resume,
        overwrite=overwrite,
        workers=workers,
        cluster=cluster,
        informed_bound=informed_bound,
    )
    data, interrupted = run_experiment(experiment, options, Watcher())
    results = Results(data)
    if interrupted and not results.complete:
        raise KeyboardInterrupt
    for warning in result_warnings(data):
        warnings.warn(warning, stacklevel=2)
    if failures := data.manifest.failures:
        error = RunError(f"{len(failures)} of the runs failed; the first with: {failures[0].error}")
        error.results = results  # type: ignore[attr-defined]
        raise error
    return results
