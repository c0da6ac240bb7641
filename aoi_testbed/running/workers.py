"""Where runs are done: in this thread, on all cores, or on a Dask cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from queue import Empty, SimpleQueue

from aoi_core.errors import AoiError
from aoi_core.files.policies.policy_choice import PolicyChoice
from aoi_testbed.processes import process_pool, usable_cores
from aoi_testbed.results.schema import Run
from aoi_testbed.results.store import DiskError
from aoi_testbed.running.short_runs import can_go_together, execute_together
from aoi_testbed.running.single_run import RunContext, execute
from aoi_testbed.running.tasks import Task
from bs_controller.policies.user.loading import resolve

Outcome = Run | str | None  # the record, why the run failed, or nothing if it never began
Batch = list[Task]
Ended = list[tuple[Task, Outcome]]  # a batch, once it is over

# Short runs travel together, up to a few hundredths of a second's worth.
_BATCH_SOURCE_SLOTS = 2_000_000
_BATCH_RUNS, _MOST_BATCH_RUNS = 50, 200
_ENOUGH_BATCHES = 40  # beyond so many, which keep the workers busy, the batches grow


@dataclass(frozen=True, kw_only=True)
class Pool:
    """Workers that take batches of runs: threads, processes or a cluster."""

    submit: Callable[[Batch], Future[list[Outcome]]]
    width: Callable[[], int]  # how many batches to keep submitted
    can_stop: bool = False  # if not, its runs can only be abandoned


def outcomes(
    tasks: list[Task], context: RunContext, workers: int | None, cluster: Pool | None
) -> Generator[Ended, None, None]:
    """Each task with its outcome, as it ends. Close the generator to stop the workers."""
    if cluster is None and (context.testbed or workers == 1):
        yield from _in_this_thread(tasks, context)
        return
    compiled = cache(_is_compiled)
    fast = _batches([task for task in tasks if compiled(task.policy)])
    plain = deque([task] for task in tasks if not compiled(task.policy))
    if cluster is not None:
        yield from _distribute(fast + plain, cluster, context)
        return
    batches = len(fast) + len(plain)
    if batches < 2 or (count := min(workers or usable_cores(), batches)) == 1:
        yield from _in_this_thread(tasks, context)
        return
    # Compiled runs release the interpreter's lock, so threads do; plain Python needs processes.
    with _threads(count, context) as pool:
        yield from _distribute(fast, pool, context)
    yield from _in_processes(plain, count, context)


def attempt(task: Task, context: RunContext) -> Outcome:
    """Do one run. An error becomes its outcome, except a full disk, which ends the command."""
    try:
        return None if context.stopped else execute(task, context)
    except DiskError:
        raise
    except Exception as error:
        return _reason(error)


def attempt_all(batch: Batch, context: RunContext) -> list[Outcome]:
    if can_go_together(batch, context) and not context.stopped:
        with suppress(Exception):  # one at a time, the run that is at fault says why
            return list(execute_together(batch, context))
    return [attempt(task, context) for task in batch]


def _in_this_thread(tasks: list[Task], context: RunContext) -> Iterator[Ended]:
    for batch in _batches(tasks):
        for part in [batch] if can_go_together(batch, context) else ([task] for task in batch):
            if context.stopped:
                return
            yield list(zip(part, attempt_all(part, context), strict=True))


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, AoiError) else f"{type(error).__name__}: {error}"


def _is_compiled(choice: PolicyChoice) -> bool:
    try:
        return resolve(choice).compiled
    except AoiError:  # each of its runs will say why
        return False


def _batches(tasks: list[Task]) -> deque[Batch]:
    batches: deque[Batch] = deque()
    room, most = 0, min(max(len(tasks) // _ENOUGH_BATCHES, _BATCH_RUNS), _MOST_BATCH_RUNS)
    for task in tasks:
        if task.size > room or len(batches[-1]) == most:
            batches.append([])
            room = _BATCH_SOURCE_SLOTS
        batches[-1].append(task)
        room -= task.size
    return batches


class _WorkerDiedError(Exception):
    """A process pool is of no more use. Any of the `suspects` may have been the cause."""

    def __init__(self, suspects: list[Batch]) -> None:
        self.suspects = suspects


def _distribute(waiting: deque[Batch], pool: Pool, context: RunContext) -> Iterator[Ended]:
    """Takes batches off `waiting` as it submits them."""
    running: dict[Future[list[Outcome]], Batch] = {}
    ended: SimpleQueue[Future[list[Outcome]]] = SimpleQueue()
    try:
        while waiting or running:
            if context.stopped:
                waiting.clear()
                if not pool.can_stop and ended.empty():
                    return
            width = pool.width()
            while waiting and len(running) < width:
                future = pool.submit(waiting[0])
                running[future] = waiting.popleft()
                future.add_done_callback(ended.put)
            try:
                future = ended.get(timeout=0.2)
            except Empty:
                continue
            results = _results(future, len(running[future]))
            yield list(zip(running.pop(future), results, strict=True))
    except BrokenExecutor:
        raise _WorkerDiedError(list(running.values())) from None


def _results(future: Future[list[Outcome]], count: int) -> list[Outcome]:
    if future.cancelled():
        return ["The cluster dropped this run."] * count
    error = future.exception()
    if error is None or isinstance(error, DiskError | BrokenExecutor):
        return future.result()
    return [_reason(error)] * count


@contextmanager
def _threads(count: int, context: RunContext) -> Iterator[Pool]:
    with ThreadPoolExecutor(count) as executor:
        try:
            yield Pool(
                submit=lambda batch: executor.submit(attempt_all, batch, context),
                width=lambda: 2 * count,
                can_stop=True,
            )
        except BaseException:
            if context.stop:
                context.stop.set()
            raise


def _in_processes(waiting: deque[Batch], count: int, context: RunContext) -> Iterator[Ended]:
    """When a worker dies, the runs that were under way are tried alone, to find the cause."""
    while waiting and not context.stopped:
        try:
            with _processes(count, context) as pool:
                yield from _distribute(waiting, pool, context)
        except _WorkerDiedError as died:
            for batch in died.suspects:
                if count > 1:
                    yield from _in_processes(deque([batch]), 1, context)
                else:
                    why = "Its process died. Check the policy for a crash, or for using all memory."
                    yield [(task, why) for task in batch]


@contextmanager
def _processes(count: int, context: RunContext) -> Iterator[Pool]:
    in_worker = RunContext(directory=context.directory, trace=context.trace)
    with process_pool(count) as submit:
        yield Pool(submit=lambda batch: submit(attempt_all, batch, in_worker), width=lambda: count)
