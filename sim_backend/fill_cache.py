"""Compiles a plain simulation into the cache. `make demo` does so while pip installs the rest.

So it can import no library but those that scripts/environment.sh installs first.
"""

import gc

if __name__ == "__main__":
    gc.disable()  # Numba makes very many lasting objects

    from aoi_core.files.document import Node
    from aoi_core.model.scenario import parse_scenario
    from bs_controller.controller import Controller
    from bs_controller.policies.built_in import BUILT_IN
    from sim_backend.compiled_loop import CompiledLoop

    network = {"sources": 2, "channels": 1, "generation": {"uniform": [2, 4]}}
    scenario = parse_scenario(Node.of({"slots": 2, "network": network}, __name__))
    for policy in BUILT_IN.values():
        if not (policy.learns or policy.reads_history):
            controller = Controller(scenario, policy, run=0)
            controller.play(CompiledLoop(scenario, 0, policy), scenario.slots)
            controller.columns()
    gc.freeze()
