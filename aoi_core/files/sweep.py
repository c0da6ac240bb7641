"""The `sweep` section: the axes of a grid of documents that differ in a few keys."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from aoi_core import limits
from aoi_core.files.document import Node, folded
from aoi_core.files.dotted_keys import canonical, is_param, replaces, with_value
from aoi_core.files.labels import holds_text, plain_value

T = TypeVar("T")

Setting = dict[str, Node]  # dotted key → value

_RANGE_KEYS = ("from", "to", "step")
_RANGE_EXAMPLE = "{from: 1, to: 9, step: 2}"
# Ranges in the manner of other languages: 1..20, 1-20, 1:2:20, range(1, 20), [1, 2, ..., 20].
_END = r"-?\d*\.?\d+"
_FOREIGN_RANGE = re.compile(
    rf"{_END}(\s*(\.\.\.?|[…:–-]|to)\s*{_END}){{1,2}}|\.\.\.?|…|[\w.]*(range|linspace)\(.*"
)


class Axis(NamedTuple):
    """One swept key, or the keys of a `together` group."""

    node: Node
    columns: dict[str, Node]  # dotted key → its list or range
    is_group: bool = False
    overridden: bool = False  # then rows may have become alike, through no fault of the file

    def rows(self) -> list[Setting]:
        """One setting of its keys for each step along the axis."""
        columns = {key: values_of(key, node) for key, node in self.columns.items()}
        if len(set(map(len, columns.values()))) > 1:
            counts = ", ".join(f"{len(values)} for {key}" for key, values in columns.items())
            raise self.node.error(
                f"has lists of different lengths: {counts}. Make them equally long."
            )
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if self.overridden:
            return list({repr(plain_setting(row)): row for row in rows}.values())
        return rows


def parse_axes(node: Node) -> list[Axis]:
    """Each key is an axis of the grid; the keys of a `together` group share one."""
    sections = []
    for key, entry in ({} if node.is_none else node.entries()).items():
        if folded(key) == "together":
            sections += [(group, group.entries(), True) for group in entry.items()]
        else:
            sections.append((entry, {key: entry}, False))
    keys = [key for _, entries, _ in sections for key in entries]
    for key, other in itertools.permutations(keys, 2):
        if replaces(canonical(key), canonical(other)):
            raise node.error(f"sets both `{key}` and `{other}`, which overlap. Keep one.")
    axes = []
    for section, entries, is_group in sections:
        if not entries:
            raise section.error("is empty. Give keys with their values, or remove it.")
        axes.append(
            Axis(section, columns={canonical(k): v for k, v in entries.items()}, is_group=is_group)
        )
    return axes


def combinations(grid: list[list[Setting]]) -> Iterator[Setting]:
    """Every point, from the rows of each axis, with the last axis changing fastest."""
    for settings in itertools.product(*grid):
        yield {key: value for setting in settings for key, value in setting.items()}


def with_setting(document: Node, setting: Setting) -> Node:
    """A copy of `document` that holds the values of one point."""
    # `--set sweep.KEY` may sweep a key inside a swept one, so the outer goes first.
    for key in sorted(setting, key=len):
        document = with_value(document, key, setting[key])
    return document


def plain_setting(setting: Setting) -> dict[str, Any]:
    """A setting as plain data, before it is checked."""
    return {key: plain_value(key, value) for key, value in setting.items()}


def values_of(key: str, node: Node) -> list[Node]:
    """The values that a swept key takes."""
    if node.is_mapping:
        return _range(node)
    if not node.value:
        raise node.error("has no values. Give a list, such as [1, 5, 20].")
    items = node.items()
    if is_param(key):
        bare = [item for item in items if item.original is None]
    else:
        bare = [] if holds_text(key) else items
    for item in bare:
        if isinstance(item.value, str) and _FOREIGN_RANGE.fullmatch(item.value[:40]):
            raise item.wrong(f"a range as {{from, to, step}}, such as {_RANGE_EXAMPLE}, or a list")
    return items


def _range(node: Node) -> list[Node]:
    if not any(folded(key) in _RANGE_KEYS for key in node.entries()):
        raise node.wrong(f"a list or {_RANGE_EXAMPLE}, under a dotted key: network.delay")
    given = node.fields(_RANGE_KEYS, required=("from", "to"))
    first, last = given["from"].exact(), given["to"].exact()
    step = given["step"].exact() if "step" in given else 1
    if step == 0 or (last - first) / step < 0:
        raise node.error("never gets from `from` to `to`. Give a `step` that leads there.")
    if (count := (last - first) // step + 1) > limits.POINTS:
        raise node.error(f"has over {limits.POINTS:,} values, the limit. Give a larger `step`.")
    if "step" not in given and (last - first) % 1:
        if count == 1:
            raise node.error("has no `step`, and the default of 1 goes past `to`. Add a `step`.")
        node.note("has no `step`, and the default of 1 does not land on `to`. Add a `step`.")
    # Fractions, so that 0.2 + 2 × 0.05 is the same number as a typed 0.3.
    values = [first + index * step for index in range(count)]
    kind = int if first.denominator == step.denominator == 1 else float  # for a policy's parameter
    return [Node(str(v), node.where, original=kind(v) if abs(v) < 1e308 else None) for v in values]


def remembering() -> Callable[[Node], Node]:
    """Returns a wrapper for the document of each point of one sweep.

    Points share most of their values, and reading those is most of the cost of a point. So the
    policies and each value of `network` are read for the first point that has them.
    """
    known: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    class Remembered(Node):
        def per_source(self, sources: int, read: Callable[[Node], T]) -> tuple[T, ...]:
            value = self.value if isinstance(self.value, str) else id(self.value)
            key = value, self.doubtful, self.folder, sources, read
            if key not in known:  # the value is kept too, so that its id stays its own
                known[key] = super().per_source(sources, read), self.value
            return known[key][0]

        def read_by(self, read: Callable[[Node], T]) -> T:
            key = id(self.value), id(self.original), self.where, self.folder, read
            if key not in known:
                known[key] = read(self), self
            return known[key][0]

    def wrap(document: Node) -> Node:
        entries = dict(document.value) if isinstance(document.value, dict) else {}
        if "policies" in entries:
            entries["policies"] = tuple.__new__(Remembered, entries["policies"])
        if (network := entries.get("network")) and isinstance(network.value, dict):
            inner = {key: tuple.__new__(Remembered, node) for key, node in network.value.items()}
            entries["network"] = network.holding(inner)
        return document.holding(entries)

    return wrap
