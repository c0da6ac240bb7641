"""Learns one source's generation law, by online expectation-maximisation of its hazard."""

from __future__ import annotations

import math

import numpy as np

from aoi_core.arrays import Floats, Ints
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.model.laws import Law, tabulate
from bs_controller.estimation.learning.forward_backward import allow_ages, count_periods

_FEWEST_AGES, _MOST_AGES = 16, 1024
_PRIOR = 1.0  # periods' worth of belief that the hazard is flat; it keeps every age possible
_WORKING_PRIOR = 0.02
_WORKING_PERIODS = 200  # the short memory
_SLOTS_PER_AGE = 16  # EM takes a step after so many slots for each age that it tells apart
_EARLY_SLOTS = 16_384  # EM has far to go at first, so it takes four steps for each stretch
_TAIL = 1e-6  # the estimator is not told of periods rarer than this


class LawLearner:
    """Most periods pass unseen, so EM needs hundreds of steps. It gets them from working counts
    with a short memory; the law that it reports comes from counts with a long one."""

    def __init__(self) -> None:
        self._counts = np.zeros((2, 2, _FEWEST_AGES))  # [working, lasting][ended, went on][age]
        self._age = np.zeros(_FEWEST_AGES)  # P(z) in the last slot learnt from
        self._age[0] = 1
        self._slot = 1  # which generated for certain
        self._heard = np.zeros(1, np.int64)  # the slot of the last reception
        self.mean_period = 2.0

    def learn(self, events: np.ndarray, last: int, memory: float) -> None:
        """Take in the `events` up to slot `last`. Evidence fades over `memory` slots."""
        if last <= self._slot:
            return
        self._fit_size()
        slots, ages = last - self._slot, len(self._age)
        allowed = np.empty((slots + 1, 2), np.int64)
        allow_ages(events, self._slot, ages, self._heard, allowed)
        scratch = np.empty((min(slots, _SLOTS_PER_AGE * ages) + 7, ages + 4))
        passes = 4 if last < _EARLY_SLOTS else 1
        rate = _learn(self._counts, self._age, allowed, memory, passes, scratch)
        self._slot, self.mean_period = last, 1 / rate

    def law(self, longest: int) -> Law:
        """The law learnt so far, with any period beyond `longest` cut short."""
        hazard = self._lasting_hazard()
        tail = min(longest, math.ceil(math.log(_TAIL) / math.log1p(-hazard[-1])))
        pmf = np.zeros(min(longest, len(hazard) + tail))
        _fill_pmf(hazard, pmf)
        return tabulate(np.arange(1, len(pmf) + 1), pmf)

    def _lasting_hazard(self) -> Floats:
        hazard = np.empty(len(self._age))
        _fill_hazard(self._counts[1], _PRIOR, hazard)
        return hazard

    def _fit_size(self) -> None:
        """Tell ages apart up to between 3 and 12 mean periods."""
        counts, ages, mean = self._counts, len(self._age), self.mean_period
        if ages < 3 * mean and ages < _MOST_AGES:
            # What the last state had counted goes to the new ones as its own hazard spreads it.
            going_on = 1 - self._lasting_hazard()[-1]
            spread = going_on ** np.arange(ages + 1) * np.append(np.full(ages, 1 - going_on), 1)
            self._counts = np.concatenate([counts[..., :-1], counts[..., -1:] * spread], axis=-1)
            self._age = np.append(self._age[:-1], self._age[-1] * spread)
        elif ages > 12 * mean and ages > _FEWEST_AGES:
            self._counts = np.add.reduceat(counts, np.arange(ages // 2), axis=-1)
            self._age = np.add.reduceat(self._age, np.arange(ages // 2))


@kernel
def _learn(
    counts: Floats,
    age: Floats,
    allowed: Ints,
    memory: float,
    passes: int,
    scratch: Floats,
) -> float:
    """Bring `counts` and `age` on through the slots of `allowed`. Returns the lasting rate."""
    working, lasting, ages = counts[0], counts[1], len(age)
    hazard, backward = scratch[0], scratch[1]
    old, new, forward = scratch[2:4], scratch[4:6], scratch[6:]
    for first in range(0, len(allowed) - 1, len(forward) - 1):
        stretch = allowed[first : first + len(forward)]
        slots, short = len(stretch) - 1, min(memory, _WORKING_PERIODS / _rate(lasting))
        _fill(old, math.exp(-slots / short), working, 0.0, working, ages)
        for z in range(ages):
            forward[0, z] = age[z]
        for _ in range(passes):
            _fill_hazard(working, _WORKING_PRIOR, hazard)
            count_periods(hazard[:ages], stretch, forward, backward, new)
            _fill(working, 1.0, old, 1.0, new, ages)
        _fill(lasting, math.exp(-slots / memory), lasting, 1.0, new, ages)
        for z in range(ages):
            age[z] = forward[slots, z]
    return _rate(lasting)


@inner
def _fill(counts: Floats, a: float, these: Floats, b: float, those: Floats, ages: int) -> None:
    """`counts` = a·`these` + b·`those`."""
    for row in range(2):
        for z in range(ages):
            counts[row, at(z)] = a * these[row, at(z)] + b * those[row, at(z)]


@inner
def _rate(counts: Floats) -> float:
    ended = went_on = 0.0
    for z in range(counts.shape[1]):
        ended, went_on = ended + counts[0, z], went_on + counts[1, z]
    return (ended + 1) / (ended + went_on + 2)


@kernel
def _fill_hazard(counts: Floats, prior: float, hazard: Floats) -> None:
    flat = prior * _rate(counts)
    for z in range(counts.shape[1]):
        hazard[z] = (counts[0, z] + flat) / (counts[0, z] + counts[1, z] + prior)


@kernel
def _fill_pmf(hazard: Floats, pmf: Floats) -> None:
    """P(X = 1), P(X = 2), …. The last period that is told of stands for all longer ones."""
    reached = 1.0
    for z in range(len(pmf)):
        beyond = reached * (1 - hazard[min(z, len(hazard) - 1)])
        beyond = beyond if beyond > _TAIL and z + 1 < len(pmf) else 0.0
        pmf[z], reached = reached - beyond, beyond
