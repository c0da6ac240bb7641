"""What a sweep costs beyond its slots, and what a second worker gains.

python benchmarks/sweeps.py bookkeeping [SLOTS ...]
python benchmarks/sweeps.py workers
"""

from __future__ import annotations

import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from aoi_core.experiment import Experiment
from aoi_testbed import load, run
from sim_backend.compiled_loop import CompiledLoop

FIGURE = Path(__file__).parent.parent / "experiments" / "paper" / "figure-5.yaml"
GRID = {
    "network.delay": {"from": 1, "to": 100},
    "network.downlink_reliability": {"from": 0.01, "to": 1, "step": 0.01},
}


def time_the_loop() -> list[float]:
    """From now on, the CPU seconds of every call of the compiled loop go in this list."""
    seconds, play = [], CompiledLoop.__call__

    def timed(*arguments: Any) -> None:
        began = time.thread_time()
        play(*arguments)
        seconds.append(time.thread_time() - began)

    CompiledLoop.__call__ = timed  # type: ignore[method-assign]
    return seconds


def bookkeeping(sizes: list[int]) -> None:
    """Bookkeeping is all but the loop: parsing, bounds, set-up, statistics, journal and tables."""
    in_loop = time_the_loop()
    print("10,000 points of one mw-e run, N = 8, on one worker; CPU time")
    print(f"{'slots':>9} {'total s':>9} {'loop s':>9} {'ms a point':>11} {'bookkeeping':>12}")
    for slots in sizes:
        in_loop.clear()
        with tempfile.TemporaryDirectory() as out:
            began = time.process_time()
            settings = {"sweep": GRID, "slots": slots, "runs": 1, "policies": "mw-e"}
            run(load(FIGURE, settings), out=out, workers=1)
            total = time.process_time() - began
        rest = total - sum(in_loop)
        print(f"{slots:9,} {total:9.1f} {sum(in_loop):9.1f} {rest / 10:11.2f} {rest / total:12.0%}")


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
    wall_seconds(load(FIGURE, {"slots": 1000, "runs": 2}), 1)  # imports, and loads the kernels
    if sys.argv[1] == "workers":
        workers()
    else:
        bookkeeping([int(slots) for slots in sys.argv[2:]] or [1_000, 10_000, 20_000])
