"""The slot loop and the simulated network, fused into one compiled function."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numba import int64
from numpy.typing import ArrayLike

from aoi_core.arrays import Ints
from aoi_core.compiling.calls import call
from aoi_core.compiling.kernels import apart, kernel
from aoi_core.compiling.references import by_reference, reference_at
from aoi_core.compiling.tailoring.patterns import pattern_of
from aoi_core.compiling.tailoring.variants import Variant, variant_of
from aoi_core.model.scenario import Scenario
from bs_controller.controller import Controller
from bs_controller.policies.policy import Policy
from bs_controller.recording.ages import count_noted
from bs_controller.recording.recorder import Recorder, record_ages
from bs_controller.schedule import decision_range, grants_of
from bs_controller.slot_loop import close_slot
from bs_controller.station import Station, grant, update_estimates
from sim_backend.world import World, exchange

FEWEST_TAILORED = 10_000  # a run with fewer slots gains less than it takes to find its variant


class CompiledLoop:
    """Plays the same slots as `SlotLoop` on a `SimulatedBackend`, without the interpreter."""

    inbound = None

    def __init__(self, scenario: Scenario, run: int, policy: Policy) -> None:
        self._world = World.of(scenario.network, scenario.seed, run, feedback=policy.feedback)
        self._reference = by_reference(self._world)
        self._tailored: tuple[Any, Variant] | None = None  # and the references that it is for

    def __call__(self, controller: Controller, first: int, last: int) -> None:
        scenario, arguments = controller.scenario, self.arguments(controller, first, last)
        # A learner has a new station every few hundred slots.
        if controller.learner or scenario.last_slot < FEWEST_TAILORED:
            _play(*arguments)
        elif (variant := self._variant(controller)).address:
            _play_at(variant.address, *arguments)
        else:
            _play(*arguments)
            variant.played(last - first + 1, planned=scenario.runs * scenario.last_slot)

    def arguments(self, controller: Controller, first: int, last: int) -> tuple[Any, ...]:
        """For `_play`: three references, and then numbers."""
        policy = controller.bound_policy(self._world.truth)
        return *controller.references(), self._reference, *policy.addresses, first, last

    def _variant(self, controller: Controller) -> Variant:
        policy = controller.bound_policy(self._world.truth)
        parts: tuple[Any, ...] = *controller.references(), self._reference, policy.reference
        if not (self._tailored and self._tailored[0] == parts):
            references = [(part.kind, part.words.tolist()) for part in parts]
            self._tailored = parts, tailored_loop(references, policy.linkable)
        return self._tailored[1]


def tailored_loop(references: list[tuple[Any, list[int]]], policy: Any) -> Variant:
    """Of `_play`, for the types and words of its three references and of the policy's arguments.

    If the `policy` is not linkable, it is called by its address, and no array may move.
    """
    *kinds, arguments = (kind for kind, _ in references)
    given = *kinds, policy, policy and arguments, None, None
    pattern = pattern_of(references if policy else references[:3], copies=policy is not None)
    return variant_of(_play, (*kinds, *[int64] * 4), given, pattern)


def joint_calls(
    controllers: Sequence[Controller], loops: Sequence[CompiledLoop]
) -> Iterator[Callable[[], None]]:
    """Compiled calls that play whole runs, a stretch of them all at a time. Make each in turn."""
    plans = [controller.stretches(controller.scenario.last_slot) for controller in controllers]
    while True:
        tables: dict[tuple[Any, Any, Any], list[tuple[int, ...]]] = {}
        for controller, loop, plan in zip(controllers, loops, plans, strict=True):
            if stretch := next(plan, None):
                station, recorder, world, *numbers = loop.arguments(controller, *stretch)
                table = tables.setdefault((station.kind, recorder.kind, world.kind), [])
                table.append((station.address, recorder.address, world.address, *numbers))
        if not tables:
            return
        for kinds, table in tables.items():
            yield joint_call(kinds, table)


def joint_call(
    kinds: tuple[Any, Any, Any], table: ArrayLike, tailored: int = 0
) -> Callable[[], None]:
    """Each row has the arguments of a `_play`, with addresses for references of these `kinds`.

    `tailored` is the address of a variant that fits them all, if there is one.
    """
    return partial(_play_each, tailored, *kinds, np.ascontiguousarray(table, np.int64))


@kernel
def _play_each(
    tailored: int, station_kind: Any, recorder_kind: Any, world_kind: Any, table: Ints
) -> None:
    for row in range(len(table)):
        station = reference_at(station_kind, table[row, 0])
        recorder = reference_at(recorder_kind, table[row, 1])
        world = reference_at(world_kind, table[row, 2])
        policy, arguments, first, last = table[row, 3], table[row, 4], table[row, 5], table[row, 6]
        if tailored:
            call(tailored, (station, recorder, world, policy, arguments, first, last))
        else:
            _play(station, recorder, world, policy, arguments, first, last)


@kernel
def _play_at(
    tailored: int,
    station: Station,
    recorder: Recorder,
    world: World,
    policy: int,
    arguments: int,
    first: int,
    last: int,
) -> None:
    call(tailored, (station, recorder, world, policy, arguments, first, last))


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
        update_estimates(station, deciding)
        # Without a lead both conditions hold anyway. Saying so lets tailoring drop them.
        if not schedule.lead or deciding <= schedule.last_slot:
            call(policy, (arguments, deciding))
            grant(station, deciding)
        slot = deciding - schedule.lead
        if not schedule.lead or slot >= 1:
            # `open_turn` does this before the decision. Here it overlaps the wait for the grants.
            record_ages(recorder, world.truth, station, slot)
            exchange(world, slot, grants_of(schedule, slot))
            close_slot(station, recorder, world.truth, world.observation, slot)
    count_noted(recorder.ages)
