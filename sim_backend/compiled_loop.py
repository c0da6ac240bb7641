"""The slot loop, the policy and the simulated network, fused into one compiled function."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from aoi_core.jit import kernel, spliced, uncached_kernel
from aoi_core.scenario import Scenario
from bs_controller.controller import Controller
from bs_controller.policies import BUILT_IN, Policy, weigh_built_in, with_truth
from bs_controller.recorder import Recorder
from bs_controller.selection import select
from bs_controller.slot_loop import close_slot, open_slot
from bs_controller.station import Station, view_at
from sim_backend.network import World, exchange

_CODES = {policy: code for code, policy in enumerate(BUILT_IN.values())}


class CompiledLoop:
    """Plays the same slots as `SlotLoop` on a `SimulatedBackend`, without the interpreter."""

    inbound = None

    def __init__(self, scenario: Scenario, run: int, policy: Policy) -> None:
        self._world = World.of(scenario.network, scenario.seed, run, feedback=policy.feedback)

    def __call__(self, controller: Controller, first: int, last: int) -> None:
        state = controller.station, controller.recorder, self._world
        if controller.policy in _CODES:
            _play_built_in(_CODES[controller.policy], *state, first, last)
        else:
            _loop_for(controller.policy)(*state, first, last)


@spliced
def _finish_slot(station: Station, recorder: Recorder, world: World, slot: int) -> None:
    select(station.weights, station.grants, station.scratch)
    exchange(world, slot, station.grants)
    close_slot(station, recorder, world.truth, world.observation, slot)


@kernel
def _play_built_in(
    code: int, station: Station, recorder: Recorder, world: World, first: int, last: int
) -> None:
    for slot in range(first, last + 1):
        open_slot(station, recorder, world.truth, slot)
        weigh_built_in(code, view_at(station, slot), world.truth, station.weights)
        _finish_slot(station, recorder, world, slot)


@lru_cache(maxsize=32)
def _loop_for(policy: Policy) -> Callable[[Station, Recorder, World, int, int], None]:
    weigh = with_truth(policy)

    @uncached_kernel
    def play(station: Station, recorder: Recorder, world: World, first: int, last: int) -> None:
        for slot in range(first, last + 1):
            open_slot(station, recorder, world.truth, slot)
            weigh(view_at(station, slot), world.truth, station.weights)
            _finish_slot(station, recorder, world, slot)

    return play
