"""`mw-e` against `randomized` on networks with queues, drawn at random.

    python benchmarks/queued_networks.py

Beside them runs Max-Weight with the paper's α/μ, which knows nothing of queues. A network on which
`mw-e` is within 3% of `randomized` is played again for longer.
"""

from __future__ import annotations

import argparse
import logging
import warnings
from typing import Any

import numpy as np
from numba import njit

from aoi_testbed import load, run

QUEUES = ["none", *({"fifo": capacity} for capacity in (1, 2, 5, 10, 100)), "freshest"]


@njit
def papers_factor(view: Any) -> Any:
    return view.priority / view.probability * (view.destination_age - view.source_age)


def law_of(kind: int, period: float) -> dict[str, Any]:
    return [
        {"bernoulli": 1 / period},
        {"periodic": round(period)},
        {"uniform": [max(1, round(period * 2 / 3)), round(period * 4 / 3)]},
    ][kind]


def network_of(seed: int) -> dict[str, Any]:
    """Its load, the share of the channels that every packet would take, is from 0.3 to 3."""
    rng = np.random.default_rng(seed)
    count = int(rng.choice([2, 3, 4, 6, 8, 12]))
    channels = int(rng.integers(1, max(2, count // 2 + 1)))
    uplinks = rng.uniform(0.15, 1, count).round(2)
    offered = np.exp(rng.uniform(np.log(0.3), np.log(3)))
    relative = np.exp(rng.uniform(-1, 1, count) * rng.integers(2))
    periods = np.maximum(relative * (1 / relative / uplinks).sum() / channels / offered, 1.05)
    kind = int(rng.integers(3))
    queue: Any
    if rng.random() < 0.25:
        queue = [QUEUES[each] for each in rng.integers(len(QUEUES), size=count)]
    elif offered < 0.7 and rng.random() < 0.4:
        queue = "fifo"
    else:
        queue = QUEUES[rng.integers(len(QUEUES) - 1)]
    return {
        "sources": count,
        "channels": channels,
        "priority": rng.integers(1, 6, count).tolist(),
        "uplink_reliability": uplinks.tolist(),
        "downlink_reliability": float(rng.choice([1, 0.8, 0.5])),
        "delay": int(rng.choice([0, 3])),
        "generation": [law_of(kind, period) for period in periods.tolist()],
        "queue": queue,
    }


def ratios(network: dict[str, Any], slots: int) -> Any:
    keys = {"seed": 1, "slots": slots, "warmup": 10_000, "network": network}
    results = run(load(keys | {"policies": ["randomized", "mw-e", papers_factor]}))
    randomized, *others = results.summary()["ewsaoi"]
    return np.array(others) / randomized


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--networks", type=int, default=700)
    warnings.simplefilter("ignore")  # some of them are unstable
    logging.disable(logging.WARNING)
    rows = []
    for network in map(network_of, range(parser.parse_args().networks)):
        row = ratios(network, 60_000)
        rows.append(ratios(network, 1_500_000) if row[0] > 0.97 else row)
    for name, column in zip(("mw-e", "with α/μ"), np.array(rows).T, strict=True):
        print(
            f"{name:>8}: {np.exp(np.log(column).mean()):.2f} of randomized's age in the geometric "
            f"mean, at worst {column.max():.3f}; it loses on {(column > 1).sum()} of {len(column)}"
        )
    ours, papers = np.array(rows).T
    print(f"mw-e has at most {(ours / papers).max():.2f} times the age that it has with α/μ")


if __name__ == "__main__":
    main()
