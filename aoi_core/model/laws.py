"""Laws of a whole number of slots: inter-generation periods and delays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from aoi_core import limits
from aoi_core.arrays import Floats, Ints
from aoi_core.files.document import Node

KINDS = ("periodic", "bernoulli", "uniform", "pmf")

_PMF_TOLERANCE = 1e-6  # a sum this near to 1 counts as 1
_MOST_ROUNDING = 0.02  # six times 0.17, or seven times 0.14


class Uniform(msgspec.Struct, frozen=True):
    """Every value from `low` to `high` alike. With `low == high`: a period, or a fixed delay."""

    low: int
    high: int

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    @property
    def mean_square(self) -> float:
        return self.mean**2 + ((self.high - self.low + 1) ** 2 - 1) / 12

    def pmf(self) -> Floats:
        """P(X = x) for x = 0 … high."""
        return (np.arange(self.high + 1) >= self.low) / (self.high - self.low + 1)

    def to_document(self) -> dict[str, Any]:
        if self.low == self.high:
            return {"periodic": self.low}
        return {"uniform": [self.low, self.high]}


class Bernoulli(msgspec.Struct, frozen=True):
    """A packet in each slot with probability `rate` (λ), so the period is geometric."""

    rate: float

    @property
    def mean(self) -> float:
        return 1 / self.rate

    @property
    def mean_square(self) -> float:
        return (2 - self.rate) / self.rate**2

    def to_document(self) -> dict[str, Any]:
        return {"bernoulli": self.rate}


@dataclass(frozen=True)
class Tabulated:
    """Any PMF: rising `values`, with their positive `probabilities`."""

    values: tuple[int, ...]
    probabilities: tuple[float, ...]

    def __hash__(self) -> int:
        return self._hash  # thousands of sources may share one long table

    @cached_property
    def _hash(self) -> int:
        return hash((self.values, self.probabilities))

    @property
    def low(self) -> int:
        return self.values[0]

    @property
    def high(self) -> int:
        return self.values[-1]

    @cached_property
    def mean(self) -> float:
        return math.fsum(x * p for x, p in zip(self.values, self.probabilities, strict=True))

    @cached_property
    def mean_square(self) -> float:
        return math.fsum(x * x * p for x, p in zip(self.values, self.probabilities, strict=True))

    def pmf(self) -> Floats:
        """P(X = x) for x = 0 … high."""
        pmf = np.zeros(self.high + 1)
        pmf[list(self.values)] = self.probabilities
        return pmf

    def to_document(self) -> dict[str, Any]:
        return {"pmf": dict(zip(map(str, self.values), self.probabilities, strict=True))}


Delay = Uniform | Tabulated
Law = Uniform | Tabulated | Bernoulli


def mean_of(law: Law | None) -> float:
    """What never comes, as feedback without a delay, takes for ever."""
    return law.mean if law else math.inf


def is_fixed(law: Law) -> bool:
    return not isinstance(law, Bernoulli) and law.low == law.high


def survival(pmf: Floats) -> Floats:
    """P(X > x) for x = 0 … high, summed from the tail so that small values stay accurate."""
    return np.append(np.cumsum(pmf[:0:-1])[::-1], 0.0)


def tabulate(values: Ints, weights: Floats) -> Delay:
    """The law with these rising values, leaving out those of no weight."""
    kept = weights > 1e-100
    values, weights = values[kept], weights[kept]
    if len(values) == 1:
        return Uniform(int(values[0]), int(values[0]))
    total = math.fsum(weights)
    # A table that already sums to 1 is kept bit for bit, so a saved law reads back equal.
    weights = weights if abs(total - 1) < 1e-14 else weights / total
    return Tabulated(tuple(values.tolist()), tuple(weights.tolist()))


def pmf_scale(probabilities: list[float]) -> float:
    """Their sum, if it misses 1 by no more than rounding to two decimals or more explains; else 1.

    Three times 0.33 may well be thirds, but 0.7 and 0.2 are a slip.
    """
    if not all(0 <= p <= 1 for p in probabilities):
        return 1
    total = math.fsum(probabilities)
    if abs(total - 1) <= _PMF_TOLERANCE:
        return 1
    decimals = (next((d for d in range(16) if round(p, d) == p), 16) for p in probabilities)
    rounding = min(sum(0.5 / 10**d for d in decimals if d >= 2), _MOST_ROUNDING)
    return total if abs(total - 1) <= rounding + 1e-12 else 1


def parse_generation(node: Node) -> Law:
    kind, body = _one_kind(node, KINDS, "{uniform: [2, 4]}, {periodic: 3} or {bernoulli: 0.25}")
    if kind == "bernoulli":
        rate = body.number(1 / limits.PERIOD, 1)
        return Uniform(1, 1) if rate == 1 else Bernoulli(rate)
    return _bounded(kind, body, 1, limits.PERIOD)


def parse_delay(node: Node) -> Delay:
    if not node.is_mapping:
        return _bounded("periodic", node, 0, limits.DELAY)
    kind, body = _one_kind(node, ("uniform", "pmf"), "5 or {uniform: [2, 8]}")
    return _bounded(kind, body, 0, limits.DELAY)


def delay_document(delay: Delay | None) -> Any:
    if delay is None:
        return "none"
    return delay.low if is_fixed(delay) else delay.to_document()


def _one_kind(node: Node, kinds: tuple[str, ...], examples: str) -> tuple[str, Node]:
    if not node.is_mapping:
        raise node.wrong(f"a law, such as {examples}")
    given = node.fields(kinds)
    if len(node.value) != 1:
        raise node.error(f"names {len(node.value)} laws. Give one, such as {examples}.")
    return given.popitem()


def _bounded(kind: str, node: Node, least: int, most: int) -> Delay:
    if kind == "periodic":
        value = node.integer(least, most)
        return Uniform(value, value)
    if kind == "pmf":
        return _pmf(node, least, most)
    ends = [item.integer(least, most) for item in node.items()]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise node.error("must be [shortest, longest]. Give two values in order, such as [2, 4].")
    return Uniform(*ends)


def _pmf(node: Node, least: int, most: int) -> Delay:
    table: dict[int, float] = {}
    for key, entry in node.entries().items():
        value = Node(key, entry.where, f"a key of {node.name}").integer(least, most)
        if value in table:
            raise entry.error(f"gives the probability of {value} a second time. Keep one.")
        table[value] = entry.number(0, 1)
    total = math.fsum(table.values())
    if pmf_scale(list(table.values())) != 1:
        node.note(
            f"sums to {total:.9g}, as if rounded, so it is scaled to sum to 1. "
            "Fractions such as 1/3 are exact."
        )
    elif abs(total - 1) > _PMF_TOLERANCE:
        raise node.error(f"sums to {total:.9g}. Make it sum to 1; fractions such as 1/3 work.")
    values = sorted(table)
    return tabulate(np.array(values), np.array([table[value] for value in values]))
