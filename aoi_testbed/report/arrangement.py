"""One directory's results, arranged for drawing: what goes along the x axis, and what is fixed."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from aoi_core.errors import InputError
from aoi_core.files.document import Node, suggest
from aoi_core.files.labels import describe, show
from aoi_core.model.network import Network, parse_network
from aoi_testbed.report.figures.style import Look, policy_looks
from aoi_testbed.results.schema import StoredPoint, swept_values
from aoi_testbed.results.statistics import Dataset, Summary

_PERIOD = r"Mean inter-generation period $\mathrm{E}[X]$ (slots)"
_LABELS = {
    "network.sources": "Sources $N$",
    "network.channels": "Channels $K$",
    "network.priority": r"Priority $\alpha$",
    "network.uplink_reliability": "Uplink reliability $p^S$",
    "network.downlink_reliability": "Downlink reliability $p^D$",
    "network.feedback_reliability": "Feedback reliability",
    "network.delay": r"Delay $\theta$ (slots)",
    "network.feedback_delay": r"Feedback delay $\omega$ (slots)",
    "network.generation": "Generation law",
    "network.generation.periodic": _PERIOD,
    "network.generation.bernoulli": r"Generation rate $\lambda$ (packets per slot)",
    "network.penalty": "Penalty",
    "network.penalty.power": "Exponent $k$ of the penalty $h^k$",
    "network.penalty.exponential": "Base $b$ of the penalty $b^h$",
    "network.penalty.above": "Deadline (slots)",
    "network.penalty.control.a": "Plant gain $a$",
    "network.transmission_cost": "Transmission cost",
    "network.queue": "Queue",
    "network.queue.fifo": "Queue capacity (packets)",
    "radio.snr_db": "$E_b/N_0$ (dB)",
    "slot_duration": "Slot duration (s)",
    "slots": "Slots $T$",
    "seed": "Seed",
}


class ReportOptions(NamedTuple):
    """The flags of `aoi-testbed report` that say what to draw."""

    x: str | None = None
    policy: str | None = None
    point: int | None = None
    first_slot: int | None = None
    policies: Sequence[str] = ()  # none means all


@dataclass
class Case:
    """A point of the sweep with its policies, even where `policies` itself is swept."""

    values: dict[str, Any]
    point: StoredPoint
    summaries: dict[str, Summary] = field(default_factory=dict)  # those that have numbers
    attempted: dict[str, Summary] = field(default_factory=dict)  # also those that only failed

    @cached_property
    def network(self) -> Network:
        return parse_network(Node.of(self.point.scenario["network"], "points.json"))

    @property
    def where(self) -> str:
        """For the end of a caption's first clause."""
        return f" at {describe(self.values)}" if self.values else ""


class XAxis(NamedTuple):
    """The swept key that curves are drawn against, and where each of its values stands."""

    label: str
    math: bool  # the label is ours, with symbols between dollar signs
    places: dict[str, float]  # by the value as shown
    categories: bool  # the values have no scale, and stand at 0, 1, 2, …
    key: str

    def place_of(self, case: Case) -> float:
        return self.places[show(case.values[self.key])]

    @property
    def logarithmic(self) -> bool:
        """Whether the values would crowd together on a linear axis."""
        xs = sorted(self.places.values())
        if self.categories or len(xs) < 3 or xs[0] <= 0 or xs[-1] < 30 * xs[0]:
            return False
        return max(b - a for a, b in pairwise(xs)) > 0.35 * (xs[-1] - xs[0])


class Panel(NamedTuple):
    """The cases of one figure, in the order of the x axis."""

    fixed: dict[str, Any]
    cases: list[Case]
    attempted: list[Summary]  # also at the places on the axis where every run failed


class Arrangement:
    """One directory's results as the figures take them: cases, an x axis and panels."""

    def __init__(self, data: Dataset, title: str, options: ReportOptions) -> None:
        # Given before any is left out, so that a policy looks the same in every choice.
        every = list(dict.fromkeys(summary.policy for summary in data.summaries))
        looks = policy_looks(every)
        data = data.only(options.policies)
        self.data, self.title, self.options = data, title, options
        self.policies = [policy for policy in data.chosen or every if policy in looks]
        self.looks: dict[str, Look] = {policy: looks[policy] for policy in self.policies}
        self._cases = _cases(data)
        self.cases = [case for case in self._cases.values() if case.summaries]
        self.attempted_cases = [case for case in self._cases.values() if case.attempted]
        self.keys = list(swept_values(data.points[0]))
        self.axis = _x_axis(list(self._cases.values()), self.keys, options.x)

    def along(self, key: str) -> Arrangement:
        """The same, with another swept key as the x axis."""
        turned = copy.copy(self)
        turned.axis = _axis_of(list(self._cases.values()), key)
        vars(turned).pop("panels", None)
        return turned

    @property
    def baseline(self) -> str:
        """The policy that the others are compared with, and that is shown in detail."""
        return self.options.policy if self.options.policy in self.policies else self.policies[0]

    @property
    def focus(self) -> Case:
        """The point that is shown in detail."""
        if self.options.point is not None and self.options.point < len(self.data.points):
            case = self._cases[repr(swept_values(self.data.points[self.options.point]))]
            if case.summaries:
                return case
        return self.cases[0]

    @property
    def focus_summary(self) -> Summary:
        """The baseline at the point in focus, or else the first policy with numbers there."""
        summaries = self.focus.summaries
        return summaries.get(self.baseline) or next(iter(summaries.values()))

    @cached_property
    def panels(self) -> list[Panel]:
        """One for each setting of the keys that do not move with the x axis."""
        if (axis := self.axis) is None:
            return [Panel(fixed={}, cases=self.cases, attempted=self.data.attempted)]
        everything = list(self._cases.values())
        others = [key for key in self.keys if not _follows(everything, key, axis.key)]
        panels: dict[str, Panel] = {}
        for case in self.attempted_cases:
            fixed = {key: case.values[key] for key in others}
            panel = panels.setdefault(repr(fixed), Panel(fixed, cases=[], attempted=[]))
            panel.attempted.extend(case.attempted.values())
            if case.summaries:
                panel.cases.append(case)
        return [
            p._replace(cases=sorted(p.cases, key=axis.place_of)) for p in panels.values() if p.cases
        ]


def check_options(options: ReportOptions, datasets: list[Dataset], prefix: str = "--") -> None:
    """Each option must fit some directory; the others keep their defaults.

    Messages put `prefix` before an option's name: nothing, for an argument in Python.
    """
    keys = [key for data in datasets for key in swept_values(data.points[0])]
    if options.x is not None and options.x not in keys:
        remedy = suggest(options.x, dict.fromkeys(keys)) if keys else f"Drop {prefix}x."
        raise InputError(f"{prefix}x {options.x} is not a swept key. {remedy}")
    policies = dict.fromkeys(summary.policy for data in datasets for summary in data.summaries)
    if options.policy is not None and options.policy not in policies:
        remedy = suggest(options.policy, policies) if policies else "Drop --policy."
        raise InputError(f"--policy {options.policy} has no results here. {remedy}")
    for name in options.policies:
        if name not in policies:
            remedy = suggest(name, policies) if policies else f"Drop {prefix}policies."
            raise InputError(f"{prefix}policies names {name}, which has no results here. {remedy}")
    if options.policies and options.policy not in (None, *options.policies):
        raise InputError(f"--policy {options.policy} is not among --policies. Add it to them.")
    last = max(len(data.points) for data in datasets) - 1
    if options.point is not None and not 0 <= options.point <= last:
        raise InputError(f"{prefix}point {options.point} is not in the sweep. Give 0 to {last}.")
    slots = max(p.warmup + p.scenario["slots"] for data in datasets for p in data.points)
    if options.first_slot is not None and not 1 <= options.first_slot <= slots:
        raise InputError(f"--first-slot {options.first_slot} is in no run. Give 1 to {slots}.")


def _cases(data: Dataset) -> dict[str, Case]:
    cases: dict[str, Case] = {}
    for point in data.points:
        cases.setdefault(repr(swept_values(point)), Case(swept_values(point), point))
    for summary in data.attempted:
        case = cases[repr(swept_values(summary.point))]
        case.attempted[summary.policy] = summary
        if summary.runs:
            case.summaries[summary.policy] = summary
    return cases


def _follows(cases: list[Case], key: str, leader: str) -> bool:
    """Whether `key` has one value for each of `leader`'s."""
    pairs = {(show(case.values[leader]), show(case.values[key])) for case in cases}
    return len(pairs) == len({led for led, _ in pairs})


def _x_axis(cases: list[Case], keys: list[str], chosen: str | None) -> XAxis | None:
    """By default a key with numbers, and among those the one with the most."""
    if chosen in keys:
        return _axis_of(cases, chosen)
    axes = [axis for key in keys if len((axis := _axis_of(cases, key)).places) > 1]
    return max(axes, key=lambda a: (a.key != "seed", not a.categories, len(a.places)), default=None)


def _axis_of(cases: list[Case], key: str) -> XAxis:
    samples = {show(case.values[key]): case for case in cases}
    label = _LABELS.get(key)
    plain = re.sub(r"^policies\.(.+?)\.params\.(.+)$", r"\2 of \1", key)
    if key != "seed" and all(isinstance(c.values[key], int | float) for c in samples.values()):
        places = {shown: case.values[key] for shown, case in samples.items()}
        return XAxis(label or plain, math=bool(label), places=places, categories=False, key=key)
    if key.startswith("network.generation") and (periods := _mean_periods(samples)):
        return XAxis(_PERIOD, math=True, places=periods, categories=False, key=key)
    numbers = {shown: float(number) for number, shown in enumerate(samples)}
    return XAxis(label or plain, math=bool(label), places=numbers, categories=True, key=key)


def _mean_periods(samples: dict[str, Case]) -> dict[str, float] | None:
    """If the laws are of one kind and differ in their means, which all sources share."""
    periods, kinds = {}, set()
    for shown, case in samples.items():
        laws = {source.generation for source in case.network.sources}
        if len(laws) > 1:
            return None
        kinds.add(type(law := laws.pop()))
        periods[shown] = round(law.mean, 9)
    return periods if len(kinds) == 1 and len(set(periods.values())) == len(periods) else None
