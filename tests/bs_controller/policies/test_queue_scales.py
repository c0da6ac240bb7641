"""Max-Weight's factors behind queues, against the paper's, a Markov chain and `randomized`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_testbed import load
from bs_controller.policies.queue_scales import ages_under, queue_scales
from tests.support.experiments import QUICKSTART, by_policy, networks, scenario_of

QUEUES = ["none", {"fifo": 1}, {"fifo": 3}, {"fifo": 10}, {"fifo": 40}]


def network_of(**keys):
    return scenario_of({"sources": 1, "channels": 1} | keys).network


def ratio(experiment):
    results = by_policy(experiment)
    return results["mw-e"]["ewsaoi"] / results["randomized"]["ewsaoi"]


@pytest.mark.parametrize("channels", [1, 2, 6])
def test_without_queues_they_are_the_papers(channels):
    network = load(QUICKSTART, {"network.channels": channels}).points[0].scenario.network
    priority = np.array(network.columns.priority)
    shares = np.sqrt(priority / [source.reliability for source in network.sources])
    low, high = 0, 10
    for _ in range(60):  # water-filling: at K = 6 some sources are granted in every slot
        level = (low + high) / 2
        low, high = (
            (level, high) if np.minimum(level * shares, 1).sum() < channels else (low, level)
        )
    expected = priority / np.minimum(level * shares, 1)
    assert queue_scales(network) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("capacity", [1, 2, 7])
@pytest.mark.parametrize(("rate", "service"), [(0.2, 0.6), (0.3, 0.3), (0.5, 0.1)])
def test_a_bounded_queue_is_that_of_its_markov_chain(capacity, rate, service):
    lengths = np.arange(capacity + 1)
    joins, leaves = np.zeros((2, capacity + 1, capacity + 1))
    for moves, chance, step in (joins, rate, 1), (leaves, service, -1):
        moves[lengths, lengths] += 1 - chance
        moves[lengths, np.clip(lengths + step, 0, capacity)] += chance
    at_a_grant = np.linalg.matrix_power(leaves @ joins, 2**14)[0]
    throughput = service * (1 - at_a_grant[0])
    wait = at_a_grant @ lengths / throughput  # by Little's law
    (source,) = network_of(queue={"fifo": capacity}, generation={"bernoulli": rate}).sources
    ages, _ = ages_under(source, np.array([service]))
    assert ages[0] == pytest.approx(wait + 1 / throughput - 1 / rate, rel=1e-4)


@pytest.mark.parametrize("queue", ["freshest", *QUEUES])
@pytest.mark.parametrize("periods", [[2, 4], [4, 8], [8, 16]], ids=str)
def test_the_ages_are_near_the_simulated(queue, periods):
    keys = {"queue": queue, "generation": {"uniform": periods}, "downlink_reliability": 0.8}
    keys |= {"sources": 1, "channels": 1, "uplink_reliability": 0.2}
    results = by_policy(load({"slots": 200_000, "policies": "randomized", "network": keys}))
    (source,) = network_of(**keys).sources
    waiting = (source.generation.mean_square / source.generation.mean - 1) / 2
    expected = ages_under(source, np.ones(1))[0][0] + waiting
    near = 0.03 if isinstance(queue, str) else 0.25
    assert results["randomized"]["ewsaoi"] == pytest.approx(expected, rel=near)


@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@given(networks(), st.data())
def test_they_are_finite_and_positive_at_the_limits(network, data):
    def each(*values):
        return [data.draw(st.sampled_from(values)) for _ in range(network["sources"])]

    extremes = {
        "priority": each(1e-9, 1, 1e9),
        "uplink_reliability": each(1e-6, 0.5, 1),
        "downlink_reliability": each(1e-6, 1),
        "generation": each({"periodic": 1}, {"periodic": 2}, {"bernoulli": 1e-5}),
    }
    kept = data.draw(st.sets(st.sampled_from(sorted(extremes))))
    network |= {key: extremes[key] for key in kept}
    network["queue"] = each("freshest", "fifo", {"fifo": 10**6}, *QUEUES)
    parsed = scenario_of(network, policies="randomized").network
    scales = queue_scales(parsed)
    assert ((scales > 0) & (scales < np.inf)).all()


@pytest.mark.parametrize(
    ("queue", "periods"),
    [
        *((queue, periods) for queue in QUEUES for periods in ([4, 6], [6, 10], [8, 12], [20, 40])),
        *((queue, [2, 4]) for queue in QUEUES[:-1]),
        ("fifo", [12, 20]),
        ("fifo", [20, 40]),
    ],
    ids=str,
)
def test_max_weight_beats_randomized_on_the_papers_network(queue, periods):
    changes = {"network.queue": queue, "network.generation": {"uniform": periods}, "runs": 1}
    changes |= {"slots": 40_000, "warmup": 4000, "policies": ["mw-e", "randomized"]}
    assert ratio(load(QUICKSTART, changes)) < 0.98


def test_equal_sources_are_not_all_served_in_part():
    """A full queue is 30/s old: 120 slots at even shares, or 158 for six if four are served."""
    network = {"sources": 10, "channels": 5, "uplink_reliability": 0.5, "queue": {"fifo": 30}}
    network["generation"] = {"periodic": 3}
    keys = {"slots": 20_000, "warmup": 2000, "policies": ["mw-e", "randomized"]}
    assert ratio(load(keys | {"network": network})) < 0.9


def with_the_papers_factor(view):
    return view.priority / view.probability * (view.destination_age - view.source_age)


@pytest.mark.parametrize(
    ("channels", "sources"),
    [
        (1, [(4, {"fifo": 1}), (4, {"fifo": 100}), (4, {"fifo": 100}), (100, "none")]),
        (2, [(1, "fifo"), (3, "freshest"), (3, "freshest")]),
        (1, [(1, "fifo"), (3, "freshest")]),
    ],
    ids=["a source that wastes no grant", "one that needs every slot", "no stable policy"],
)
@pytest.mark.filterwarnings("ignore")
def test_they_do_no_worse_than_the_papers_on_mixed_queues(channels, sources):
    network = {"sources": len(sources), "channels": channels, "queue": [q for _, q in sources]}
    network["generation"] = [{"periodic": period} for period, _ in sources]
    policies = ["mw-e", with_the_papers_factor]
    ours, papers = by_policy(
        load({"slots": 3000, "network": network, "policies": policies})
    ).values()
    assert ours["ewsaoi"] <= 1.01 * papers["ewsaoi"]


@settings(max_examples=30)
@given(networks(), st.sampled_from(QUEUES))
def test_the_last_bits_of_the_arithmetic_do_not_reach_them(network, queue):
    """Those differ between processors, and would change who is granted."""
    nudged = network | {"priority": [priority * (1 + 1e-13) for priority in network["priority"]]}
    one, other = (scenario_of(each | {"queue": queue}).network for each in (network, nudged))
    assert queue_scales(one).tolist() == queue_scales(other).tolist()
