"""From an experiment to the runs that it asks for, each with an identity that outlasts edits."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from aoi_core.errors import InputError
from aoi_core.files.experiment import Experiment, Point
from aoi_core.files.policies.policy_choice import PolicyChoice
from aoi_core.files.policies.policy_params import by_value
from aoi_core.files.policies.policy_snapshot import SUFFIX
from aoi_core.model.scenario import Scenario
from aoi_testbed.results.schema import RunKey, StoredPoint, swept_values
from aoi_testbed.theory import LowerBounds, point_bounds


@dataclass(frozen=True)
class Task:
    """One run that is to be done: a policy at a point of the sweep."""

    point: StoredPoint
    scenario: Scenario
    policy: PolicyChoice
    run: int  # from 0; with the seed, it decides every random draw

    @property
    def key(self) -> RunKey:
        return RunKey(self.point.id, self.policy.name, self.run)

    @property
    def size(self) -> int:
        """Slots × sources, which is roughly what its time is in proportion to."""
        return self.scenario.last_slot * len(self.scenario.network.sources)


def digest(value: Any) -> str:
    """16 hexadecimal digits that depend on the value as JSON, and not on its keys' order."""
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:16]


def policy_digest(choice: PolicyChoice) -> str:
    """Of a user's code and options, for `--resume` to compare. Empty for a built-in policy."""
    if choice.is_built_in:
        return ""
    added = [choice.class_name, by_value(choice.params), choice.snapshot_digest]
    added += [choice.idle] * choice.idle  # only if set, so that earlier digests still match
    released = [choice.code, choice.function, choice.feedback, choice.oracle]
    return digest(released + added if any(added) else released)


def run_label(key: RunKey) -> str:
    """A name for a run's files, whatever the user called the policy."""
    point, policy, run = key
    safe = re.sub(r"[^a-z0-9-]", "_", policy)[:40]
    return f"{point}-{safe if safe == policy else f'{safe}.{digest(policy)[:8]}'}-{run}"


def policy_folder(choice: PolicyChoice) -> str:
    """Where a results directory keeps its copy of a user's policy, and of what that reads."""
    return (
        f"policies/{digest([choice.name, choice.snapshot_digest or choice.code, choice.sources])}"
    )


def policy_file(choice: PolicyChoice) -> str:
    """The copy of the policy's own file, from the top of a results directory."""
    name = f"snapshot{SUFFIX}" if choice.snapshot else choice.sources.path
    return f"{policy_folder(choice)}/{name}"


def setting_of(document: dict[str, Any]) -> dict[str, Any]:
    """What all the runs of a point have in common."""
    return {key: value for key, value in document.items() if key not in ("runs", "policies")}


def stored_points(points: Sequence[Point], informed_bound: bool = False) -> list[StoredPoint]:
    """As points.json holds them, each with its id and its bounds."""
    bounds = point_bounds([point.scenario for point in points], informed_bound)
    return list(map(_stored_point, points, bounds))


def _stored_point(point: Point, bounds: LowerBounds) -> StoredPoint:
    document = point.scenario.to_document()
    for choice, entry in zip(point.scenario.policies, document["policies"], strict=True):
        if not choice.is_built_in:
            entry["file"] = policy_file(choice)
    identity = setting_of(document)
    if params := {c.name: by_value(c.params) for c in point.scenario.policies if c.params}:
        identity["params"] = params
    return StoredPoint(
        id=digest(identity),
        values=point.values,
        scenario=document,
        lower_bound=bounds.lower,
        informed_bound=bounds.informed,
    )


def tasks_of(experiment: Experiment, points: list[StoredPoint]) -> Iterator[Task]:
    """Every run once, even where two points of a sweep come to the same thing."""
    runs_listed: dict[tuple[str, str], int] = {}
    named: dict[tuple[str, str], PolicyChoice] = {}
    for stored, point in zip(points, experiment.points, strict=True):
        labels = repr(swept_values(stored))
        for policy in point.scenario.policies:
            # Under one name only `params` may vary, and only between points that can be told apart.
            scopes = {"": policy.without_params(), stored.id: policy, labels: policy}
            if any(named.setdefault((policy.name, at), own) != own for at, own in scopes.items()):
                raise InputError(
                    f"{policy.where}: the sweep has two different policies named `{policy.name}`. "
                    "Give each its own `name`, or sweep `policies.NAME.params.KEY`."
                )
            listed = runs_listed.get((stored.id, policy.name), 0)
            for run in range(listed, point.scenario.runs):
                yield Task(point=stored, scenario=point.scenario, policy=policy, run=run)
            runs_listed[stored.id, policy.name] = max(listed, point.scenario.runs)
