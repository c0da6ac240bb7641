"""A value from a user's file that remembers where it was written.

Scalars stay text until somebody asks for a number, so none of YAML 1.1's guesses apply: `010`
is ten, and `off` and `1:30` are words.
"""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from aoi_core.errors import InputError
from aoi_core.notes import note

T = TypeVar("T")

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL})|\s*(%))?", re.ASCII)
_QUANTITY = re.compile(rf"({_DECIMAL})\s*([^\d\s,.]\S*)?")
_NOT_WHOLE = re.compile(r"\d{1,3}\.000|.*%")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3}){2,}|(?:[ '’]\d{3})+)")
CURLY_QUOTES = "“”„‘’‚«»"
_NOTHING = {"", "~", "null", "none", "off", "no", "false"}
_INFINITE = {"inf", "infinity", "infinite", "∞", "never"}
_SECONDS = {"s": 1, "ms": Fraction(1, 10**3), "us": Fraction(1, 10**6), "μs": Fraction(1, 10**6)}


class PythonObject:
    """A value from Python that no file could hold, such as a function."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.snapshot: Any = None  # of a policy: it is taken once, for all points of a sweep


class Node(NamedTuple):
    """Text, a list of nodes or a mapping of nodes. Its readers raise `InputError`."""

    value: str | list[Node] | dict[str, Node]
    where: str  # "exp.yaml:9"
    name: str = ""  # "network.priority"
    folder: Path | None = None  # what file names are relative to; None: it may name no file
    joined: str = ""  # "0,8" when a bare comma joins this list item to the next
    doubtful: bool = False  # that comma looks like part of a number
    quotes: str = ""  # the two curly quotes that were taken off the text
    original: Any = None  # the value itself where its type is certain: in quotes, or from Python

    @classmethod
    def of(cls, value: Any, where: str, folder: Path | None = None) -> Node:
        """The node for plain Python data, such as a `to_document()` or an API argument."""
        if hasattr(value, "tolist") and not callable(value):
            value = value.tolist()
        if isinstance(value, Mapping):
            entries = {str(k): cls.of(v, where, folder) for k, v in value.items()}
            is_plain = all(isinstance(key, str) for key in value)
            return cls(entries, where, original=None if is_plain else PythonObject(value))
        if isinstance(value, list | tuple | range):
            return cls([cls.of(item, where, folder) for item in value], where)
        if value is None:
            return cls("none", where, folder=folder)
        original = value if isinstance(value, str | int | float) else PythonObject(value)
        return cls(str(value), where, folder=folder, original=original)

    def error(self, problem: str) -> InputError:
        """`problem` goes on from the key's name, and ends with the remedy."""
        return InputError(f"{self.where}: {self.name or 'the file'} {problem}")

    def wrong(self, wanted: str) -> InputError:
        """The error for a value that is not `wanted`, such as "a number, such as 3"."""
        return self.error(f"is {self.shown}. Give {wanted}.{_typing_hint(self.shown[1:-1])}")

    def note(self, guess: str) -> None:
        """Say how a doubtful value was read. `guess` goes on from the key's name."""
        note(self.where, f"{self.name or 'the file'} {guess}")

    @property
    def shown(self) -> str:
        """The value for a message: quoted and cut short, or else what kind it is."""
        if not isinstance(self.value, str):
            return "a list" if self.is_list else "a mapping"
        short = self.value if len(self.value) <= 40 else self.value[:40] + "…"
        return repr(short) if short else "empty"

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.value, dict)

    @property
    def is_none(self) -> bool:
        """Whether it says `none`, `off`, `null` or the like."""
        return isinstance(self.value, str) and self.value.strip().lower() in _NOTHING

    @property
    def is_infinite(self) -> bool:
        return isinstance(self.value, str) and self.value.strip(" +.").lower() in _INFINITE

    def entries(self) -> dict[str, Node]:
        """A mapping whose keys the user chooses."""
        if not isinstance(self.value, dict):
            hint = ", with a space after each colon" if re.search("[:：=]", self.shown) else ""
            raise self.wrong(f"`key: value` pairs{hint}")
        prefix = f"{self.name}." if self.name else ""
        return {key: node._named(prefix + key) for key, node in self.value.items()}

    def _named(self, name: str) -> Node:
        """As `_replace`, which is several times slower."""
        return self if self[2] == name else tuple.__new__(type(self), (*self[:2], name, *self[3:]))

    def holding(self, value: dict[str, Node]) -> Node:
        """Likewise, with other entries."""
        return tuple.__new__(type(self), (value, *self[1:]))

    def fields(self, known: Collection[str], required: Collection[str] = ()) -> dict[str, Node]:
        """A mapping whose keys, typed in any case, are among `known` and include `required`."""
        entries: dict[str, Node] = {}
        for typed, node in self.entries().items():
            key = typed if typed in known else folded(typed)
            if key not in known:
                raise node.error(f"is not a known key. {suggest(key, known)}{_typing_hint(typed)}")
            if (first := entries.setdefault(key, node)) is not node:
                raise node.error(f"is given twice, first at {first.where}. Keep one.")
        for key in required:
            if key not in entries:
                raise self.error(f"has no `{key}`. Add it.")
        return entries

    def items(self) -> list[Node]:
        """A list; anything else counts as a list of one."""
        if not isinstance(self.value, list):
            return [self]
        return [n._replace(name=f"{self.name} (item {i})") for i, n in enumerate(self.value, 1)]

    def per_source(self, sources: int, read: Callable[[Node], T]) -> tuple[T, ...]:
        """One value for all sources, or a list with one for each."""
        if not self.is_list:
            return (read(self),) * sources
        values = tuple(read(item) for item in self.items())
        if len(values) != sources:
            count = f"{len(values)} value{'s' * (len(values) != 1)}"
            bare = " without brackets" if len(values) == 1 else ""
            raise self.error(
                f"has {count}, but network.sources is {sources}. "
                f"Give one value{bare}, or {sources}."
            )
        return values

    def read_by(self, read: Callable[[Node], T]) -> T:
        """`read(self)`, for a value that the points of a sweep may share."""
        return read(self)

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.wrong("some text")
        return self.value.strip()

    def choice(self, choices: Collection[str]) -> str:
        """One of the lower-case `choices`, typed in any case."""
        word = unicodedata.normalize("NFKC", self.text()).lower()
        if word not in choices:
            raise self.error(f"is {self.shown}, which is not known. {suggest(word, choices)}")
        return word

    def flag(self) -> bool:
        """True or false, also as yes, no, on or off."""
        return self.choice(("true", "false", "yes", "no", "on", "off")) in ("true", "yes", "on")

    def path(self) -> Path:
        """A file name, relative to the file that holds it."""
        if self.folder is None:
            raise self.error("names a file, which is not allowed here. Give the value itself.")
        if self.quotes and os.path.exists(literal := self.folder / self.text().join(self.quotes)):
            self.note(f"keeps its curly quotes after all, since {literal} exists.")
            return literal
        return self.folder / Path(self.text()).expanduser()

    def exact(self) -> Fraction:
        """The number written as `0.8`, `1e6`, `1_000`, `1/3` or `80%`."""
        if (value := _fraction(self._digits())) is None:
            raise self._not_a_number("a number, such as 3, 0.25, 1e6, 1/3 or 80%")
        return value

    def number(self, low: float = -1e300, high: float = 1e300) -> float:
        """A number from `low` to `high` inclusive, written in any way that `exact` reads."""
        if self.doubtful:
            raise self._comma()
        return self._within(self.exact(), low, high)

    def integer(self, low: int = 0, high: int = 2**63 - 1) -> int:
        if self.doubtful and re.search(r",0\d\d$", self.joined):
            raise self._comma()
        if (value := _whole(self._digits())) is None:
            self.exact()  # it may be no number at all
            raise self.wrong("a whole number, without separators")
        if not low <= value <= high:
            raise self.wrong(f"a whole number from {low:,} to {high:,}".replace(",", "_"))
        return value

    def quantity(self, units: Mapping[str, Any], low: float, high: float, example: str) -> float:
        """A number with a unit, as `915 MHz`. `units` maps lower-case names to their factors.

        A bare number is taken only if `units` has the name "".
        """
        match = _QUANTITY.fullmatch(self._digits())
        unit = (match[2] or "").lower() if match else None
        if match is None or unit not in units:
            raise self._not_a_number(f"a number with its unit, such as {example}")
        return self._within(Fraction(match[1]) * Fraction(units[unit or ""]), low, high)

    def seconds(self, low: float, high: float) -> float:
        """A duration with its unit, such as `20ms`. The result and the limits are in seconds."""
        return self.quantity(_SECONDS, low, high, "20ms or 0.5s")

    def _digits(self) -> str:
        return _digits(self.value) if isinstance(self.value, str) and len(self.value) <= 100 else ""

    def _within(self, value: Fraction, low: float, high: float) -> float:
        if abs(value) < 1e308 and low <= float(value) <= high:
            return float(value)
        if self.joined and value == 0:
            raise self._comma()
        raise self.wrong(f"a value from {low:g} to {high:g}")

    def _not_a_number(self, wanted: str) -> InputError:
        if re.search(r"\d, ?\d", self._digits()):
            return self.wrong(
                "one number, with a decimal point and no commas, or a list in [brackets]"
            )
        return self.wrong(wanted)

    def _comma(self) -> InputError:
        return self.error(comma_problem(self.joined))


@lru_cache(maxsize=4096)  # the points of a sweep read the same texts again and again
def _digits(typed: str) -> str:
    text = unicodedata.normalize("NFKC", typed).strip().replace("−", "-").replace("⁄", "/")
    if _GROUPED.fullmatch(text):
        return re.sub(r"[, '’]", "", text)
    return re.sub(r"(?<=\d)_(?=\d)", "", text)


@lru_cache(maxsize=4096)
def _fraction(digits: str) -> Fraction | None:
    match = _NUMBER.fullmatch(digits)
    if match is None or (match[2] and not Fraction(match[2])):
        return None
    return Fraction(match[1]) / (100 if match[3] else Fraction(match[2] or 1))


@lru_cache(maxsize=4096)
def _whole(digits: str) -> int | None:
    value = _fraction(digits)
    is_whole = value is not None and value.denominator == 1 and not _NOT_WHOLE.fullmatch(digits)
    return int(value or 0) if is_whole else None


def comma_problem(joined: str) -> str:
    """The end of the error for a decimal comma inside brackets, such as `0,8`."""
    return (
        f"has `{joined}`, which YAML reads as two values. Write one number with a decimal point "
        f"and no comma, as in {joined.replace(',', '.')}, or put a space after every comma."
    )


@lru_cache(maxsize=1024)
def folded(key: str) -> str:
    """A key as the manual spells it: `Uplink-Reliability` is `uplink_reliability`."""
    visible = re.sub("[\u200b\u2060\ufeff]", "", unicodedata.normalize("NFKC", key))
    return re.sub(r"(?<=[a-z])[\s\u2010-\u2015-]+(?=[a-z])", "_", visible.strip().lower())


def suggest(word: str, known: Collection[str]) -> str:
    """The remedy for a `word` that is not among `known`."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], list(by_lower), n=1)
    return f"Did you mean `{by_lower[close[0]]}`?" if close else f"Use one of: {', '.join(known)}."


def _typing_hint(text: str) -> str:
    """A further remedy, if `text` looks like something that YAML took for plain words."""
    if re.match(r"\w+:[{\[]", text):
        return " A key needs a colon and then a space."
    if re.match(r"-[^\W\d]|[–•]\s", text):
        return " An item of a list needs a plain dash and then a space."
    if text and (text[0] in CURLY_QUOTES or text[-1] in CURLY_QUOTES):
        return " Use straight quotes."
    return ""


def tidy(number: float) -> float:
    """`number`, as an int if it is whole, so that it is written as people write it."""
    return int(number) if number == int(number) and abs(number) < 2**53 else number


def one_or_each(values: list[Any]) -> Any:
    """The inverse of `Node.per_source`."""
    return values[0] if values.count(values[0]) == len(values) else values
