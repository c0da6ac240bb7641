"""Agents and the simulation agree on everything in every slot, whatever the network."""

import random

import numpy as np
import pytest

from aoi_testbed.local_agents import LAYOUT, start_local_agents
from bs_controller.zmq_testbed import open_lab
from sim_backend.backend import SimulatedBackend
from tests.agents.helpers import scenario, snapshot

LAYOUTS = {
    "four agents": LAYOUT,
    "one agent": {"all": ("source", "base", "destination")},
    "mixed roles": {"a": ("source", "base"), "b": ("source", "destination"), "c": ("destination",)},
}


@pytest.fixture(scope="module", params=LAYOUTS)
def testbed(request):
    with (
        start_local_agents(layout=LAYOUTS[request.param]) as agents,
        open_lab(agents.lab, pytest.fail) as testbed,
    ):
        yield testbed


def random_network(rng):
    count = rng.randint(1, 9)
    bursty = {"gilbert_elliott": {"good": 0.9, "bad": 0.2, "to_bad": 0.1, "to_good": 0.2}}
    links = [1, 0.5, 1 / 3, bursty, {"outcomes": "0111010"}]
    delays = [0, 1, 5, {"uniform": [0, 7]}, {"pmf": {0: 0.3, 9: 0.7}}]
    laws = [{"periodic": 1}, {"periodic": 7}, {"bernoulli": 0.2}, {"pmf": {1: 0.7, 14: 0.3}}]
    choices = {
        "uplink_reliability": links,
        "downlink_reliability": links,
        "delay": delays,
        "feedback_delay": [*delays, "none"],
        "feedback_reliability": [1, 0.7],
        "generation": [*laws, {"uniform": [2, 4]}],
    }
    each = {key: rng.choices(values, k=count) for key, values in choices.items()}
    return {"sources": count, "channels": rng.randint(1, count), **each}


@pytest.mark.parametrize("seed", range(12))
def test_every_slot_equals_the_simulation(testbed, seed):
    rng = random.Random(seed)
    network = random_network(rng)
    case = scenario(300, network, seed=rng.getrandbits(63))
    twin = SimulatedBackend(case, run=seed % 3)
    acks = 0
    with testbed.open(case, seed % 3, "twin") as backend:
        assert snapshot(backend) == snapshot(twin)
        for slot in range(1, case.slots + 1):
            grants = np.array(rng.sample(range(network["sources"]), network["channels"]))
            backend.exchange(slot, grants)
            twin.exchange(slot, grants)
            assert snapshot(backend) == snapshot(twin), f"slot {slot}"
            acks += backend.observation.ack_count[0]
        details = backend.details()
    assert acks or set(map(str, network["feedback_delay"])) == {"none"}
    assert details["outages"] == []
    assert all(agent["refused"] == {} for agent in details["agents"].values())
