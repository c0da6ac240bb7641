"""How late paced slots start, and the shortest slot of which under 1% are late.

Each duration is a real `run` of `mw-e` on the quickstart's network, over the four local agents.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from aoi_testbed import load, run

QUICKSTART = Path(__file__).parents[1] / "experiments" / "quickstart.yaml"
MILLISECONDS = (20, 10, 5, 3, 2, 1.5, 1, 0.7, 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="for each duration, at least")
    seconds = parser.parse_args().seconds
    points = [(f"{ms}ms", max(round(seconds * 1000 / ms), 1000)) for ms in MILLISECONDS]
    print("slot     slots    late  jitter in ms: p50     p99   p99.9")
    shortest, unbroken = "none", True
    for duration, slots in points:
        settings = {"policies": "mw-e", "runs": 1, "slots": slots, "slot_duration": duration}
        (result,) = run(load(QUICKSTART, settings), backend="agents").to_dict()["results"]
        timing = result["details"][0]["timing"]
        late = timing["late_slots"] / slots
        jitter = "".join(f"{timing['jitter_ms'][key]:8.3f}" for key in ("p50", "p99", "p99.9"))
        print(f"{duration:7}{slots:7}{late:8.2%}{'':11}{jitter}", flush=True)
        if unbroken := unbroken and late < 0.01:
            shortest = duration
    print(f"shortest slot with under 1% late, as have all longer ones: {shortest}")


if __name__ == "__main__":
    main()
