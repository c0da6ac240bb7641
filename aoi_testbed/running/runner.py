"""A whole `run`: plan it, skip what is on disk, do the rest, and save each run as it ends."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from aoi_core import __version__
from aoi_core.backend import Testbed
from aoi_core.compiling.waiting import helped_by
from aoi_core.errors import InputError
from aoi_core.files.document import suggest
from aoi_core.files.experiment import Experiment, Point
from aoi_testbed.results import store
from aoi_testbed.results.schema import FORMAT, Failure, Manifest, Run, RunKey, StoredPoint
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.stored_experiment import resolved_yaml
from aoi_testbed.running.policy_copies import InputCopier, store_code
from aoi_testbed.running.provenance import provenance
from aoi_testbed.running.resume import conditions, finished_runs, keep_ids
from aoi_testbed.running.single_run import RunContext, Watcher
from aoi_testbed.running.tasks import Task, stored_points, tasks_of
from aoi_testbed.running.workers import Ended, Pool, outcomes
from bs_controller.policies.built_in import BUILT_IN
from sim_backend.fill_cache import compile_for

BACKENDS = ("sim", "agents", "gnuradio")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The flags of `aoi-testbed run`."""

    backend: str | None = None  # as it was given, if at all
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
    def effective_backend(self) -> str:
        """Where the runs are done, as the manifest names it: one of `BACKENDS`, or "lab"."""
        return "lab" if self.lab else self.backend or "sim"

    def check(self) -> None:
        """Refuse flags that do not go together."""
        if self.backend is not None and self.backend not in BACKENDS:
            raise InputError(
                f"--backend {self.backend} is unknown. {suggest(self.backend, BACKENDS)}"
            )
        simulated, saved = self.effective_backend == "sim", self.out is not None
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
            (self.cluster and self.workers, "A cluster has its own workers. Drop --workers."),
            (self.cluster and self.trace, "A cluster's workers write no files. Drop --trace."),
            (
                self.workers is not None and self.workers < 1,
                "--workers is below 1. Give 1 or more.",
            ),
        ):
            if wrong:
                raise InputError(message)


def run_experiment(
    experiment: Experiment, options: RunOptions, watcher: Watcher
) -> tuple[Dataset, bool]:
    """The results, and whether Ctrl-C or SIGTERM cut the work short."""
    options.check()
    backend = options.effective_backend
    if backend == "sim" and any(point.scenario.traffic for point in experiment.points):
        raise InputError("Live traffic needs agents. Add --backend agents or gnuradio, or --lab.")
    if backend in ("sim", "agents") and any(map(has_ignored_noise, experiment.points)):
        watcher.warn(
            "This backend has no modem, so radio.snr_db has no effect. Add --backend gnuradio, "
            "or measure the losses with `aoi-testbed calibrate`."
        )
    directory = options.out
    with ExitStack() as stack:
        if directory:
            _check_directory(directory, options)  # before a lock file is put among others' files
        points = stored_points(experiment.points, options.informed_bound)
        if directory and options.resume and store.holds_results(directory):
            keep_ids(directory, points)
        tasks = list(tasks_of(experiment, points))
        manifest = Manifest(
            format=FORMAT, name=experiment.name, backend=backend, trace=options.trace
        )
        manifest.conditions = conditions(backend, options.lab)
        stop = stack.enter_context(_stop_on_signals())
        runs: dict[RunKey, Run] = {}
        if directory:
            stack.enter_context(store.locked(directory))
            runs = _runs_to_keep(directory, options, manifest, points, tasks, watcher)
        missing = [task for task in tasks if task.key not in runs]
        # Whatever can refuse to start does so before anything on disk changes.
        testbed = cluster = journal = None
        if missing and backend != "sim":
            testbed = stack.enter_context(_testbed(experiment, options, watcher, stop))
        if missing and options.cluster is not None:
            cluster = stack.enter_context(_cluster(options.cluster, watcher))
        manifest.provenance.append(provenance(experiment, with_commits=directory is not None))
        if directory:
            _prepare_directory(directory, options, manifest, points, experiment, watcher)
            journal = stack.enter_context(store.Journal(directory))
            journal.drop_snapshots()
        copier = InputCopier(directory, watcher.warn)
        if options.workers != 1 and (os.cpu_count() or 1) > 1:
            stack.enter_context(_help_with_compiling([] if testbed else missing))
        watcher.planned(missing, len(runs), directory)
        context = RunContext(
            directory=directory, trace=options.trace, testbed=testbed, watcher=watcher, stop=stop
        )
        with closing(outcomes(missing, context, options.workers, cluster)) as batches:
            for ended in batches:
                recorded = [(task, run) for task, run in ended if isinstance(run, Run)]
                for task, run in recorded:
                    runs[task.key] = run
                    copier.copy(task.policy, run.policy_inputs)
                if journal:
                    journal.add([run for _, run in recorded if run.complete])
                manifest.failures += _failures(ended)
                for task, _ in ended:
                    watcher.ended(task)
        return _finish(Dataset(manifest, points, runs, directory)), stop.is_set()


def _help_with_compiling(simulated: list[Task]) -> AbstractContextManager[None]:
    """A second process compiles the estimator, and this one what the runs need beside it."""

    def the_rest() -> None:
        names = {task.policy.name for task in simulated if task.policy.is_built_in}
        policies = (BUILT_IN[name] for name in names & BUILT_IN.keys())
        compile_for(policy for policy in policies if policy.compiled and not policy.estimates)

    triggers = "aoi_core.model", "bs_controller.estimation.beliefs"  # every run's first
    return helped_by("bs_controller.precompile", triggers, the_rest)


def _failures(ended: Ended) -> list[Failure]:
    return [
        Failure(point=task.point.values, policy=task.policy.name, run=task.run, error=why)
        for task, outcome in ended
        if (why := outcome.failure if isinstance(outcome, Run) else outcome)
    ]


def has_ignored_noise(point: Point) -> bool:
    """A calibrated experiment's `network` already holds the losses that its noise causes."""
    radio = point.scenario.radio
    return bool(radio.snr_db or radio.downlink_snr_db) and radio.imposed is None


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


def _testbed(
    experiment: Experiment, options: RunOptions, watcher: Watcher, stop: threading.Event
) -> AbstractContextManager[Testbed]:
    from aoi_testbed.running.backends import open_testbed

    return open_testbed(
        experiment,
        backend=options.backend,
        lab=options.lab,
        directory=options.out,
        capture=options.capture,
        warn=watcher.warn,
        stop=stop,
    )


def _cluster(address: str, watcher: Watcher) -> AbstractContextManager[Pool]:
    from aoi_testbed.running.cluster import cluster_pool

    return cluster_pool(address, watcher.warn)


def _check_directory(directory: Path, options: RunOptions) -> None:
    if not store.holds_results(directory):
        return
    store.read_manifest(directory)  # other programs have files of that name too
    if not (options.resume or options.overwrite):
        with store.locked(directory):  # if somebody is at work there, that is the better reason
            raise _occupied(directory)


def _occupied(directory: Path) -> InputError:
    return InputError(
        f"{directory} already holds results. Add --resume to go on with them, --overwrite to "
        "replace them, or give another --out."
    )


def _runs_to_keep(
    directory: Path,
    options: RunOptions,
    manifest: Manifest,
    points: list[StoredPoint],
    tasks: list[Task],
    watcher: Watcher,
) -> dict[RunKey, Run]:
    """The runs already in `directory` that count towards this command. It changes no file."""
    if not store.holds_results(directory) or options.overwrite:
        return {}
    if not options.resume:
        raise _occupied(directory)
    runs = finished_runs(directory, manifest, tasks)
    manifest.provenance += store.read_manifest(directory).provenance
    releases = {entry["versions"]["aoi-testbed"] for entry in manifest.provenance} - {__version__}
    if runs and releases:
        watcher.warn(f"Some runs here are from aoi-testbed {min(releases)}, not {__version__}.")
    known = {p.id: p.informed_bound for p in store.read_points(directory)} if runs else {}
    for point in points:
        point.informed_bound = point.informed_bound or known.get(point.id)
    return runs


def _prepare_directory(
    directory: Path,
    options: RunOptions,
    manifest: Manifest,
    points: list[StoredPoint],
    experiment: Experiment,
    watcher: Watcher,
) -> None:
    if options.overwrite and store.holds_results(directory):
        store.clear(directory)
    for name in store.TABLES:  # they would pass for the results of this command
        with store.writing(directory / name):
            (directory / name).unlink(missing_ok=True)
    _write_manifest(directory, manifest)
    store.write_whole(directory / store.POINTS, msgspec.json.encode(points), durable=True)
    store.write_whole(directory / "experiment.yaml", resolved_yaml(manifest.name, points).encode())
    choices = {c.without_params() for point in experiment.points for c in point.scenario.policies}
    for choice in choices:
        if not choice.is_built_in:
            store_code(directory, choice, watcher.warn)


def _write_manifest(directory: Path, manifest: Manifest) -> None:
    text = msgspec.json.format(msgspec.json.encode(manifest)) + b"\n"
    store.write_whole(directory / store.MANIFEST, text, durable=True)


def _finish(data: Dataset) -> Dataset:
    if data.complete:
        data.manifest.status = "complete"
    if directory := data.directory:
        from aoi_testbed.results.tables import write_tables

        if not data.complete:  # add the snapshots of runs that failed or were abandoned
            data = replace(data, runs=store.read_runs(directory))
        write_tables(data, directory)
        _write_manifest(directory, data.manifest)
    return data
