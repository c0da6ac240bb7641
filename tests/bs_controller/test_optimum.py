import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse import dok_array

from aoi_testbed import bounds, load
from aoi_testbed.cli.printing import print_bounds
from bs_controller.bounds import closed_forms, optimum
from bs_controller.bounds.informed import informed_bound
from bs_controller.bounds.optimum import informed_optimum
from tests.support.experiments import QUICKSTART, chances, pmf_of, scenario_of
from tests.support.optima import OPTIMA, network_of
from tests.support.paths import EXPERIMENTS

ALONE = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}


def optimum_of(section):
    return informed_optimum(scenario_of(section).network)


def assert_just_below(found, exact):
    assert exact * (1 - 6e-4) - 1e-7 <= found <= exact * (1 + 1e-9) + 1e-7


@pytest.mark.parametrize("row", OPTIMA)
def test_the_reference_optima(row):
    (entry,) = bounds(load({"slots": 1, "network": network_of(row)}))
    assert entry["informed_optimum"] == pytest.approx(row["optimum"], rel=1e-3)
    assert entry["informed_bound"] <= entry["informed_optimum"] <= row["whittle"]


def linear_programme(section, level):
    """The least cost, over how often each (state, grants) occurs. Ages stop at `level`."""
    count, laws = section["sources"], section["generation"]
    p = np.multiply(section["uplink_reliability"], section["downlink_reliability"])
    pmfs = [pmf_of(law, 200) for law in laws]

    def own_steps(i, z, g, sent):
        hazard = pmfs[i][z + 1] / pmfs[i][z + 1 :].sum()
        for lag, through in ((z, sent * p[i]), (g, 1 - sent * p[i])):
            for age, born in ((0, hazard), (min(z + 1, level), 1 - hazard)):
                if through * born > 0:
                    yield (age, min(lag + 1, level)), through * born

    choices = itertools.product((0, 1), repeat=count)
    choices = [sent for sent in choices if sum(sent) <= section["channels"]]
    states = [((0, 1),) * count]  # slot 1; the list grows as it is walked
    index, flows, costs = {states[0]: 0}, [], []
    for state in states:
        tables = [penalty["table"] for penalty in section["penalty"]]
        ages = [min(g + section["delay"], level) for _, g in state]
        cost = np.dot(section["priority"], [t[h - 1] for t, h in zip(tables, ages, strict=True)])
        for sent in choices:
            flows.append((index[state], len(costs), 1))
            for steps in itertools.product(
                *(own_steps(i, *state[i], sent[i]) for i in range(count))
            ):
                following, chance = zip(*steps, strict=True)
                if index.setdefault(following, len(states)) == len(states):
                    states.append(following)
                flows.append((index[following], len(costs), -math.prod(chance)))
            costs.append((cost + section["transmission_cost"] * sum(sent)) / count)
    balance = dok_array((len(states) + 1, len(costs)))
    for row, column, flow in flows:
        balance[row, column] += flow
    balance[len(states), :] = 1
    return linprog(costs, A_eq=balance.tocsr(), b_eq=[0] * len(states) + [1]).fun


def _pair(values):
    return st.lists(values, min_size=2, max_size=2)


_LAWS = [
    *({"periodic": period} for period in (1, 2, 3, 4)),
    {"uniform": [1, 3]},
    {"pmf": {2: 0.5, 4: 0.5}},
    {"bernoulli": 0.5},
]
_tables = st.lists(st.integers(0, 9), min_size=5, max_size=5).map(lambda f: {"table": sorted(f)})
_small = {
    "sources": st.just(2),
    "channels": st.sampled_from([1, 1, 2]),
    "priority": _pair(st.integers(1, 5)),
    "uplink_reliability": _pair(chances),
    "downlink_reliability": _pair(st.sampled_from([1, 0.8])),
    "delay": st.integers(0, 1),
    "generation": _pair(st.sampled_from(_LAWS)),
    "penalty": _pair(_tables),
    "transmission_cost": st.sampled_from([0, 0, 3]),
}
_IN_STEP = {  # both want the slot of their packets; out of step, each would have its own
    "sources": 2,
    "channels": 1,
    "priority": [1, 1],
    "uplink_reliability": [1, 1],
    "downlink_reliability": [1, 1],
    "delay": 0,
    "generation": [{"periodic": 2}] * 2,
    "penalty": [{"table": [1, 2, 3, 4, 5]}] * 2,
    "transmission_cost": 0,
}


@settings(max_examples=15)
@given(st.fixed_dictionaries(_small))
@example(_IN_STEP)
def test_the_optimum_equals_the_linear_programme(section):
    network = scenario_of(section).network
    exact = linear_programme(section, level=5)
    assert_just_below(informed_optimum(network), exact)
    assert informed_bound(network) <= exact + 1e-7


@pytest.mark.parametrize("law", [{"uniform": [2, 4]}, {"bernoulli": 0.6}, {"periodic": 5}])
def test_with_a_channel_each_it_is_to_send_always(law):
    section = {"sources": 2, "channels": 2, "generation": law, "delay": [0, 3], "priority": [1, 3]}
    network = scenario_of(section | {"uplink_reliability": [0.4, 0.9]}).network
    assert_just_below(informed_optimum(network), closed_forms.randomized_ewsaoi(network))


def test_a_source_that_waits_far_longer_than_the_first_cap():
    """The second is served every n slots, and each time the first is 2 slots old for once."""
    exact = min(400 * (1 + 1 / n) + (n + 1) / 2 for n in range(2, 99)) / 2
    assert_just_below(optimum_of(ALONE | {"sources": 2, "priority": [400, 1]}), exact)


def test_a_dear_grant_is_made_at_the_best_threshold():
    exact = min((n + 1) / 2 + 300 / n for n in range(1, 99))
    assert_just_below(optimum_of(ALONE | {"transmission_cost": 300}), exact)


@pytest.mark.parametrize(
    ("penalty", "exact"),
    [
        ({"table": [1] * 60 + [1e20]}, 1 + 1e20 / 2**60),  # level for long, and then ruinous
        ({"exponential": 1.6}, 0.8 / (1 - 0.8)),
        ({"power": 8}, sum(h**8 / 2**h for h in range(1, 300))),
        ({"above": 20}, 2**-20),
    ],
)
def test_rare_long_ages_are_not_cut_off(penalty, exact):
    found = optimum_of(ALONE | {"uplink_reliability": 0.5, "penalty": penalty})
    assert found == pytest.approx(exact, rel=6e-4)


def test_no_number_if_the_work_runs_out_before_the_proof(monkeypatch):
    monkeypatch.setattr(optimum, "_MOST_WORK", 2e7)
    assert optimum_of(ALONE | {"uplink_reliability": 0.5}) == pytest.approx(2, rel=6e-4)
    assert (
        optimum_of(ALONE | {"uplink_reliability": 0.5, "penalty": {"exponential": 1.999}}) is None
    )


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"network.generation": {"periodic": 100_000}},
        {"network": ALONE | {"sources": 5000}},
        {"network": ALONE | {"sources": 2, "generation": {"bernoulli": 1e-4}}},
    ],
)
def test_a_large_network_is_declined_by_its_size(overrides, monkeypatch):
    monkeypatch.delattr(optimum, "JointAges")  # nothing may be built
    assert informed_optimum(load(QUICKSTART, overrides).points[0].scenario.network) is None


def test_the_terminal_shows_the_optimum_or_why_not(capsys):
    print_bounds(bounds(load(EXPERIMENTS / "optimum.yaml")))
    shown = capsys.readouterr().out
    assert "23.11" in shown
    assert "are of the mean penalty" in shown
    print_bounds(bounds(load(QUICKSTART)))
    assert "Not shown: the informed optimum" in capsys.readouterr().out
