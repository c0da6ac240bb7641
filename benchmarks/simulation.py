"""The simulation's speed, side by side with a per-slot NumPy loop, and how it scales.

python benchmarks/simulation.py [--drift]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import numpy_loop

from aoi_core.compiling.tailoring.variants import WORTH_TAILORING
from aoi_testbed import load, run

QUICKSTART = Path(__file__).parent.parent / "experiments" / "quickstart.yaml"
ROUNDS = 9


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    start = clock()
    work()
    return clock() - start


def per_slot(slots: int, **network: Any) -> float:
    """CPU seconds a slot of a whole `run`, set-up and results included."""
    overrides = {"slots": slots, "runs": 1, "policies": network.pop("policy", "mw-e")}
    experiment = load(QUICKSTART, overrides | {f"network.{k}": v for k, v in network.items()})
    return seconds(lambda: run(experiment, workers=1)) / slots


def against_numpy(policy: str) -> None:
    for network in ({}, {"generation": {"uniform": [20, 40]}}, {"grant_lead": 8}):
        per_slot(WORTH_TAILORING, policy=policy, **network)  # tailors the loop
    network = np.array([4.0, 3, 2, 1, 5, 4, 1, 2]), np.arange(1, 9) / 8, 0.8, 5, (2, 4), 2
    rounds = [  # in turn, so that a change in the machine's pace meets them all alike
        (
            seconds(lambda: numpy_loop.simulate(3000, *network, policy == "mw-e")) / 3000,
            per_slot(10**6, policy=policy),
            per_slot(10**6, policy=policy, generation={"uniform": [20, 40]}),
            per_slot(10**6, policy=policy, grant_lead=8),
        )
        for _ in range(ROUNDS)
    ]
    plain, short, long, ahead = np.array(rounds).T
    ratios = plain / short
    print(
        f"{policy}: {1e-6 / median(short):.1f} million slots/s, NumPy {1 / median(plain):,.0f}: "
        f"{median(ratios):.0f} times as fast (rounds: {min(ratios):.0f} to {max(ratios):.0f}). "
        f"U[20,40] costs {median(long / short):.2f} times as much, "
        f"and a grant lead of 8 {median(ahead / short):.2f} times."
    )


def scaling() -> None:
    def cost(count: int, channels: int) -> float:
        network = {"sources": count, "priority": 1, "uplink_reliability": 0.5}
        return per_slot(10**8 // count, **network, channels=channels) / count * 1e9

    for name, channels in (("2", lambda count: 2), ("N/4", lambda count: count // 4)):
        rounds = np.array([[cost(n, channels(n)) for n in (100, 1000, 10_000)] for _ in range(5)])
        ratios = rounds[:, -1] / rounds[:, 0]
        print(
            f"K = {name}: {np.median(rounds, axis=0).round(1)} ns a source and slot at N = 100, "
            f"1,000 and 10,000. The last is {median(ratios):.2f} times the first "
            f"({min(ratios):.2f} to {max(ratios):.2f})."
        )


def lengths() -> None:
    for slots in (10**6, 10**7, 10**8):
        wall, peak = command(f"slots={slots}", "runs=1", "policies=mw-enf")
        print(f"{slots:,} slots: {wall:.2f} s for the whole command, {peak:.0f} MB")


def command(*settings: str) -> tuple[float, float]:
    """Wall seconds and peak megabytes of `aoi-testbed run`."""
    # The child reports its own peak: the figure that its parent gets starts at the parent's size.
    code = (
        "import atexit; from aoi_testbed.cli import main; "
        "atexit.register(lambda: print(open('/proc/self/status').read())); main()"
    )
    with tempfile.TemporaryDirectory() as out:
        arguments = ["run", str(QUICKSTART), "--out", out, *(f"--set={s}" for s in settings)]
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True
        )
        return time.perf_counter() - start, int(done.stdout.split("VmHWM:")[1].split()[0]) / 1024


def cores() -> None:
    experiment = load(QUICKSTART, {"policies": "mw-e", "runs": 4 * (os.cpu_count() or 1)})
    gains = [
        seconds(lambda: run(experiment, workers=1), time.perf_counter)
        / seconds(lambda: run(experiment), time.perf_counter)
        for _ in range(3)
    ]
    print(f"All {os.cpu_count()} cores: {median(gains):.2f} times as fast as one")
    small = median(command("slots=1000", "runs=2")[0] for _ in range(5))
    print(f"A small run with the kernels cached: {small:.2f} s")


def drift() -> None:
    """An estimator that drifted would err more in a long run than in a short one."""
    network = {"sources": 1, "channels": 1, "generation": {"uniform": [2, 4]}, "delay": 5}
    network |= {"uplink_reliability": 0.3, "downlink_reliability": 0.8}
    for slots in (10**7, 10**9):
        document = {"slots": slots, "policies": ["mw-e", "mw-enf"], "network": network}
        print(run(load(document)).table().select("policy", "slots", "^.*_rmse$", "impossible"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drift", action="store_true", help="only the estimator over 10^9 slots")
    per_slot(100)  # compiles
    if parser.parse_args().drift:
        drift()
    else:
        against_numpy("mw-enf")
        against_numpy("mw-e")
        scaling()
        lengths()
        cores()
