"""What a sweep costs beyond its slots, and what a second worker gains.

python benchmarks/sweeps.py bookkeeping [SLOTS ...]
python benchmarks/sweeps.py workers
"""

from __future__ import annotations

import statistics
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path
from typing import Any

import aoi_testbed.api
import aoi_testbed.running.workers
from aoi_core.files.experiment import Experiment
from aoi_testbed import load, run
from aoi_testbed.cli.garbage_collection import collect_garbage_rarely
from aoi_testbed.running import runner
from sim_backend import compiled_loop
from sim_backend.compiled_loop import CompiledLoop

FIGURE = Path(__file__).parent.parent / "experiments" / "paper" / "figure-5.yaml"
SHARES = {"from": 0.505, "to": 1, "step": 0.005}
GRID = {
    "sweep": {"network.uplink_reliability": SHARES, "network.downlink_reliability": SHARES},
    "network.delay": 5,
    "policies": "mw-e",
    "runs": 1,
}


def timed(owner: Any, name: str) -> list[float]:
    """From now on, the CPU seconds of every call of this function go in the list."""
    seconds, function = [], getattr(owner, name)

    def timing(*arguments: Any) -> Any:
        began = time.thread_time()
        result = function(*arguments)
        seconds.append(time.thread_time() - began)
        return result

    setattr(owner, name, timing)
    return seconds


def bookkeeping(sizes: list[int]) -> None:
    """Where the time of 10,000 points goes. What is left is mostly the journal."""
    parts = {
        "reading": [timed(aoi_testbed.api, "parse_experiment")],
        "bounds and ids": [timed(runner, "stored_points"), timed(runner, "resolved_yaml")],
        "runs": [timed(aoi_testbed.running.workers, "attempt_all")],
        "of them slots": [timed(CompiledLoop, "__call__"), timed(compiled_loop, "_play_each")],
        "tables": [timed(runner, "_finish")],
    }
    print("10,000 points of one mw-e run, N = 8, on one worker; CPU time")
    for slots in sizes:
        for seconds in chain(*parts.values()):
            seconds.clear()
        with tempfile.TemporaryDirectory() as out:
            began = time.process_time()
            run(load(FIGURE, GRID | {"slots": slots}), out=out, workers=1)
            total = time.process_time() - began
        shares = (f"{name} {sum(chain(*lists)) / total:.0%}" for name, lists in parts.items())
        print(f"{slots:,} slots: {total:.1f} s;", ", ".join(shares))


def wall_seconds(experiment: Experiment, workers: int) -> float:
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        run(experiment, out=out, workers=workers)
        return time.perf_counter() - began


def workers() -> None:
    print("Points of figure 5, five policies; wall time, median and range of 3 alternating pairs")
    for slots, points, runs in ((1_000_000, 4, 2), (30_000, 20, 10)):
        settings = {"sweep.network.delay": list(range(1, points + 1)), "slots": slots, "runs": runs}
        experiment = load(FIGURE, settings)
        pairs = [(wall_seconds(experiment, 1), wall_seconds(experiment, 2)) for _ in range(3)]
        one, two = map(statistics.median, zip(*pairs, strict=True))
        low, middle, high = sorted(a / b for a, b in pairs)
        print(
            f"{5 * points * runs:5,} runs of {slots:9,} slots: one worker {one:.1f} s, "
            f"two {two:.1f} s, ratio {middle:.2f} ({low:.2f} to {high:.2f})"
        )


if __name__ == "__main__":
    if sys.argv[1:2] not in (["bookkeeping"], ["workers"]):
        sys.exit(__doc__)
    collect_garbage_rarely()  # as the command does
    wall_seconds(load(FIGURE, {"slots": 1000, "runs": 2}), 1)  # imports, and loads the kernels
    if sys.argv[1] == "workers":
        workers()
    else:
        bookkeeping([int(slots) for slots in sys.argv[2:]] or [1_000, 10_000, 30_000])
