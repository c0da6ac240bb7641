import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize

from aoi_testbed import InputError, load, run
from bs_controller.bounds.optimum import informed_optimum
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.lookahead.shares import randomized_shares
from bs_controller.policies.lookahead.values import lookahead_of, value_at
from bs_controller.slot_loop import SlotLoop
from sim_backend.compiled_loop import CompiledLoop
from sim_backend.simulated import SimulatedBackend
from tests.support.experiments import QUICKSTART, networks, played, pmf_of, scenario_of
from tests.support.optima import OPTIMA, network_of

PAIR = {"sources": 2, "channels": 1, "generation": {"periodic": 1}}


def measured(scenario, name="mw-penalty", number=0):
    """The mean penalty, and the transmissions a slot."""
    controller = Controller(scenario, BUILT_IN[name], number)
    controller.play(CompiledLoop(scenario, number, BUILT_IN[name]), scenario.slots)
    grants = sum(controller.columns()["grants"])
    return controller.recorder.penalty(scenario.slots), grants / scenario.slots


def papers(slots, **network):
    overrides = {f"network.{key}": value for key, value in network.items()}
    overrides |= {"slots": slots, "policies": "mw-penalty"}
    return load(QUICKSTART, overrides).points[0].scenario


def weights_of(scenario):
    """The view and the weights of each slot."""
    controller, backend = (
        Controller(scenario, BUILT_IN["mw-penalty"], 0),
        SimulatedBackend(scenario, 0),
    )
    weigh = controller.bound_policy(backend.truth)
    for slot, dice in SlotLoop(backend).decisions(controller, 1, scenario.slots):
        weigh(slot, dice)
        yield controller.station.known, controller.station.weights


@pytest.mark.parametrize("row", OPTIMA)
def test_within_two_percent_of_the_reference_optima(row):
    penalty, _ = measured(scenario_of(network_of(row), 1_000_000))
    assert 0.995 * row["optimum"] < penalty < 1.02 * row["optimum"]


@pytest.mark.slow
@pytest.mark.parametrize("feedback_delay", [5, "none"])
@pytest.mark.parametrize("penalty", ["linear", {"power": 2}, {"above": 25}], ids=str)
def test_never_a_percent_worse_than_mw_e_on_the_papers_network(penalty, feedback_delay):
    """Runs of the same number share their draws. The whole 95% interval must lie below 1%."""
    scenario = papers(100_000, penalty=penalty, feedback_delay=feedback_delay)
    ours, theirs = (
        np.array([measured(scenario, name, number)[0] for number in range(8)])
        for name in ("mw-penalty", "mw-e")
    )
    worse = (ours - theirs) / theirs.mean()
    assert worse.mean() + stats.t.ppf(0.975, 7) * stats.sem(worse) < 0.01


@pytest.mark.parametrize(("feedback_delay", "cost"), [(5, 250), ("none", 300)])
def test_one_transmission_a_slot_beats_one_channel(feedback_delay, cost):
    age, transmissions = measured(
        papers(100_000, transmission_cost=cost, feedback_delay=feedback_delay)
    )
    one_channel, _ = measured(papers(500_000, channels=1), "mw-enf")
    assert one_channel == pytest.approx(61.1, rel=0.01)
    assert 0.95 < transmissions <= 1
    assert age < 0.98 * one_channel


@pytest.mark.parametrize(
    ("penalty", "cost"),
    [("linear", 200), ({"power": 3}, 1e4), ({"exponential": 1.1}, 1e3), ({"above": 10}, 2)],
    ids=str,
)
@pytest.mark.parametrize("reliability", [1, 0.6])
def test_with_a_cost_it_is_near_the_optimum(penalty, cost, reliability):
    section = PAIR | {"penalty": penalty, "transmission_cost": cost}
    scenario = scenario_of(section | {"uplink_reliability": reliability}, 300_000)
    mean, transmissions = measured(scenario)
    best = informed_optimum(scenario.network)
    assert mean + cost * transmissions / 2 == pytest.approx(best, rel=0.02)


def test_a_periodic_source_sends_only_fresh_packets_if_grants_are_dear():
    section = PAIR | {"sources": 1, "generation": {"periodic": 10}, "penalty": {"power": 2}}
    scenario = scenario_of(section | {"transmission_cost": 15_000}, 300, policies="mw-penalty")
    sent = np.flatnonzero(played(scenario).recorder.trace["channel"][:, 0] >= 0) + 1
    best = min(range(10, 99, 10), key=lambda n: (sum(h * h for h in range(n + 1)) + 15_000) / n)
    assert sent.tolist() == list(range(1 + best, 300, best))


@pytest.mark.parametrize("generation", [{"periodic": 1}, {"periodic": 4}, {"bernoulli": 0.9}])
@pytest.mark.parametrize("unsure", [{"delay": 2}, {"feedback_delay": "none"}, {"grant_lead": 2}])
def test_a_cost_next_to_nothing_costs_no_age(generation, unsure):
    """The station cannot yet know whether its last packet arrived, and should send again."""
    section = PAIR | {"sources": 1, "generation": generation, "downlink_reliability": 0.7} | unsure
    always, _ = measured(scenario_of(section, 5000), "round-robin")
    cheap, _ = measured(scenario_of(section | {"transmission_cost": 1e-6}, 5000))
    assert cheap == pytest.approx(always, rel=1e-3)


def test_nothing_is_sent_if_no_grant_can_pay():
    """A delivery prevents at most 10 violations."""
    section = PAIR | {"penalty": {"above": 10}, "uplink_reliability": 0.5}
    assert measured(scenario_of(section | {"transmission_cost": 5.1}, 2000))[1] == 0
    assert measured(scenario_of(section | {"transmission_cost": 4.5}, 2000))[1] > 0.1


def test_plants_that_no_randomized_policy_can_stabilise():
    section = PAIR | {"sources": 4, "penalty": [{"exponential": b} for b in (2, 2, 1.5, 3)]}
    scenario = scenario_of(section, 20_000)
    assert measured(scenario)[0] == pytest.approx(informed_optimum(scenario.network), rel=0.02)


@settings(max_examples=30)
@given(networks(), st.sampled_from([0, 0, 2, 9]), st.booleans(), st.sampled_from([1, 0.6]))
def test_for_the_linear_penalty_the_weights_are_those_of_mw_e(network, lead, feedback, acks):
    network |= {"grant_lead": lead, "feedback_reliability": acks}
    network |= {} if feedback else {"feedback_delay": "none"}
    for view, weights in weights_of(scenario_of(network, 200)):
        expected = view.scale * (view.destination_age - view.source_age)
        assert np.allclose(weights, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [{"power": 100}, {"exponential": 1e6}, {"above": 10**12}, {"table": [0, 0]}, {"power": 1e-9}],
    ids=str,
)
@pytest.mark.parametrize("cost", [0, 1e-300, 1e100])
def test_extreme_penalties_and_a_dead_link_give_finite_weights(penalty, cost):
    section = PAIR | {"penalty": [penalty, "linear"], "transmission_cost": cost}
    section |= {"priority": [1e9, 1e-9], "uplink_reliability": [1e-6, 1]}
    for _, weights in weights_of(scenario_of(section, 1500)):
        assert np.isfinite(weights).all()
        assert cost or (weights > 0).all()  # so that no channel is idle


FORMULAS = [
    ({"power": 2}, lambda h: h**2.0),
    ("log", np.log),
    ({"above": 14}, lambda h: 1.0 * (h > 14)),
    ({"control": {"a": 0.95}}, lambda h: (1 - 0.95 ** (2 * h)) / (1 - 0.95**2)),
]
MIXED = {
    "sources": 4,
    "channels": 1,
    "priority": [0.02, 3, 20, 3],
    "uplink_reliability": [0.5, 0.9, 0.7, 0.3],
    "delay": 2,
    "generation": {"uniform": [2, 6]},
    "penalty": [penalty for penalty, _ in FORMULAS],
}


@pytest.mark.parametrize("cost", [0, 25])
def test_no_optimiser_finds_a_better_randomized_policy(cost):
    waits, ages = np.arange(1, 3000)[:, None], np.arange(6)
    age_pmf = (1 - np.cumsum(pmf_of(MIXED["generation"], 5))) / 4
    means = [formula(waits + ages + 2) @ age_pmf for _, formula in FORMULAS]

    def total(shares):
        chances = shares * MIXED["uplink_reliability"]
        each = [stats.geom.pmf(waits[:, 0], s) @ f for s, f in zip(chances, means, strict=True)]
        return np.dot(MIXED["priority"], each) + cost * shares.sum()

    within = {"type": "ineq", "fun": lambda shares: 1 - shares.sum()}
    best = minimize(total, np.full(4, 0.25), bounds=[(0.02, 1)] * 4, constraints=within)
    shares = randomized_shares(scenario_of(MIXED | {"transmission_cost": cost}).network)
    assert shares.sum() <= 1 + 1e-9
    assert shares == pytest.approx(best.x, abs=0.005)


def test_the_listed_values_are_the_discounted_sums():
    network = scenario_of(MIXED).network
    later = np.arange(5000)
    for i, (share, (_, formula)) in enumerate(
        zip(randomized_shares(network), FORMULAS, strict=True)
    ):
        p = MIXED["uplink_reliability"][i]
        for age in (1, 7, 30, 1023, 1500, 10**7):
            rise = (1 - p * share) ** later @ (formula(age + 3 + later) - formula(3 + later))
            expected = MIXED["priority"][i] * p * rise
            assert value_at(lookahead_of(network), i, age) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The penalty of")  # of so short a run
@pytest.mark.parametrize(
    "more", [{}, {"feedback_delay": "none", "grant_lead": 3}], ids=["feedback", "none, and a lead"]
)
def test_agents_give_the_simulations_results(more):
    network = MIXED | {"channels": 2, "transmission_cost": 15, "downlink_reliability": 0.8}
    network |= {"delay": {"uniform": [0, 4]}, "feedback_reliability": 0.8} | more
    experiment = load({"slots": 300, "runs": 1, "policies": "mw-penalty", "network": network})
    simulated, real = (
        run(experiment, backend=backend).to_dict()["results"][0] for backend in ("sim", "agents")
    )
    assert 60 < sum(source["grants"] for source in real["sources"]) < 500
    for key in ("aoi", "grants"):
        assert [s[key] for s in real["sources"]] == [s[key] for s in simulated["sources"]]


@pytest.mark.parametrize(
    ("network", "reason"),
    [
        ({"queue": "fifo"}, "holds its freshest packet.*Give `queue: freshest`"),
        ({"queue": ["freshest", "none"]}, "holds its freshest packet"),
        ({"generation": {"bernoulli": 1e-5}, "downlink_reliability": 0.5}, "GB.*shorter periods"),
        ({"sources": 20_000, "priority": list(range(1, 20_001))}, "GB.*sources that differ"),
    ],
)
def test_what_it_cannot_schedule_is_refused_with_the_reason(network, reason):
    with pytest.raises(InputError, match=f"`mw-penalty` .*{reason}"):
        load({"slots": 1, "policies": "mw-penalty", "network": PAIR | network})
