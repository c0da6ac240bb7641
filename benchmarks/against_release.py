"""This checkout beside release 0.1.0, in turn, in one run. Each figure is a ratio of their times.

python benchmarks/against_release.py [ROW...]
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

ROOT = Path(__file__).parents[1]
QUICKSTART = ROOT / "experiments" / "quickstart.yaml"
RELEASE = "e6eb785"
FIVE = "mw-e,mw-enf,mw-f,mw-s,randomized"


def wide(sources: int, channels: int) -> dict[str, Any]:
    """Sources alike, for 10⁷ source-slots."""
    network = {"sources": sources, "channels": channels, "priority": 1, "uplink_reliability": 0.5}
    slots = 10**7 // sources
    return {f"network.{key}": value for key, value in network.items()} | {"slots": slots}


_SHARES = {"from": 0.505, "to": 1, "step": 0.005}
_GRID = {"network.uplink_reliability": _SHARES, "network.downlink_reliability": _SHARES}
RUNS: dict[str, dict[str, Any]] = {  # overrides of one run of mw-e on the quickstart
    "five policies, short": {"policies": FIVE, "slots": 300_000},  # first, so it is not tailored
    "mw-e": {"slots": 10**6, "runs": 5},
    "mw-enf": {"policies": "mw-enf", "slots": 10**6, "runs": 5},
    "five policies": {"policies": FIVE, "slots": 10**6, "runs": 10},  # the paper's size
    "mw-learn": {"policies": "mw-learn", "slots": 500_000},
    "N = 100, K = 2": wide(100, 2),
    "N = 10,000, K = 2": wide(10_000, 2),
    "N = 100, K = 25": wide(100, 25),
    "N = 10,000, K = 2,500": wide(10_000, 2500),
    "agents": {"slots": 3000},
}
OTHERS = ("10,000 points", "commands", "demo")

# Each side keeps one process, which does what it is asked for and answers with time and result.
_WORKER = """
import json, sys, time
from aoi_testbed import load, run
for line in sys.stdin:
    file, overrides, backend = json.loads(line)
    began = time.process_time()
    done = run(load(file, overrides), workers=1, backend=backend)
    took = time.process_time() - began
    results = done.to_dict()["results"]
    if backend:
        took = results[0]["details"][0]["timing"]["seconds"]
    print(json.dumps([took, [result["ewsaoi"] for result in results]]), flush=True)
"""


@contextmanager
def released_checkout() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def environment_of(checkout: Path, cache: str) -> dict[str, str]:
    """With bytecode kept, as it is for most users."""
    settings = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache}
    return os.environ | settings | {"PYTHONDONTWRITEBYTECODE": ""}


def compare_runs(checkouts: list[Path], rows: list[str], count: int, cache: str) -> None:
    """A row's first round is reported apart, since it tailors the loops of long runs."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", _WORKER], cwd=c, env=environment_of(c, cache), **pipes
        )
        for c in checkouts
    ]
    for row in rows:
        overrides = {"runs": 1, "policies": "mw-e"} | RUNS[row]
        backend = "agents" if row == "agents" else None
        cores = os.sched_getaffinity(0)
        for worker in workers:
            # Both on one core, since the cores of a shared host differ in pace.
            os.sched_setaffinity(worker.pid, cores if backend else {min(cores)})
            ask(
                worker, [str(QUICKSTART), overrides | {"slots": 100, "runs": 1}, backend]
            )  # compiles
        request = [str(QUICKSTART), overrides, backend]
        first, *rounds = [[ask(worker, request) for worker in workers] for _ in range(count + 1)]
        (_, released), (_, ours) = rounds[-1]
        times = [(old[0], new[0]) for old, new in rounds]
        apart = max(abs(new / old - 1) for old, new in zip(released, ours, strict=True))
        remark = f"results differ by {apart:.2%}" if apart else "the same results"
        report(row, times, f"{first[1][0] / first[0][0]:.2f} in the first round; {remark}")
    for worker in workers:
        worker.communicate()


def ask(worker: Any, request: list[Any]) -> Any:
    print(json.dumps(request), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def compare_commands(checkouts: list[Path], count: int) -> None:
    """Whole commands, by the wall clock. Each round starts with an empty cache."""
    original = (ROOT / "experiments" / "policies" / "squared_gain.py").read_text("utf-8")
    times: dict[str, list[list[float]]] = {}
    for _ in range(count):
        for side, checkout in enumerate(checkouts):
            with tempfile.TemporaryDirectory() as scratch:
                policy, small = Path(scratch, "mine.py"), ["--set=slots=2000", "--set=runs=1"]
                own = [*small, f"--set=policies={policy}"]
                took = {"first run": command(checkout, scratch, small)}
                took["the same again"] = median(command(checkout, scratch, small) for _ in range(5))
                policy.write_text(original, "utf-8")
                command(checkout, scratch, own)
                took["an @njit policy again"] = command(checkout, scratch, own)
                policy.write_text(original.replace("gain**2", "gain**3"), "utf-8")
                took["that policy, edited"] = command(checkout, scratch, own)
            for row, seconds in took.items():
                times.setdefault(row, [[], []])[side].append(seconds)
    for row, sides in times.items():
        report(row, list(zip(*sides, strict=True)), "wall time of the command")


def compare_points(checkouts: list[Path], count: int) -> None:
    flags = [f"--set=sweep.{key}={json.dumps(values)}" for key, values in _GRID.items()]
    flags += ["--set=slots=1000", "--set=runs=1", "--set=policies=mw-e"]
    with tempfile.TemporaryDirectory() as scratch:
        for checkout in checkouts:
            command(checkout, scratch, ["--set=slots=100"])
        times = [tuple(command(each, scratch, flags) for each in checkouts) for _ in range(count)]
    report("10,000 points", times, "wall time of the command")


def compare_demos(count: int) -> None:
    """`make demo` in a new clone, with an empty cache. It needs pip to reach an index."""

    def demo(commit: str) -> float:
        with tempfile.TemporaryDirectory() as scratch:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
            subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
            folders = os.environ["PATH"].split(os.pathsep)
            path = os.pathsep.join(f for f in folders if not Path(f, "..", "pyvenv.cfg").exists())
            env = environment_of(Path(scratch), scratch) | {"PATH": path}
            began = time.perf_counter()
            subprocess.run(["make", "demo"], cwd=scratch, env=env, capture_output=True, check=True)
            return time.perf_counter() - began

    times = [tuple(map(demo, (RELEASE, "HEAD"))) for _ in range(count)]
    report("demo", times, "the release plays ten times the slots, and draws nothing")


def command(checkout: Path, scratch: str, flags: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "aoi_testbed", "run", str(QUICKSTART), *flags],
        cwd=scratch,
        env=environment_of(checkout, scratch),
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began


def report(row: str, times: list[tuple[float, ...]], remark: str) -> None:
    ratios = [new / old for old, new in times]
    old, new = (median(column) for column in zip(*times, strict=True))
    print(
        f"{row}: {median(ratios):.2f} of the release's time ({min(ratios):.2f} to "
        f"{max(ratios):.2f}); {new:.2f} s against {old:.2f} s; {remark}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of: {'; '.join([*RUNS, *OTHERS])}")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    chosen = given.rows or [*RUNS, *OTHERS]
    with released_checkout() as release, tempfile.TemporaryDirectory() as cache:
        both = [release, ROOT]
        compare_runs(both, [row for row in chosen if row in RUNS], given.rounds, cache)
        if "10,000 points" in chosen:
            compare_points(both, given.rounds)
        if "commands" in chosen:
            compare_commands(both, given.rounds)
    if "demo" in chosen:
        compare_demos(given.rounds)
