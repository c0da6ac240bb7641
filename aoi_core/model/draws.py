"""Every random draw of one run: periods, erasures and delays.

The simulation and the agents both ask these functions, which is why their traces agree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, Keys, copy_of, few_remembered, record, row
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.model.laws import Bernoulli, Law, Uniform
from aoi_core.model.loss_models import GilbertElliott, LossModel, Memoryless, Replay
from aoi_core.model.network import Network
from aoi_core.model.streams import Purpose, all_stream_keys, uniform

_FIXED, _UNIFORM, _GEOMETRIC, _TABLE = range(4)
_DRAW = record([("kind", "i4"), ("count", "i4"), ("start", "i8"), ("scale", "f8")])
_VARIES = -1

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


class Sampler(NamedTuple):
    """Draws from each source's law, by inverting its distribution function."""

    keys: Keys  # (N,) all the rest is the same in every run
    always: int  # the value, if no source has another; else _VARIES
    laws: np.ndarray  # (N,) of _DRAW
    cumulative: Floats  # the tabulated laws, end to end
    values: Ints

    def of_these(self, sources: Sequence[int]) -> Sampler:
        chosen = np.asarray(sources, np.int64)
        return self._replace(keys=self.keys[chosen], laws=self.laws[chosen])


class Erasures(NamedTuple):
    """One kind of link of every source."""

    keys: Keys  # (N,)
    reliability: Floats  # (N,) or _HAS_MEMORY
    memories: np.ndarray  # (N,) of _MEMORY; empty if no link has any
    outcomes: np.ndarray  # the recordings, end to end


_Links = tuple[Floats, np.ndarray, np.ndarray]  # `Erasures` without its keys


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
            reliability, memories, outcomes = links
            if len(memories):
                # Run 0 plays recordings from their start. Other runs shift all links alike, which
                # keeps the losses that were recorded together.
                shift = uniform(keys[Purpose.REPLAY, 0], 0) if run else 0.0
                memories = copy_of(memories)
                memories["state_key"], memories["shift"] = keys[state], shift * memories["count"]
            return Erasures(keys[loss], reliability, memories, outcomes)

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
    if sampler.always != _VARIES:
        return sampler.always
    law = sampler.laws[at(source)]
    if law.kind == _FIXED:
        return law.start
    chance = uniform(sampler.keys[at(source)], counter)
    if law.kind == _UNIFORM:
        return law.start + int(chance * law.scale)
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


@kernel
def passes(erasures: Erasures, source: int, slot: int) -> bool:
    """Whether the link lets a packet through in `slot`. Ask about each link in slot order."""
    reliability = erasures.reliability[at(source)]
    if reliability < 0:
        link = erasures.memories[at(source)]
        if link.count:
            return erasures.outcomes[link.start + (link.shift + slot - 1) % link.count] == ord("1")
        reliability = _reliability_in(link, slot)
    return uniform(erasures.keys[at(source)], slot) < reliability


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
    always = int(table["start"][0]) if len(rows) == 1 and table["kind"][0] == _FIXED else _VARIES
    return always, table, np.array(cumulative, np.float64), np.array(values, np.int64)


@few_remembered
def _feedback(reliabilities: tuple[float, ...], delays: tuple[Law | None, ...]) -> _Links:
    pairs = zip(reliabilities, delays, strict=True)
    return _links(tuple(Memoryless(chance if delay else 0.0) for chance, delay in pairs))


def _links(models: tuple[LossModel, ...]) -> _Links:
    plain = [model.reliability if type(model) is Memoryless else _HAS_MEMORY for model in models]
    return np.array(plain, np.float64), *_memories(models if _HAS_MEMORY in plain else ())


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
