"""Where a simulated slot's time goes, and the most that two kinds of tuning could save.

    python benchmarks/slot_profile.py

The *general* loop is the one for any network, and all others are tailored. *Unrecorded* is the same
run with no result kept. The *foreseeable* network is the paper's, but its links replay four
outcomes and its sources keep their mean period. The station assumes the paper's, so it does the
same work, but the processor soon learns every branch.
"""

from __future__ import annotations

import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from aoi_core.compiling.tailoring import variants
from aoi_testbed import load
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.recording.recorder import Recorder
from sim_backend import compiled_loop

QUICKSTART = Path(__file__).parents[1] / "experiments" / "quickstart.yaml"
SLOTS, ROUNDS = 300_000, 15
POLICIES = ("randomized", "mw-s", "mw-f", "mw-enf", "mw-e")
FORESEEABLE = {
    "assumed.uplink_reliability": [i / 8 for i in range(1, 9)],
    "assumed.downlink_reliability": 0.8,
    "assumed.generation": {"uniform": [2, 4]},
    "network.uplink_reliability": {"outcomes": "1010"},
    "network.downlink_reliability": {"outcomes": "1101"},
    "network.generation": {"periodic": 3},
}
WAYS: dict[str, dict[str, Any]] = {
    "tailored": {},
    "general": {"is_tailored": False},
    "unrecorded": {"is_recorded": False},
    "foreseeable": {"overrides": FORESEEABLE},
}


def nanoseconds(
    name: str, overrides: Any = (), *, is_tailored: bool = True, is_recorded: bool = True
) -> float:
    scenario = load(QUICKSTART, dict(overrides, slots=SLOTS)).points[0].scenario
    controller = Controller(scenario, BUILT_IN[name], 0)
    loop = compiled_loop.CompiledLoop(scenario, 0, controller.policy)
    compiled_loop.FEWEST_TAILORED = 0 if is_tailored else SLOTS + 1
    if not is_recorded:
        controller.recorder = Recorder.of_nothing(scenario.network)
    began = time.process_time()
    controller.play(loop, SLOTS)
    return (time.process_time() - began) / SLOTS * 1e9


def one_round() -> list[list[float]]:
    return [[nanoseconds(name, **way) for way in WAYS.values()] for name in POLICIES]


if __name__ == "__main__":
    variants.WORTH_TAILORING = 0
    one_round()  # loads and tailors the kernels
    times = np.array([one_round() for _ in range(ROUNDS)])
    print(f"{'ns a slot':12}", *(f"{name:>12}" for name in WAYS))
    for name, row in zip(POLICIES, np.median(times, 0), strict=True):
        print(f"{name:12}", *(f"{value:12.0f}" for value in row))
    totals = times.sum(1).T
    print(f"{'their share':12}", *(f"{median(total / totals[0]):12.2f}" for total in totals))
