"""The shortest slot that stand-in Plutos hold, and the AoI in seconds, beside release 0.1.0's.

    python benchmarks/radio_slots.py [--radios 1 2] [--paces 10,12 5,12] [--no-release]

Each pace is a slot in milliseconds and a grant lead, which is also the delay. The paper's network
runs under mw-e. A pace holds if under 1% of the packets are lost beyond the model's erasures, and
the AoI is within 3% of the simulation's. Both designs use the same stand-ins.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from against_release import QUICKSTART, ROOT, environment_of, released_checkout

from aoi_testbed import load, run

CAUSES = ("radio", "late", "fault", "node_down")
RELEASED_SLOTS = 300  # at its pace, 6,000 would take ten minutes each time
RELEASED_SHARES = (1.0, 0.75, 0.55, 0.4)  # of the slot that its `doctor` recommends
PAPER = {"runs": 1, "policies": "mw-e"}


class Outcome(NamedTuple):
    slot_ms: float
    aoi: float  # in slots
    holds: bool
    details: dict[str, Any]  # of its one run, as `run --json` gives them

    @property
    def seconds(self) -> float:
        return self.aoi * self.slot_ms / 1000


def write_lab(folder: Path, source_radios: int) -> Path:
    """The stand-ins' crystals are 20, −20 and 8 ppm off, in this order."""
    roles = {"base": ["base"], "nodes": ["source", "destination"], "second": ["source"]}
    agents = {
        name: {"roles": own, "port": 5751 + n, "radio": {"uri": f"ip:127.0.0.1:{30451 + n}"}}
        for n, (name, own) in enumerate(list(roles.items())[: 1 + source_radios])
    }
    path = folder / f"lab-{source_radios}.yaml"
    radio = {"uplink": "908 MHz", "downlink": "922 MHz"}
    path.write_text(json.dumps({"radio": radio, "agents": agents}))
    return path


def command(checkout: Path, *arguments: object) -> dict[str, Any]:
    words = [sys.executable, "-m", "aoi_testbed", *map(str, arguments)]
    return {"args": words, "cwd": checkout, "env": environment_of(checkout), "text": True}


@contextmanager
def serving(checkout: Path, *arguments: object) -> Iterator[None]:
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(**command(checkout, *arguments), **pipes) as process:
        try:
            assert process.stdout is not None
            if not any("Ready" in line or " listens on " in line for line in process.stdout):
                raise SystemExit(f"`aoi-testbed {arguments[0]}` did not start.")
            yield
        finally:
            process.terminate()


@contextmanager
def lab_of(checkout: Path, lab: Path) -> Iterator[None]:
    with serving(ROOT, "stand-in", lab, "--radios-only"), agents_of(checkout, lab):
        yield


@contextmanager
def agents_of(checkout: Path, lab: Path) -> Iterator[None]:
    with ExitStack() as stack:
        for name in json.loads(lab.read_text())["agents"]:
            stack.enter_context(serving(checkout, "agent", "--lab", lab, "--name", name))
        yield


def answer_of(checkout: Path, *arguments: object) -> Any:
    done = subprocess.run(**command(checkout, *arguments, "--json"), capture_output=True)
    if not done.stdout:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def simulated(settings: dict[str, Any]) -> float:
    return float(run(load(QUICKSTART, PAPER | settings)).summary()["ewsaoi"][0])


def play(checkout: Path, lab: Path, slot_ms: float, settings: dict[str, Any]) -> Outcome:
    flags = [f"--set={key}={value}" for key, value in (PAPER | settings).items()]
    flags += [f"--set=slot_duration={slot_ms}ms", "--out", lab.with_name("out"), "--overwrite"]
    servers = psutil.Process().children()
    before = [sum(process.cpu_times()[:2]) for process in servers]
    (result,) = answer_of(checkout, "run", QUICKSTART, "--lab", lab, *flags)["results"]
    (details,) = result["details"]
    timing = details["timing"]
    cores = (sum(sum(p.cpu_times()[:2]) for p in servers) - sum(before)) / timing["seconds"]
    sources, hops = result["sources"], ("uplink", "downlink")
    lost = {c: int(sum(s[f"{h}_lost_{c}"] for s in sources for h in hops)) for c in CAUSES}
    # Of the packets that the model's uplink let through, not of all grants.
    share = sum(lost.values()) / sum(s["grants"] - s["uplink_lost_channel"] for s in sources)
    excess = result["ewsaoi"] / simulated(settings) - 1
    holds = share < 0.01 and abs(excess) < 0.03
    outcome = Outcome(slot_ms, result["ewsaoi"], holds, details)
    times = {name: timing.get(f"{name}_ms", {}).get("p99") for name in ("latency", "timing_error")}
    print(
        f"  {slot_ms:g} ms, lead {settings.get('network.grant_lead', 0)}, {result['slots']} slots: "
        f"lost {share:.2%} {lost}; AoI {outcome.aoi:.2f} ({excess:+.1%}), {outcome.seconds:.3f} s; "
        f"p99 ms {times}; {cores:.2f} cores; {'holds' if outcome.holds else 'FAILS'}",
        flush=True,
    )
    return outcome


def paced(lead: str, slots: int) -> dict[str, Any]:
    return {"slots": slots, "network.grant_lead": lead, "network.delay": lead}


def ours(lab: Path, paces: list[str], slots: int) -> list[Outcome]:
    outcomes = []
    with lab_of(ROOT, lab):
        for slot_ms, lead in (pace.split(",") for pace in paces):
            outcomes.append(play(ROOT, lab, float(slot_ms), paced(lead, slots)))
    return [outcome for outcome in outcomes if outcome.holds]


def released(lab: Path) -> float | None:
    """The shortest slot that it holds, in milliseconds."""
    shortest = None
    with released_checkout() as checkout, lab_of(checkout, lab):
        recommended = answer_of(checkout, "doctor", "--lab", lab)["latency"]["recommended_slot_ms"]
        print(f"Release 0.1.0, whose doctor recommends {recommended} ms:")
        for share in RELEASED_SHARES:
            slot_ms = round(share * recommended)
            if play(checkout, lab, slot_ms, {"slots": RELEASED_SLOTS}).holds:
                shortest = slot_ms
            elif shortest:
                break
    return shortest


def compare(held: list[Outcome], released_ms: float, slots: int) -> None:
    """The release is credited with its simulation's AoI, which it reaches when it loses nothing."""
    shortest, freshest = min(o.slot_ms for o in held), min(o.seconds for o in held)
    print(
        f"Shortest slot: {shortest:g} ms against {released_ms}, {released_ms / shortest:.1f} times"
    )
    for delay in (5, 0):
        seconds = simulated({"slots": slots, "network.delay": delay}) * released_ms / 1000
        print(
            f"AoI: {freshest:.3f} s against {seconds:.2f} s with a delay of {delay} slots, "
            f"{seconds / freshest:.1f} times fresher"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radios", type=int, nargs="+", choices=(1, 2), default=[1, 2])
    parser.add_argument("--paces", nargs="+", default=["10,12", "5,12", "4,16", "3,24"])
    parser.add_argument("--slots", type=int, default=6000)
    parser.add_argument("--no-release", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for count in options.radios:
            print(f"With {count} source radio{'s' * (count > 1)}:")
            lab = write_lab(Path(folder), count)
            held = ours(lab, options.paces, options.slots)
            if count == 1 and held and not options.no_release and (theirs := released(lab)):
                compare(held, theirs, options.slots)


if __name__ == "__main__":
    main()
