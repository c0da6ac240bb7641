"""When a measured mean penalty does not mean what it seems to."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoi_core.files.document import Node
from aoi_core.model.network import Network, parse_assumed, parse_network
from aoi_testbed.results.schema import Run, StoredPoint
from bs_controller.bounds.age_tails import outgrown_decay

_LARGE_SHARE = 0.05  # of all the penalty, in one tooth of one source's sawtooth
_SHORTEST_STARVED = 100  # slots; in a shorter wait, a source may only be starting up


class Doubt(NamedTuple):
    """A reason not to trust one policy's mean penalty at one point."""

    label: str  # two or three words, for a table
    text: str  # sentences that follow "The penalty", and end with the remedy

    @property
    def sentence(self) -> str:
        return f"The penalty {self.text}"


class PenaltyCheck:
    """Judges the runs of a point that has a penalty."""

    def __init__(self, point: StoredPoint) -> None:
        self.point = point
        self._section = Node.of(point.scenario["network"], "points.json")

    def doubt(self, policy: str, runs: Sequence[Run]) -> Doubt | None:
        """The gravest, if there are several."""
        infinite = self._infinite_under_any_policy or self._infinite_if_randomized(policy)
        if any(run.mean_penalty is None for run in runs):
            return _overflow(infinite)
        return infinite or self._starved(runs) or self._heavy_tail(runs) or self._rare(runs)

    @cached_property
    def _network(self) -> Network:
        return parse_network(self._section)

    @cached_property
    def _infinite_under_any_policy(self) -> Doubt | None:
        shares = [1.0] * len(self._network.sources)
        return self._infinite(shares, "under any policy", "even if it is granted in every slot")

    def _infinite_if_randomized(self, policy: str) -> Doubt | None:
        from bs_controller.bounds.closed_forms import optimal_probabilities

        # Only a built-in policy is stored as its bare name.
        if policy != "randomized" or policy not in self.point.scenario["policies"]:
            return None
        told = Node.of(self.point.scenario.get("assumed", {}), "points.json")
        shares = optimal_probabilities(parse_assumed(told, self._section, self._network))
        return self._infinite(shares.tolist(), "under this policy", "with its share of the grants")

    def _infinite(self, shares: list[float], scope: str, condition: str) -> Doubt | None:
        live = "traffic" in self.point.scenario
        for number, (source, share) in enumerate(zip(self._network.sources, shares, strict=True)):
            if decay := outgrown_decay(source, share, is_live=live):
                return Doubt(
                    "no finite mean",
                    f"has no finite mean {scope}: its average grows with the run's length. "
                    f"Source {number + 1}'s penalty grows by a factor of "
                    f"{source.penalty.growth:.4g} a slot, and the chance of its age falls only by "
                    f"{1 / decay:.4g}, {condition}. Give a penalty that grows more slowly, or "
                    "compare quantiles of the age.",
                )
        return None

    def _starved(self, runs: Sequence[Run]) -> Doubt | None:
        for index in np.flatnonzero(is_starved(self.point, runs)):
            if self._network.sources[index].penalty.ceiling == np.inf:
                return Doubt(
                    "may be infinite",
                    f"may have no finite mean under this policy: the age of source {index + 1} "
                    "passed half the length of a run. See whether it grows with more slots.",
                )
        return None

    def _heavy_tail(self, runs: Sequence[Run]) -> Doubt | None:
        """By the ages that were measured, as the tail under most policies has no closed form."""
        growth = np.array([source.penalty.growth for source in self._network.sources])
        gaps = [np.subtract(run.sources["aoi_p999"], run.sources["aoi_p99"]) for run in runs]
        tenfold = np.mean(gaps, axis=0)  # the slots over which the tail falls to a tenth
        excess = tenfold * np.log10(growth)
        if excess[index := int(excess.argmax())] < 1:
            return None
        return Doubt(
            "may be infinite",
            f"may have no finite mean under this policy. Source {index + 1}'s penalty grows "
            f"by a factor of {growth[index]:.4g} a slot, and the measured tail of its age falls "
            f"only by {10 ** (1 / tenfold[index]):.4g}. See whether it grows with more slots.",
        )

    def _rare(self, runs: Sequence[Run]) -> Doubt | None:
        totals = np.array([(run.mean_penalty or 0) * run.slots for run in runs])
        if not totals.any():
            return Doubt(
                "never incurred",
                f"averages 0, as none of the {sum(run.slots for run in runs):,} slots had any. "
                "Slots too rare to have come up may have some. Give more slots to find them.",
            )
        # A bounded penalty of a source that is given up is one long tooth, but nothing rare.
        teeth = [
            np.where(is_starved(self.point, [run]), 0, run.penalty.costliest) * total
            for run, total in zip(runs, totals, strict=True)
            if run.penalty
        ]
        shares = np.max(teeth, axis=0) / totals.sum()
        if shares[index := int(shares.argmax())] < _LARGE_SHARE:
            return None
        return Doubt(
            "few rare slots",
            f"rests on a few rare slots: one wait for an update of source {index + 1} makes up "
            f"{shares[index]:.0%} of it, so its interval cannot be trusted. Give more slots or "
            "runs.",
        )


def is_starved(point: StoredPoint, runs: Sequence[Run]) -> np.ndarray:
    """For each source: whether its age passed half the length of some run."""
    limits = [[max((point.warmup + run.slots) / 2, _SHORTEST_STARVED)] for run in runs]
    return np.greater([run.sources["max_aoi"] for run in runs], limits).any(axis=0)


def _overflow(infinite: Doubt | None) -> Doubt:
    rest = f"It {infinite.text}" if infinite else "Give a penalty that grows more slowly."
    return Doubt("overflow", f"overflowed, passing 1e150, and is left empty. {rest}")
