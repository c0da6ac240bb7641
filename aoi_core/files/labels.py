"""What a point of a sweep is called: its swept values as they were understood."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from aoi_core.errors import InputError
from aoi_core.files.document import Node, folded, tidy
from aoi_core.files.dotted_keys import is_param, value_at
from aoi_core.files.policies.policy_params import param_label, param_value
from aoi_core.model.laws import pmf_scale
from aoi_core.model.scenario import Scenario

# At and below these keys, `011` and `off` are text.
_TEXT = {"outcomes", "replay", "policies"}


def swept_value(key: str, document: Node, parsed: Scenario) -> Any:
    """The value of `key` in the very `document` that gave `parsed`, so the two must agree."""
    if key == "seed":
        return parsed.seed
    if key == "slot_duration" and parsed.slot_duration is not None:
        return tidy(parsed.slot_duration)
    if key == "policies":
        return [choice.name for choice in parsed.policies]
    outer, _, last = key.rpartition(".")
    if outer.endswith(".pmf") and not is_param(key):  # it is scaled with the other probabilities
        return swept_value(outer, document, parsed)[last]
    node = value_at(document, key)
    assert node is not None
    return plain_value(key, node)


def plain_value(key: str, node: Node) -> Any:
    """As plain data that is the same however the value was spelled."""
    if is_param(key):
        return param_label(param_value(node._replace(name=key)))
    if isinstance(node.value, list):
        return [plain_value(key, item) for item in node.value]
    if isinstance(node.value, dict):
        entries = {folded(k): plain_value(f"{key}.{folded(k)}", v) for k, v in node.value.items()}
        if key.endswith(".pmf") and all(isinstance(p, int | float) for p in entries.values()):
            scale = pmf_scale(list(entries.values()))
            return {value: tidy(p / scale) for value, p in entries.items()}
        return entries
    return _plain_scalar(key, node.value)


@lru_cache(maxsize=4096)  # in a grid, many points have the same value of a key
def _plain_scalar(key: str, text: str) -> Any:
    if holds_text(key):
        return text
    if (node := Node(text, "")).is_none:
        return "none"
    try:
        exact = node.exact()
        return int(exact) if key == "seed" and exact.denominator == 1 else tidy(float(exact))
    except (InputError, OverflowError):
        return text


def holds_text(key: str) -> bool:
    """Whether the values of a dotted key stay text, even where they look like numbers."""
    return not _TEXT.isdisjoint(key.split("."))


def describe(values: dict[str, Any]) -> str:
    """A point in one line, such as `network.delay=5, seed=2`."""
    return ", ".join(f"{key}={show(value)}" for key, value in values.items())


def show(value: Any) -> str:
    """A swept value in YAML's one-line style."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {show(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(show, value)) + "]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
