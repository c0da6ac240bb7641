"""Reports of experiments with penalties, and of age against energy."""

import pytest
from matplotlib.colors import to_hex

from aoi_testbed import InputError, run
from aoi_testbed.report.figures import style
from bs_controller.policies.built_in import BUILT_IN
from tests.support.sweeps import small

pytestmark = pytest.mark.filterwarnings("ignore:The penalty of")


def column(results, name, policy):
    return results.summary().filter(policy=policy)[name].to_list()


def marks(figure):
    return [text.xy for text in figure.axes[0].texts if text.get_text() == "!"]


@pytest.fixture(scope="module")
def powers(tmp_path_factory):
    experiment = small(sweep={"network.penalty.power": [1, 2, 8]}, slots=5000)
    return run(experiment, out=tmp_path_factory.mktemp("powers"), workers=1)


def test_the_penalty_is_drawn_beside_the_age_with_its_doubts(powers, report):
    drawn = report(powers)
    assert drawn.curves("penalty")["o"] == [[1, 2, 8], column(powers, "penalty", "mw-e")]
    assert drawn.curves("aoi")["o"][1] == column(powers, "ewsaoi", "mw-e")
    differences = column(powers, "penalty_difference", "randomized")
    assert drawn.curves("penalty-differences")["s"][1] == differences
    doubted = powers.summary().drop_nulls("penalty_warning")["network.penalty.power", "penalty"]
    assert sorted(marks(drawn["penalty"])) == sorted(doubted.rows()) != []
    assert drawn.caveat("penalty") == "Marked !: few rare slots."
    assert (marks(drawn["aoi"]), drawn.caveat("aoi")) == ([], "")
    assert "rests on a few rare slots" in drawn.text
    assert "energy" not in drawn


def test_a_bound_is_drawn_only_beside_what_it_bounds(report, tmp_path):
    experiment = small(sweep=None, network__penalty={"power": 2})
    results = run(experiment, out=tmp_path, workers=1, informed_bound=True)
    drawn = report(results)
    assert drawn.legend("penalty") == {"Informed bound"}
    assert "Informed bound" not in drawn.text.partition("Age of information")[2]
    assert [line.get_color() for line in drawn["aoi"].axes[0].lines].count(style.GREY) == 0


def test_plot_draws_the_penalty_unless_told_otherwise(powers):
    assert powers.plot().axes[0].get_ylabel() == "Mean penalty"
    assert powers.plot(y="aoi").axes[0].get_ylabel() == "Weighted-sum AoI (slots)"
    with pytest.raises(InputError, match="Did you mean `penalty`"):
        powers.plot(y="penalties")


def test_zeros_and_overflows_are_reported_side_by_side(report, tmp_path):
    sweep = {"network.penalty": [{"above": 900}, "log", {"exponential": 1e6}]}
    both = [
        run(small(sweep=sweep, network__delay=30, seed=seed), out=tmp_path / str(seed), workers=1)
        for seed in (1, 2)
    ]
    drawn = report(*both)
    assert drawn.curves("penalty")["o"][1] == column(both[0], "penalty", "mw-e")[:2]
    assert drawn.caveat("penalty") == "Marked !: never incurred.\nNot drawn: overflow."
    assert "Mean penalty of mw-e, randomized in each experiment" in drawn.text


@pytest.mark.slow
def test_a_sweep_of_the_cost_draws_age_against_energy(report, tmp_path):
    sweep = {"network.delay": [1, 2, 3], "network.transmission_cost": [0, 60]}
    experiment = small(sweep=sweep, policies="mw-e,mw-penalty", slots=500)
    results = run(experiment, out=tmp_path, workers=1)
    drawn = report(results)
    rows = results.summary().filter(**{"network.delay": 2, "policy": "mw-penalty"})
    curves = drawn.curves("energy-2")
    assert curves["P"] == rows["transmissions", "ewsaoi"].to_numpy().T.tolist()
    assert rows["transmissions"][1] < 0.7 * rows["transmissions"][0]
    assert curves["o"][0] == [1, 1]
    assert [text.get_text() for text in drawn["energy-2"].axes[0].texts] == ["0", "60"]
    assert results.plot(energy=True).axes[0].get_xlabel() == "Transmissions per slot"


def test_a_wasted_grant_is_neither_a_loss_nor_an_idle_channel(report, tmp_path):
    changes = {"network__queue": "none", "network__uplink_reliability": 1}
    experiment = small(**changes, slots=100, runs=1, policies="round-robin")
    drawn = report(run(experiment, out=tmp_path, trace=True, workers=1))
    assert "Nothing to send" in drawn.legend("schedule")
    assert drawn.curves("schedule")["_"][0]
    assert not drawn.curves("schedule")["x"][0]
    assert "Wasted grants" in drawn.text
    assert "energy" not in drawn


def test_each_built_in_policy_has_a_colour_of_its_own():
    looks = style.policy_looks(list(BUILT_IN))
    assert len({to_hex(look.color) for look in looks.values()}) == len(looks)
    assert looks["mw-penalty"].label == "MW-penalty"
