"""Keys such as `network.generation.periodic`: what they hold, and how two of them interfere.

In `policies.NAME.params.KEY`, the user chose NAME and KEY, so they are taken as they are typed.
"""

from __future__ import annotations

from functools import lru_cache

from aoi_core.files.document import Node, folded, suggest
from aoi_core.files.policies.policy_choice import long_form, name_of, policy_entries
from aoi_core.model import laws, loss_models, penalties

_ALTERNATIVES = {*laws.KINDS, *loss_models.KINDS}  # choosing one of these drops the others


def canonical(key: str) -> str:
    """The spelling that the other functions here expect."""
    return ".".join(parts_of(key))


def parts_of(key: str) -> list[str]:
    """A policy's name is one part, even if it has a dot."""
    return list(_parts_of(key))


@lru_cache(maxsize=1024)  # every point of a sweep sets the same keys
def _parts_of(key: str) -> list[str]:
    first, *rest = key.split(".")
    if folded(first) != "policies" or len(rest) < 2:
        if folded(first) == "sweep" and rest:
            return ["sweep", *parts_of(".".join(rest))]
        return [folded(part) for part in (first, *rest)]
    option = next((i for i in range(1, len(rest)) if folded(rest[i]) == "params"), len(rest) - 1)
    return ["policies", ".".join(rest[:option]), folded(rest[option]), *rest[option + 1 :]]


def is_param(key: str) -> bool:
    """Whether a canonical key is a policy's `params`, or lies inside them."""
    return lies_inside(key, "policies") and parts_of(key)[2:3] == ["params"]


def lies_inside(key: str, outer: str) -> bool:
    """As `network.delay` lies inside `network`. No key lies inside itself."""
    return key.startswith(f"{outer}.")


def replaces(key: str, other: str) -> bool:
    """Whether setting `key` leaves nothing of `other`: it is it, holds it, or picks another law."""
    parts, others = key.split("."), other.split(".")
    for index, (own, theirs) in enumerate(zip(parts, others, strict=False)):
        if own != theirs:
            return _is_alternative(parts, index) or _is_alternative(others, index)
    return not lies_inside(key, other)


def _is_alternative(parts: list[str], index: int) -> bool:
    if parts[0] == "policies":
        return False
    # A penalty's kinds are common words, which mean other things elsewhere.
    is_penalty = parts[index - 1 : index] == ["penalty"]
    return parts[index] in (penalties.KINDS if is_penalty else _ALTERNATIVES)


def value_at(node: Node, key: str) -> Node | None:
    """What a canonical key holds, however the file spells it; None if it is not given."""
    for index, part in enumerate(parts := parts_of(key)):
        if parts[0] == "policies" and index == 1:
            node = next((e for e in policy_entries(node) if name_of(e) == part), Node("", ""))
        elif not isinstance(node.value, dict):
            return None
        elif (typed := _as_typed(node.value, parts, index)) in node.value:
            node = node.value[typed]
        else:
            return None
    return node


def with_value(node: Node, key: str, value: Node, outer: str = "") -> Node:
    """A copy of `node` in which `key` holds `value`. `node` is the file, or the key `outer`."""
    return _with_value(node, parts_of(key), len(parts_of(outer)) if outer else 0, value)


def _with_value(node: Node, parts: list[str], index: int, value: Node) -> Node:
    if index == len(parts):
        return value
    part, in_policies = parts[index], parts[0] == "policies"
    if in_policies and index == 1:
        return _with_option(node, parts, value)
    if node.is_list:
        raise value._replace(name=".".join(parts[index:])).error(
            "lies inside a list, where it cannot be set alone. Set the whole list."
        )
    entries = dict(node.value) if isinstance(node.value, dict) else {}
    if _is_alternative(parts, index):
        entries = {typed: old for typed, old in entries.items() if folded(typed) == part}
    typed = _as_typed(entries, parts, index)
    inner = _with_value(entries.get(typed) or Node({}, value.where), parts, index + 1, value)
    return node.holding(entries | {typed: inner})


def _with_option(policies: Node, parts: list[str], value: Node) -> Node:
    """`policies`, with one option of the policy that the key names changed."""
    setting = value._replace(name=".".join(parts))
    if len(parts) < 3:
        raise setting.error(
            "lies inside a list, where it cannot be set alone. Set the whole list, or a "
            "parameter as `policies.NAME.params.KEY`."
        )
    entries = policy_entries(policies._replace(name="policies")) if policies.value else []
    names = [name_of(entry) for entry in entries]
    if parts[1] not in names:
        remedy = suggest(parts[1], names) if names else "Add it to `policies`."
        raise setting.error(f"is for `{parts[1]}`, which is not among the policies. {remedy}")
    place = names.index(parts[1])
    if not (options := long_form(entries[place])):
        raise setting.error(f"is for `{parts[1]}`, but a built-in policy has no options. Drop it.")
    entries[place] = _with_value(Node(options, entries[place].where), parts, 2, value)
    return Node(entries, policies.where)


def _as_typed(entries: dict[str, Node], parts: list[str], index: int) -> str:
    part = parts[index]
    if part in entries or (parts[0] == "policies" and index > 2):
        return part
    return next((typed for typed in entries if folded(typed) == part), part)
