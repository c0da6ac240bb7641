"""Where a simulated slot's time goes, and how much of it is the processor guessing wrong.

    python benchmarks/slot_profile.py

Each policy adds one part to the one before. The *foreseeable* network is the paper's, but its links
replay four outcomes and its sources keep their mean period. The station assumes the paper's, so it
does the same work, but the processor soon learns every branch.
"""

from __future__ import annotations

import time
from pathlib import Path
from statistics import median

from aoi_testbed import load, run

QUICKSTART = Path(__file__).parents[1] / "experiments" / "quickstart.yaml"
SLOTS, ROUNDS = 500_000, 9
PARTS = {
    "mw-f": "the network, the recorder, the weights and the choice",
    "mw-enf": "and the estimator",
    "mw-e": "and acknowledgements",
}
FORESEEABLE = {
    "assumed.uplink_reliability": [i / 8 for i in range(1, 9)],
    "assumed.downlink_reliability": 0.8,
    "assumed.generation": {"uniform": [2, 4]},
    "network.uplink_reliability": {"outcomes": "1010"},
    "network.downlink_reliability": {"outcomes": "1101"},
    "network.generation": {"periodic": 3},
}


def nanoseconds(policy: str, overrides: dict[str, object], slots: int = SLOTS) -> float:
    experiment = load(QUICKSTART, {"slots": slots, "runs": 1, "policies": policy} | overrides)
    began = time.process_time()
    run(experiment, workers=1)
    return (time.process_time() - began) / slots * 1e9


if __name__ == "__main__":
    for policy, part in PARTS.items():
        nanoseconds(policy, {}, 100)  # loads the kernels
        pairs = [(nanoseconds(policy, {}), nanoseconds(policy, FORESEEABLE)) for _ in range(ROUNDS)]
        random, foreseeable = map(median, zip(*pairs, strict=True))
        print(f"{policy:7}{random:5.0f} ns a slot, {foreseeable:4.0f} if foreseeable: {part}")
