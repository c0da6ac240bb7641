"""Where runs are done: in this thread, on all cores, or on a Dask cluster."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from queue import Empty, SimpleQueue

from aoi_core.errors import AoiError
from aoi_testbed.execution import Surroundings, execute
from aoi_testbed.plan import Task
from aoi_testbed.records import Run
from bs_controller.user_policy import resolve

Outcome = tuple[Task, Run | BaseException | None]


@dataclass(frozen=True)
class Pool:
    executor: Executor
    around: Surroundings  # as much of it as can reach the workers
    width: Callable[[], int]  # how many tasks to keep submitted


def usable_cores() -> int:
    from loky import cpu_count  # it heeds affinity and container quotas

    return int(cpu_count())


def outcomes(
    tasks: list[Task], around: Surroundings, workers: int | None, cluster: str | None
) -> Iterator[Outcome]:
    """Each task with its record or error, as it ends. Close the iterator to stop the workers."""
    if cluster is not None:
        from aoi_testbed.cluster import cluster_pool

        with cluster_pool(cluster) as pool:
            yield from _spread(tasks, pool, around)
        return
    count = 1 if around.testbed or len(tasks) < 2 else workers or usable_cores()
    if count == 1:
        yield from _in_turn(tasks, around)
        return
    # Compiled runs release the interpreter's lock, so threads do; plain Python needs processes.
    compiled = cache(lambda choice: resolve(choice).compiled)
    with _threads(count, around) as pool:
        yield from _spread([task for task in tasks if compiled(task.policy)], pool, around)
    if interpreted := [task for task in tasks if not compiled(task.policy)]:
        with _processes(count, around) as pool:
            yield from _spread(interpreted, pool, around)


def _stopped(around: Surroundings) -> bool:
    return around.stop is not None and around.stop.is_set()


def _in_turn(tasks: list[Task], around: Surroundings) -> Iterator[Outcome]:
    for task in tasks:
        if _stopped(around):
            return
        outcome: Run | BaseException | None
        try:
            outcome = execute(task, around)
        except Exception as error:
            outcome = error
        yield task, outcome


def _spread(tasks: list[Task], pool: Pool, around: Surroundings) -> Iterator[Outcome]:
    waiting = tasks[::-1]
    running: dict[Future[Run | None], Task] = {}
    ended: SimpleQueue[Future[Run | None]] = SimpleQueue()
    while waiting or running:
        if _stopped(around):
            waiting.clear()
            if pool.around.stop is None:  # these workers cannot be told, only abandoned
                return
        while waiting and len(running) < pool.width():
            task = waiting.pop()
            future = pool.executor.submit(execute, task, pool.around)
            running[future] = task
            future.add_done_callback(ended.put)
        try:
            future = ended.get(timeout=0.2)
        except Empty:
            continue
        if future.cancelled():
            yield running.pop(future), AoiError("The worker dropped this run. Use --resume.")
        else:
            yield running.pop(future), future.exception() or future.result()


@contextmanager
def _threads(count: int, around: Surroundings) -> Iterator[Pool]:
    with ThreadPoolExecutor(count) as executor:
        try:
            yield Pool(executor, around, lambda: 2 * count)
        except BaseException:
            if around.stop:
                around.stop.set()
            raise


@contextmanager
def _processes(count: int, around: Surroundings) -> Iterator[Pool]:
    from loky import ProcessPoolExecutor  # unlike multiprocessing, it needs no __main__ guard

    executor = ProcessPoolExecutor(count, initializer=_follow, initargs=(os.getpid(),))
    try:
        yield Pool(executor, Surroundings(around.directory, around.trace), lambda: count)
    finally:
        executor.shutdown(wait=True, kill_workers=True)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
