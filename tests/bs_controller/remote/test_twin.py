"""Agents and the simulation agree on everything in every slot, whatever the network."""

import random
from collections import deque
from functools import partial

import numpy as np
import pytest

from aoi_core.backend import IDLE
from aoi_testbed.lab.local_agents import LAYOUT, start_local_agents
from bs_controller.remote.zmq_testbed import open_lab
from sim_backend.simulated import SimulatedBackend
from tests.support.agents import random_network, scenario, snapshot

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


@pytest.mark.parametrize("lead", [0, None], ids=["no lead", "a lead"])
@pytest.mark.parametrize("seed", range(12))
def test_every_slot_equals_the_simulation(testbed, seed, lead):
    rng = random.Random(seed)
    lead = [1, 2, 7, 30, 120, 400][seed % 6] if lead is None else lead
    network = random_network(rng) | {"grant_lead": lead}
    if seed % 3 == 0:
        queues = ["freshest", "none", *([] if lead else ["fifo", {"fifo": 1}, {"fifo": 3}])]
        network["queue"] = rng.choices(queues, k=network["sources"])
    case = scenario(300, network, seed=rng.getrandbits(63))
    sample = partial(rng.sample, range(network["sources"]), network["channels"])
    granted = {slot: np.array(sample()) for slot in range(1, case.slots + 1)}
    if seed % 2:
        for grants in granted.values():
            grants[[rng.random() < 0.4 for _ in grants]] = IDLE
    unannounced = deque(granted if lead else ())
    twin = SimulatedBackend(case, run=seed % 3)
    acks = 0
    with testbed.open(case, seed % 3, "twin") as backend:
        assert snapshot(backend) == snapshot(twin)
        for slot, grants in granted.items():
            while unannounced and unannounced[0] <= slot + lead:
                backend.announce(ahead := unannounced.popleft(), granted[ahead])
            backend.exchange(slot, grants)
            twin.exchange(slot, grants)
            assert snapshot(backend) == snapshot(twin), f"slot {slot}"
            acks += backend.observation.ack_count[0]
        details = backend.details()
    assert acks or set(map(str, network["feedback_delay"])) == {"none"}
    assert details["outages"] == []
    assert all(agent["refused"] == {} for agent in details["agents"].values())
