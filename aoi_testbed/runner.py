"""A whole `run`: plan it, skip what is on disk, do the rest, and save each run as it ends."""

from __future__ import annotations

import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from aoi_core.document import suggest
from aoi_core.errors import AoiError, InputError
from aoi_core.experiment import Experiment
from aoi_testbed import store
from aoi_testbed.execution import Surroundings, Watcher
from aoi_testbed.plan import Task, policy_file, stored_point, tasks_of
from aoi_testbed.provenance import provenance
from aoi_testbed.records import FORMAT, Failure, Manifest, Run, RunKey, StoredPoint
from aoi_testbed.resolved import resolved_yaml
from aoi_testbed.results import Results
from aoi_testbed.resume import finished_runs
from aoi_testbed.workers import outcomes

BACKENDS = ("sim", "agents", "gnuradio")


@dataclass(frozen=True)
class Options:
    """The flags of `aoi-testbed run`."""

    backend: str | None = None
    lab: Path | None = None
    out: Path | None = None
    trace: bool = False
    capture: str | None = None
    resume: bool = False
    overwrite: bool = False
    workers: int | None = None
    cluster: str | None = None
    informed_bound: bool = False

    @property
    def rung(self) -> str:
        return "lab" if self.lab else self.backend or "sim"

    def check(self) -> None:
        if self.backend is not None and self.backend not in BACKENDS:
            raise InputError(
                f"--backend {self.backend} is unknown. {suggest(self.backend, BACKENDS)}"
            )
        simulated, saved = self.rung == "sim", self.out is not None
        for wrong, message in (
            (self.lab and self.backend == "sim", "--lab runs on agents. Drop --backend sim."),
            (self.resume and self.overwrite, "--resume keeps what --overwrite removes. Give one."),
            (self.resume and not saved, "--resume needs the directory to go on in. Give --out."),
            (
                (self.trace or self.capture) and not saved,
                "Traces and captures are files. Give `out`.",
            ),
            (self.capture and simulated, "--capture saves IQ samples. Add --backend gnuradio."),
            (self.cluster and not simulated, "--cluster runs only the simulation. Drop it."),
            (self.cluster and self.trace, "A cluster's workers write no files. Drop --trace."),
            (
                self.workers is not None and self.workers < 1,
                "--workers is below 1. Give 1 or more.",
            ),
        ):
            if wrong:
                raise InputError(message)


def run_experiment(
    experiment: Experiment, options: Options, watcher: Watcher
) -> tuple[Results, bool]:
    """The results, and whether Ctrl-C or SIGTERM cut the work short."""
    options.check()
    if options.rung == "sim" and any(point.scenario.traffic for point in experiment.points):
        raise InputError("Live traffic needs agents. Add --backend agents or gnuradio, or --lab.")
    points = [stored_point(point, options.informed_bound) for point in experiment.points]
    tasks = list(tasks_of(experiment, points))
    manifest = Manifest(FORMAT, experiment.name, options.rung, options.trace)
    directory = options.out
    with ExitStack() as stack:
        stop = stack.enter_context(_stop_on_signals())
        runs: dict[RunKey, Run] = {}
        if directory:
            store.holds_results(directory)  # before a lock file is put among somebody's files
            stack.enter_context(store.locked(directory))
            runs = _adopt(directory, options, manifest, points, tasks)
        missing = [task for task in tasks if task.key not in runs]
        testbed = None
        if options.rung != "sim" and missing:
            testbed = stack.enter_context(_testbed(experiment, options, watcher))
        manifest.provenance.append(provenance(experiment))
        journal = None
        if directory:
            _lay_out(directory, options, manifest, points, experiment)
            journal = stack.enter_context(store.Journal(directory))
        watcher.planned(missing, len(runs), directory)
        around = Surroundings(directory, options.trace, testbed, watcher, stop)
        with closing(outcomes(missing, around, options.workers, options.cluster)) as ended:  # type: ignore[type-var]
            for task, outcome in ended:
                if isinstance(outcome, Run):
                    runs[task.key] = outcome
                    if journal and outcome.complete:
                        journal.add(outcome)
                elif outcome is not None:
                    manifest.failures.append(_failure(task, outcome))
                watcher.ended(task)
        return _conclude(directory, manifest, points, runs, tasks), stop.is_set()


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM ends runs at a slot boundary; a second interrupts at once."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _testbed(experiment: Experiment, options: Options, watcher: Watcher) -> Any:
    from aoi_testbed.testbeds import open_testbed

    return open_testbed(
        experiment,
        backend=options.backend,
        lab=options.lab,
        directory=options.out,
        capture=options.capture,
        warn=watcher.warn,
    )


def _adopt(
    directory: Path,
    options: Options,
    manifest: Manifest,
    points: list[StoredPoint],
    tasks: list[Task],
) -> dict[RunKey, Run]:
    """The runs already in `directory` that count towards this command. It changes no file."""
    if not store.holds_results(directory) or options.overwrite:
        return {}
    if not options.resume:
        raise InputError(
            f"{directory} already holds results. Add --resume to go on with them, --overwrite to "
            "replace them, or give another --out."
        )
    runs = finished_runs(directory, manifest, tasks)
    manifest.provenance += store.read_manifest(directory).provenance
    known = {p.id: p.informed_bound for p in store.read_points(directory)} if runs else {}
    for point in points:
        point.informed_bound = point.informed_bound or known.get(point.id)
    return runs


def _lay_out(
    directory: Path,
    options: Options,
    manifest: Manifest,
    points: list[StoredPoint],
    experiment: Experiment,
) -> None:
    if options.overwrite and store.holds_results(directory):
        store.clear(directory)
    _write_manifest(directory, manifest)
    store.write_whole(directory / store.POINTS, msgspec.json.encode(points), durable=True)
    store.write_whole(directory / "experiment.yaml", resolved_yaml(manifest.name, points).encode())
    for choice in {c for point in experiment.points for c in point.scenario.policies if c.file}:
        store.write_whole(directory / policy_file(choice), choice.code.encode())
    shutil.rmtree(directory / "partial", ignore_errors=True)  # those runs start again
    for name in store.TABLES:  # they would pass for the results of this command
        (directory / name).unlink(missing_ok=True)


def _write_manifest(directory: Path, manifest: Manifest) -> None:
    text = msgspec.json.format(msgspec.json.encode(manifest)) + b"\n"
    store.write_whole(directory / store.MANIFEST, text, durable=True)


def _failure(task: Task, error: BaseException) -> Failure:
    if isinstance(error, store.DiskError):
        raise error
    message = str(error) if isinstance(error, AoiError) else f"{type(error).__name__}: {error}"
    return Failure(task.point.values, task.policy.name, task.run, message)


def _conclude(
    directory: Path | None,
    manifest: Manifest,
    points: list[StoredPoint],
    runs: dict[RunKey, Run],
    tasks: list[Task],
) -> Results:
    if all(task.key in runs and runs[task.key].complete for task in tasks):
        manifest.status = "complete"
    elif directory:
        runs = store.read_runs(
            directory
        )  # with the snapshots of runs that failed or were abandoned
    results = Results(manifest, points, runs, directory)
    if directory:
        from aoi_testbed.tables import write_tables

        _write_manifest(directory, manifest)
        write_tables(results, directory)
    return results
