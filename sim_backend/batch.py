"""Simulated runs that pause at every decision, and all go on in one compiled call."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, copy_of
from aoi_core.compiling.dispatch import specialised
from aoi_core.compiling.kernels import INTERPRETED
from aoi_core.compiling.references import by_reference
from aoi_core.compiling.tailoring.variants import Variant
from aoi_core.model.scenario import Scenario
from bs_controller.controller import Controller
from bs_controller.policies import features
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.features import Features
from bs_controller.policies.policy import Policy
from bs_controller.policies.selection import checked_weights
from bs_controller.policies.view import View, kept_view
from bs_controller.recording.recorder import Recorder
from bs_controller.stepper import Objective
from sim_backend.batch_step import Run, Table, advance, prepare, tailored_step
from sim_backend.crew import shared
from sim_backend.row_copies import copies_into, copies_of
from sim_backend.stacking import Rows, put_row, row_of, stacked
from sim_backend.view_records import records_in, view_record
from sim_backend.world import World

_LEAST_SHARE = 256  # sources, over all its runs, for which a thread pays


class Rules(NamedTuple):
    """What the caller that decides may see and do."""

    oracle: bool = False  # it is shown the true ages
    idle: bool = False  # a weight of 0 or less gets no grant, and each transmission is paid for

    @property
    def policy(self) -> Policy:
        """That of the warm-up, whose station the caller takes over."""
        return BUILT_IN["mw-e"]._replace(idle=self.idle)


class Batch:
    """`count` runs of `scenario`. Each plays as a `Stepper` would, once `mw-e` has warmed it up.

    Row i of each array belongs to run i, and is rewritten by `start` and `step`. Nothing is
    recorded unless there are `trace_slots`. Up to `threads` share the runs.
    """

    _variant: Variant | None  # until its address is in the table

    def __init__(
        self, scenario: Scenario, count: int, rules: Rules, trace_slots: int = 0, threads: int = 1
    ) -> None:
        self._scenario, self._rules, self._trace_slots = scenario, rules, trace_slots
        self._threads = min(threads, count, count * len(scenario.network.sources) // _LEAST_SHARE)
        self._objective = Objective.of(scenario.network, idle=rules.idle)
        self._nothing = Recorder.of_nothing(scenario.network)
        self.is_started = False
        self._allocate(count)

    def __getstate__(self) -> dict[str, Any]:
        runs = [row_of(self._stacks, index) for index in range(len(self.rewards))]
        made = "_stacks", "_rows", "_table", "_advance", "_prepare", "_known", "_variant"
        return vars(self) | dict.fromkeys(made) | {"runs": runs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has arrays of its own, and must not go on with the original's addresses."""
        runs = state.pop("runs")
        vars(self).update(state)
        self._allocate(len(runs))
        for name in ("rewards", "is_over", "features", "_views"):
            getattr(self, name)[:] = state[name]
        for index, run in enumerate(runs):
            put_row(self._stacks, index, run)

    def start(self, index: int, seed: int, run: int) -> None:
        """Put a new run in row `index`, and play it up to its first counted decision."""
        self._put(index, self._new_run(seed, run))
        advance(self._table, index, index + 1)
        self.is_started = True

    def _put(self, index: int, new: Run) -> None:
        known = new.station.known
        put_row(self._stacks, index, new)
        for name in ("slot", "channels", "grant_lead", "run", "transmission_cost"):
            self._views[name][index] = getattr(known, name)
        features.describe_network(known, self.features[index])
        self._known.pop(index, None)
        self.is_over[index] = False
        self._inputs.source = self._outputs.target = 0  # those of the last step are gone

    def step(self, weights: Floats) -> None:
        """Grant each run's K largest `weights`, and go on to its next decision, unless it is over.

        Raises ValueError, before anything is played, if one of those weights is NaN.
        """
        self._step(weights, *self._unshown)

    def step_and_show(self, weights: Floats) -> tuple[Features, np.recarray]:
        """`step` and then `shown`, but each thread copies what it has just written."""
        shown, views = np.empty_like(self.features), np.empty(self._views.nbytes, np.uint8)
        self._step(weights, shown, views)
        return shown, records_in(views, self._views)

    def shown(self) -> tuple[Features, np.recarray]:
        """Copies of `features` and of all the views: a record of each run's numbers and arrays."""
        return self.features.copy(), records_in(copy_of(self._views), self._views)

    def _step(self, weights: Floats, shown: Features, views: np.ndarray) -> None:
        if self._variant:
            self._tailor(self._variant)
        weights = weights.ravel()  # which makes them contiguous, and is kept until the step ends
        if not self._prepare(self._table, weights, shown, views):
            weights = self._finite(weights)
            self._prepare(self._table, weights, shown, views)
        self._advance()

    def _tailor(self, variant: Variant) -> None:
        """Before a step, so that Ctrl-C while it compiles loses none."""
        variant.played(len(self.rewards))
        if variant.address:
            self._tailored[0], self._variant = variant.address, None

    def _finite(self, weights: Floats) -> Floats:
        """Clipped, and 0 for the runs that are over."""
        given = np.where(self.is_over.repeat(self.features.shape[1]), 0.0, weights)
        checked_weights(given, given)
        return given

    def recorder(self, index: int) -> Recorder:
        """That of a run's counted slots."""
        return row_of(self._stacks.counting, index)

    def view(self, index: int, rng: np.random.Generator) -> View:
        """A copy of the view for a run's next decision."""
        if (known := self._known.get(index)) is None:
            known = row_of(self._stacks.station.known, index)
            known = self._known[index] = known._replace(run=self._views["run"].item(index))
        return kept_view(known, self._slots.item(index), self._dice.item(index), rng)

    def _new_run(self, seed: int, run: int) -> Run:
        scenario = replace(self._scenario, seed=seed)
        controller = Controller(scenario, self._rules.policy, run, self._trace_slots)
        recorders = [controller.recorder for _ in controller.stretches(scenario.last_slot)]
        if not self._trace_slots:
            recorders = [self._nothing]
        world = World.of(scenario.network, seed, run)
        return Run(
            station=controller.station,
            world=world._replace(buffers=world.buffers.compact()),
            objective=self._objective,
            warmup=np.array([scenario.warmup]),
            oracle=self._rules.oracle,
            warming=recorders[0],
            counting=recorders[-1],
        )

    def _allocate(self, count: int) -> None:
        """Make room for the runs, and all that points into this object's arrays."""
        example = self._new_run(0, 0)
        known = example.station.known
        self.rewards = np.zeros(count)  # minus the cost of the counted slots of the latest step
        self.is_over = np.ones(count, np.bool_)
        blank = features.blank_features(len(known.priority), oracle=example.oracle)
        self.features = np.stack([blank] * count)
        # The stations write their views straight into these, so that one copy keeps them all.
        self._views = np.zeros(count, view_record(known))
        self._known: dict[int, View] = {}  # rows of them, looked up once for each run
        arrays = {name: f for name, f in known._asdict().items() if isinstance(f, np.ndarray)}
        given = {id(array): self._views[name] for name, array in arrays.items()}
        given |= {id(array): array[np.newaxis].copy() for array in _constants(example)}
        weights = given[id(example.station.weights)] = np.zeros((count, len(known.priority)))
        self._stacks: Run = stacked(example, count, given)
        self._rows = Rows(self._stacks, count)
        self._slots, self._dice = self._views["slot"], self._views["dice"]
        self._inputs, self._outputs = copies_into(weights), copies_of(self.features, self._views)
        self._unshown = self.features[:0], np.zeros(0, np.uint8)
        self._tailored = np.zeros(1, np.int64)
        table = Table(
            kind=self._rows.kind,
            addresses=self._rows.addresses,
            slots=self._slots,
            dice=self._dice,
            rewards=self.rewards,
            is_over=self.is_over,
            features=self.features,
            inputs=self._inputs,
            outputs=self._outputs,
            is_traced=self._trace_slots > 0,
            tailored=self._tailored,
        )
        self._table = by_reference(table)
        self._advance = shared(advance, self._table, count, self._threads)
        self._prepare = specialised(prepare, self._table, weights.ravel(), *self._unshown)
        self._rehearse(example)
        self._variant = None if INTERPRETED else tailored_step(self._table, self._rows)

    def _rehearse(self, example: Run) -> None:
        """Compile all now, so that Ctrl-C cannot leave a step half played."""
        self._put(0, example._replace(warmup=np.array([0])))
        for _ in range(self._scenario.network.grant_lead + 2):
            advance(self._table, 0, 1)
        self.is_over[0] = True


def _constants(run: Run) -> list[np.ndarray]:
    """The arrays that are the same in every run and every slot."""
    draws, tracker = run.world.draws, run.station.tracker
    samplers = draws.period, draws.delay, draws.feedback_delay
    links = draws.uplink, draws.downlink, draws.feedback
    return [
        run.warmup,
        run.objective.priority,
        tracker.beliefs.laws,
        *run.objective.penalties,
        *run.station.known.penalties,
        tracker.beliefs.tables,
        tracker.returned,
        *(array for link in links for array in (link.limits, link.outcomes)),
        *(array for s in samplers for array in (s.laws, s.cumulative, s.values)),
    ]
