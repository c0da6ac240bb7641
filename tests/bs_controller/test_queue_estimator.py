"""The estimates of a source with a queue, against enumeration and against the truth."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_core.backend import Heard
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.stepper import Stepper
from sim_backend.simulated import SimulatedBackend
from tests.support.experiments import chances, laws, played, pmf_of, scenario_of

SLOTS = 12


class State(NamedTuple):
    latest: int  # the slot of the last generation
    queue: tuple[int, ...]
    inbound: int  # τD(t+θ)
    acks: tuple[tuple[int, int], ...]  # on their way: when each arrives, and its timestamp


def enumerated(network, states, slot, granted, seen=None):
    """The law of the hidden `State` after `slot`, given what was `seen` in it, if that is known."""
    pmf = pmf_of(network["generation"], SLOTS + 400)
    tail, queue = np.cumsum(pmf[::-1])[::-1], network["queue"]
    capacity = queue["fifo"] if isinstance(queue, dict) else SLOTS + 1
    after = defaultdict(float)
    for before, chance in states.items():
        for state, heard, p in transmitted(network, before, slot, granted):
            if p == 0 or seen not in (None, (heard, dict(state.acks).get(slot))):
                continue
            kept = () if queue == "none" else state.queue
            state = state._replace(queue=kept, acks=tuple(a for a in state.acks if a[0] > slot))
            renewed = state._replace(latest=slot + 1, queue=(*kept, slot + 1)[:capacity])
            hazard = pmf[slot + 1 - state.latest] / tail[slot + 1 - state.latest]
            after[renewed] += chance * p * hazard
            after[state] += chance * p * (1 - hazard)
    total = sum(after.values())
    return {state: chance / total for state, chance in after.items() if chance > 1e-14 * total}


def transmitted(network, state, slot, granted):
    up = network["uplink_reliability"] * (granted and bool(state.queue))
    yield state, False, 1 - up
    if up:
        down, head = network["downlink_reliability"], state.queue[0]
        state = state._replace(queue=state.queue[1:])
        yield state, True, up * (1 - down)
        acked = 0 if network["feedback_delay"] == "none" else network["feedback_reliability"]
        yield state._replace(inbound=head), True, up * down * (1 - acked)
        if acked:
            ack = slot + network["delay"] + network["feedback_delay"], head
            yield state._replace(inbound=head, acks=(*state.acks, ack)), True, up * down * acked


def assert_exact(network, granted, seed, lead=0):
    scenario = scenario_of(
        {"sources": 1, "channels": 1, "grant_lead": lead, **network}, SLOTS, seed=seed
    )
    controller = Controller(scenario, BUILT_IN["mw-e"]._replace(idle=True), 0, SLOTS)
    stepper = Stepper(controller, SimulatedBackend(scenario, 0))
    for is_granted in granted:
        stepper.step([is_granted])
    trace, replay = controller.recorder.trace[:, 0], SimulatedBackend(scenario, 0)
    known = [{State(1, (1,), 0, ()): 1.0}]  # at the start of each slot
    for slot, is_granted in enumerate(granted, 1):
        states = known[max(slot - lead, 1) - 1]
        for unplayed in range(max(slot - lead, 1), slot):
            states = enumerated(network, states, unplayed, granted[unplayed - 1])
        source = sum(p * (s.latest if s.queue else s.inbound) for s, p in states.items())
        destination = sum(p * state.inbound for state, p in states.items())
        estimates = trace[slot - 1][["source_estimate", "destination_estimate"]].tolist()
        assert estimates == pytest.approx((source, destination), abs=1e-9, rel=0), slot
        replay.exchange(slot, np.array([is_granted - 1]))
        heard, acks, count = replay.observation
        seen = heard[0] == Heard.NEW, acks[0]["timestamp"] if count[0] else None
        known.append(enumerated(network, known[-1], slot, is_granted, seen))
    assert controller.columns()["impossible"] == [0]


def sources(queues):
    return st.fixed_dictionaries(
        {
            "queue": st.sampled_from(queues),
            "generation": laws,
            "uplink_reliability": chances,
            "downlink_reliability": chances,
            "delay": st.integers(0, 2),
            "feedback_delay": st.sampled_from(["none", 0, 1, 2]),
            "feedback_reliability": st.sampled_from([1, 0.6]),
        }
    )


grants = st.lists(st.sampled_from([True, True, False]), min_size=SLOTS, max_size=SLOTS)


@settings(max_examples=120, deadline=None)
@given(sources(["none", "fifo", {"fifo": 1}, {"fifo": 2}, {"fifo": 3}]), grants, st.integers(0, 99))
def test_the_estimates_are_the_exact_conditional_means(network, granted, seed):
    assert_exact(network, granted, seed)


@settings(max_examples=40, deadline=None)
@given(sources(["none"]), grants, st.integers(0, 99), st.integers(1, 5))
def test_so_are_those_under_a_grant_lead(network, granted, seed, lead):
    assert_exact(network, granted, seed, lead)


@pytest.mark.parametrize("policy", ["mw-e", "mw-enf"])
@pytest.mark.parametrize("queue", ["none", "fifo", {"fifo": 4}], ids=str)
def test_over_a_long_run_the_errors_average_to_nothing(queue, policy):
    """The windows go round their rings many times, and delays overtake each other."""
    generation = [{"bernoulli": 0.1}, {"uniform": [3, 12]}, {"pmf": {1: 0.7, 25: 0.3}}]
    network = {
        "sources": 4,
        "channels": 1,
        "queue": queue,
        "generation": [*generation, {"periodic": 9}],
        "uplink_reliability": 0.7,
        "downlink_reliability": 0.8,
        "delay": [3, 0, 7, {"uniform": [0, 6]}],
    }
    controller = played(scenario_of(network, 60_000, policies=[policy]))
    trace = controller.recorder.trace
    for estimate, truth in (("source", "source"), ("destination", "inbound")):
        errors = trace[f"{estimate}_estimate"] - trace[f"{truth}_timestamp"]
        batches = errors.reshape(30, -1, 4).mean(axis=1)
        assert all(abs(batches.mean(axis=0)) <= 4 * batches.std(axis=0) / 30**0.5 + 0.01)
    assert controller.columns()["impossible"] == [0] * 4


@pytest.mark.parametrize("queue", ["none", "fifo", {"fifo": 3}], ids=str)
@pytest.mark.parametrize("generation", [{"periodic": 4}, {"uniform": [2, 6]}, {"bernoulli": 0.25}])
def test_an_acknowledgement_that_comes_later_than_assumed_still_counts(queue, generation):
    network = {"sources": 2, "channels": 1, "priority": [2, 1], "generation": generation}
    network |= {"delay": 2, "downlink_reliability": 0.8, "queue": queue}
    scenario = scenario_of(network, 500, assumed={"delay": 0})
    stepper = Stepper(Controller(scenario, BUILT_IN["mw-e"], 0), SimulatedBackend(scenario, 0))
    while (view := stepper.view) is not None:
        assert (view.slot - view.destination_age >= view.acknowledged - 1e-6).all()
        oldest = view.acknowledged.min()
        stepper.step(view.scale * (view.destination_age - view.source_age))
    assert oldest > 400
