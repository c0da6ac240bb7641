"""One run of one policy: the station, its recorder, and how far they have come."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from aoi_core.scenario import Scenario
from bs_controller.learning import Learner
from bs_controller.policies import Policy
from bs_controller.recorder import Recorder
from bs_controller.station import Station

Loop = Callable[["Controller", int, int], None]  # plays the slots from `first` to `last`


class Controller:
    def __init__(self, scenario: Scenario, policy: Policy, run: int, trace_slots: int = 0) -> None:
        self.policy = policy
        self.slots = 0  # played so far
        self._learner = Learner(scenario.assumed) if policy.learns else None
        believed = self._learner.network if self._learner else scenario.assumed
        self.station = Station.of(believed, policy, scenario.seed, run)
        self.recorder = Recorder.of(
            scenario.network, scenario.slots, trace_slots, estimates=policy.estimates
        )

    def play(self, loop: Loop, last: int) -> None:
        """Go on to the end of slot `last`. How a run is cut into calls changes nothing."""
        learner = self._learner
        while self.slots < last:
            if learner and self.slots == learner.next_review:
                self.station = learner.review(self.station)
            end = min(last, learner.next_review) if learner else last
            loop(self, self.slots + 1, end)
            self.slots = end

    def load_kernels(self) -> None:
        """Load now what is first called in mid-run, where compiling would outlast a lease."""
        self.recorder.columns(1)
        if self._learner:
            self._learner.rehearse()

    def columns(self) -> dict[str, list[Any]]:
        """Each measure of the run so far, with one value per source."""
        impossible = self.station.tracker.paths["impossible"].tolist()
        unknown = [None] * len(self.station.weights)
        return {
            **self.recorder.columns(self.slots),
            "impossible": impossible if self.policy.estimates else unknown,
            **(self._learner.columns() if self._learner else {}),
        }

    def findings(self) -> dict[str, Any]:
        """What the policy adds to the run's details."""
        return self._learner.findings() if self._learner else {}
