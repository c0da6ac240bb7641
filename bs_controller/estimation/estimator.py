"""The estimator of one source, for use in somebody else's scheduler."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from aoi_core import limits
from aoi_core.arrays import Floats, Ints
from aoi_core.compiling.kernels import at
from aoi_core.compiling.references import by_reference
from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.model.laws import Uniform, parse_generation
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Source
from bs_controller.estimation import beliefs, tracker
from bs_controller.estimation.beliefs import LATEST, OUTLOOK, Beliefs
from bs_controller.estimation.prediction import lag_after


class Estimator:
    """The exact conditional means of a source's timestamps, given all that the station has seen.

    `generation` is a law as in the experiment file, such as `{"uniform": [2, 4]}`. `delay` (θ)
    and `feedback_delay` (ω) are in slots; `feedback_delay=None` means no feedback. It follows
    one source, from the start of slot 1. An argument that makes no sense raises `InputError`.

    Example::

        estimator = Estimator({"uniform": [2, 4]}, downlink_reliability=0.8, delay=2)
        estimator.step(received=True)  # ends slot 1
        print(estimator.source_timestamp, estimator.destination_timestamp)
    """

    def __init__(
        self,
        generation: Mapping[str, Any],
        downlink_reliability: float = 1.0,
        delay: int = 0,
        feedback_delay: int | None = None,
    ) -> None:
        there = _argument("delay", delay).integer(0, limits.DELAY)
        back = None
        if feedback_delay is not None:
            back = _argument("feedback_delay", feedback_delay).integer(0, limits.DELAY)
        reliability = _argument("downlink_reliability", downlink_reliability)
        source = Source(
            downlink=Memoryless(reliability.number(limits.LEAST_PROBABILITY, 1)),
            delay=Uniform(there, there),
            feedback_delay=None if back is None else Uniform(back, back),
            generation=parse_generation(_argument("generation", generation)),
        )
        self._round_trip = None if back is None else there + back
        self._tracker = tracker.Tracker.of([source], 1, feedback=True)
        self._reference = by_reference(self._tracker)
        self._age, self._lag = np.zeros(1), np.zeros(1)
        self._slot = 1
        tracker.estimate(self._reference, 1, self._age, self._lag)

    @property
    def slot(self) -> int:
        """t: the slot that the next `step` ends."""
        return self._slot

    @property
    def source_timestamp(self) -> float:
        """τ̂S(t): the slot in which the packet now at the source was generated."""
        return self._slot - float(self._age[0])

    @property
    def destination_timestamp(self) -> float:
        """τ̂D(t+θ): the destination's timestamp once the packets on their way have landed."""
        return self._slot - float(self._lag[0])

    @property
    def impossible_observations(self) -> int:
        """How many observations the model ruled out. The estimator recovers from each."""
        return int(self._tracker.paths["impossible"][0])

    def source_timestamp_pmf(self) -> dict[int, float]:
        """P(τS(t) = s) for each slot s that is possible, in rising order."""
        ages, chances = _age_distribution(self._tracker.beliefs, self._slot)
        pairs = zip((self._slot - ages).tolist(), chances.tolist(), strict=True)
        return {slot: chance for slot, chance in sorted(pairs) if chance > 0}

    def predict(
        self, slot: int, granted: Iterable[int] = (), uplink_reliability: float = 1.0
    ) -> tuple[float, float]:
        """τ̂S(slot) and τ̂D(slot+θ) for a later `slot`, as a station that grants ahead needs them.

        `granted` are the slots, from the present one to the last before `slot`, in which the
        source already has a grant. Each gets through the uplink with `uplink_reliability` (pS).
        """
        slot = _argument("slot", slot).integer(self._slot, self._slot + limits.DELAY)
        uplink = _argument("uplink_reliability", uplink_reliability).number(0, 1)
        grants = {_argument("granted", each).integer(self._slot, slot - 1) for each in granted}
        reliability = uplink * float(self._tracker.paths["downlink"][0])
        state, which = by_reference(self._tracker.beliefs.copy()), at(0)
        lag, last = float(self._lag[0]), self._slot
        for grant in sorted(grants):
            lag = lag_after(
                lag + (grant - last), beliefs.mean_age(state, which, grant), reliability
            )
            last = grant
        return slot - float(beliefs.mean_age(state, which, slot)), last - float(lag)

    def step(self, received: bool = False, repeated: bool = False, ack: int | None = None) -> None:
        """End slot t. `ack` is the timestamp in the acknowledgement that arrived in it, if any."""
        if repeated and not received:
            raise InputError("step(): repeated=True needs a packet. Pass received=True as well.")
        if ack is not None:
            if self._round_trip is None:
                raise InputError("step(): an ack came, but feedback_delay is None. Give a delay.")
            forwarded = self._slot - self._round_trip
            ack = _argument("ack", ack).integer(-(2**62), 2**62)
        if received:
            tracker.hear(self._reference, 0, self._slot, bool(repeated))
        if ack is not None:
            tracker.acknowledge(self._reference, 0, self._slot, forwarded, ack)
        self._slot += 1
        tracker.estimate(self._reference, self._slot, self._age, self._lag)


def _argument(name: str, value: Any) -> Node:
    return Node.of(value, "Estimator")._replace(name=name)


def _age_distribution(state: Beliefs, slot: int) -> tuple[Ints, Floats]:
    law, latest = state.laws[0], state.beliefs[0, LATEST]
    gap = slot - int(latest["slot"])
    if law["kind"] == beliefs.PERIODIC:
        return np.array([(latest["low"] + gap) % law["span"]]), np.ones(1)
    if law["kind"] == beliefs.BERNOULLI:
        return _bernoulli_ages(float(law["rate"]), latest, gap)
    state = state.copy()  # so that asking never changes later estimates
    beliefs.look_ahead(by_reference(state), at(0), slot)
    outlook = state.beliefs[0, OUTLOOK]
    places = np.arange(outlook["count"])
    ages = outlook["low"] + places
    return ages, state.cells.weight[outlook["start"] + places] * state.tables[ages]


def _bernoulli_ages(rate: float, latest: np.void, gap: int) -> tuple[Ints, Floats]:
    """Either a packet came within the `gap`, or the one last heard is still there."""
    longest = math.ceil(-700 / math.log1p(-rate))  # beyond it, probabilities underflow
    recent = np.arange(min(gap, longest))
    fresh = rate * (1 - rate) ** recent
    if latest["slot"] == 0:
        fresh[-1] /= rate  # slot 1 generated for certain
        return recent, fresh
    places = np.arange(min(latest["count"], longest))
    held = rate * (1 - rate) ** places
    if latest["low"] + latest["count"] == latest["slot"]:
        held[-1] /= rate
    held *= (1 - rate) ** gap / held.sum()
    return np.append(recent, gap + latest["low"] + places), np.append(fresh, held)
