import json
import math
import random
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_core.model.laws import Bernoulli, Uniform
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Source
from aoi_testbed import Estimator, InputError
from bs_controller.estimation import tracker
from tests.support.experiments import chances, laws, networks, played, pmf_of, scenario_of
from tests.support.paths import DATA

LOGS = [json.loads(line) for line in (DATA / "posteriors.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("log", LOGS)
def test_reference_posteriors(log):
    keys = ("generation", "downlink_reliability", "delay", "feedback_delay")
    estimator = Estimator(**{key: log[key] for key in keys})
    repeated = {entry["slot"]: entry["repeated"] for entry in log["receptions"]}
    acks = {entry["arrives"]: entry["timestamp"] for entry in log["acks"]}
    expected = zip(log["source_timestamp"], log["destination_timestamp"], strict=True)
    for slot, means in enumerate(expected, 1):
        estimates = estimator.source_timestamp, estimator.destination_timestamp
        assert estimates == pytest.approx(means, abs=1e-8, rel=0)
        estimator.step(slot in repeated, repeated.get(slot, False), acks.get(slot))
    assert estimator.impossible_observations == 0


class Enumeration:
    """The joint law of the hidden (τS, the last heard, τD to be, the acks on their way)."""

    def __init__(self, law, downlink, round_trip, slots, ack_chance=1.0):
        pmf = pmf_of(law, slots + 400)
        tail = np.cumsum(pmf[::-1])[::-1]
        self.hazard = np.divide(pmf, tail, out=np.ones_like(pmf), where=tail > 0)
        self.downlink, self.round_trip, self.ack_chance = downlink, round_trip, ack_chance
        self.slot, self.states = 1, {(1, 0, 0, ()): 1.0}

    def mean(self, index):
        return sum(state[index] * chance for state, chance in self.states.items())

    def source_pmf(self):
        pmf = defaultdict(float)
        for state, chance in self.states.items():
            pmf[state[0]] += chance
        return pmf

    def _forwarded(self, state):
        source, _, destination, acks = state
        yield (source, source, destination, acks), 1 - self.downlink
        acked = 0 if self.round_trip is None else self.ack_chance
        yield (source, source, source, acks), self.downlink * (1 - acked)
        if acked:
            due = (*acks, (self.slot + self.round_trip, source))
            yield (source, source, source, due), self.downlink * acked

    def step(self, received, repeated, ack):
        after = defaultdict(float)
        for state, before in self.states.items():
            if received and repeated != (state[0] == state[1]):
                continue
            for (source, *rest, acks), p in self._forwarded(state) if received else [(state, 1)]:
                if dict(acks).get(self.slot) == ack:
                    acks = tuple(entry for entry in acks if entry[0] > self.slot)
                    hazard = self.hazard[self.slot + 1 - source]
                    after[(self.slot + 1, *rest, acks)] += before * p * hazard
                    after[(source, *rest, acks)] += before * p * (1 - hazard)
        total = sum(after.values())
        self.states = {state: chance / total for state, chance in after.items() if chance > 0}
        self.slot += 1


def observations(law, downlink, round_trip, receptions, slots, seed, ack_chance=1.0):
    """What a station would see of a source that follows the model."""
    rng, pmf = random.Random(seed), pmf_of(law, slots + 400)
    source, following, last, acks = 0, 1, 0, {}
    for slot in range(1, slots + 1):
        if slot == following:
            source, following = slot, slot + rng.choices(range(len(pmf)), pmf)[0]
        received, repeated = slot in receptions, slot in receptions and source == last
        if received:
            last = source
            if round_trip is not None and rng.random() < downlink * ack_chance:
                acks[slot + round_trip] = source
        yield received, repeated, acks.get(slot)


def assert_exact(law, downlink, delay, feedback_delay, receptions, slots, seed):
    round_trip = None if feedback_delay is None else delay + feedback_delay
    estimator = Estimator(law, downlink, delay, feedback_delay)
    exact = Enumeration(law, downlink, round_trip, slots)
    for seen in observations(law, downlink, round_trip, receptions, slots, seed):
        estimator.step(*seen)
        exact.step(*seen)
        assert estimator.source_timestamp == pytest.approx(exact.mean(0), abs=1e-9, rel=0)
        assert estimator.destination_timestamp == pytest.approx(exact.mean(2), abs=1e-9, rel=0)
        pmf, exact_pmf = estimator.source_timestamp_pmf(), exact.source_pmf()
        assert max(abs(pmf.get(s, 0) - exact_pmf[s]) for s in {*pmf, *exact_pmf}) < 1e-10
    assert estimator.impossible_observations == 0


@given(
    laws,
    chances,
    st.integers(0, 2),
    st.none() | st.integers(0, 2),
    st.sets(st.integers(1, 24), max_size=12),
    st.integers(0, 99),
)
def test_means_and_pmf_equal_enumeration(law, downlink, delay, feedback_delay, receptions, seed):
    assert_exact(law, downlink, delay, feedback_delay, receptions, 24, seed)


@pytest.mark.parametrize("feedback_delay", [None, 1, 290])
@pytest.mark.parametrize(
    "law", [{"uniform": [2, 4]}, {"pmf": {4: 0.5, 6: 0.5}}, {"pmf": {100: 0.3, 330: 0.7}}]
)
def test_silences_longer_than_the_tables(law, feedback_delay):
    assert_exact(law, 0.6, 1, feedback_delay, {3, 290, 292, 900}, 1200, seed=5)


@given(laws, chances, chances, st.sets(st.integers(1, 24), max_size=10), st.integers(0, 99))
def test_exact_when_acknowledgements_get_lost(law, downlink, ack_chance, receptions, seed):
    network = {"sources": 1, "channels": 1, "generation": law, "delay": 1}
    network |= {"downlink_reliability": downlink, "feedback_reliability": ack_chance}
    state = tracker.Tracker.of(scenario_of(network).network.sources, 1, feedback=True)
    exact, age, lag = Enumeration(law, downlink, 2, 24, ack_chance), np.zeros(1), np.zeros(1)
    for slot, seen in enumerate(
        observations(law, downlink, 2, receptions, 24, seed, ack_chance), 1
    ):
        if seen[0]:
            tracker.hear(state, 0, slot, seen[1])
        if seen[2]:
            tracker.acknowledge(state, 0, slot, slot - 2, seen[2])
        tracker.estimate(state, slot + 1, age, lag)
        exact.step(*seen)
        estimates = slot + 1 - age[0], slot + 1 - lag[0]
        assert estimates == pytest.approx((exact.mean(0), exact.mean(2)), abs=1e-9)


@given(networks())
def test_a_run_estimates_each_source_as_the_public_estimator_does(network):
    assert_estimated_apart(network, 150)


@pytest.mark.parametrize("sources", [62, 63, 513])
def test_so_it_does_where_due_sources_are_found_in_another_way(sources):
    each = {"generation": {"uniform": [2, 4]}, "downlink_reliability": 0.7}
    each |= {"delay": 1, "feedback_delay": 2}
    network = {key: [value] * sources for key, value in each.items()}
    assert_estimated_apart(network | {"sources": sources, "channels": sources // 3}, 20)


def assert_estimated_apart(network, slots):
    trace = played(scenario_of(network, slots)).recorder.trace
    for i in range(network["sources"]):
        keys = ("generation", "downlink_reliability", "delay", "feedback_delay")
        estimator, acks = Estimator(*(network[key][i] for key in keys)), {}
        for slot, row in enumerate(trace[:, i], 1):
            assert row["source_estimate"] == pytest.approx(estimator.source_timestamp)
            assert row["destination_estimate"] == pytest.approx(estimator.destination_timestamp)
            heard = row["heard"] if row["channel"] >= 0 else 0
            if heard and row["downlink"] == 0:
                due = slot + network["delay"][i] + network["feedback_delay"][i]
                acks[due] = int(row["source_timestamp"])
            estimator.step(heard > 0, heard == 2, acks.get(slot))


@given(networks(plain=False))
def test_nothing_that_the_true_model_does_is_called_impossible(network):
    network["downlink_reliability"] = 0.7
    assert not any(played(scenario_of(network)).columns()["impossible"])


@pytest.mark.parametrize("law", [Uniform(2, 4), Uniform(5, 5), Bernoulli(0.3)])
def test_a_billion_slots_later_the_same_observations_give_the_same_estimates(law):
    def ages_after(start):
        source = Source(downlink=Memoryless(0.7), generation=law)
        state, age, lag = tracker.Tracker.of([source], 1, feedback=True), np.zeros(1), np.zeros(1)
        tracker.estimate(state, start, age, lag)
        silent = age[0]
        for slot in range(start, start + 40):
            if (slot - start) % 6 == 0:
                tracker.hear(state, 0, slot, False)
            if slot == start:
                tracker.acknowledge(state, 0, slot, slot, slot)
            tracker.estimate(state, slot + 1, age, lag)
        return silent, age[0], lag[0], state.paths["impossible"][0]

    assert ages_after(10**9 + 1) == pytest.approx(ages_after(1001), abs=1e-12, rel=0)


@given(laws, chances, st.none() | st.integers(0, 3), st.integers(0, 99))
def test_any_observations_at_all_leave_sane_estimates(law, downlink, feedback_delay, seed):
    rng, estimator = random.Random(seed), Estimator(law, downlink, 2, feedback_delay)
    for slot in range(1, 200):
        received, ack = rng.random() < 0.5, rng.choice([None, None, slot - rng.randint(-3, 15)])
        estimator.step(
            received, received and rng.random() < 0.5, None if feedback_delay is None else ack
        )
        assert 0 <= estimator.source_timestamp <= slot + 1 + 1e-9
        assert -1e-9 <= estimator.destination_timestamp <= slot + 1
        assert math.fsum(estimator.source_timestamp_pmf().values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("law", "steps"),
    [
        ({"bernoulli": 0.5}, [(True, True, None)]),  # a repeat of nothing
        ({"periodic": 3}, [(True, False, None), (True, False, None)]),  # too soon
        ({"uniform": [3, 4]}, [(True, False, None), (True, False, None)]),
        ({"uniform": [1, 2]}, [(True, False, None), (False, False, 1), (True, True, None)]),
        ({"uniform": [3, 4]}, [(False, False, None), (True, False, None), (False, False, 2)]),
        ({"uniform": [2, 4]}, [(False, False, None), (False, False, 1)]),  # nothing was sent
        ({"uniform": [2, 4]}, [(True, False, None), (False, False, 7)]),  # from the future
    ],
)
def test_an_impossible_observation_is_counted_once(law, steps):
    estimator = Estimator(law, 0.5, delay=1, feedback_delay=0)
    for step in steps:
        assert estimator.impossible_observations == 0
        estimator.step(*step)
    for _ in range(5):
        estimator.step()
    assert estimator.impossible_observations == 1


@pytest.mark.parametrize("law", [{"uniform": [2, 4]}, {"periodic": 4}])
def test_it_is_exact_again_after_a_glitch(law):
    clean, upset = Estimator(law, 0.8, 1, 1), Estimator(law, 0.8, 1, 1)
    for slot, seen in enumerate(observations(law, 0.8, 2, range(1, 80), 80, seed=1), 1):
        clean.step(*seen)
        upset.step(seen[0], seen[1] != (10 <= slot < 16), seen[2])
    assert upset.impossible_observations > 0
    assert upset.source_timestamp == pytest.approx(clean.source_timestamp)
    assert upset.destination_timestamp == pytest.approx(clean.destination_timestamp)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Estimator({"uniform": [4, 2]}), "shortest, longest"),
        (lambda: Estimator({"periodic": 3}, 1.2), "downlink_reliability is '1.2'"),
        (lambda: Estimator({"periodic": 3}, delay=-1), "delay is '-1'"),
        (lambda: Estimator({"periodic": 3}).step(repeated=True), "received=True"),
        (lambda: Estimator({"periodic": 3}).step(ack=1), "feedback_delay is None"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
