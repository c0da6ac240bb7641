"""The quick ways to a draw give what `uniform` and `draw` give."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aoi_core.compiling.references import by_reference
from aoi_core.model.buffers import Buffers, advance
from aoi_core.model.draws import Draws, draw, passes
from aoi_core.model.streams import Purpose, stream_keys, uniform, uniform_in_parts
from tests.support.experiments import laws, scenario_of

ONE = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}


@given(st.integers(1, 10**6))
def test_a_link_passes_exactly_the_draws_below_its_reliability(slot):
    chance = uniform(stream_keys(1, 0, Purpose.UPLINK, 1)[0], slot)
    reliabilities = math.nextafter(chance, 0), chance, math.nextafter(chance, 1), 1
    links = [
        Draws.of(scenario_of(ONE | {"uplink_reliability": p}).network, 1, 0).uplink
        for p in reliabilities
    ]
    assert [passes(by_reference(link), 0, slot) for link in links] == [False, False, True, True]


@given(st.integers(0, 2**63), st.integers(0, 10**12))
def test_a_draw_in_parts_is_the_same_to_its_last_bit(key, counter):
    with np.errstate(over="ignore"):
        assert uniform_in_parts(np.uint64(key), counter) == uniform(np.uint64(key), counter)


@given(st.lists(laws, min_size=1, max_size=9))
def test_packets_that_are_planned_ahead_follow_the_draws_one_by_one(generation):
    count = len(generation)
    network = scenario_of({"sources": count, "channels": 1, "generation": generation}).network
    period = Draws.of(network, 1, 0).period
    buffers = Buffers.of(period, range(count), network.queues)
    reference, sampler, seen = by_reference(buffers), by_reference(period), []
    for slot in range(2, 400):
        advance(reference, slot, slot)
        seen.append(buffers.timestamps.copy())
    for source, timestamps in enumerate(np.transpose(seen)):
        slots = np.cumsum([1, *(draw(sampler, source, number) for number in range(1, 400))])
        assert sorted({1, *timestamps}) == slots[slots < 400].tolist()
