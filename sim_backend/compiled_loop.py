"""The slot loop and the simulated network, fused into one compiled function."""

from __future__ import annotations

from aoi_core.compiling.calls import call
from aoi_core.compiling.kernels import apart
from aoi_core.compiling.references import by_reference
from aoi_core.model.scenario import Scenario
from bs_controller.controller import Controller
from bs_controller.policies.policy import Policy
from bs_controller.recording.recorder import Recorder
from bs_controller.schedule import decision_range, grants_of
from bs_controller.slot_loop import close_slot, open_turn
from bs_controller.station import Station, grant
from sim_backend.world import World, exchange


class CompiledLoop:
    """Plays the same slots as `SlotLoop` on a `SimulatedBackend`, without the interpreter."""

    inbound = None

    def __init__(self, scenario: Scenario, run: int, policy: Policy) -> None:
        self._world = World.of(scenario.network, scenario.seed, run, feedback=policy.feedback)
        self._reference = by_reference(self._world)

    def __call__(self, controller: Controller, first: int, last: int) -> None:
        policy = controller.bound_policy(self._world.truth)
        _play(*controller.references(), self._reference, *policy.addresses, first, last)


@apart
def _play(
    station: Station,
    recorder: Recorder,
    world: World,
    policy: int,
    arguments: int,
    first: int,
    last: int,
) -> None:
    """`policy` and `arguments` are the addresses of a `BoundPolicy`."""
    schedule = station.schedule
    for deciding in decision_range(schedule, first, last):
        open_turn(station, recorder, world.truth, deciding)
        if deciding <= schedule.last_slot:
            call(policy, (arguments, deciding))
            grant(station, deciding)
        slot = deciding - schedule.lead
        if slot >= 1:
            exchange(world, slot, grants_of(schedule, slot))
            close_slot(station, recorder, world.truth, world.observation, slot)
