"""How a command is getting on: a live view on a terminal, plain lines anywhere else."""

from __future__ import annotations

import threading
import time
from pathlib import Path
from typing import NamedTuple

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from aoi_core.arrays import Ints
from aoi_core.backend import Fate
from aoi_core.files.labels import describe
from aoi_testbed.cli.printing import number, table_of
from aoi_testbed.results.schema import RunKey
from aoi_testbed.running.single_run import Watcher
from aoi_testbed.running.tasks import Task
from bs_controller.controller import Controller

_SECONDS_BETWEEN_LINES = 2.0
_MOST_SOURCES = 16
# With a delay θ the estimator looks θ slots ahead, so the truth is shown for both moments.
_HEADERS = ("source", "age", "age at t+θ", "estimate", "uplink", "downlink", "late", "down")


class _LiveView(NamedTuple):
    headline: str
    rows: list[list[str]]


class Progress(Watcher):
    """With `detailed`, runs go one at a time and the view follows each source."""

    def __init__(self, *, detailed: bool) -> None:
        self._detailed = detailed
        self._console = Console(stderr=True)
        self._lock = threading.Lock()
        self._running: dict[RunKey, int] = {}  # slots played
        self._over: set[RunKey] = set()  # those of them that have played all
        self._runs = self._runs_ended = self._slots = self._slots_ended = 0
        self._live_view: _LiveView | None = None
        self._printed = time.monotonic()
        self._live: Live | None = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def planned(self, tasks: list[Task], already_done: int, directory: Path | None) -> None:
        self._runs += len(tasks)
        self._slots += sum(task.scenario.last_slot for task in tasks)
        kept = f", beside {already_done:,} already done" if already_done else ""
        self._say(f"{len(tasks):,} run{'s' * (len(tasks) != 1)} to do{kept}, into {directory}")
        if self._console.is_terminal and not self._console.is_dumb_terminal and not self._live:
            self._live = Live(
                console=self._console,
                get_renderable=self._view,
                refresh_per_second=4,
                transient=True,
                redirect_stdout=False,
            )
            self._live.start()

    def advanced(self, task: Task, controller: Controller, inbound: Ints | None) -> None:
        with self._lock:
            self._running[task.key] = controller.slots
            if controller.slots == task.scenario.last_slot:  # it may end later, with its batch
                self._over.add(task.key)
        if self._detailed and inbound is not None:
            self._live_view = _live_view(task, controller, inbound)
        self._maybe_print()

    def ended(self, task: Task) -> None:
        with self._lock:
            self._running.pop(task.key, None)
            self._over.discard(task.key)
            self._runs_ended += 1
            self._slots_ended += task.scenario.last_slot
        self._maybe_print()

    def warn(self, message: str) -> None:
        self._say(f"Warning: {message}")

    def _say(self, message: str) -> None:
        self._console.print(Text(message), soft_wrap=True)

    def _share(self) -> float:
        with self._lock:
            return (self._slots_ended + sum(self._running.values())) / max(1, self._slots)

    def _status(self) -> str:
        if not (share := self._share()):
            return "Starting"
        overall = f"{share:4.0%}  {self._runs_ended + len(self._over):,} of {self._runs:,} runs"
        return f"{overall}  {self._live_view.headline}" if self._live_view else overall

    def _maybe_print(self) -> None:
        if not self._live and time.monotonic() - self._printed > _SECONDS_BETWEEN_LINES:
            self._printed = time.monotonic()
            self._say(self._status())

    def _view(self) -> RenderableType:
        parts: list[RenderableType] = [Text(self._status())]
        if self._live_view:
            parts.append(table_of(_HEADERS, self._live_view.rows))
        return Group(*parts, ProgressBar(1, self._share(), width=60))


def _live_view(task: Task, controller: Controller, inbound: Ints) -> _LiveView:
    slot, known = controller.slots, controller.station.known
    fates = controller.recorder.fates.transpose(2, 0, 1)  # by source
    bound, place = task.point.lower_bound, describe(task.point.values)
    late, down = (fates[:, :, fate].sum(axis=1) for fate in (Fate.LATE, Fate.NODE_DOWN))
    so_far = controller.recorder.ewsaoi(controller.recorded)
    headline = (
        f"{place}{' ' * bool(place)}{task.policy.name} run {task.run}: "
        f"slot {slot:,}/{task.scenario.last_slot:,}, AoI {so_far:.2f}"
        f"{f' (bound {bound:.2f})' if bound else ''}, {late.sum():,} late, {down.sum():,} down"
    )
    rows = []
    for i in range(min(len(fates), _MOST_SOURCES)):
        sent = fates[i, 0].sum() - fates[i, 0, Fate.NOT_SENT]
        heard, delivered = fates[i, :, Fate.OK]
        ahead = known.destination_age[i] + known.delay[i] if controller.policy.estimates else None
        rows.append(
            [
                str(i + 1),
                str(slot - controller.recorder.ages.held[i]),
                f"{slot + known.delay[i] - inbound[i]:.0f}",
                number(ahead, 1),
                f"{heard / sent:.0%}" if sent else "-",
                f"{delivered / heard:.0%}" if heard else "-",
                str(late[i]),
                str(down[i]),
            ]
        )
    return _LiveView(headline, rows)
