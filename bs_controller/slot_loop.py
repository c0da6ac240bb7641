"""The slot loop that every backend runs under."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aoi_core.backend import Backend, Observation, Truth
from aoi_core.dispatch import specialised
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
    """Plays one run's slots on `backend`, calling the policy from Python."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._kernels: tuple[Any, ...] = ()
        self.inbound = backend.truth.inbound_timestamp.copy()  # in the last slot, for the live view

    def __call__(self, controller: Controller, first: int, last: int) -> None:
        backend, station = self._backend, controller.station
        state = station, controller.recorder, backend.truth, backend.observation
        self._kernels = self._kernels or _kernels(controller, backend.truth, backend.observation)
        turn, weigh, pick = self._kernels
        known, rest = station.known[2:], _after_view(controller, backend.truth)
        chance = turn(*state, 0, first)
        for slot in range(first, last + 1):
            weigh(View(slot, chance, *known), *rest)
            pick(station.weights, station.grants, station.scratch)
            if slot == last:
                self.inbound[:] = backend.truth.inbound_timestamp
            backend.exchange(slot, station.grants)
            chance = turn(*state, slot, slot + 1 if slot < last else 0)


def load_kernels(controller: Controller, network: Network) -> None:
    """Compile or load all that the loop calls, before a backend's leases and clock are running."""
    _kernels(controller, Truth.initial(network), Observation.blank(network))


def _kernels(controller: Controller, truth: Truth, observation: Observation) -> tuple[Any, ...]:
    station = controller.station
    return (
        specialised(_turn, station, controller.recorder, truth, observation, 0, 1),
        specialised(controller.policy.weigh, station.known, *_after_view(controller, truth)),
        specialised(select, station.weights, station.grants, station.scratch),
    )


def _after_view(controller: Controller, truth: Truth) -> tuple[Any, ...]:
    """A policy's other arguments. Only an oracle's include the truth."""
    weights = controller.station.weights
    return (truth, weights) if controller.policy.oracle else (weights,)
