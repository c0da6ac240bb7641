"""The slot loop that every backend runs under.

Each turn decides one slot and then plays the slot L before it, where L is the grant lead.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from aoi_core.arrays import Ints
from aoi_core.backend import Backend, Observation, Truth
from aoi_core.compiling.dispatch import specialised
from aoi_core.compiling.kernels import apart, inner
from aoi_core.compiling.references import by_reference
from aoi_core.model.network import Network
from bs_controller.estimation.learning.learner import FIRST_REVIEW
from bs_controller.recording.ages import count_noted
from bs_controller.recording.recorder import Recorder, record_ages, record_outcomes
from bs_controller.schedule import decision_range, grants_of
from bs_controller.station import Station, dice, grant, observe, update_estimates

if TYPE_CHECKING:
    from bs_controller.controller import Controller

_REHEARSED_SLOTS = FIRST_REVIEW + 1


@inner
def open_turn(station: Station, recorder: Recorder, truth: Truth, deciding: int) -> None:
    """Estimate for the slot to decide, and count the ages of that to play."""
    update_estimates(station, deciding)
    playing = deciding - station.schedule.lead
    if playing >= 1:
        record_ages(recorder, truth, station, playing)


@inner
def close_slot(
    station: Station, recorder: Recorder, truth: Truth, observation: Observation, slot: int
) -> None:
    """Count what `slot` brought, and let the station learn from it."""
    grants = grants_of(station.schedule, slot)
    record_outcomes(recorder, truth, observation, grants, slot)
    observe(station, observation, slot)


@apart
def _between_turns(
    station: Station,
    recorder: Recorder,
    truth: Truth,
    observation: Observation,
    played: int,
    deciding: int,
) -> float:
    """Close a slot and open a turn (0: none), in one call from Python. Returns the turn's dice."""
    if played > 0:
        close_slot(station, recorder, truth, observation, played)
    if deciding:
        open_turn(station, recorder, truth, deciding)
        count_noted(recorder.ages)
    return dice(station, deciding)


class SlotLoop:
    """Plays one run's slots on `backend`, calling the policy from Python."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._network = by_reference(backend.truth), by_reference(backend.observation)
        self.inbound = backend.truth.inbound_timestamp.copy()  # in the last slot, for the live view

    def __call__(self, controller: Controller, first: int, last: int) -> None:
        weigh = controller.bound_policy(self._backend.truth)
        for slot, chance in self.decisions(controller, first, last):
            weigh(slot, chance)

    def decisions(
        self, controller: Controller, first: int, last: int
    ) -> Iterator[tuple[int, float]]:
        """Play these slots. It pauses with each slot to decide, and its dice, for the weights."""
        backend, schedule = self._backend, controller.station.schedule
        station, *_ = state = *controller.references(), *self._network
        between_turns, pick = (
            specialised(_between_turns, *state, 0, 1),
            specialised(grant, station, 1),
        )
        turns = decision_range(schedule, first, last)
        chance = between_turns(*state, 0, turns.start)
        for deciding in turns:
            if deciding <= schedule.last_slot:
                yield deciding, chance
                pick(station, deciding)
                if schedule.lead:
                    backend.announce(deciding, schedule.grants[deciding % len(schedule.grants)])
            if (slot := deciding - schedule.lead) == last:
                self.inbound[:] = backend.truth.inbound_timestamp
            if slot >= 1:
                backend.exchange(slot, schedule.grants[slot % len(schedule.grants)])
            chance = between_turns(*state, slot, deciding + 1 if slot < last else 0)


def load_kernels(controller: Controller) -> None:
    """Compile or load all that a run calls, before a backend's leases and clock are running."""
    controller.bound_policy(Truth.initial(controller.scenario.network))
    # A user's policy is not called, since that could change its state.
    silent = controller.policy._replace(weigh=lambda *_: None, state=None, compiled=False)
    scenario = replace(controller.scenario, slots=_REHEARSED_SLOTS, warmup=0)
    rehearsal = type(controller)(scenario, silent, 0, min(len(controller.recorder.trace), 1))
    rehearsal.play(SlotLoop(_Silence(scenario.network)), _REHEARSED_SLOTS)
    rehearsal.columns()


class _Silence:
    """A backend on which nothing is ever heard."""

    def __init__(self, network: Network) -> None:
        self.truth, self.observation = Truth.initial(network), Observation.blank(network)

    def announce(self, slot: int, grants: Ints) -> None: ...

    def exchange(self, slot: int, grants: Ints) -> None: ...

    def details(self) -> dict[str, Any]:
        return {}
