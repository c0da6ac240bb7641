"""Compiles the estimator into the cache. A first run starts it, and compiles the rest meanwhile."""

import gc

if __name__ == "__main__":
    gc.disable()  # Numba makes very many lasting objects

    from aoi_core.backend import Observation
    from aoi_core.compiling.references import by_reference
    from aoi_core.model.network import Network, Source
    from bs_controller.policies.policy import Policy
    from bs_controller.station import Station, estimate, tell_tracker

    network = Network((Source(),), channels=1)
    station = by_reference(Station.of(network, Policy(print), seed=0, run=0, last_slot=1))
    estimate(station, 1)
    tell_tracker(station, by_reference(Observation.blank(network)), 1)
    gc.freeze()
