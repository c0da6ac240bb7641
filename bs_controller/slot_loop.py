"""The slot loop that every backend runs under."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numba import typeof
from numba.extending import is_jitted

from aoi_core.backend import Backend, Observation, Truth
from aoi_core.jit import kernel, spliced
from aoi_core.network import Network
from bs_controller.recorder import Recorder, record_ages, record_outcomes
from bs_controller.selection import select
from bs_controller.station import Station, dice, observe, think
from bs_controller.view import View

if TYPE_CHECKING:
    from bs_controller.controller import Controller


@spliced
def open_slot(station: Station, recorder: Recorder, truth: Truth, slot: int) -> float:
    """Estimate, and count the ages. Returns the slot's dice."""
    think(station, slot)
    record_ages(recorder, truth, station.known, slot)
    return dice(station, slot)


@spliced
def close_slot(
    station: Station, recorder: Recorder, truth: Truth, observation: Observation, slot: int
) -> None:
    record_outcomes(recorder, truth, observation, station.grants, slot)
    observe(station, observation, slot)


@kernel
def _turn(
    station: Station,
    recorder: Recorder,
    truth: Truth,
    observation: Observation,
    closing: int,
    opening: int,
) -> float:
    """Close one slot and open another (0: none), as one call from Python costs more than both."""
    if closing:
        close_slot(station, recorder, truth, observation, closing)
    return open_slot(station, recorder, truth, opening) if opening else 0.0


class SlotLoop:
    """Plays slots on `backend`, calling the policy from Python."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.inbound = backend.truth.inbound_timestamp.copy()  # in the last slot, for the live view

    def __call__(self, controller: Controller, first: int, last: int) -> None:
        backend, policy = self._backend, controller.policy
        station, recorder = controller.station, controller.recorder
        truth, observation = backend.truth, backend.observation
        known = station.known[2:]
        rest = (truth, station.weights) if policy.oracle else (station.weights,)
        chance = _turn(station, recorder, truth, observation, 0, first)
        for slot in range(first, last + 1):
            policy.weigh(View(slot, chance, *known), *rest)
            select(station.weights, station.grants)
            if slot == last:
                self.inbound[:] = truth.inbound_timestamp
            backend.exchange(slot, station.grants)
            following = slot + 1 if slot < last else 0
            chance = _turn(station, recorder, truth, observation, slot, following)


def load_kernels(controller: Controller, network: Network) -> None:
    """Compile or load all that the loop calls, before a backend's leases and clock are running."""
    station, recorder, policy = controller.station, controller.recorder, controller.policy
    truth, observation = Truth.initial(network), Observation.blank(network)
    calls: list[tuple[Any, ...]] = [
        (_turn, station, recorder, truth, observation, 0, 1),
        (select, station.weights, station.grants),
        (policy.weigh, station.known, *[truth] * policy.oracle, station.weights),
    ]
    for function, *arguments in calls:
        if is_jitted(function) and not function.signatures:
            function.compile(tuple(map(typeof, arguments)))
