"""The `sweep` section and `--set`: documents that differ from the file in a few keys."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from aoi_core import channels, laws, limits
from aoi_core.document import Node

T = TypeVar("T")

Setting = dict[str, Node]  # dotted key → value
Axis = list[Setting]

_ALTERNATIVES = {*laws.KINDS, *channels.KINDS}


def with_value(node: Node, path: list[str], value: Node) -> Node:
    """A copy of `node` in which the key at `path` holds `value`."""
    if not path:
        return value
    if node.is_list:
        raise value._replace(name=".".join(path)).error(
            "lies inside a list, where it cannot be set alone. Set the whole list."
        )
    entries = dict(node.value) if isinstance(node.value, dict) else {}
    if path[0] in _ALTERNATIVES:  # choosing one law drops the other
        entries = {key: old for key, old in entries.items() if key.lower() == path[0]}
    entries[path[0]] = with_value(entries.get(path[0], Node({}, value.where)), path[1:], value)
    return node._replace(value=entries)


def read_once() -> Callable[[Node], Node]:
    """Returns a wrapper for the `network` section of each point of one sweep.

    Points share most of their values, and reading numbers is most of the cost of a point. So
    each value is read for the first point that has it, and remembered for the others.
    """
    known: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    class Remembered(Node):
        def per_source(self, sources: int, read: Callable[[Node], T]) -> tuple[T, ...]:
            value = self.value if isinstance(self.value, str) else id(self.value)
            key = value, self.doubtful, self.folder, sources, read
            if key not in known:  # the value is kept too, so that its id stays its own
                known[key] = super().per_source(sources, read), self.value
            return known[key][0]

    def wrap(section: Node) -> Node:
        if not isinstance(section.value, dict):
            return section
        return section._replace(value={k: Remembered(*v) for k, v in section.value.items()})

    return wrap


def overlaps(key: str, other: str) -> bool:
    """Whether two dotted keys are the same, or one lies inside the other."""
    return f"{key}.".startswith(f"{other}.") or f"{other}.".startswith(f"{key}.")


def parse_axes(node: Node) -> list[Axis]:
    """Each key is an axis of the grid; the keys of a `together` group share one."""
    axes = []
    for key, entry in node.entries().items():
        if key == "together":
            axes += [_axis(group, group.entries()) for group in entry.items()]
        else:
            axes.append(_axis(entry, {key: entry}))
    for key, other in itertools.combinations([key for axis in axes for key in axis[0]], 2):
        if overlaps(key, other):
            raise node.error(f"sets both `{key}` and `{other}`, which overlap. Keep one.")
    if (count := math.prod(map(len, axes))) > limits.POINTS:
        raise node.error(f"has {count:,} points; the limit is {limits.POINTS:,}. Sweep fewer.")
    return axes


def combinations(axes: list[Axis]) -> Iterator[Setting]:
    """Every point of the grid, with the last axis changing fastest."""
    for settings in itertools.product(*axes):
        yield {key: value for setting in settings for key, value in setting.items()}


def _axis(group: Node, entries: dict[str, Node]) -> Axis:
    columns = {key: _values(entry) for key, entry in entries.items()}
    if not columns:
        raise group.error("is empty. Give keys with their values, or remove it.")
    if len(set(map(len, columns.values()))) > 1:
        counts = ", ".join(f"{len(values)} for {key}" for key, values in columns.items())
        raise group.error(f"has lists of different lengths: {counts}. Make them equally long.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _values(node: Node) -> list[Node]:
    if not node.is_mapping:
        if not node.value:
            raise node.error("has no values. Give a list, such as [1, 5, 20].")
        return node.items()
    if not node.entries().keys() & {"from", "to", "step"}:
        raise node.wrong("a list or {from: 1, to: 9, step: 2}, under a dotted key: network.delay")
    given = node.fields(("from", "to", "step"), required=("from", "to"))
    first, last = given["from"].exact(), given["to"].exact()
    step = given["step"].exact() if "step" in given else 1
    if step == 0 or (last - first) / step < 0:
        raise node.error("never gets from `from` to `to`. Give a `step` that leads there.")
    if (count := (last - first) // step + 1) > limits.POINTS:
        raise node.error(f"has over {limits.POINTS:,} values, the limit. Give a larger `step`.")
    # Fractions, so that 0.2 + 2 × 0.05 is the same number as a typed 0.3.
    return [Node(str(first + index * step), node.where) for index in range(count)]
