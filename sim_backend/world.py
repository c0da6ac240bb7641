"""The simulated network: sources, uplink, delay line and destinations, one slot at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import IDLE, Fate, Heard, Observation, Truth
from aoi_core.compiling.branches import choose, seldom
from aoi_core.compiling.kernels import apart, at, inner, kernel
from aoi_core.model.buffers import Buffers, admit, depart, generate, head_timestamp
from aoi_core.model.delay_line import DelayLine, forward, is_linked, land_from_ring, land_linked
from aoi_core.model.draws import Draws, passes
from aoi_core.model.network import Network


class World(NamedTuple):
    """All of one run's network. With `feedback=False`, it sends no acknowledgements."""

    draws: Draws
    buffers: Buffers
    delay_line: DelayLine
    truth: Truth
    observation: Observation
    last_heard: Ints  # (N,) the timestamp of the base radio's last packet from each source

    @classmethod
    def of(cls, network: Network, seed: int, run: int, *, feedback: bool = True) -> World:
        count, draws = len(network.sources), Draws.of(network, seed, run)
        buffers = Buffers.of(draws.period, range(count), network.queues)
        truth = Truth.initial(network)
        return cls(
            draws=draws,
            buffers=buffers,
            delay_line=DelayLine.of(network, feedback=feedback),
            truth=truth
            if network.has_queues
            else truth._replace(source_timestamp=buffers.timestamps),
            observation=Observation.blank(network),
            last_heard=np.zeros(count, np.int64),
        )


@kernel
def exchange(world: World, slot: int, grants: Ints) -> None:
    """Play `slot`, and leave the truth at the start of the next."""
    if not is_linked(world.delay_line):  # first, since it need not wait for the grants
        land_from_ring(world.delay_line, world.draws, world.truth, world.observation, slot)
    for k in range(len(grants)):
        _transmit(world, slot, k, grants[k])
    if is_linked(world.delay_line):
        _land(world, slot)
    generate(world.buffers, slot + 1)
    if len(world.buffers.queues):
        _move_queues(world.buffers, world.truth, grants, slot)


@apart
def _land(world: World, slot: int) -> None:
    land_linked(world.delay_line, world.draws, world.truth, world.observation, slot)


@apart
def _move_queues(buffers: Buffers, truth: Truth, grants: Ints, slot: int) -> None:
    """The packets that were received in `slot` leave, and those of the next slot join."""
    for k in range(len(grants)):
        if truth.uplink[k] == Fate.OK:
            depart(buffers, grants[k])
    admit(buffers, slot + 1)
    for source in range(len(buffers.queues)):
        queue = buffers.queues[source]
        truth.queued[source], truth.dropped[source] = queue.length, queue.dropped
        latest = buffers.timestamps if queue.timestamp else truth.inbound_timestamp
        truth.source_timestamp[source] = latest[source]


@inner
def _transmit(world: World, slot: int, k: int, source: int) -> None:
    draws, truth, heard, channel = world.draws, world.truth, world.observation.heard, at(k)
    timestamp = 0 if source == IDLE else head_timestamp(world.buffers, source)
    is_empty = len(world.buffers.queues) > 0 and timestamp == 0  # only a queue can be
    if seldom(source == IDLE or is_empty):
        heard[channel] = Heard.NOTHING
        truth.uplink[channel] = truth.downlink[channel] = Fate.NOT_SENT
        return
    # No branch on the draws, which a processor cannot guess.
    up, down = passes(draws.uplink, source, slot), passes(draws.downlink, source, slot)
    last = world.last_heard[at(source)]
    kind = choose(timestamp == last, Heard.REPEAT.value, Heard.NEW.value)
    heard[channel] = choose(up, kind, Heard.NOTHING.value)
    world.last_heard[at(source)] = choose(up, timestamp, last)
    truth.uplink[channel] = choose(up, Fate.OK.value, Fate.CHANNEL.value)
    onward = choose(down, Fate.OK.value, Fate.CHANNEL.value)
    truth.downlink[channel] = choose(up, onward, Fate.NOT_SENT.value)
    forward(world.delay_line, draws, truth, slot, k, source, timestamp)
