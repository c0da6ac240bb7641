"""The shortest slot that stand-in USRPs hold, and how near their bursts come to the slot's start.

    unshare --net --map-root-user sh -c 'ip link set lo up; python benchmarks/usrp_slots.py'
        [--drivers uhd soapy] [--radios 1 2] [--paces 10,12 5,12] [--model n210]

Paces, and when one holds, are as in radio_slots.py. With two source radios, their crystals are
20 ppm apart and share no reference. A burst's distance is from the stand-ins' air: the moment at
which its signal really began, on the base radio's clock, less the moment that is due in its slot.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from against_release import ROOT
from radio_slots import agents_of, paced, play

from aoi_core.lab.lab_file import read_lab
from aoi_testbed.lab.stand_ins import start_stand_ins
from flowgraphs.radios.soapy_stand_in import DRIVER_KEY

ROLES = {"base": ["base"], "nodes": ["source", "destination"], "second": ["source"]}
CRYSTAL_ERRORS = {"base": 3.0, "nodes": 13.0, "second": -7.0}  # ppm
TX_GAINS = {"b210": 60, "n210": 0}
ALLOWED_US = 20


def write_lab(folder: Path, driver: str, source_radios: int, options: argparse.Namespace) -> Path:
    agents = {}
    for n, name in enumerate(list(ROLES)[: 1 + source_radios]):
        args = f"driver={DRIVER_KEY},serial=benchmark-{name},model={options.model}"
        radio = {"args": f"type=soapy,{args}" if driver == "uhd" else args}
        agents[name] = {"roles": ROLES[name], "port": 5761 + n, "radio": radio}
    shared = {"driver": driver, "uplink": "908 MHz", "downlink": "922 MHz"}
    shared |= {"tx_gain": TX_GAINS[options.model], "reference": options.reference}
    (path := folder / "lab.yaml").write_text(json.dumps({"radio": shared, "agents": agents}))
    return path


def report_distances(
    stand_ins: dict[str, Any], details: dict[str, Any], slot_ms: float, slots: int
) -> None:
    """The base agent names only the grid: where slot 1 starts, and a burst's place in a slot."""
    grid, slot_ns = details["agents"]["base"], slot_ms * 1e6
    first_due = grid["first_slot_tick"] + round(grid["guard_ms"] * 1e6)
    for name in (name for name in stand_ins if name != "base"):
        starts = [stand_ins["base"].clock_ns(burst.start) for burst in stand_ins[name].bursts()]
        places = (np.array(starts) - first_due) / slot_ns
        places = places[(places > -0.5) & (places < slots - 0.5)]  # the rest are the run's trials
        if not len(places):
            print(f"    {name}: no burst", flush=True)
            continue
        distances = np.abs(places - np.round(places)) * slot_ms * 1000
        beyond = np.round(places[distances > ALLOWED_US]) + 1
        print(
            f"    {name}: {len(places)} bursts, median {np.median(distances):.1f} µs, "
            f"p99 {np.percentile(distances, 99):.1f} µs, worst {distances.max():.1f} µs; "
            f"{len(beyond)} beyond {ALLOWED_US} µs"
            + (f", in slots {beyond[0]:.0f} to {beyond[-1]:.0f}" if len(beyond) else ""),
            flush=True,
        )


def shortest_slot(lab: Path, paces: list[str], slots: int) -> float | None:
    held = []
    for slot_ms, lead in (pace.split(",") for pace in paces):
        # Anew for each pace, since a stand-in keeps only so many bursts.
        with (
            start_stand_ins(read_lab(lab), crystal_errors=CRYSTAL_ERRORS) as stand_ins,
            agents_of(ROOT, lab),
        ):
            outcome = play(ROOT, lab, float(slot_ms), paced(lead, slots))
            report_distances(stand_ins, outcome.details, outcome.slot_ms, slots)
        held += [outcome.slot_ms] * outcome.holds
    return min(held, default=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drivers", nargs="+", choices=("uhd", "soapy"), default=["uhd", "soapy"])
    parser.add_argument("--radios", type=int, nargs="+", choices=(1, 2), default=[1, 2])
    parser.add_argument("--paces", nargs="+", default=["10,12", "5,12", "4,16", "3,24"])
    parser.add_argument("--slots", type=int, default=6000)
    parser.add_argument("--model", choices=list(TX_GAINS), default="b210")
    parser.add_argument(
        "--reference", choices=("internal", "external", "gpsdo"), default="internal"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for driver in options.drivers:
            for count in options.radios:
                print(f"driver: {driver}, with {count} source radio{'s' * (count > 1)}:")
                lab = write_lab(Path(folder), driver, count, options)
                slot_ms = shortest_slot(lab, options.paces, options.slots)
                print(f"  Shortest slot: {slot_ms:g} ms" if slot_ms else "  No pace held.")


if __name__ == "__main__":
    main()
