"""The distributions of τS and τD, against enumeration of every hidden history."""

from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_core.backend import Heard
from bs_controller.estimation.distributions.mixture import Distributions, distributions_of, take_in
from bs_controller.estimation.history import ACKNOWLEDGED, History
from bs_controller.estimation.tracker import Tracker
from tests.bs_controller.test_estimator import Enumeration, observations
from tests.support.experiments import chances, laws, scenario_of

UPLINK = 0.7


class OneSource:
    """Feeds `Distributions` as the station does. Its kernels run as plain Python here."""

    def __init__(self, law, downlink, round_trip, ack_chance=1.0, lead=0):
        section = {"sources": 1, "channels": 1, "generation": law, "grant_lead": lead}
        section |= {"uplink_reliability": UPLINK, "downlink_reliability": downlink}
        section |= {"delay": 0, "feedback_delay": "none" if round_trip is None else round_trip}
        network = scenario_of(section | {"feedback_reliability": ack_chance}).network
        self.state = Distributions.of(network, Tracker.of(network.sources, 1, feedback=True))
        self.history, self.round_trip = History.of(network), round_trip

    def see(self, slot, received, repeated, ack):
        events = [(0, slot, Heard.REPEAT if repeated else Heard.NEW, 0)] * received
        if ack is not None:
            events.append((0, slot - self.round_trip, ACKNOWLEDGED, ack))
        self.history.events[: len(events)] = events
        self.history.size[0] = len(events)

    def pmfs(self, slot, last_granted=0):
        take_in(self.state, self.history, np.array([last_granted]), slot)
        pmfs = defaultdict(float), defaultdict(float)
        for pmf, atoms in zip(pmfs, distributions_of(self.state, 0, slot), strict=True):
            for atom in self.state.atoms[atoms.start : atoms.start + atoms.count]:
                pmf[int(atom["timestamp"])] += float(atom["chance"])
        return pmfs


def exact_pmfs(exact, slot, grants=()):
    """Play the enumerated states on to `slot` unobserved, with these `grants`."""
    joint = defaultdict(float)
    for (source, _, destination, _), chance in exact.states.items():
        joint[source, destination] += chance
    for now in range(exact.slot, slot):
        after, through = defaultdict(float), UPLINK * exact.downlink * (now in grants)
        for (source, destination), chance in joint.items():
            hazard = exact.hazard[now + 1 - source]
            for landed, p in ((source, through), (destination, 1 - through)):
                after[now + 1, landed] += chance * p * hazard
                after[source, landed] += chance * p * (1 - hazard)
        joint = after
    pmfs = defaultdict(float), defaultdict(float)
    for pair, chance in joint.items():
        for pmf, timestamp in zip(pmfs, pair, strict=True):
            pmf[timestamp] += chance
    return pmfs


def assert_exact(law, downlink, round_trip, ack_chance, lead, grants, receptions, slots, seed):
    ours = OneSource(law, downlink, round_trip, ack_chance, lead)
    exact = Enumeration(law, downlink, round_trip, slots + lead, ack_chance)
    seen = observations(law, downlink, round_trip, receptions, slots, seed, ack_chance)
    for slot in range(1, slots + lead + 1):
        if slot - lead > 1:
            observed = next(seen)
            ours.see(slot - lead - 1, *observed)
            exact.step(*observed)
        found = ours.pmfs(slot, max((g for g in grants if g < slot), default=0))
        for pmf, expected in zip(found, exact_pmfs(exact, slot, grants), strict=True):
            assert max(abs(pmf[value] - expected[value]) for value in {*pmf, *expected}) < 2e-9


@given(
    laws,
    chances,
    st.none() | st.integers(0, 4),
    st.just(1.0) | chances,
    st.sampled_from([0, 0, 1, 5]),
    st.dictionaries(st.integers(1, 20), st.booleans(), max_size=12),
    st.integers(0, 99),
)
def test_both_distributions_equal_enumeration(
    law, downlink, round_trip, ack_chance, lead, grants, seed
):
    receptions = {slot for slot, is_heard in grants.items() if is_heard}
    assert_exact(law, downlink, round_trip, ack_chance, lead, set(grants), receptions, 20, seed)


@pytest.mark.parametrize("round_trip", [None, 3])
@pytest.mark.parametrize(
    "law", [{"uniform": [2, 4]}, {"pmf": {1: 0.5, 7: 0.5}}, {"bernoulli": 0.7}]
)
def test_more_receptions_than_are_kept_and_a_long_silence(law, round_trip):
    receptions = {*range(2, 50, 2), 51, 52, 95}
    assert_exact(law, 0.9, round_trip, 0.5, 0, receptions, receptions, 100, seed=3)


def test_the_last_acknowledged_timestamp_outlasts_any_outage():
    ours = OneSource({"uniform": [1, 2]}, 0.9, round_trip=0)
    for slot in range(1, 200):
        ours.pmfs(slot)
        ours.see(slot, True, False, 5 if slot == 5 else None)
    assert {value: p for value, p in ours.pmfs(200)[1].items() if p} == {5: 1}


@given(
    laws,
    st.lists(st.tuples(st.booleans(), st.booleans(), st.none() | st.integers(-2, 40)), max_size=40),
)
def test_observations_that_the_model_rules_out_still_leave_distributions(law, seen):
    ours = OneSource(law, 0.8, round_trip=2)
    for slot, observed in enumerate(seen, 1):
        ours.see(slot, *observed)
        for pmf in ours.pmfs(slot + 1):
            assert sum(pmf.values()) == pytest.approx(1)
            assert min(pmf.values()) >= 0
            assert 0 <= min(pmf) <= max(pmf) <= slot + 1
