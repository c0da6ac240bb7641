"""Simulated runs that pause at every decision, and all go on in one compiled call."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, record
from aoi_core.compiling.dispatch import specialised
from aoi_core.compiling.kernels import apart
from aoi_core.model.scenario import Scenario
from bs_controller.controller import Controller
from bs_controller.policies import features
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.built_in.max_weight import max_weight
from bs_controller.policies.features import Features
from bs_controller.policies.selection import LARGEST
from bs_controller.policies.view import View, kept_view
from bs_controller.recording.recorder import Recorder
from bs_controller.schedule import grants_of
from bs_controller.slot_loop import close_slot, open_turn
from bs_controller.station import Station, dice, grant, update_estimates
from bs_controller.stepper import Objective, slot_cost
from sim_backend.stacking import Rows, put_row, row_at, row_of, stacked
from sim_backend.world import World, exchange

_PROGRESS = record(
    [
        ("run", "i8"),  # the address of its _Run
        ("slot", "i8"),  # the next to decide; 0 before the first turn
        ("dice", "f8"),
        ("cost", "f8"),  # of the counted slots that its latest step played
        ("is_over", "?"),
    ]
)


class _Run(NamedTuple):
    station: Station
    world: World
    objective: Objective  # the true one; the station has the assumed
    warmup: int
    oracle: bool
    warming: Recorder  # the same as `counting`, if there is no warm-up
    counting: Recorder


class Batch:
    """`count` runs of `scenario`. Each plays as a `Stepper` would, once `mw-e` has warmed it up.

    Row i of each array belongs to run i, and is rewritten by `start` and `step`. Nothing is
    recorded unless there are `trace_slots`.
    """

    def __init__(self, scenario: Scenario, count: int, oracle: bool, trace_slots: int = 0) -> None:
        self._scenario, self._oracle, self._trace_slots = scenario, oracle, trace_slots
        sources = scenario.network.sources
        self._objective = Objective.of(scenario.network)
        self._nothing = Recorder.of_nothing(scenario.network)
        self._progress = np.zeros(count, _PROGRESS)
        self._progress["is_over"] = True
        self.weights = np.zeros((count, len(sources)))
        self.features = np.stack([features.blank_features(len(sources), oracle=oracle)] * count)
        self.is_started = False
        self._allocate()

    def __getstate__(self) -> dict[str, Any]:
        runs = [row_of(self._stacks, index) for index in range(len(self._progress))]
        made = ("_stacks", "_rows", "_advance", "_known")
        return vars(self) | dict.fromkeys(made) | {"runs": runs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has arrays of its own, and must not go on with the original's addresses."""
        runs = state.pop("runs")
        vars(self).update(state)
        self._allocate()
        self._views[:] = state["_views"]
        for index, run in enumerate(runs):
            put_row(self._stacks, index, run)

    def start(self, index: int, seed: int, run: int) -> None:
        """Put a new run in row `index`, and play it up to its first counted decision."""
        new = self._new_run(seed, run)
        known = new.station.known
        put_row(self._stacks, index, new)
        for name in ("channels", "grant_lead", "run", "transmission_cost"):
            self._views[name][index] = getattr(known, name)
        features.describe_network(known, self.features[index])
        self._known.pop(index, None)
        self.slots[index], self.is_over[index], self.weights[index] = 0, False, 0
        self.is_started, row = True, slice(index, index + 1)
        self._advance(self._rows.kind, self._progress[row], self.weights[row], self.features[row])

    def step(self) -> None:
        """Grant each run's K largest `weights`, and go on to its next decision, unless it is over.

        Raises ValueError, before anything is played, if one of those weights is NaN.
        """
        if not self._advance(self._rows.kind, self._progress, self.weights, self.features):
            raise ValueError("NaN")

    def recorder(self, index: int) -> Recorder:
        """That of a run's counted slots."""
        return row_of(self._stacks.counting, index)

    def view(self, index: int, rng: np.random.Generator) -> View:
        """A copy of the view for a run's next decision."""
        if (known := self._known.get(index)) is None:
            known = row_of(self._stacks.station.known, index)
            known = self._known[index] = known._replace(run=self._views["run"].item(index))
        return kept_view(known, self.slots.item(index), self._dice.item(index), rng)

    def views(self) -> np.recarray:
        """A copy of all the views, with a record for each run. It has no `rng`."""
        self._views["slot"], self._views["dice"] = self.slots, self._dice
        # Copied as bytes, since NumPy would copy records one field at a time.
        return self._views.view(np.uint8).copy().view(self._views.dtype, np.recarray)

    def _new_run(self, seed: int, run: int) -> _Run:
        scenario = replace(self._scenario, seed=seed)
        controller = Controller(scenario, BUILT_IN["mw-e"], run, self._trace_slots)
        recorders = [controller.recorder for _ in controller.stretches(scenario.last_slot)]
        if not self._trace_slots:
            recorders = [self._nothing]
        world = World.of(scenario.network, seed, run)
        return _Run(
            station=controller.station,
            world=world,
            objective=self._objective,
            warmup=scenario.warmup,
            oracle=self._oracle,
            warming=recorders[0],
            counting=recorders[-1],
        )

    def _allocate(self) -> None:
        """Make room for the runs, and all that points into this object's arrays."""
        self.slots, self._dice = self._progress["slot"], self._progress["dice"]
        self.costs, self.is_over = self._progress["cost"], self._progress["is_over"]
        example, count = self._new_run(0, 0), len(self._progress)
        known = example.station.known
        # The stations write their views straight into these, so that one copy keeps them all.
        self._views = np.zeros(count, _view_record(known))
        self._known: dict[int, View] = {}  # rows of them, looked up once for each run
        arrays = {name: f for name, f in known._asdict().items() if isinstance(f, np.ndarray)}
        given = {id(array): self._views[name] for name, array in arrays.items()}
        given |= {id(array): array[np.newaxis].copy() for array in _constants(example)}
        self._stacks: _Run = stacked(example, count, given)
        self._rows = Rows(self._stacks, count)
        self._progress["run"] = self._rows.addresses
        arguments = self._rows.kind, self._progress, self.weights, self.features
        self._advance: Any = specialised(_advance_all, *arguments)


def _constants(run: _Run) -> list[np.ndarray]:
    """The arrays that can be large, and are the same in every run and every slot."""
    draws, tracker = run.world.draws, run.station.tracker
    samplers = draws.period, draws.delay, draws.feedback_delay
    return [
        run.objective.priority,
        tracker.beliefs.laws,
        *run.objective.penalties,
        *run.station.known.penalties,
        tracker.beliefs.tables,
        tracker.returned,
        draws.uplink.outcomes,
        draws.downlink.outcomes,
        *(array for sampler in samplers for array in (sampler.cumulative, sampler.values)),
    ]


def _view_record(view: View) -> np.dtype:
    """A record with each field of `view` that is a number or an array."""
    fields = {k: np.asarray(v) for k, v in view._asdict().items() if not isinstance(v, tuple)}
    kept = [(name, f.dtype, f.shape) for name, f in fields.items() if f.dtype != object]
    return np.dtype((np.record, np.dtype(kept, align=True)))


@apart
def _advance_all(
    kind: Any,
    table: np.ndarray,
    weights: Floats,
    shown: Features,
) -> bool:
    """False, with nothing played, if a run that is not over has a NaN among its `weights`."""
    for index in range(len(table)):
        has_nan = False
        for source in range(weights.shape[1]):
            has_nan |= math.isnan(weights[index, source])
        if has_nan and not table[index].is_over:
            return False
    for index in range(len(table)):
        progress = table[index]
        progress.cost = 0.0
        if progress.is_over:
            continue
        run = row_at(kind, progress.run)
        station, world, schedule = run.station, run.world, run.station.schedule
        for source in range(weights.shape[1]):
            station.weights[source] = min(max(weights[index, source], -LARGEST), LARGEST)
        deciding = progress.slot
        while True:  # more than once only through the warm-up, and through the last L slots
            if 1 <= deciding <= schedule.last_slot:
                if deciding <= run.warmup:
                    max_weight(station.known, station.weights)
                grant(station, deciding)
            slot = deciding - schedule.lead
            if slot > run.warmup:
                progress.cost += slot_cost(run.objective, world.truth.destination_timestamp, slot)
            if slot >= 1:
                recorder = run.counting if slot > run.warmup else run.warming
                exchange(world, slot, grants_of(schedule, slot))
                close_slot(station, recorder, world.truth, world.observation, slot)
            deciding += 1
            if slot == schedule.last_slot:
                update_estimates(station, deciding)
                progress.is_over = True
                break
            recorder = run.counting if slot >= run.warmup else run.warming
            open_turn(station, recorder, world.truth, deciding)
            if run.warmup < deciding <= schedule.last_slot:
                break
        progress.slot, progress.dice = deciding, dice(station, deciding)
        features.describe_estimates(station.known, deciding, shown[index])
        if run.oracle:
            features.describe_truth(station.known, world.truth, deciding, shown[index])
    return True
