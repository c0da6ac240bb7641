"""Age penalties: what an age h = 1, 2, … costs. Each f is non-decreasing and never negative.

A penalty is called with ages, as `Power(2)(np.arange(1, 9))`. Kernels use penalty_kernel.py.
A value too large for a float is infinite.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_core import limits
from aoi_core.arrays import Floats
from aoi_core.files.document import Node, suggest, tidy

KINDS = ("power", "exponential", "above", "table", "control")  # those that take a value

_EXAMPLES = {
    "power": "{power: 2}",
    "exponential": "{exponential: 1.1}",
    "above": "{above: 20}",
    "table": "{table: [0, 1, 5]}",
    "control": "{control: {a: 1.1, noise: 1}}",
}
_LONGEST_TABLE = 100_000


class Formula(IntEnum):
    """How a kernel computes f for the ages that it does not look up."""

    POWER = 0  # h^parameter
    LOG = 1
    EXPONENTIAL = 2  # parameter^h
    ABOVE = 3  # h > parameter
    CONSTANT = 4  # scale
    GEOMETRIC_SUM = 5  # scale·(e^(parameter·h) − 1)
    PROPORTIONAL = 6  # scale·h


class Penalty:
    """f(h). Ages below 1, which the model does not have, count as 1."""

    @property
    def growth(self) -> float:
        """The limit of f(h+1)/f(h): above 1 only if f grows exponentially."""
        return 1.0

    @property
    def ceiling(self) -> float:
        """The limit of f(h), which is infinite unless f is bounded."""
        return math.inf

    def __call__(self, ages: ArrayLike) -> Floats:
        with np.errstate(over="ignore"):
            return self._of(np.maximum(np.asarray(ages, np.float64), 1.0))

    def to_document(self) -> Any:
        raise NotImplementedError

    def _of(self, ages: Floats) -> Floats:
        raise NotImplementedError

    def formula(self) -> dict[str, float]:
        """Its `Formula`, with the `parameter` and `scale` that this takes."""
        raise NotImplementedError


@dataclass(frozen=True)
class Power(Penalty):
    """h^exponent."""

    exponent: float

    def to_document(self) -> Any:
        return "linear" if self.exponent == 1 else {"power": tidy(self.exponent)}

    def _of(self, ages: Floats) -> Floats:
        return ages**self.exponent

    def formula(self) -> dict[str, float]:
        if self.exponent == 1:
            return {"formula": Formula.PROPORTIONAL, "scale": 1}
        return {"formula": Formula.POWER, "parameter": self.exponent}


LINEAR = Power(1)  # the age itself, as in the paper


@dataclass(frozen=True)
class Log(Penalty):
    """ln h."""

    def to_document(self) -> Any:
        return "log"

    def _of(self, ages: Floats) -> Floats:
        return np.log(ages)

    def formula(self) -> dict[str, float]:
        return {"formula": Formula.LOG}


@dataclass(frozen=True)
class Exponential(Penalty):
    """base^h."""

    base: float

    @property
    def growth(self) -> float:
        return self.base

    def to_document(self) -> Any:
        return {"exponential": tidy(self.base)}

    def _of(self, ages: Floats) -> Floats:
        return self.base**ages

    def formula(self) -> dict[str, float]:
        return {"formula": Formula.EXPONENTIAL, "parameter": self.base}


@dataclass(frozen=True)
class Above(Penalty):
    """1 when h > deadline, so that its mean is the probability of a violation."""

    deadline: int

    @property
    def ceiling(self) -> float:
        return 1.0

    def to_document(self) -> Any:
        return {"above": self.deadline}

    def _of(self, ages: Floats) -> Floats:
        return (ages > self.deadline).astype(np.float64)

    def formula(self) -> dict[str, float]:
        return {"formula": Formula.ABOVE, "parameter": self.deadline}


@dataclass(frozen=True)
class Table(Penalty):
    """f(1), f(2), …; the last value holds for all greater ages."""

    values: tuple[float, ...]

    def __hash__(self) -> int:
        return self._hash  # thousands of sources may share one long table

    @cached_property
    def _hash(self) -> int:
        return hash(self.values)

    @property
    def ceiling(self) -> float:
        return self.values[-1]

    def to_document(self) -> Any:
        return {"table": [tidy(value) for value in self.values]}

    def _of(self, ages: Floats) -> Floats:
        places = np.minimum(ages, len(self.values)).astype(np.int64) - 1
        return np.array(self.values, np.float64)[places]

    def formula(self) -> dict[str, float]:
        return {"formula": Formula.CONSTANT, "scale": self.values[-1]}


@dataclass(frozen=True)
class Control(Penalty):
    """noise·Σ a^(2r) over r < h: the error variance of x ← a·x + w, observed h slots ago."""

    a: float
    noise: float = 1.0  # the variance of w

    @property
    def growth(self) -> float:
        return max(self.a**2, 1.0)

    @property
    def ceiling(self) -> float:
        return self.noise / (1 - self.a**2) if abs(self.a) < 1 else math.inf

    def to_document(self) -> Any:
        return {"control": {"a": tidy(self.a), "noise": tidy(self.noise)}}

    @property
    def _rate(self) -> float:
        """ln a², with which expm1 keeps the sum accurate when a is near 1."""
        return 2 * math.log(abs(self.a)) if self.a else -math.inf

    def _of(self, ages: Floats) -> Floats:
        if self._rate == 0:
            return self.noise * ages
        return self.noise / math.expm1(self._rate) * np.expm1(self._rate * ages)

    def formula(self) -> dict[str, float]:
        if self._rate == 0:
            return {"formula": Formula.PROPORTIONAL, "scale": self.noise}
        scale = self.noise / math.expm1(self._rate)
        return {"formula": Formula.GEOMETRIC_SUM, "parameter": self._rate, "scale": scale}


def parse_penalty(node: Node) -> Penalty:
    if not node.is_mapping:
        return _named(node)
    given = node.fields((*KINDS, "linear", "log"))
    if len(given) != 1:
        raise node.error(f"names {len(given)} penalties. Give one, such as {{power: 2}}.")
    kind, body = given.popitem()
    if body.is_list and kind != "table":
        raise body.error(
            "is a list. Give one value or, for each source its own, a list of whole penalties, "
            "such as [{power: 2}, {above: 20}]."
        )
    if kind == "power":
        return Power(_more_than(body, 0, 100, "an exponent above 0 and at most 100, such as 2"))
    if kind == "exponential":
        wanted = "the base b of b^h, above 1 and at most 1e6; for e^(0.1·h) that is 1.105"
        return Exponential(_more_than(body, 1, 1e6, wanted))
    if kind == "above":
        return Above(body.integer(1, limits.SLOTS))
    if kind == "table":
        return _table(body)
    if kind == "control":
        return _control(body)
    raise body.error(f"takes no value. Write `{kind}` alone, without braces.")


def _named(node: Node) -> Penalty:
    word = node.value.strip().lower() if isinstance(node.value, str) else ""
    if word == "linear" or node.is_none:
        return LINEAR
    if word == "log":
        return Log()
    if word in _EXAMPLES:
        raise node.error(f"is {node.shown}, which needs a value. Write, say, {_EXAMPLES[word]}.")
    if word.isalpha() and (remedy := suggest(word, ("linear", "log", *KINDS))).endswith("?"):
        raise node.error(f"is {node.shown}, which is not known. {remedy}")
    raise node.wrong(f"a penalty: linear, log, {', '.join(_EXAMPLES.values())}")


def _more_than(node: Node, low: float, high: float, wanted: str) -> float:
    if not low < (value := node.number()) <= high:
        raise node.wrong(wanted)
    return value


def _table(node: Node) -> Table:
    if not node.is_list or not 2 <= len(items := node.items()) <= _LONGEST_TABLE:
        raise node.wrong(
            f"the penalties of the ages 1, 2, 3, … as a list of 2 to {_LONGEST_TABLE:,} "
            "numbers, such as [0, 1, 5]"
        )
    values = [item.number(0, 1e100) for item in items]
    for item, (earlier, value) in zip(items[1:], itertools.pairwise(values), strict=True):
        if value < earlier:
            raise item.error(
                f"is {value:g}, after {earlier:g}, but a penalty cannot fall as the age grows. "
                "Give values that rise or stay level."
            )
    return Table(tuple(values))


def _control(node: Node) -> Control:
    if not node.is_mapping:
        raise node.wrong("the plant's gain and its noise variance, such as {a: 1.1, noise: 1}")
    given = node.fields(("a", "noise"), required=("a",))
    noise = given["noise"].number(1e-30, 1e30) if "noise" in given else 1.0
    return Control(given["a"].number(-1e3, 1e3), noise)
