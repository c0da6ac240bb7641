"""The slot loop turned inside out, for a caller that decides one slot at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_core.arrays import Floats, Ints
from aoi_core.backend import Backend, Fate
from aoi_core.compiling.kernels import at, kernel
from aoi_core.compiling.lanes import four, summed
from aoi_core.compiling.references import by_reference
from aoi_core.model.network import Network
from aoi_core.model.penalty_kernel import Penalties, penalties_of, penalty_at
from bs_controller.controller import Controller
from bs_controller.policies.selection import checked_weights
from bs_controller.policies.view import View
from bs_controller.slot_loop import SlotLoop
from bs_controller.station import Station, dice, update_estimates


class Stepper:
    """Plays one run on `backend`, with the caller's weights in place of the policy's.

    The controller's policy still decides what the station estimates and listens to.
    """

    def __init__(self, controller: Controller, backend: Backend) -> None:
        self.controller = controller
        self._backend = _CostedBackend(backend, controller)
        self._decisions = self._all_decisions(SlotLoop(self._backend))
        self.view: View | None = next(self._decisions)
        """Of the slot to be granted, or None when the run is over. `step` rewrites its arrays."""

    def step(self, weights: ArrayLike) -> float:
        """Grant the K largest of the N `weights`, and go on to the next decision.

        Returns the sum of `slot_cost` and `energy_cost` over the counted slots that were played.
        Under a grant lead L, those are none in the first L steps, and L + 1 in the last.
        """
        if self.view is None:
            raise RuntimeError("The run is over. Make a new Stepper.")
        checked_weights(np.asarray(weights, np.float64), self.controller.station.weights)
        self._backend.cost = 0.0
        self.view = next(self._decisions, None)
        return self._backend.cost

    def view_after_the_run(self) -> View:
        """That of the turn which would come next, once `view` is None."""
        station = self.controller.station
        slot = station.schedule.last_slot + station.schedule.lead + 1
        return station.known._replace(slot=slot, dice=look_beyond(by_reference(station), slot))

    def _all_decisions(self, loop: SlotLoop) -> Iterator[View]:
        controller = self.controller
        for first, last in controller.stretches(controller.scenario.last_slot):
            fields = controller.station.known[2:]
            for slot, chance in loop.decisions(controller, first, last):
                yield View(slot, chance, *fields)


class Objective(NamedTuple):
    """What a slot costs."""

    priority: Floats  # α
    penalties: Penalties  # f; empty where it is the age itself
    transmission_cost: float  # c; 0 for a scheduler that cannot idle, and so cannot save it

    @classmethod
    def of(cls, network: Network, *, idle: bool) -> Objective:
        priority = np.array([source.priority for source in network.sources], np.float64)
        return cls(priority, penalties_of(network), float(network.transmission_cost * idle))


@kernel
def slot_cost(objective: Objective, destination_timestamp: Ints, slot: int) -> float:
    """(1/N)·Σ α·f(h) at the start of `slot`. A run's mean of it is `penalty`, or else `ewsaoi`."""
    weighted, priority, penalties = 0.0, objective.priority, objective.penalties
    source = 0
    while source + 4 <= len(priority) and not len(penalties.rows):
        ages = slot - destination_timestamp[four(source)]
        weighted = summed(weighted, priority[four(source)] * ages)
        source += 4
    while source < len(priority):
        age = slot - destination_timestamp[at(source)]
        cost = penalty_at(penalties, at(source), age) if len(penalties.rows) else age
        weighted += priority[at(source)] * cost
        source += 1
    return weighted / len(priority)


@kernel
def energy_cost(objective: Objective, uplink: Ints) -> float:
    """c/N for each packet that was sent in a slot, by the fate on each channel."""
    sent = 0
    for fate in uplink:
        sent += fate != Fate.NOT_SENT
    return objective.transmission_cost * sent / len(objective.priority)


@kernel
def look_beyond(station: Station, slot: int) -> float:
    """Estimate for a turn that the run does not reach, and record nothing. Returns the dice."""
    update_estimates(station, slot)
    return dice(station, slot)


class _CostedBackend:
    """A backend that adds up the cost of the counted slots that it plays."""

    def __init__(self, backend: Backend, controller: Controller) -> None:
        self.observation, self.truth = backend.observation, backend.truth
        self.announce, self.details = backend.announce, backend.details
        self.cost = 0.0
        self._backend, self._warmup = backend, controller.scenario.warmup
        objective = Objective.of(controller.scenario.network, idle=controller.policy.idle)
        self._objective, self._pays = by_reference(objective), objective.transmission_cost > 0

    def exchange(self, slot: int, grants: Ints) -> None:
        if slot > self._warmup:
            self.cost += slot_cost(self._objective, self.truth.destination_timestamp, slot)
        self._backend.exchange(slot, grants)
        if self._pays and slot > self._warmup:
            self.cost += energy_cost(self._objective, self.truth.uplink)
