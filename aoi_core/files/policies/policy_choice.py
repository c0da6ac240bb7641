"""An entry of `policies`: a built-in policy's name, or a user's function or class."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aoi_core.errors import InputError
from aoi_core.files.document import Node, PythonObject
from aoi_core.files.policies.policy_params import parse_params
from aoi_core.files.policies.policy_snapshot import (
    SUFFIX,
    Snapshot,
    default_name,
    read_snapshot,
    take_snapshot,
)
from aoi_core.files.policies.policy_sources import PolicySources, gather
from aoi_core.files.text_file import read_text

KEYS = ("file", "function", "class", "name", "params", "feedback", "oracle", "idle")


@dataclass(frozen=True)
class PolicyChoice:
    """A policy as the experiment names it, before it is loaded.

    A user's has either a `file` or, if it was given in Python, a `snapshot`.
    """

    name: str
    where: str = field(default="policies", compare=False)
    file: Path | None = field(default=None, compare=False)
    code: str = ""  # the file's text, so that every worker runs what was checked
    function: str = "weights"  # of a class, the method
    feedback: bool = True
    oracle: bool = False
    sources: PolicySources = field(default_factory=PolicySources)
    # Two copies of a file are two policies: each may read the files that lie beside it.
    root: Path = Path()
    class_name: str = ""
    params_json: str = "{}"  # as text, which can be hashed, and which no run can change
    snapshot: Snapshot | None = field(default=None, compare=False, repr=False)
    snapshot_digest: str = ""
    idle: bool = False  # whether a source whose weight is 0 or less goes without a grant

    @property
    def is_built_in(self) -> bool:
        return self.file is None and self.snapshot is None

    @property
    def params(self) -> dict[str, Any]:
        """A new copy each time."""
        return {} if self.params_json == "{}" else json.loads(self.params_json)

    def without_params(self) -> PolicyChoice:
        return self if self.params_json == "{}" else replace(self, params_json="{}")

    def to_document(self) -> Any:
        if self.is_built_in:
            return self.name
        keys = ("name", "function", "feedback", "oracle")
        document = {"file": str(self.file or self.name + SUFFIX)}
        added = {"class": self.class_name, "params": self.params, "idle": self.idle}
        return (
            document
            | {key: getattr(self, key) for key in keys}
            | {key: value for key, value in added.items() if value}
        )


def parse_policies(node: Node) -> tuple[PolicyChoice, ...]:
    """The `policies` key. Users' files are read here, but not run."""
    choices: dict[str, PolicyChoice] = {}
    for item in policy_entries(node):
        given = long_form(item)
        choice = _users(given, item) if given else PolicyChoice(name_of(item), item.where)
        if choices.setdefault(choice.name, choice) is not choice:
            raise item.error(
                f"names `{choice.name}` a second time. Remove one, or give it another `name`."
            )
    if not choices:
        raise node.error("is empty. Name a policy, such as mw-e.")
    return tuple(choices.values())


def policy_entries(node: Node) -> list[Node]:
    """One node for each policy."""
    if isinstance(node.value, str) and not _held(node):  # `policies: mw-e, mw-f`
        return [node._replace(value=word) for word in node.value.split(",")]
    return node.items()


def long_form(entry: Node) -> dict[str, Node]:
    """The options of a user's policy, however it is written. A built-in one has none."""
    if entry.is_mapping:
        given = entry.fields(KEYS)
        if "file" not in given and not _in_python(given):
            raise entry.error(
                "has no `file`. Add it or, in Python, give the `function` or `class` itself."
            )
        return given
    if _held(entry):
        return {"function": entry}
    if match := re.fullmatch(r"(.+\.py)(?::(\w+))?", entry.text()):
        parts = {"file": match[1], "function": match[2]}
        return {key: entry._replace(value=text) for key, text in parts.items() if text}
    return {}


def name_of(entry: Node) -> str:
    """What results and dotted keys call the policy."""
    given = long_form(entry)
    if not given:
        return re.sub(r"[\s_\u2010-\u2015]+", "-", entry.text().lower())
    if "name" in given:
        return given["name"].text()
    if key := _in_python(given):
        return default_name(given[key].original.value)
    if "class" in given:
        return given["class"].text()
    function = given["function"].text() if "function" in given else "weights"
    return given["file"].path().stem if function == "weights" else function


def _held(node: Node) -> bool:
    """Whether it is a function, a class or an instance, rather than the name of one."""
    if not isinstance(node.original, PythonObject):
        return False
    thing = node.original.value
    return callable(thing) or callable(getattr(thing, "weights", None))


def _in_python(given: dict[str, Node]) -> str | None:
    return next((key for key in ("class", "function") if key in given and _held(given[key])), None)


def _users(given: dict[str, Node], entry: Node) -> PolicyChoice:
    held = _in_python(given)
    names = {key: node for key, node in given.items() if key != held}
    if held and ("file" in names or "class" in names or _in_python(names)):
        raise entry.error(f"has the policy itself as `{held}`, and names another too. Keep one.")
    choice = PolicyChoice(
        name=name_of(entry),
        where=given[held or "file"].where,
        function=names["function"].text() if "function" in names else "weights",
        class_name=names["class"].text() if "class" in names else "",
        params_json=json.dumps(parse_params(given["params"]) if "params" in given else {}),
        feedback=given["feedback"].flag() if "feedback" in given else True,
        oracle=given["oracle"].flag() if "oracle" in given else False,
        idle=given["idle"].flag() if "idle" in given else False,
    )
    if held:
        return _with_snapshot(choice, _snapshot_of(given[held]))
    path = given["file"].path()
    try:
        if path.suffix == SUFFIX:
            return _with_snapshot(choice, read_snapshot(path))
        code, file = read_text(path), path.resolve()
        sources = gather(file, code)
    except (InputError, OSError) as error:
        raise given["file"].error(f"names no usable file: {error}") from None
    return replace(choice, file=file, code=code, sources=sources, root=sources.root(file))


def _snapshot_of(node: Node) -> Snapshot:
    held = node.original
    try:
        held.snapshot = held.snapshot or take_snapshot(held.value)
    except Exception as error:
        raise node.error(
            f"cannot be copied, and each run needs a fresh `{default_name(held.value)}`: {error}. "
            "Give a class that opens or makes such things in its `__init__`."
        ) from error
    return held.snapshot


def _with_snapshot(choice: PolicyChoice, snapshot: Snapshot) -> PolicyChoice:
    return replace(
        choice,
        snapshot=snapshot,
        snapshot_digest=snapshot.digest,
        sources=snapshot.sources,
        root=Path(snapshot.root),
    )
