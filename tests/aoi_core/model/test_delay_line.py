"""Packets and acknowledgements come when their fixed delays say, in a ring as in a linked wheel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_core.backend import IDLE, Fate
from aoi_core.compiling.references import by_reference
from aoi_core.model.delay_line import DelayLine
from aoi_core.model.draws import passes
from sim_backend.world import World, exchange
from tests.support.experiments import scenario_of


@pytest.mark.parametrize("linked", [False, True])
@given(st.integers(0, 8), st.integers(0, 8), st.integers(1, 4), st.sampled_from([0.5, 1]))
def test_each_comes_after_its_delay(linked, delay, back, channels, heard):
    section = {"sources": 4, "channels": channels, "delay": delay, "feedback_delay": back}
    links = {"uplink_reliability": 0.7, "downlink_reliability": 0.7, "feedback_reliability": heard}
    network = scenario_of(section | links | {"generation": {"uniform": [1, 4]}}).network
    world = World.of(network, 1, 0)._replace(delay_line=DelayLine.of(network, linked=linked))
    assert bool(len(world.delay_line.landings)) == (linked or delay == 0)
    truth, observation, rng = world.truth, world.observation, np.random.default_rng(delay)
    reference, feedback = by_reference(world), by_reference(world.draws.feedback)
    sent, held = {}, [0] * 4
    for slot in range(1, 80):
        grants = np.where(rng.random(channels) < 0.3, IDLE, rng.permutation(4)[:channels])
        packets = [(source, slot, truth.source_timestamp[source]) for source in grants]
        exchange(reference, slot, grants)
        sent[slot] = [p for p, fate in zip(packets, truth.downlink, strict=True) if fate == Fate.OK]
        for source, _, timestamp in sent.get(slot - delay, []):
            held[source] = timestamp
        assert truth.destination_timestamp.tolist() == held
        due = [ack for ack in sent.get(slot - delay - back, []) if passes(feedback, *ack[:2])]
        assert sorted(observation.acks[: observation.ack_count[0]].tolist()) == sorted(due)
    assert any(held)
