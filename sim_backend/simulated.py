"""The simulated network behind the `Backend` interface, for the slot loop."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import Backend
from aoi_core.compiling.dispatch import bound
from aoi_core.model.scenario import Scenario
from sim_backend import world


class SimulatedBackend:
    def __init__(self, scenario: Scenario, run: int) -> None:
        network = world.World.of(scenario.network, scenario.seed, run)
        self.observation, self.truth = network.observation, network.truth
        self._exchange = bound(world.exchange, network, 1, np.zeros(1, np.int64))

    def announce(self, slot: int, grants: Ints) -> None:
        """Nothing can be done ahead."""

    def exchange(self, slot: int, grants: Ints) -> None:
        self._exchange(slot, np.ascontiguousarray(grants, np.int64))

    def details(self) -> dict[str, Any]:
        return {}


class SimulatedTestbed:
    def open(self, scenario: Scenario, run: int, label: str) -> AbstractContextManager[Backend]:
        return nullcontext(SimulatedBackend(scenario, run))
