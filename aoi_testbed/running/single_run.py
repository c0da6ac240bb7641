"""One run from its first slot to its record, in stretches between which it can be watched."""

from __future__ import annotations

import math
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from aoi_core.arrays import Ints
from aoi_core.backend import Testbed
from aoi_core.compiling.kernels import INTERPRETED
from aoi_testbed.results import store
from aoi_testbed.results.schema import Run, RunPenalty, Twin
from aoi_testbed.running import twin
from aoi_testbed.running.tasks import Task, policy_digest, run_label
from bs_controller.controller import Controller
from bs_controller.policies.user.loading import LoadedPolicy, loaded
from bs_controller.recording.recorder import LARGEST_PENALTY, Recorder
from bs_controller.slot_loop import SlotLoop, load_kernels
from sim_backend.compiled_loop import CompiledLoop
from sim_backend.simulated import SimulatedTestbed

if TYPE_CHECKING:
    from aoi_testbed.results.traces import TraceWriter

_STRETCH_SECONDS = 0.1
_SNAPSHOT_SECONDS = 1.0
_TWIN_SLOTS_AFTER_STOP = 100_000  # a longer simulation would keep Ctrl-C waiting


class Watcher:
    """Is told how a command is getting on, from any thread. This one ignores it all."""

    def planned(self, tasks: list[Task], already_done: int, directory: Path | None) -> None:
        """These runs are about to start."""

    def advanced(self, task: Task, controller: Controller, inbound: Ints | None) -> None:
        """More slots were played. `inbound` is τD(t+θ) in the last, if the loop keeps it."""

    def ended(self, task: Task) -> None:
        """The run finished or failed."""

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)


@dataclass(frozen=True, kw_only=True)
class RunContext:
    """What all the runs of one command share."""

    directory: Path | None = None  # None: nothing is saved
    trace: bool = False
    testbed: Testbed | None = None  # None: the simulation
    watcher: Watcher = field(default_factory=Watcher)
    stop: threading.Event | None = None

    @property
    def stopped(self) -> bool:
        return self.stop is not None and self.stop.is_set()


def execute(task: Task, context: RunContext) -> Run | None:
    """The run's record, which is partial if it was told to stop; None if no slot was counted."""
    with loaded(task.policy, task.scenario.seed, task.run) as policy:
        active = ActiveRun(task, context, policy)
        run, shadowed = _play_on_backend(active)
    if run is None or shadowed is None or run.twin is None or run.twin.divergence is None:
        return run
    active.save_snapshot(run)  # hours on radios are not staked on the simulation's finishing
    if not context.stopped or active.controller.slots <= _TWIN_SLOTS_AFTER_STOP:
        run.twin = shadowed.simulated_twin(active.controller.slots)
        active.save_snapshot(run)
    return run


def _play_on_backend(active: ActiveRun) -> tuple[Run | None, twin.ShadowedBackend | None]:
    """The record and, for a run that has a twin, the backend that compared the two."""
    task, testbed, controller = active.task, active.context.testbed, active.controller
    scenario = task.scenario
    if testbed is None and controller.policy.compiled and not INTERPRETED:
        return active.play(CompiledLoop(scenario, task.run, controller.policy)), None
    load_kernels(controller)
    if has_twin := testbed is not None and not scenario.traffic:
        twin.load_kernels(scenario)
    with (testbed or SimulatedTestbed()).open(scenario, task.run, run_label(task.key)) as backend:
        active.details = backend.details
        if shadowed := twin.ShadowedBackend(backend, task) if has_twin else None:
            active.twin = shadowed.twin_so_far
        run = active.play(SlotLoop(shadowed or backend))
    if run and testbed and not run.complete:  # the agents give their last counters as they stop
        run.details |= backend.details()
        active.save_snapshot(run)
    return run, shadowed


def record_of(
    task: Task, recorder: Recorder, slots: int, sources: dict[str, list[Any]], **rest: Any
) -> Run:
    """After `slots` counted slots. `rest` are further fields of `Run`."""
    return Run(
        point=task.point.id,
        policy=task.policy.name,
        run=task.run,
        slots=slots,
        ewsaoi=recorder.ewsaoi(slots),
        batch_means=recorder.batch_means(slots),
        sources=sources,
        policy_digest=policy_digest(task.policy),
        penalty=_penalty_of(recorder, slots),
        **rest,
    )


def _penalty_of(recorder: Recorder, slots: int) -> RunPenalty | None:
    if not recorder.has_penalty:
        return None
    costliest = recorder.penalty_score.costliest_shares().tolist()
    if (mean := recorder.penalty(slots)) > LARGEST_PENALTY:
        return RunPenalty(mean=None, batch_means=[], costliest=costliest)
    return RunPenalty(mean, batch_means=recorder.penalty_batch_means(slots), costliest=costliest)


class ActiveRun:
    """A run under way: its controller, and what is saved of it as it goes."""

    def __init__(self, task: Task, context: RunContext, policy: LoadedPolicy) -> None:
        scenario, buffered = task.scenario, 0
        if context.trace:
            from aoi_testbed.results.traces import buffered_slots

            buffered = buffered_slots(len(scenario.network.sources), scenario.last_slot)
        self.task, self.context, self.inputs = task, context, policy.inputs
        self.controller = Controller(scenario, policy.policy, task.run, buffered)
        self.details: Callable[[], dict[str, Any]] = dict
        self.twin: Callable[[], Twin | None] = lambda: None
        self.trace: TraceWriter | None = None

    def play(self, loop: CompiledLoop | SlotLoop) -> Run | None:
        """Up to the last slot, or until told to stop. None if that was within the warm-up."""
        started = saved = time.monotonic()
        if self.context.trace and self.context.directory:
            from aoi_testbed.results.traces import TraceWriter

            folder = store.trace_folder(self.context.directory, self.task.key)
            self.trace = TraceWriter(folder, self.controller, self.task.scenario.warmup)
        controller, context, slots = self.controller, self.context, self.task.scenario.last_slot
        sources, warmup = len(self.task.scenario.network.sources), self.task.scenario.warmup
        stretch = math.ceil(10**6 / sources) if isinstance(loop, CompiledLoop) else 1
        while controller.slots < slots and not context.stopped:
            began = time.monotonic()
            stretch = min(
                stretch, slots - controller.slots, self.trace.room if self.trace else slots
            )
            controller.play(loop, controller.slots + stretch)
            now = time.monotonic()
            stretch = math.ceil(stretch * min(4, _STRETCH_SECONDS / max(now - began, 1e-9)))
            context.watcher.advanced(self.task, controller, loop.inbound)
            if self.trace and not self.trace.room:
                self.trace.flush()
            if now - saved > _SNAPSHOT_SECONDS and warmup < controller.slots < slots:
                self.record(now - started)
                saved = time.monotonic()
        return self.record(time.monotonic() - started) if controller.slots > warmup else None

    def record(self, seconds: float) -> Run:
        """The run so far. An unfinished one is saved here; the caller journals a finished one."""
        task, controller = self.task, self.controller
        if self.trace:
            self.trace.flush()
        run = record_of(
            task,
            controller.recorder,
            controller.recorded,
            controller.columns(),
            complete=controller.slots == task.scenario.last_slot,
            seconds=seconds,
            details=self.details() | controller.findings(),
            twin=self.twin(),
            policy_inputs=self.inputs(),
        )
        if not run.complete:
            self.save_snapshot(run)
        return run

    def save_snapshot(self, run: Run) -> None:
        if directory := self.context.directory:
            store.write_whole(store.snapshot_path(directory, run.key), msgspec.json.encode(run))
