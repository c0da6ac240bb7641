"""Compiles a plain simulation into the cache. `make demo` does so while pip installs the rest.

So it can import no library but those that scripts/environment.sh installs first.
"""

import gc
from collections.abc import Iterable

if __name__ == "__main__":
    gc.disable()  # Numba makes very many lasting objects

from aoi_core.files.document import Node
from aoi_core.model.scenario import parse_scenario
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.policy import Policy
from sim_backend.compiled_loop import CompiledLoop


def compile_for(policies: Iterable[Policy]) -> None:
    """Play two slots of each, which compiles what they need on a plain network."""
    network = {"sources": 2, "channels": 1, "delay": 1, "generation": {"uniform": [2, 4]}}
    scenario = parse_scenario(Node.of({"slots": 2, "network": network}, __name__))
    for policy in policies:
        controller = Controller(scenario, policy, run=0)
        controller.play(CompiledLoop(scenario, 0, policy), scenario.slots)
        controller.columns()


if __name__ == "__main__":
    compile_for(p for p in BUILT_IN.values() if not (p.learns or p.reads_history))
    gc.freeze()
