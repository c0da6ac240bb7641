"""The resolved experiment as a file that runs again, with every default written out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec

from aoi_core.model.network import UNWRITTEN
from aoi_testbed.results.schema import StoredPoint

# For a point that lacks a key which another has. `none` would not do: it is a kind of queue.
_DEFAULTS = {f"network.{key}": default for key, default in UNWRITTEN.items()}


def flattened(document: dict[str, Any], sections: tuple[str, ...] = ("network",)) -> dict[str, Any]:
    """`document`, with the keys inside `sections` as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in document.items():
        if key in sections:
            flat.update(zip(_dotted(key, tuple(value)), value.values(), strict=True))
        else:
            flat[key] = value
    return flat


@lru_cache(maxsize=16)  # the points of a sweep have the same keys
def _dotted(section: str, keys: tuple[str, ...]) -> list[str]:
    return [f"{section}.{key}" for key in keys]


def resolved_yaml(name: str, points: list[StoredPoint]) -> str:
    """The keys in which the points differ become one `together` group."""
    distinct = list({msgspec.json.encode(point.scenario): point for point in points}.values())
    rows = [flattened(point.scenario) for point in distinct]
    lines = [f"name: {_json(name)}"]
    for key, value in points[0].scenario.items():
        if isinstance(value, dict) and value:
            lines += [f"{key}:", *(f"  {k}: {_json(v)}" for k, v in value.items())]
        else:
            lines.append(f"{key}: {_json(value)}")
    if len(rows) > 1:
        lines += ["sweep:", "  together:"]
        for key in dict.fromkeys(chain.from_iterable(rows)):
            column = [row.get(key, _DEFAULTS.get(key, "none")) for row in rows]
            if key == "policies" and _differ_only_in_params(column):
                for policy in distinct[0].policies:
                    params = [point.params[policy] for point in distinct]
                    for inner, values in _varying(f"policies.{policy}.params", params):
                        lines.append(f"    {_json(inner)}: {_json(values)}")
            elif column.count(column[0]) < len(column):
                lines.append(f"    {key}: {_json(column)}")
    return "\n".join(lines) + "\n"


def _differ_only_in_params(lists: list[Any]) -> bool:
    bare = [[p if isinstance(p, str) else p | {"params": {}} for p in each] for each in lists]
    return all(policies == bare[0] for policies in bare)


def _varying(key: str, values: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    """The innermost dotted keys in which `values` differ, each with its column."""
    first = values[0]
    if all(_json(value) == _json(first) for value in values):
        return
    same_keys = all(isinstance(value, dict) and value.keys() == first.keys() for value in values)
    if same_keys and not any("." in inner for inner in first):
        for inner in first:
            yield from _varying(f"{key}.{inner}", [value[inner] for value in values])
    else:
        yield key, values


def _json(value: Any) -> str:
    """JSON is YAML too, and quotes whatever a user typed."""
    return msgspec.json.format(msgspec.json.encode(value), indent=0).decode()
