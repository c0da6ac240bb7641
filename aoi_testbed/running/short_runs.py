"""Many short runs at once: all are set up, then all are played, and then all are recorded.

Each phase then stays in the processor's caches. The playing is one compiled call, during which
another thread can set up its own runs; run by run, threads would mostly wait for each other.
Runs that are alike are set up as copies of one, which is quicker still.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Hashable

from aoi_core.compiling.kernels import INTERPRETED
from aoi_testbed.results.schema import Run
from aoi_testbed.running.single_run import ActiveRun, RunContext, record_of
from aoi_testbed.running.tasks import Task
from bs_controller.controller import measures
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.user.loading import LoadedPolicy
from sim_backend.alike_runs import AlikeRuns, likeness
from sim_backend.compiled_loop import CompiledLoop, joint_calls

_FEWEST = 10  # fewer gain less than it takes to compile `joint_calls`
_FEWEST_ALIKE = 10  # setting up fewer as copies gains nothing
_SET_UP_SECONDS = 0.03  # which bounds the memory that runs with large tables fill at once
# Two threads in Python at once would hand the interpreter to and fro at every small kernel.
_python_turn = threading.Lock()


def can_go_together(tasks: list[Task], context: RunContext) -> bool:
    """A user's policy cannot, since it is seeded anew for each run."""
    if len(tasks) < _FEWEST or context.testbed or context.trace or INTERPRETED:
        return False
    policies = (task.policy.is_built_in and BUILT_IN.get(task.policy.name) for task in tasks)
    return all(policy and policy.compiled for policy in policies)


def execute_together(tasks: list[Task], context: RunContext) -> list[Run | None]:
    """What `execute` would give. Each run's `seconds` is its share of the whole."""
    with _python_turn:
        groups: dict[Hashable, list[Task]] = {}
        for task in tasks:
            groups.setdefault((task.policy.name, likeness(task.scenario)), []).append(task)
    records: list[Run] = []
    others: list[Task] = []
    for group in groups.values():
        records += (done := execute_alike(group))
        others += group[len(done) :]
    while others and not context.stopped:
        records += (done := _execute_some(others, context))
        others = others[len(done) :]
    by_key = {record.key: record for record in records}
    return [by_key.get(task.key) for task in tasks]


def execute_alike(tasks: list[Task]) -> list[Run]:
    """All their records, or none if they are not worth setting up as copies."""
    policy, slots = BUILT_IN[tasks[0].policy.name], tasks[0].scenario.slots
    if len(tasks) < _FEWEST_ALIKE or policy.state or policy.learns:
        return []
    with _python_turn:
        began = time.monotonic()
        runs = AlikeRuns(policy, [(task.scenario, task.run) for task in tasks])
        if not runs.is_small:
            return []
        play = runs.set_up()
    play()
    with _python_turn:
        rest = {"complete": True, "seconds": (time.monotonic() - began) / len(tasks)}
        return [
            record_of(task, recorder, slots, measures(policy, recorder, slots, impossible), **rest)
            for task, (recorder, impossible) in zip(tasks, runs.outcomes(), strict=True)
        ]


def _execute_some(tasks: list[Task], context: RunContext) -> list[Run]:
    with _python_turn:
        began, runs = time.monotonic(), []
        for task in tasks:
            policy = BUILT_IN[task.policy.name]
            runs.append(ActiveRun(task, context, LoadedPolicy(policy, dict)))
            if time.monotonic() - began > _SET_UP_SECONDS:
                break
        loops = [CompiledLoop(r.task.scenario, r.task.run, r.controller.policy) for r in runs]
        calls = joint_calls([run.controller for run in runs], loops)
        play = next(calls, None)
    while play:
        play()
        with _python_turn:
            play = next(calls, None)
    with _python_turn:
        pace = (time.monotonic() - began) / sum(run.task.size for run in runs)
        return [run.record(pace * run.task.size) for run in runs]
