"""Bytes to `Node`s, in bounded time and memory whatever the file holds."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from aoi_core.document import Node, comma_problem
from aoi_core.errors import InputError

MAX_BYTES = 16 * 2**20
MAX_VALUES = 1_000_000  # with aliases expanded
MAX_DEPTH = 20

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null", "seq", "map")
}


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: is larger than {MAX_BYTES >> 20} MiB. Give a smaller file.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}:{line}: this line is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_yaml(path: Path) -> Node:
    return parse_yaml(read_text(path), str(path), path.parent)


def parse_yaml(text: str, origin: str, folder: Path | None = None, *, lines: bool = True) -> Node:
    """`origin` names the text in errors, followed by the line number if `lines` is set."""
    # Text pasted from a page or a PDF is often indented with no-break spaces.
    text = re.sub(r"(?m)(^ *|:|,|-)(\xa0[ \xa0]*)", lambda m: m[1] + " " * len(m[2]), text)
    builder = _Builder(text, origin, folder, lines)
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        raise builder.syntax_error(error) from None
    except (yaml.YAMLError, UnicodeError):
        bad = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]", text)
        where = builder.where(text.count("\n", 0, bad.start() if bad else 0))
        raise InputError(f"{where}: this line holds a control character. Remove it.") from None


class _Builder:
    """Builds nodes from the parser's events, so that limits apply before the work is done."""

    def __init__(self, text: str, origin: str, folder: Path | None, lines: bool) -> None:
        self.text, self.origin, self.folder, self.lines = text, origin, folder, lines
        self.events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self.anchors: dict[str, tuple[Node, int, int]] = {}  # with its size and height
        self.count = 0
        self.deepest = 0

    def where(self, line: int) -> str:
        return f"{self.origin}:{line + 1}" if self.lines else self.origin

    def refuse(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self.where(event.start_mark.line)}: {problem}")

    def syntax_error(self, error: Any) -> InputError:
        unclosed = error.context_mark and re.search("flow|quoted|simple key", error.context or "")
        line = (error.context_mark if unclosed else error.problem_mark).line
        if "\t" in "".join(self.text.split("\n")[line : line + 1]):
            remedy = "Indent with spaces, not tabs."
        elif unclosed:
            remedy = "Check the colons, commas, brackets and quotes from this line on."
        else:
            remedy = "Check the indentation, and quote text that holds `: ` or starts with a sign."
        return InputError(f"{self.where(line)}: this is not YAML: {error.problem}. {remedy}")

    def document(self) -> Node:
        root = Node("", self.where(0))
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self.node(next(self.events), 0)
                if root.value and node.value:
                    raise self.refuse(event, "a second document starts here. Remove the `---`.")
                root = root if root.value else node
        return root

    def node(self, event: Any, depth: int) -> Node:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(event, f"`*{event.anchor}` names no earlier anchor. Define it.")
            node, size, height = self.anchors[str(event.anchor)]
            self.charge(event, size, depth + height)
            return node
        if event.tag not in _PLAIN_TAGS:
            raise self.refuse(event, f"the tag `{event.tag}` is not supported. Remove it.")
        count, deepest, self.deepest = self.count, self.deepest, 0
        self.charge(event, 1, depth)
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(depth + 1)
        else:
            value = self.mapping(depth + 1)
        node = Node(value, self.where(event.start_mark.line), folder=self.folder)
        if event.anchor:
            self.anchors[event.anchor] = node, self.count - count, self.deepest - depth
        self.deepest = max(self.deepest, deepest)
        return node

    def charge(self, event: Any, size: int, depth: int) -> None:
        self.count += size
        self.deepest = max(self.deepest, depth)
        if self.count > MAX_VALUES:
            raise self.refuse(
                event,
                f"the file expands to over {MAX_VALUES:,} values. Use fewer aliases or items.",
            )
        if depth > MAX_DEPTH:
            raise self.refuse(event, f"values nest over {MAX_DEPTH} deep. Remove some brackets.")

    def sequence(self, depth: int) -> list[Node]:
        items: list[Node] = []
        joins: list[str] = []
        previous = None
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            if previous is not None:
                joins.append(_joined(previous, event))
            items.append(self.node(event, depth))
            previous = event
        # `[4,3,2]` is only terse, but `[0,8, 0,5]` spaces its commas in two ways.
        doubtful = not all(joins) and not any(map(all, zip(joins, joins[1:], strict=False)))  # noqa: RUF007
        for index, joined in enumerate(joins):
            if joined:
                items[index] = items[index]._replace(joined=joined, doubtful=doubtful)
        return items

    def mapping(self, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        previous = None
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key = self.node(event, depth)
            joined = _joined(previous, event)
            value = self.node(previous := next(self.events), depth)
            if not isinstance(key.value, str):
                raise self.refuse(event, "a list or mapping stands as a key. Use a plain word.")
            name = key.value.strip()
            if joined and value.value == "":
                raise self.refuse(event, f"this mapping {comma_problem(joined)}")
            if name in own:
                raise self.refuse(
                    event, f"`{name}` is given twice, first at {own[name].where}. Keep one."
                )
            if name == "<<":
                for base in reversed(value.items()):
                    merged.update(base.entries())
            else:
                own[name] = value._replace(where=key.where)
        return merged | own


def _joined(left: Any, right: Any) -> str:
    """`0,8` if nothing but a comma parts the digits of two events."""
    if (
        isinstance(left, yaml.ScalarEvent)
        and isinstance(right, yaml.ScalarEvent)
        and left.value.lstrip("-").isdigit()
        and re.fullmatch(r"\d+\s*%?", right.value)
        and right.start_mark.index == left.end_mark.index + 1  # type: ignore[union-attr]
    ):
        return f"{left.value},{right.value}"
    return ""
