"""What each compile decorator buys: the slot loop with it replaced by a simpler one.

python benchmarks/decorators.py
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

QUICKSTART = Path(__file__).parents[1] / "experiments" / "quickstart.yaml"
REPLACEMENTS = (("kernel", "kernel"), ("apart", "kernel"))

_MEASURE = """
import sys, time
from aoi_core.compiling import kernels
file, old, new = sys.argv[1:]
setattr(kernels, old, getattr(kernels, new))
from aoi_testbed import load, run

def seconds(slots):
    experiment = load(file, {"slots": slots, "runs": 1, "policies": ["mw-e", "mw-enf"]})
    began = time.process_time()
    run(experiment, workers=1)
    return time.process_time() - began

print(seconds(10), min(seconds(10**6) for _ in range(9)))
"""


def measure(old: str, new: str) -> list[float]:
    """CPU seconds to compile, and for a million slots of each of two policies."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _MEASURE, str(QUICKSTART), old, new]
        printed = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return [float(word) for word in printed.split()]


if __name__ == "__main__":
    usual_compiling, usual_playing = measure(*REPLACEMENTS[0])
    print(f"As it is: {usual_compiling:.1f} s to compile, {usual_playing:.3f} s to play")
    for old, new in REPLACEMENTS[1:]:
        compiling, playing = measure(old, new)
        print(
            f"@{new} for @{old}: {compiling / usual_compiling:.2f} times as long to compile, "
            f"{playing / usual_playing:.2f} to play"
        )
