"""Queues at the sources, against closed forms and against a plain list of packets."""

import logging
import random
from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_core.backend import Fate, Heard
from aoi_core.model.buffers import Buffers
from aoi_core.model.draws import Draws, draw, passes
from aoi_testbed import InputError, load, run
from sim_backend.simulated import SimulatedBackend
from tests.support.experiments import by_policy, networks, played, scenario_of

QUEUES = ["freshest", "none", "fifo", {"fifo": 1}, {"fifo": 3}]
CLOSED_FORMS = {
    "freshest": lambda rate, s: 1 / rate + 1 / s - 1,
    "none": lambda rate, s: 1 / (rate * s),
    "fifo": lambda rate, s: 1 / s + 1 / rate + (rate / s) ** 2 * (1 - s) / (s - rate) - 1,
}
TWO = {"sources": 2, "channels": 1, "generation": {"bernoulli": 0.2}}


def experiment(network, **keys):
    return load({"slots": 1000, "network": TWO | network} | keys)


@pytest.mark.parametrize("queue", CLOSED_FORMS)
@pytest.mark.parametrize(("rate", "uplink"), [(0.1, 0.6), (0.2, 0.8), (0.35, 1)])
def test_the_age_under_randomized_matches_the_closed_form(queue, rate, uplink):
    network = {"queue": queue, "generation": {"bernoulli": rate}, "uplink_reliability": uplink}
    results = by_policy(experiment(network, slots=3 * 10**6, policies=["randomized"]))
    expected = CLOSED_FORMS[queue](rate, uplink / 2)
    assert results["randomized"]["ewsaoi"] == pytest.approx(expected, rel=0.01)


@settings(max_examples=40, deadline=None)
@given(networks(plain=False), st.integers(0, 2**32))
def test_every_slot_follows_a_plain_list_of_packets(network, seed):
    rng, count = random.Random(seed), network["sources"]
    kinds = rng.choices(QUEUES[1:], k=count)
    scenario = scenario_of(network | {"queue": kinds}, seed=seed)
    backend, draws = SimulatedBackend(scenario, 0), Draws.of(scenario.network, seed, 0)
    generated, following = [1] * count, [1 + draw(draws.period, s, 1) for s in range(count)]
    queues, dropped, inbound = [deque([1]) for _ in kinds], [0] * count, [0] * count
    for slot in range(1, 150):
        grants = rng.sample(range(count), network["channels"])
        backend.exchange(slot, np.array(grants))
        for k, source in enumerate(grants):
            fate = Fate.OK if passes(draws.uplink, source, slot) else Fate.CHANNEL
            fate = fate if queues[source] else Fate.NOT_SENT
            assert backend.truth.uplink[k] == fate
            assert backend.observation.heard[k] == (Heard.NEW if fate == Fate.OK else Heard.NOTHING)
            if fate == Fate.OK:
                sent = queues[source].popleft()
                inbound[source] = sent if passes(draws.downlink, source, slot) else inbound[source]
        for source, (kind, queue) in enumerate(zip(kinds, queues, strict=True)):
            if kind == "none":
                dropped[source] += len(queue)
                queue.clear()
            if following[source] == slot + 1:
                generated[source] += 1
                following[source] += draw(draws.period, source, generated[source])
                if kind == {"fifo": len(queue)}:
                    dropped[source] += 1
                else:
                    queue.append(slot + 1)
        assert backend.truth.inbound_timestamp.tolist() == inbound
        assert backend.truth.queued.tolist() == list(map(len, queues))
        assert backend.truth.dropped.tolist() == dropped


def test_a_freshest_source_is_the_same_beside_a_queue_and_in_both_loops():
    network = TWO | {"channels": 2, "uplink_reliability": 0.6, "delay": 2}
    plain = played(scenario_of(network)).recorder.trace
    mixed = scenario_of(network | {"queue": ["freshest", "fifo"]})
    compiled, stepped = (played(mixed, compiled=c, cuts=[7]).recorder.trace for c in (True, False))
    assert np.array_equal(compiled, stepped)
    for name in set(plain.dtype.names) - {"channel"}:
        assert np.array_equal(compiled[name][:, 0], plain[name][:, 0]), name


def test_an_unbounded_queue_stores_no_packets():
    network = scenario_of(TWO | {"queue": "fifo", "generation": {"periodic": 1}}).network
    assert not Buffers.of(Draws.of(network, 1, 0).period, [0, 1], network.queues).waiting.size


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        ({"uplink_reliability": [1, 0.1]}, "source 2 needs 2 grants a slot, and can have one"),
        ({"uplink_reliability": 0.25}, "the sources need 1.6 grants a slot, and can have 1"),
        ({"uplink_reliability": 0.25, "queue": ["fifo", {"fifo": 9}]}, None),
        ({"generation": {"periodic": 2}}, None),
    ],
)
def test_a_load_that_no_policy_can_carry_is_warned_of_before_the_run(network, cause, caplog):
    with caplog.at_level(logging.WARNING):
        experiment({"queue": "fifo"} | network)
    assert f"unstable under every policy: {cause}" in caplog.text if cause else not caplog.text


@pytest.mark.parametrize("queue", [*QUEUES, ["none", {"fifo": 2}]], ids=str)
def test_the_key_is_written_as_it_is_read(queue):
    document = scenario_of(TWO | {"queue": queue}).network.to_document()
    assert document.get("queue") == (None if queue == "freshest" else queue)


@pytest.mark.parametrize(
    ("network", "keys", "message"),
    [
        ({"queue": "lifo"}, {}, "Give freshest, none, fifo, or"),
        ({"queue": False}, {}, "Give freshest, none, fifo, or"),
        ({"queue": 10}, {}, r"as in \{fifo: 10\}"),
        ({"queue": {"fifo": 0}}, {}, "a whole number from 1"),
        ({"queue": ["fifo"] * 3}, {}, "has 3 values"),
        ({"queue": {"fifo": 10**7}}, {}, "add up to 20,000,000"),
        ({"queue": ["none", "fifo"], "grant_lead": 2}, {}, "Set grant_lead to 0"),
        ({"grant_lead": 2}, {"assumed": {"queue": "fifo"}}, "assumed.queue has a FIFO queue"),
        ({"queue": "none"}, {"policies": ["mw-learn"]}, "`mw-learn` learns from .* Use mw-e"),
        ({"queue": "none"}, {"traffic": {1: {"listen": 9000}}}, "makes source 1 live"),
        ({"queue": "none", "generation": {"uniform": [1, 5000]}}, {}, "2,000 possible periods"),
        (
            {"queue": "none", "sources": 5, "generation": {"bernoulli": 2e-5}},
            {},
            "`mw-e` would follow the sources' queues over",
        ),
    ],
)
def test_what_cannot_be_played_is_refused_with_the_reason(network, keys, message):
    with pytest.raises(InputError, match=message):
        run(experiment(network, **keys))


def test_drops_and_wasted_grants_are_counted_after_the_warm_up():
    """Each source has every second slot. The first generates in all, the second in every fourth."""
    network = {"generation": [{"periodic": 1}, {"periodic": 4}], "queue": [{"fifo": 3}, "fifo"]}
    table = run(experiment(network, warmup=100, policies=["round-robin"])).table()
    counts = table.select("grants", "wasted_grants", "receptions", "drops", "queued")
    assert counts.rows() == [(500, 0, 500, 500, 3), (500, 250, 250, 0, 1)]


@pytest.mark.parametrize(
    ("policy", "queue", "is_unstable"),
    [("round-robin", "fifo", True), ("round-robin", {"fifo": 999}, False), ("mw-e", "fifo", False)],
    ids=str,
)
def test_a_queue_that_a_policy_lets_grow_is_warned_of(policy, queue, is_unstable, recwarn):
    network = {"generation": [{"bernoulli": 0.1}, {"bernoulli": 0.6}], "queue": queue}
    shown = run(experiment(network, slots=10_000, policies=[policy]))._repr_html_()
    assert ("unstable" in shown and "source 2 ended a run" in shown) == is_unstable
