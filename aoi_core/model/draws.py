"""Every random draw of one run: periods, erasures and delays.

The simulation and the agents both ask these functions, which is why their traces agree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, Keys, copy_of, few_remembered, record, row, varying
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.model.laws import Bernoulli, Law, Uniform
from aoi_core.model.loss_models import GilbertElliott, LossModel, Memoryless, Replay
from aoi_core.model.network import Network
from aoi_core.model.streams import (
    WHOLE_DRAWS,
    Purpose,
    all_stream_keys,
    uniform,
    uniform_in_parts,
    whole_draw,
)

_FIXED, _UNIFORM, _GEOMETRIC, _TABLE = range(4)
_DRAW = record([("kind", "i4"), ("count", "i4"), ("start", "i8"), ("scale", "f8")])

_HAS_MEMORY = -1.0
_MEMORY = record(
    [
        ("good", "f8"),  # a Gilbert-Elliott link's reliability in its good state
        ("bad", "f8"),
        ("to_bad", "f8"),
        ("to_good", "f8"),
        ("state_key", "u8"),
        ("slot", "i8"),  # the slot that `is_good` belongs to
        ("is_good", "i8"),
        ("start", "i8"),  # a replay's place in `Erasures.outcomes`
        ("count", "i8"),  # 0 unless it is a replay
        ("shift", "i8"),
    ]
)


@varying("always", "cumulative", "values")
class Sampler(NamedTuple):
    """Draws from each source's law, by inverting its distribution function."""

    keys: Keys  # (N,) all the rest is the same in every run
    always: int  # the value, if there are no `laws`
    laws: np.ndarray  # (N,) of _DRAW; empty if every draw of every source gives the same
    cumulative: Floats  # the tabulated laws, end to end
    values: Ints

    def of_these(self, sources: Sequence[int]) -> Sampler:
        chosen = np.asarray(sources, np.int64)
        laws = self.laws[chosen] if len(self.laws) else self.laws
        return self._replace(keys=self.keys[chosen], laws=laws)


@varying("outcomes")
class Erasures(NamedTuple):
    """One kind of link of every source."""

    keys: Keys  # (N,)
    limits: Ints  # (N,) a `whole_draw` below it passes; negative for a link with memory
    memories: np.ndarray  # (N,) of _MEMORY; empty if no link has any
    outcomes: np.ndarray  # the recordings, end to end


_Links = tuple[Ints, np.ndarray, np.ndarray]  # `Erasures` without its keys


class Draws(NamedTuple):
    period: Sampler  # draw(period, source, n): slots from packet n (1, 2, …) to the next
    uplink: Erasures  # all the others are asked with the slot of the transmission
    downlink: Erasures
    delay: Sampler
    feedback: Erasures  # passes nothing for a source without feedback
    feedback_delay: Sampler

    @classmethod
    def of(cls, network: Network, seed: int, run: int) -> Draws:
        of, count = network.columns, len(network.sources)
        keys = all_stream_keys(seed, run, count)

        def sampler(laws: tuple[Law | None, ...], purpose: Purpose) -> Sampler:
            return Sampler(keys[purpose], *_laws(laws))

        def erasures(links: _Links, loss: Purpose, state: Purpose) -> Erasures:
            limits, memories, outcomes = links
            if len(memories):
                # Run 0 plays recordings from their start. Other runs shift all links alike, which
                # keeps the losses that were recorded together.
                shift = uniform(keys[Purpose.REPLAY, 0], 0) if run else 0.0
                memories = copy_of(memories)
                memories["state_key"], memories["shift"] = keys[state], shift * memories["count"]
            return Erasures(keys[loss], limits, memories, outcomes)

        feedback = _feedback(of.feedback_reliability, of.feedback_delay)
        return cls(
            period=sampler(of.generation, Purpose.GENERATION),
            uplink=erasures(_links(of.uplink), Purpose.UPLINK, Purpose.UPLINK_STATE),
            downlink=erasures(_links(of.downlink), Purpose.DOWNLINK, Purpose.DOWNLINK_STATE),
            delay=sampler(of.delay, Purpose.DELAY),
            feedback=erasures(feedback, Purpose.FEEDBACK, Purpose.FEEDBACK),
            feedback_delay=sampler(of.feedback_delay, Purpose.FEEDBACK_DELAY),
        )


@kernel
def draw(sampler: Sampler, source: int, counter: int) -> int:
    if not len(sampler.laws):
        return sampler.always
    law = sampler.laws[at(source)]
    if law.kind == _FIXED:
        return law.start
    chance = uniform(sampler.keys[at(source)], counter)
    if law.kind == _UNIFORM:
        return _uniform_value(law.start, law.scale, chance)
    if law.kind == _GEOMETRIC:
        return 1 + int(math.log(1.0 - chance) * law.scale)
    low, high = law.start, law.start + law.count - 1
    while low < high:
        middle = (low + high) >> 1
        if chance < sampler.cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    return sampler.values[low]


@inner
def _uniform_value(low: int, count: float, chance: float) -> int:
    return low + int(np.int32(chance * count))  # unlike int64, int32 has a vector conversion


@inner
def draw_many(sampler: Sampler, source: int, first: int, values: Ints, count: int) -> None:
    """`count` draws from number `first` on. A uniform law's have a loop that can be vectorised."""
    if len(sampler.laws) and sampler.laws[at(source)].kind == _UNIFORM:
        law = sampler.laws[at(source)]
        key, low, size = sampler.keys[at(source)], law.start, law.scale
        for j in range(count):
            values[at(j)] = _uniform_value(low, size, uniform_in_parts(key, first + j))
    else:
        for j in range(count):
            values[at(j)] = draw(sampler, source, first + j)


@kernel
def passes(erasures: Erasures, source: int, slot: int) -> bool:
    """Whether the link lets a packet through in `slot`. Ask about each link in slot order."""
    key, limit = erasures.keys[at(source)], erasures.limits[at(source)]
    if not len(erasures.memories) or limit >= 0:
        return whole_draw(key, slot) < limit
    link = erasures.memories[at(source)]
    if link.count:
        return erasures.outcomes[link.start + (link.shift + slot - 1) % link.count] == ord("1")
    return uniform(key, slot) < _reliability_in(link, slot)


@inner
def _reliability_in(link: np.record, slot: int) -> float:
    """Walk a Gilbert-Elliott chain, which starts in its steady state, up to `slot`."""
    for now in range(link["slot"] + 1, slot + 1):
        chance = uniform(link["state_key"], now)
        if now == 1:
            link["is_good"] = chance < link["to_good"] / (link["to_good"] + link["to_bad"])
        elif link["is_good"]:
            link["is_good"] = chance >= link["to_bad"]
        else:
            link["is_good"] = chance < link["to_good"]
        link["slot"] = now
    return link["good"] if link["is_good"] else link["bad"]


@few_remembered
def _laws(laws: tuple[Law | None, ...]) -> tuple[int, np.ndarray, Floats, Ints]:
    """A `Sampler` without its keys. No law always gives 0."""
    cumulative: list[float] = []
    values: list[int] = []
    rows: dict[Law | None, tuple[float, ...]] = {}
    for law in dict.fromkeys(laws):
        if law is None:
            rows[law] = row(_DRAW, kind=_FIXED)
        elif isinstance(law, Bernoulli):
            rows[law] = row(_DRAW, kind=_GEOMETRIC, scale=1 / math.log1p(-law.rate))
        elif isinstance(law, Uniform):
            count = law.high - law.low + 1
            kind = _FIXED if count == 1 else _UNIFORM
            rows[law] = row(_DRAW, kind=kind, start=law.low, scale=count)
        else:
            rows[law] = row(_DRAW, kind=_TABLE, start=len(values), count=len(law.values))
            cumulative.extend(np.cumsum(law.probabilities))
            values.extend(law.values)
    table = np.array([rows[law] for law in laws], _DRAW)
    if len(rows) == 1 and table["kind"][0] == _FIXED:
        return int(table["start"][0]), table[:0], np.zeros(0), np.zeros(0, np.int64)
    return 0, table, np.array(cumulative, np.float64), np.array(values, np.int64)


@few_remembered
def _feedback(reliabilities: tuple[float, ...], delays: tuple[Law | None, ...]) -> _Links:
    pairs = zip(reliabilities, delays, strict=True)
    return _links(tuple(Memoryless(chance if delay else 0.0) for chance, delay in pairs))


def _links(models: tuple[LossModel, ...]) -> _Links:
    plain = [model.reliability if type(model) is Memoryless else _HAS_MEMORY for model in models]
    limits = np.array([math.ceil(chance * WHOLE_DRAWS) for chance in plain], np.int64)
    return limits, *_memories(models if _HAS_MEMORY in plain else ())


@few_remembered
def _memories(models: tuple[LossModel, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Without their keys, and with recordings at their start."""
    outcomes = bytearray()
    rows = dict.fromkeys(models, row(_MEMORY))
    for model in rows:
        if isinstance(model, GilbertElliott):
            rows[model] = row(_MEMORY, **asdict(model))
        elif isinstance(model, Replay):
            rows[model] = row(_MEMORY, start=len(outcomes), count=len(model.outcomes))
            outcomes += model.outcomes.encode()
    return np.array([rows[model] for model in models], _MEMORY), np.frombuffer(outcomes, np.uint8)
