"""An experiment file: a name, and a scenario for each point of its sweep."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_core import limits
from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.files.dotted_keys import canonical, is_param, lies_inside, replaces, value_at
from aoi_core.files.labels import describe, swept_value
from aoi_core.files.overrides import Override, apply_overrides
from aoi_core.files.sweep import Setting, combinations, plain_setting, remembering, with_setting
from aoi_core.model import laws, network, radio_settings, scenario
from aoi_core.model.scenario import Scenario, parse_scenario
from aoi_core.notes import each_note_once

_SECTION_OF = (
    dict.fromkeys(network.KEYS, "network")
    | dict.fromkeys(laws.KINDS, "network.generation")
    | dict.fromkeys(radio_settings.KEYS, "radio")
)
_SIZE_KEYS = ("network.sources", "runs", "policies")


@dataclass(frozen=True)
class Point:
    """One combination of a sweep's values, and the scenario that it gives."""

    values: dict[str, Any]  # the swept keys, such as {"network.delay": 5}
    scenario: Scenario


@dataclass(frozen=True)
class Experiment:
    """A checked experiment. Without a sweep it has one point, with no swept values."""

    name: str
    points: tuple[Point, ...]
    file: Path | None = field(default=None, compare=False)  # None: it was given as a dictionary


@each_note_once()
def parse_experiment(
    root: Node, default_name: str, overrides: Iterable[Override] = ()
) -> Experiment:
    """Check every point. An override of a swept key pins it; `sweep.KEY` sweeps it."""
    if not root.is_mapping:
        raise root.wrong("`slots:` and `network:` keys; `aoi-testbed examples` writes samples")
    overrides = list(overrides)
    for key, node in (*root.entries().items(), *overrides):
        _check_section(canonical(key), node._replace(name=key))
    keys = ("name", *scenario.KEYS, "sweep")
    given = root.fields(keys)
    sweep = given.pop("sweep", Node("", root.where, "sweep"))
    document, axes = apply_overrides(root._replace(value=given), sweep, overrides)
    given = document.fields(keys)
    name = unicodedata.normalize("NFC", given.pop("name").text()) if "name" in given else None
    for key, column in (pair for axis in axes for pair in axis.columns.items()):
        _check_section(key, column)
        if key.partition(".")[0] in ("name", "sweep"):
            raise column.error("cannot be swept. Remove it.")
        if lies_inside(key, "policies"):
            _check_swept_option(key, column, any("policies" in axis.columns for axis in axes))
    document, grid = root._replace(value=given), [axis.rows() for axis in axes]
    _check_size(document, grid, sweep)
    return Experiment(name or default_name, _points(document, grid, sweep))


def _check_section(key: str, node: Node) -> None:
    """Name the place of a key that was given without its section."""
    if section := _SECTION_OF.get(key.partition(".")[0]):
        raise node.error(f"belongs under `{section}`. Its full name is `{section}.{key}`.")


def _check_swept_option(key: str, column: Node, policies_are_swept: bool) -> None:
    column = column._replace(name=f"sweep.{key}")
    if not is_param(key):
        raise column.error(
            "cannot be swept. Sweep a parameter as `policies.NAME.params.KEY`; for any other "
            "option, list the policy twice under two names."
        )
    if policies_are_swept:
        raise column.error("lies inside `policies`, which is swept too. Keep one.")


def _check_size(document: Node, grid: list[list[Setting]], sweep: Node) -> None:
    """Before any point is read, since reading the largest takes minutes."""
    if (count := math.prod(map(len, grid))) > limits.POINTS:
        raise sweep.error(f"has {count:,} points; the limit is {limits.POINTS:,}. Sweep fewer.")
    sizing = [
        rows for rows in grid if any(replaces(key, size) for key in rows[0] for size in _SIZE_KEYS)
    ]
    repeats = count // math.prod(map(len, sizing))
    sources = tasks = 0
    for setting in combinations(sizing):
        try:
            point_sources, point_tasks = _size(with_setting(document, setting))
        except InputError:
            continue  # reading the point says what is wrong, and at which point
        sources += repeats * point_sources
        tasks += repeats * point_tasks
    if sources > limits.SWEPT_SOURCES or tasks > limits.TASKS:
        raise sweep.error(
            f"is too large, with {tasks:,} runs and {sources:,} sources over all points; the "
            f"limits are {limits.TASKS:,} and {limits.SWEPT_SOURCES:,}. Split it."
        )


def _size(document: Node) -> tuple[int, int]:
    """The sources and the runs of one point."""
    sources, runs, policies = (value_at(document, key) or Node("1", "") for key in _SIZE_KEYS)
    listed = policies.value.split(",") if isinstance(policies.value, str) else policies.items()
    return sources.integer(1, limits.SOURCES), runs.integer(1, limits.RUNS) * len(listed)


def _points(base: Node, grid: list[list[Setting]], sweep: Node) -> tuple[Point, ...]:
    points: dict[str, Point] = {}
    wrap = remembering()
    for setting in combinations(grid):
        point = _point(wrap(with_setting(base, setting)), setting)
        if points.setdefault(repr(point.values), point) is not point:
            raise sweep.error(f"has the point {describe(point.values)} twice. Remove one.")
    return tuple(points.values())


def _point(document: Node, setting: Setting) -> Point:
    try:
        parsed = parse_scenario(document)
    except InputError as error:
        if not setting:
            raise
        raise InputError(f"{error} (Sweep point: {describe(plain_setting(setting))}.)") from None
    return Point({key: swept_value(key, document, parsed) for key in setting}, parsed)
