"""One run of one policy: the station, its recorder, and how far they have come."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import Truth
from aoi_core.compiling.references import LastReference
from aoi_core.model.scenario import Scenario
from bs_controller.estimation.learning.learner import Learner
from bs_controller.policies.calling import BoundPolicy
from bs_controller.policies.policy import Policy
from bs_controller.recording.recorder import Recorder
from bs_controller.recording.trace_rows import ROW
from bs_controller.station import Station

Loop = Callable[["Controller", int, int], None]  # plays the slots from `first` to `last`


class Controller:
    """Holds one run's state. A loop, such as `SlotLoop`, plays its slots on a backend.

    With `trace_slots`, the recorder keeps that many of the latest slots in full.
    """

    def __init__(self, scenario: Scenario, policy: Policy, run: int, trace_slots: int = 0) -> None:
        self.policy = policy
        self.slots = 0  # played so far
        self.learner = Learner(scenario.assumed) if policy.learns else None
        believed = self.learner.network if self.learner else scenario.assumed
        self.station = Station.of(believed, policy, scenario.seed, run, scenario.last_slot)
        self.scenario = scenario
        shown = (believed, self.station) if policy.reads_history else (believed,)
        self._policy_state = policy.state(*shown) if policy.state else None
        self._bound: tuple[Station, Truth, BoundPolicy] | None = None
        self._station_reference, self._recorder_reference = LastReference(), LastReference()
        self._trace = np.zeros((trace_slots, len(scenario.network.sources)), ROW)
        self.recorder = self._recorder_for(range(1, (scenario.warmup or scenario.slots) + 1))

    @property
    def recorded(self) -> int:
        """The slots that `recorder` covers: of the warm-up while it lasts, then the counted."""
        return self.slots - self.recorder.ages.first_slot + 1

    def play(self, loop: Loop, last: int) -> None:
        """Go on to the end of slot `last`. How a run is cut into calls changes nothing."""
        for first, end in self.stretches(last):
            loop(self, first, end)

    def stretches(self, last: int) -> Iterator[tuple[int, int]]:
        """The first and last slots of each stretch in which `station` and `recorder` stay."""
        learner, warmup = self.learner, self.scenario.warmup
        while self.slots < last:
            if learner and self.slots == learner.next_review:
                self.station = learner.review(self.station)
            if warmup and self.slots == warmup:
                self.recorder = self._recorder_for(range(warmup + 1, self.scenario.last_slot + 1))
            end = min(last, learner.next_review) if learner else last
            end = min(end, warmup) if self.slots < warmup else end
            yield self.slots + 1, end
            self.slots = end

    def references(self) -> tuple[Station, Recorder]:
        """The present station and recorder, as kernels take them."""
        return self._station_reference(self.station), self._recorder_reference(self.recorder)

    def bound_policy(self, truth: Truth) -> BoundPolicy:
        """The policy, ready to fill the present station's weights."""
        station = self.station
        if not (self._bound and self._bound[0] is station and self._bound[1] is truth):
            bound = BoundPolicy(self.policy, station, truth, self._policy_state)
            self._bound = station, truth, bound
        return self._bound[2]

    def _recorder_for(self, slots: range) -> Recorder:
        network = self.scenario.network
        return Recorder.of(network, slots, self._trace, estimates=self.policy.estimates)

    def columns(self) -> dict[str, list[Any]]:
        """Each measure of the run so far, with one value per source."""
        impossible = self.station.tracker.paths["impossible"]
        columns = measures(self.policy, self.recorder, self.recorded, impossible)
        return columns | self.learner.columns() if self.learner else columns

    def findings(self) -> dict[str, Any]:
        """What the policy adds to the run's details."""
        return self.learner.findings() if self.learner else {}


def measures(
    policy: Policy, recorder: Recorder, slots: int, impossible: Ints
) -> dict[str, list[Any]]:
    """The recorder's columns over `slots`, and the estimator's count of impossible observations."""
    columns = recorder.columns(slots)
    unknown = [None] * len(recorder.ages.priority)
    columns["impossible"] = impossible.tolist() if policy.estimates else unknown
    return columns
