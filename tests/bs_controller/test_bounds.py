import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog, minimize

from aoi_testbed import InputError, bounds, load, randomized_aoi
from aoi_testbed.theory import point_bounds
from bs_controller.bounds import closed_forms
from bs_controller.bounds.informed import informed_bound, priced_bound
from bs_controller.policies.built_in.whittle import whittle_index
from tests.support.experiments import (
    QUICKSTART,
    networks,
    paper_point,
    paper_rows,
    pmf_of,
    scenario_of,
)

penalties = st.sampled_from(
    [
        {"power": 0.5},
        {"power": 3},
        {"exponential": 1.03},
        {"above": 12},
        {"table": [0, 0, 0, 0, 1, 1, 1, 1, 1, 9]},
        {"control": {"a": 0.9, "noise": 1e-3}},
    ]
)


def test_closed_forms_at_all_points_of_the_paper():
    rows = paper_rows()
    assert len(rows) == 84
    for row in rows:
        (entry,) = bounds(paper_point(row), informed_bound=False)
        for key in ("lower_bound", "randomized"):
            assert entry[key] == pytest.approx(float(row[key]), abs=1e-4), row


@given(st.lists(networks(), min_size=1, max_size=8))
def test_the_bounds_of_many_networks_are_those_of_each_alone(sections):
    many = [scenario_of(section).network for section in sections]
    assert closed_forms.lower_bounds(many) == [closed_forms.lower_bound(one) for one in many]


@given(networks())
def test_no_optimiser_beats_the_water_filling(section):
    network = scenario_of(section).network
    priority = np.array(section["priority"])
    p = np.multiply(section["uplink_reliability"], section["downlink_reliability"])
    rate = np.array([1 / source.generation.mean for source in network.sources])
    for shares, caps in (
        (closed_forms.optimal_probabilities(network), np.ones(len(p))),
        (closed_forms.bound_throughputs(network) / p, np.minimum(rate / p, 1)),
    ):
        assert (shares <= caps + 1e-12).all()
        assert shares.sum() == pytest.approx(min(network.channels, caps.sum()))
        best = minimize(
            lambda x: np.log(np.sum(priority / (p * x))),
            caps / len(p),
            bounds=[(1e-4, cap) for cap in caps],
            constraints={"type": "ineq", "fun": lambda x: network.channels - x.sum()},
        )
        assert np.log(np.sum(priority / (p * shares))) <= best.fun + 1e-5


@given(networks())
def test_the_bounds_are_in_order(section):
    (entry,) = bounds(load({"slots": 1, "network": section}), informed_bound=False)
    lower, ratio = entry["lower_bound"], entry["optimality_ratio"]
    network = scenario_of(section).network
    # The informed bound is the larger of the two, so only this can show a fault in the priced one.
    assert lower * 0.999 <= priced_bound(network) <= informed_bound(network)
    assert informed_bound(network) <= entry["randomized"] + 1e-9 <= ratio * lower


def test_the_ratio_holds_where_the_printed_one_fails():
    generation = [{"pmf": {1: 0.98, 1000: 0.02}}, {"periodic": 1}]
    network = {"sources": 2, "channels": 2, "priority": [1, 100], "generation": generation}
    (entry,) = bounds(load({"slots": 1, "network": network}), informed_bound=False)
    assert entry["randomized"] / entry["lower_bound"] == pytest.approx(5.20, abs=0.005)
    assert entry["optimality_ratio"] >= 5.20


def test_any_randomized_policy():
    network = {"sources": 2, "channels": 1, "generation": {"periodic": 1}, "delay": [0, 3]}
    experiment = load({"slots": 1, "network": network})
    assert randomized_aoi(experiment, [0.25, 0.5]) == [(4 + 2 + 3) / 2]
    for wrong in ([0.5], [0.6, 0.6], [0, 1], [float("nan"), 0.1]):
        with pytest.raises(InputError, match="sum to at most 1"):
            randomized_aoi(experiment, wrong)


@pytest.mark.parametrize(
    ("law", "expected"),
    [({"uniform": [2, 4]}, 34.77), ({"uniform": [6, 12]}, 38.08), ({"periodic": 30}, 64.22)],
)
def test_informed_bound_on_the_papers_network(law, expected):
    (entry,) = bounds(load(QUICKSTART, {"network.generation": law}))
    assert entry["informed_bound"] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("power", "expected"), [(2, 550), (3, 11_300)])
def test_informed_bound_of_a_penalty_on_the_papers_network(power, expected):
    (entry,) = bounds(load(QUICKSTART, {"network.penalty": {"power": power}}))
    assert entry["informed_bound"] == pytest.approx(expected, rel=0.004)
    assert entry["objective"] == "penalty"
    assert entry["lower_bound"] is entry["randomized"] is entry["optimality_ratio"] is None
    assert "not of a penalty" in entry["note"]


@pytest.mark.parametrize(
    ("penalties", "formulas", "cost"),
    [
        ("linear", [lambda h: h] * 2, 0),
        ("linear", [lambda h: h] * 2, 40),
        ([{"power": 2}, {"exponential": 1.2}], [lambda h: h * h, lambda h: 1.2**h], 0),
        ([{"above": 7}, "log"], [lambda h: h > 7, np.log], 0.5),
    ],
)
def test_informed_bound_equals_the_linear_programme(penalties, formulas, cost):
    """The relaxed problem itself, over the occupancies of (source, z, d, action)."""
    laws, p, priority = [{"uniform": [1, 3]}, {"pmf": {1: 0.5, 3: 0.5}}], [0.6, 0.9], [3, 1]
    states = list(itertools.product(range(2), range(3), range(50)))
    index, actions = {s: n for n, s in enumerate(states)}, list(itertools.product(states, (0, 1)))
    balance = np.zeros((len(states) + 2, len(actions)))
    for column, ((i, z, d), sent) in enumerate(actions):
        pmf = pmf_of(laws[i], 3)
        hazard = pmf[z + 1] / pmf[z + 1 :].sum()
        balance[[index[i, z, d], len(states) + i], column] = 1
        for left, chance in ((0, sent * p[i]), (d, 1 - sent * p[i])):
            balance[index[i, 0, min(left + z + 1, 49)], column] -= chance * hazard
            balance[index[i, min(z + 1, 2), left], column] -= chance * (1 - hazard)
    costs = [
        (priority[i] * formulas[i](z + d + 2) + cost * sent) / 2 for (i, z, d), sent in actions
    ]
    best = linprog(costs, [[sent for _, sent in actions]], [1], balance, [0] * len(states) + [1, 1])
    network = {"sources": 2, "channels": 1, "priority": priority, "uplink_reliability": p}
    network |= {"penalty": penalties, "transmission_cost": cost}
    scenario = scenario_of(network | {"generation": laws, "delay": 2})
    assert best.fun * 0.9995 <= informed_bound(scenario.network) <= best.fun * (1 + 1e-6)


@settings(max_examples=20)
@given(networks())
def test_truncation_only_lowers_the_informed_bound(section):
    network = scenario_of(section).network
    short, usual, long = (priced_bound(network, reach) for reach in (0.1, 1, 3))
    assert short <= usual * 1.0001
    assert usual == pytest.approx(long, rel=1e-3)


@settings(max_examples=20)
@given(networks(), penalties, st.sampled_from([0, 0, 5]))
def test_truncation_costs_little_with_a_penalty(section, penalty, cost):
    network = scenario_of(section | {"penalty": penalty, "transmission_cost": cost}).network
    usual, long = (priced_bound(network, reach) for reach in (1, 2))
    assert usual == pytest.approx(long, rel=2e-3, abs=1e-6)


def test_no_bound_on_a_penalty_that_has_no_finite_mean():
    for given_keys in ({"uplink_reliability": [1, 0.5]}, {"generation": {"bernoulli": 0.5}}):
        network = {"sources": 2, "channels": 2, "generation": {"periodic": 1}} | given_keys
        network["penalty"] = ["linear", {"exponential": 2}]
        (entry,) = bounds(load({"slots": 1, "network": network}))
        assert entry["informed_bound"] is entry["informed_optimum"] is None
        assert "source 2's penalty has no finite mean" in entry["note"]


@pytest.mark.parametrize(
    ("network", "lower", "informed"),
    [({"penalty": {"power": 2}}, None, 550.2), ({"transmission_cost": 100}, 31.5, None)],
)
def test_a_run_is_shown_only_bounds_on_what_it_measures(network, lower, informed):
    experiment = load(QUICKSTART, {f"network.{key}": value for key, value in network.items()})
    [found] = point_bounds([experiment.points[0].scenario], informed=True)
    assert [value and round(value, 1) for value in found] == [lower, informed]


@given(networks())
def test_with_a_channel_each_the_informed_bound_is_met(section):
    network = scenario_of(section | {"channels": section["sources"]}).network
    always = closed_forms.randomized_ewsaoi(network)
    assert always * 0.999 <= priced_bound(network) <= always + 1e-9


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("network.delay", {"uniform": [2, 8]}),
        ("network.uplink_reliability", {"outcomes": "01"}),
        ("network.queue", "fifo"),
        ("network.queue", ["freshest"] * 7 + ["none"]),
        (
            "network.downlink_reliability.gilbert_elliott",
            {"good": 1, "bad": 0, "to_bad": 0.1, "to_good": 0.1},
        ),
    ],
)
def test_no_bound_where_its_model_fails(key, value):
    (entry,) = bounds(load(QUICKSTART, {key: value}))
    assert entry["lower_bound"] is entry["informed_bound"] is entry["randomized"] is None
    assert entry["informed_optimum"] is None
    assert "assume" in entry["note"]


def test_a_huge_informed_bound_is_declined_at_once():
    (entry,) = bounds(load(QUICKSTART, {"network.generation": {"bernoulli": 1e-4}}))
    assert entry["lower_bound"] > 0
    assert entry["informed_bound"] is None
    assert "large" in entry["note"]


def exact_whittle_index(a, d, rate, p, size=45):
    """The price at which sending and resting are equally good, by relative value iteration."""
    ages, gaps = np.ogrid[1 : size + 1, : 2 * size]
    older, renewed = np.minimum(ages[:, 0], size - 1), np.minimum(ages + gaps, 2 * size - 1)

    def advantage(price):
        values = np.zeros((size, 2 * size))
        for _ in range(400):
            rest = rate * values[0][renewed] + (1 - rate) * values[older]
            send = price + p * rest[:, :1] + (1 - p) * rest
            updated = ages + gaps + np.minimum(rest, send)
            values = (values + updated - updated[0, 0]) / 2
        return (rest - send)[a - 1, d]

    return brentq(advantage, 0.01, 400, xtol=1e-3)


@pytest.mark.parametrize(
    ("rate", "p", "tolerance"), [(1, 1, 0.001), (1, 0.6, 0.001), (0.5, 1, 0.01), (0.5, 0.7, 0.05)]
)
def test_whittle_index_against_value_iteration(rate, p, tolerance):
    states = [(1, 1), (1, 4), (1, 10)] + [(2, 5), (3, 9), (6, 2)] * (rate < 1)
    for a, d in states:
        exact = exact_whittle_index(a, d, rate, p)
        assert whittle_index(a, d, rate, p) == pytest.approx(exact, rel=tolerance)
