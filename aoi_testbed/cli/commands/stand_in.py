"""`aoi-testbed stand-in`."""

import signal
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated

import typer

from aoi_core.files.document import Node
from aoi_core.lab.lab_file import read_lab

_LOOK_EVERY = 0.25  # seconds


def command(
    lab: Annotated[Path, typer.Argument(help="A lab file whose radios name stand-ins.")],
    loss: Annotated[
        str, typer.Option(metavar="DB", help="The attenuation between any two radios.")
    ] = "40",
    radios_only: Annotated[
        bool, typer.Option("--radios-only", help="Do not start the lab's agents too.")
    ] = False,
) -> None:
    """Serve a lab with stand-in radios, for a dry run without hardware, until Ctrl-C."""
    from aoi_testbed.lab.stand_ins import start_agents, start_stand_ins

    loss_db = Node(loss, "stand-in", "--loss").quantity({"": 1, "db": 1}, 0, 200, "40 dB")
    parsed = read_lab(lab)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        start_stand_ins(parsed, loss_db) as stand_ins,
        nullcontext() if radios_only else start_agents(parsed),
    ):
        for agent in parsed.agents:
            assert agent.radio is not None
            print(f"{agent.name}: a stand-in {agent.radio.noun} is at {stand_ins[agent.name].uri}")
        print("Ready. Stop with Ctrl-C.", flush=True)
        shown: dict[str, str] = {}
        while True:
            for name, stand_in in stand_ins.items():
                if (state := stand_in.transmitter_state()) != shown.get(name):
                    print(f"{name}: transmitter {state}", flush=True)
                    shown[name] = state
            time.sleep(_LOOK_EVERY)
