"""What a results directory stores, in format 1. docs/results.md describes it.

Add fields with defaults only: every later release must open what this one wrote.
"""

from __future__ import annotations

from itertools import chain
from typing import Any, NamedTuple

import msgspec

FORMAT = 1
HOST_CAUSES = ("late", "node_down", "fault")  # of losses that are no part of any network
_HOST_LOSSES = [f"{link}_lost_{cause}" for link in ("uplink", "downlink") for cause in HOST_CAUSES]


class RunKey(NamedTuple):
    """Which run of an experiment."""

    point: str  # its id
    policy: str
    run: int  # from 0


class Failure(msgspec.Struct):
    """A run that failed, and why. `point` holds the swept values."""

    point: dict[str, Any]
    policy: str
    run: int
    error: str


class Manifest(msgspec.Struct):
    """manifest.json: how the directory's runs were made, and whether all are there."""

    format: int
    name: str
    backend: str  # "sim", "agents", "gnuradio" or "lab"
    trace: bool
    status: str = "partial"  # until every run is there: then "complete"
    provenance: list[dict[str, Any]] = []  # one entry for each command that wrote here
    failures: list[Failure] = []  # of the last such command
    conditions: dict[str, Any] = {}  # all else that decides the numbers: our code, and the lab


class StoredPoint(msgspec.Struct):
    """An entry of points.json: one point of the sweep. Its bounds are in slots."""

    id: str  # a digest of all that decides its numbers, but for the policy's code and the run
    values: dict[str, Any]  # the swept keys
    scenario: dict[str, Any]  # the resolved experiment at this point
    lower_bound: float | None = None
    informed_bound: float | None = None

    @property
    def warmup(self) -> int:
        """The slots that are played first, and not counted."""
        return self.scenario.get("warmup", 0)

    @property
    def has_penalty(self) -> bool:
        """Whether any source's penalty is other than its age. Then `informed_bound` is on that."""
        return "penalty" in self.scenario["network"]

    @property
    def channels(self) -> int:
        return self.scenario["network"]["channels"]

    @property
    def policies(self) -> list[str]:
        return [p if isinstance(p, str) else p["name"] for p in self.scenario["policies"]]

    @property
    def params(self) -> dict[str, dict[str, Any]]:
        """Of each policy, by its name."""
        entries = zip(self.policies, self.scenario["policies"], strict=True)
        return {name: {} if isinstance(p, str) else p.get("params", {}) for name, p in entries}


def swept_values(point: StoredPoint) -> dict[str, Any]:
    """Without `policies`: points that differ only in that are one setting, on the same draws."""
    return {key: value for key, value in point.values.items() if key != "policies"}


class Divergence(msgspec.Struct):
    """The first slot in which a run on agents differed from its simulation."""

    slot: int
    source: int  # from 1
    cause: str  # a loss's cause, as in the columns' names, or "state"
    what: str  # in words


class SimulatedRun(msgspec.Struct):
    """The simulation of a run that diverged from it."""

    ewsaoi: float
    batch_means: list[float]
    aoi: list[float]  # per source
    first_slot: int  # of the next two, which follow the source concerned across the divergence
    ages: list[int]
    run_ages: list[int]


class Twin(msgspec.Struct):
    """How a run on agents compares with the simulation of the same experiment and seed."""

    # None if the two were equal in every slot. Format 1 stores it as `parting`.
    divergence: Divergence | None = msgspec.field(default=None, name="parting")
    simulated: SimulatedRun | None = None


class RunPenalty(msgspec.Struct):
    """What a run's ages cost."""

    mean: float | None  # (1/TN)·Σ α·f(h); None if it overflowed
    batch_means: list[float]  # empty if it overflowed
    costliest: list[float]  # per source: the share of it in the costliest wait for an update


class Run(msgspec.Struct):
    """A line of runs.jsonl: what one run measured. Ages are in slots."""

    point: str  # its id
    policy: str
    run: int
    slots: int  # counted: those played after the warm-up
    complete: bool  # it reached its last slot
    ewsaoi: float
    batch_means: list[float]
    sources: dict[str, list[Any]]  # measure → one value per source
    seconds: float = 0.0
    policy_digest: str = ""  # of a user's file and options
    details: dict[str, Any] = {}  # from the backend and the policy
    twin: Twin | None = None  # for a run on agents, unless it carried live traffic
    policy_inputs: dict[str, str] = {}  # the digest of each other file that a user's policy read
    penalty: RunPenalty | None = None  # None: each source's penalty is its age

    @property
    def mean_penalty(self) -> float | None:
        """None if it overflowed."""
        return self.penalty.mean if self.penalty else self.ewsaoi

    @property
    def transmissions(self) -> float:
        """Packets that all the sources together sent in a slot, on average."""
        wasted = sum(self.sources.get("wasted_grants", ()))
        return (sum(self.sources["grants"]) - wasted) / self.slots

    @property
    def failure(self) -> str | None:
        """Why a run that reached its last slot has failed all the same."""
        if not (self.complete and self.details):
            return None
        for outage in self.details.get("outages", ()):
            if outage["last_slot"] is None:
                return f"Agent {outage['agent']} was still down at the end: {outage['cause']}."
        for name, agent in self.details.get("agents", {}).items():
            if not agent.get("up", True):  # in an outage beyond those that are listed
                return f"Agent {name} was still down at the end."
            if slot := agent.get("radio_down_from"):
                return f"The radio of {name} failed in slot {slot:,}, and did not work again."
        return None

    @property
    def outages(self) -> int:
        """How often an agent went down."""
        return self.details.get("outage_count", 0)

    @property
    def late_slots(self) -> int:
        return self.details.get("timing", {}).get("late_slots", 0)

    def lost(self, cause: str) -> int:
        """How many packets were lost to `cause`, over all sources and both links."""
        uplink, downlink = f"uplink_lost_{cause}", f"downlink_lost_{cause}"
        return sum(self.sources.get(uplink, ())) + sum(self.sources.get(downlink, ()))

    @property
    def disturbed(self) -> bool:
        """Whether its ages owe something to the equipment, and not to the network alone."""
        if self.details and (self.outages or self.late_slots or self.failure):
            return True
        return any(chain(*filter(None, map(self.sources.get, _HOST_LOSSES))))

    @property
    def finished(self) -> bool:
        """Whether it counts, and need not be done again."""
        return self.complete and self.failure is None

    @property
    def key(self) -> RunKey:
        return RunKey(self.point, self.policy, self.run)
