"""A penalty's mean as a function of the age, listed at knots that reach any age of any run."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.model.laws import Bernoulli, Delay, Law, survival
from aoi_core.model.penalties import Penalty

EVERY_AGE = 1024  # up to here every age is a knot, and beyond they are 1/64 of the age apart
KNOTS = np.append(np.arange(EVERY_AGE), np.round(EVERY_AGE * (65 / 64) ** np.arange(1790)))
WIDTHS = np.diff(KNOTS)

_LARGEST = 1e200  # a greater penalty counts as this, so that no weight overflows
_POINTS = 32


class Offset(NamedTuple):
    """The law of a part of the age. If it is wide, a few values stand for it."""

    values: Floats
    chances: Floats

    @classmethod
    def of(cls, values: Floats, chances: Floats) -> Offset:
        order = np.argsort(values, kind="stable")
        order = order[chances[order] > 0]
        values, chances = values[order], chances[order]
        if len(values) <= _POINTS:
            return cls(values, chances)
        parts = ((np.cumsum(chances) - chances) * _POINTS).astype(np.int64)  # of like chances
        firsts = np.unique(parts, return_index=True)[1]
        masses = np.add.reduceat(chances, firsts)
        return cls(np.round(np.add.reduceat(chances * values, firsts) / masses), masses)

    @classmethod
    def of_delay(cls, delay: Delay) -> Offset:
        return cls.of(np.arange(delay.high + 1.0), delay.pmf())

    @classmethod
    def of_source_age(cls, law: Law) -> Offset:
        """The long-run law of z, P(z) = λ·P(X > z)."""
        if isinstance(law, Bernoulli):
            ages = np.arange(math.ceil(20 * law.mean), dtype=np.float64)
            return cls.of(ages, law.rate * (1 - law.rate) ** ages)
        return cls.of(np.arange(law.high + 1.0), survival(law.pmf()) / law.mean)

    def plus(self, other: Offset) -> Offset:
        values = np.add.outer(self.values, other.values)
        return Offset.of(values.ravel(), np.outer(self.chances, other.chances).ravel())


def slopes_of(penalty: Penalty, offset: Offset) -> Floats:
    """Of F(x) = E[f(x + 1 + offset)], from each knot to the next."""
    costs = np.minimum(penalty(KNOTS + 1 + offset.values[:, None]), _LARGEST)
    return offset.chances @ np.diff(costs) / WIDTHS


def discounted(slopes: Floats, discount: Floats) -> Floats:
    """Σₖ discountᵏ·(F(x + k) − F(k)) at each knot x. There is a row for each F."""
    values = np.zeros((len(discount), len(KNOTS)))
    fading = 1 - discount
    later = slopes[:, -1] / fading  # the sum's rise in the slot after the next knot
    for knot in range(len(WIDTHS) - 1, -1, -1):
        width, slope = WIDTHS[knot], slopes[:, knot]
        kept = discount**width
        series = (1 - kept) / fading
        rise = slope * series + kept * later
        # The rises in all its slots. Where little fades, the closed form cancels to nothing.
        exact = slope * (width - discount * series) / fading + discount * series * later
        straight = rise + (width - 1) * (rise + later) / 2
        values[:, knot + 1] = np.where(width * fading > 1e-3, exact, straight)
        later = rise
    return np.cumsum(values, axis=1, out=values)
