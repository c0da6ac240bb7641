"""What plays the episodes of one environment: the compiled simulation, or agents."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.backend import Testbed, Truth
from aoi_core.compiling.references import by_reference
from aoi_core.errors import InputError
from aoi_core.model.scenario import Scenario
from aoi_testbed.gym.arguments import NAN_ACTION, Episode
from aoi_testbed.results.schema import Run
from aoi_testbed.results.text.disturbances import what_disturbed
from bs_controller.controller import Controller
from bs_controller.policies.features import Features, features_of
from bs_controller.policies.user.seeds import view_generator
from bs_controller.policies.view import kept_view
from bs_controller.slot_loop import load_kernels
from bs_controller.stepper import Objective, Stepper, energy_cost, slot_cost
from sim_backend.batch import Batch, Rules


class Player(Protocol):
    is_playing: bool

    def start(self, episode: Episode) -> None:
        """Begin a run, and let `mw-e` decide its warm-up."""

    def step(self, weights: Floats) -> float:
        """Decide one slot. Returns minus the cost of the counted slots that this played."""

    def shown(self) -> tuple[Features, dict[str, Any]]:
        """The observation and the info, which share no array with the run."""

    def close(self) -> None: ...


class SimulatedPlayer:
    def __init__(self, scenario: Scenario, rules: Rules, trace_slots: int = 0) -> None:
        self.batch = Batch(scenario, 1, rules, trace_slots)
        self.is_playing = False

    def start(self, episode: Episode) -> None:
        self.batch.start(0, episode.seed, episode.run)
        self._rng, self.is_playing = _ViewGenerator.of(episode), True

    def step(self, weights: Floats) -> float:
        batch = self.batch
        try:
            batch.step(weights)
        except ValueError:
            raise InputError(NAN_ACTION) from None
        self.is_playing = not batch.is_over.item(0)
        return batch.rewards.item(0)

    def shown(self) -> tuple[Features, dict[str, Any]]:
        return self.batch.features[0].copy(), {"view": self.batch.view(0, self._rng)}

    def close(self) -> None:
        self.is_playing = False


class AgentPlayer:
    """It opens the testbed for the first episode, and holds it until `close`."""

    def __init__(
        self,
        scenario: Scenario,
        rules: Rules,
        open_testbed: Callable[[], AbstractContextManager[Testbed]],
    ) -> None:
        self._scenario, self._rules, self._open_testbed = scenario, rules, open_testbed
        self._testbed: Testbed | None = None
        self._held, self._run = ExitStack(), ExitStack()
        self.is_playing = False

    def start(self, episode: Episode) -> None:
        self._end_run()
        scenario = replace(self._scenario, seed=episode.seed)
        self._controller = controller = Controller(scenario, self._rules.policy, episode.run)
        self._load_kernels()
        if self._testbed is None:
            self._testbed = self._held.enter_context(self._open_testbed())
        with ExitStack() as run:
            label = f"gym-{episode.seed}-{episode.run}"
            self._backend = run.enter_context(self._testbed.open(scenario, episode.run, label))
            self._stepper = stepper = Stepper(controller, self._backend)
            max_weight = controller.bound_policy(self._backend.truth)
            while (view := stepper.view) is not None and view.slot <= scenario.warmup:
                max_weight(view.slot, view.dice)
                stepper.step(controller.station.weights)
            self._run = run.pop_all()
        self._rng = _ViewGenerator.of(episode)
        self._view, self.is_playing = stepper.view, True

    def step(self, weights: Floats) -> float:
        if np.isnan(weights).any():
            raise InputError(NAN_ACTION)
        try:
            cost = self._stepper.step(weights)
        except BaseException:
            self._end_run()  # a slot was cut short, so the run cannot go on
            raise
        if self._stepper.view is None:
            self._end_run()
            for note in _notes(self._controller, self._backend.details()):
                warnings.warn(note, stacklevel=3)
        self._view = self._stepper.view or self._stepper.view_after_the_run()
        return 0.0 - cost

    def shown(self) -> tuple[Features, dict[str, Any]]:
        assert self._view is not None
        view = kept_view(self._view, self._view.slot, self._view.dice, self._rng)
        details = {} if self.is_playing else {"details": self._backend.details()}
        features = features_of(view, self._backend.truth if self._rules.oracle else None)
        return features, {"view": view} | details

    def close(self) -> None:
        self._testbed = None
        with self._held:
            self._end_run()

    def _end_run(self) -> None:
        self.is_playing = False
        self._run.close()

    def _load_kernels(self) -> None:
        """Before the run's clock starts."""
        load_kernels(self._controller)
        known, truth = self._controller.station.known, Truth.initial(self._scenario.network)
        features_of(known, truth if self._rules.oracle else None)
        objective = by_reference(Objective.of(self._scenario.network, idle=self._rules.idle))
        slot_cost(objective, truth.destination_timestamp, 1)
        energy_cost(objective, truth.uplink)


def _notes(controller: Controller, details: dict[str, Any]) -> list[str]:
    """What `run` would say of the equipment, after this finished run."""
    run = Run(
        point="",
        policy="",
        run=0,
        slots=controller.recorded,
        complete=True,
        ewsaoi=controller.recorder.ewsaoi(controller.recorded),
        batch_means=[],
        sources=controller.columns(),
        details=details,
    )
    notes = [*details.get("notes", ()), run.failure]
    if run.disturbed:
        notes.append(
            f"The equipment disturbed this episode. Its rewards include {what_disturbed([run])}."
        )
    return [note for note in notes if note]


class _ViewGenerator(np.random.Generator):
    """`view.rng`. Gymnasium's checker compares infos, so two in the same state must be equal."""

    @classmethod
    def of(cls, episode: Episode) -> _ViewGenerator:
        return cls(view_generator(episode.seed, episode.run).bit_generator)

    def __eq__(self, other: object) -> bool:
        state = self.bit_generator.state
        return isinstance(other, np.random.Generator) and state == other.bit_generator.state
