"""Which point of one directory's results answers to which point of another's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from aoi_core.files.policies.policy_params import by_value
from aoi_testbed.report.arrangement import Arrangement, Case

_Mark = Callable[[Case], dict[str, Any]]


def counterparts(first: Arrangement, other: Arrangement) -> list[tuple[Case, Case]]:
    """Pairs of a case of `first` and one of `other`.

    Where both sweep the same keys, or none, the swept values decide. Otherwise the network does,
    if no second case has it, or else that with what is assumed and the policies' parameters: so a
    single run in a lab finds its place in a simulated sweep.
    """
    if set(first.keys) == set(other.keys):
        return _pairs(first, other, lambda case: case.values)
    return _pairs(first, other, _network) or _pairs(first, other, _network_and_station)


def _network(case: Case) -> dict[str, Any]:
    return case.point.scenario["network"]


def _network_and_station(case: Case) -> dict[str, Any]:
    params = sorted((name, by_value(own)) for name, own in case.point.params.items())
    return _network(case) | {"assumed": case.point.scenario.get("assumed"), "params": params}


def _pairs(first: Arrangement, other: Arrangement, mark: _Mark) -> list[tuple[Case, Case]]:
    ours, theirs = _grouped(first, mark), _grouped(other, mark)
    return [
        (cases[0], theirs[key][0])
        for key, cases in ours.items()
        if len(cases) == 1 and len(theirs.get(key, ())) == 1
    ]


def _grouped(arranged: Arrangement, mark: _Mark) -> dict[str, list[Case]]:
    groups = defaultdict(list)
    for case in arranged.cases:
        groups[repr(sorted(mark(case).items()))].append(case)
    return groups
