"""Every random draw of one run: periods, erasures and delays.

The simulation and the agents both ask these functions, which is why their traces agree.
"""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, copy_of, few_remembered, record, row
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.model.laws import Bernoulli, Law, Uniform
from aoi_core.model.loss_models import GilbertElliott, LossModel, Memoryless, Replay
from aoi_core.model.network import Network
from aoi_core.model.streams import Purpose, all_stream_keys, uniform

_FIXED, _UNIFORM, _GEOMETRIC, _TABLE = range(4)
_DRAW = record([("key", "u8"), ("kind", "i8"), ("start", "i8"), ("count", "i8"), ("scale", "f8")])

_MEMORYLESS, _BURSTY, _REPLAY = range(3)
_LINK = record(
    [
        ("key", "u8"),
        ("kind", "i8"),
        ("good", "f8"),  # the reliability, in the good state if there are two
        ("bad", "f8"),
        ("to_bad", "f8"),
        ("to_good", "f8"),
        ("state_key", "u8"),
        ("slot", "i8"),  # the slot that `is_good` belongs to
        ("is_good", "i8"),
        ("start", "i8"),  # a replay's place in `Erasures.outcomes`
        ("count", "i8"),
        ("shift", "i8"),
    ]
)


class Sampler(NamedTuple):
    """Draws from each source's law, by inverting its distribution function."""

    laws: np.ndarray  # (N,) of _DRAW
    cumulative: Floats  # the tabulated laws, end to end
    values: Ints


class Erasures(NamedTuple):
    """One kind of link of every source."""

    links: np.ndarray  # (N,) of _LINK
    outcomes: np.ndarray  # the recordings, end to end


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
        # Run 0 plays recordings from their start. Other runs shift all links alike, which keeps
        # the losses that were recorded together.
        shift = uniform(keys[Purpose.REPLAY, 0], 0) if run else 0.0

        def sampler(laws: tuple[Law | None, ...], purpose: Purpose) -> Sampler:
            table, cumulative, values = _sampler(laws)
            table = copy_of(table)
            table["key"] = keys[purpose]
            return Sampler(table, cumulative, values)

        def erasures(blank: Erasures, loss: Purpose, state: Purpose) -> Erasures:
            links = copy_of(blank.links)
            links["key"], links["state_key"] = keys[loss], keys[state]
            if len(blank.outcomes):
                links["shift"] = shift * links["count"]
            return Erasures(links, blank.outcomes)

        feedback = _feedback(of.feedback_reliability, of.feedback_delay)
        return cls(
            period=sampler(of.generation, Purpose.GENERATION),
            uplink=erasures(_erasures(of.uplink), Purpose.UPLINK, Purpose.UPLINK_STATE),
            downlink=erasures(_erasures(of.downlink), Purpose.DOWNLINK, Purpose.DOWNLINK_STATE),
            delay=sampler(of.delay, Purpose.DELAY),
            feedback=erasures(feedback, Purpose.FEEDBACK, Purpose.FEEDBACK),
            feedback_delay=sampler(of.feedback_delay, Purpose.FEEDBACK_DELAY),
        )


@kernel
def draw(sampler: Sampler, source: int, counter: int) -> int:
    law = sampler.laws[at(source)]
    if law.kind == _FIXED:
        return law.start
    chance = uniform(law.key, counter)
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
    link = erasures.links[at(source)]
    if link.kind == _MEMORYLESS:
        return uniform(link.key, slot) < link.good
    if link.kind == _REPLAY:
        return erasures.outcomes[link.start + (link.shift + slot - 1) % link.count] == ord("1")
    return uniform(link.key, slot) < _reliability_in(link, slot)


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
def _sampler(laws: tuple[Law | None, ...]) -> Sampler:
    """Without its keys. No law always gives 0."""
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
            rows[law] = row(_DRAW, kind=kind, start=law.low, count=count, scale=count)
        else:
            rows[law] = row(_DRAW, kind=_TABLE, start=len(values), count=len(law.values))
            cumulative.extend(np.cumsum(law.probabilities))
            values.extend(law.values)
    table = np.array([rows[law] for law in laws], _DRAW)
    return Sampler(table, np.array(cumulative, np.float64), np.array(values, np.int64))


@few_remembered
def _feedback(reliabilities: tuple[float, ...], delays: tuple[Law | None, ...]) -> Erasures:
    pairs = zip(reliabilities, delays, strict=True)
    return _erasures(tuple(Memoryless(chance if delay else 0.0) for chance, delay in pairs))


@few_remembered
def _erasures(models: tuple[LossModel, ...]) -> Erasures:
    """Without its keys, and with recordings at their start."""
    outcomes = bytearray()
    rows: dict[LossModel, tuple[float, ...]] = {}
    for model in dict.fromkeys(models):
        if isinstance(model, GilbertElliott):
            rows[model] = row(_LINK, kind=_BURSTY, **asdict(model))
        elif isinstance(model, Replay):
            rows[model] = row(_LINK, kind=_REPLAY, start=len(outcomes), count=len(model.outcomes))
            outcomes += model.outcomes.encode()
        else:
            rows[model] = row(_LINK, kind=_MEMORYLESS, good=model.reliability)
    links = np.array([rows[model] for model in models], _LINK)
    return Erasures(links, np.frombuffer(outcomes, np.uint8))
