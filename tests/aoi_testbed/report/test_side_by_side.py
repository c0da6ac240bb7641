"""Choosing policies, and setting several directories side by side."""

import math

import pytest
from scipy import stats

from aoi_testbed import InputError, open_results, run
from aoi_testbed.cli.commands.report import command
from aoi_testbed.report.content import format_interval, format_number
from tests.support.paced import STORED
from tests.support.sweeps import policy_file, small


def short(out, **changes):
    return run(small(**{"slots": 200, "runs": 3} | changes), out=out, workers=1)


def difference(mean, half):
    return f"{format_number(mean, 3, '+')} {format_interval(half)}"


def test_only_the_chosen_policies_are_shown_and_keep_their_looks(report, tmp_path):
    own = [policy_file(tmp_path, name=f"{name}.py") for name in ("dropped", "kept")]
    results = short(tmp_path / "out", policies=["mw-e", *own])
    whole, chosen = report(results), report(results, policies=["kept", "mw-e"])
    assert chosen.legend("aoi") == {"kept", "MW-E", "Lower bound"}
    assert chosen.curves("aoi")["p"] == whole.curves("aoi")["p"]
    assert "Differences from kept" in chosen.text
    assert "partial" not in chosen.text
    assert "dropped" not in chosen.text.split("The experiment, with every default")[0]
    assert "Differences from mw-e" in report(results, policies=["kept", "mw-e"], policy="mw-e").text
    with pytest.raises(InputError, match="Did you mean `kept`"):
        report(results, policies=["kep"])
    with pytest.raises(InputError, match="not among --policies"):
        report(results, policies=["kept"], policy="mw-e")


def test_the_flag_takes_commas_and_a_name_that_has_one(tmp_path):
    named = {"file": policy_file(tmp_path), "name": "a,b"}
    results = short(tmp_path / "out", policies=["mw-e", "randomized", named], sweep=None)
    (results.directory / "runs.jsonl").write_text("")
    with pytest.raises(InputError, match="names a,b, which"):
        command([results.directory], policies=["a,b"])
    with pytest.raises(InputError, match="names x, which"):
        command([STORED], out=tmp_path / "page", policies=["oldest", "mw-learn, x"])


def test_every_shared_policy_is_drawn_and_its_difference_is_paired(report, tmp_path):
    one, two = (short(tmp_path / f"k{k}", network__channels=k) for k in (1, 2))
    drawn = report(one, two)
    for plot, policy in enumerate(("mw-e", "randomized")):
        for marker, results in (("o", one), ("s", two)):
            means = results.summary().filter(policy=policy)["ewsaoi"].to_list()
            assert drawn.curves("aoi", plot)[marker] == [[1, 4], means]
        row = {"policy": policy, "source": 1, "network.delay": 4}
        samples = (results.table().filter(**row)["ewsaoi"] for results in (two, one))
        low, high = stats.ttest_rel(*samples).confidence_interval()
        assert f"{difference((low + high) / 2, (high - low) / 2)} paired, 3 runs" in drawn.text
    assert "What differs between them Setting k1 k2 network.channels 1 2 k1 " in drawn.text


def test_a_single_point_takes_its_place_on_a_sweep(report, tmp_path):
    sweep = short(tmp_path / "sweep")
    point = short(tmp_path / "point", sweep=None, network__delay=4, seed=7, policies="randomized")
    drawn = report(point, sweep)
    mean, half = point.summary().select("ewsaoi", "ci95").row(0)
    assert drawn.curves("aoi")["o"] == [[4], [mean]]
    other, other_half = sweep.summary().select("ewsaoi", "ci95").row(-1)
    assert f"{difference(other - mean, math.hypot(half, other_half))} unpaired" in drawn.text


def steeper(view, power=1.0):
    return view.scale * view.destination_age**power


@pytest.mark.slow
@pytest.mark.parametrize("key", ["assumed.delay", "policies.steeper.params.power"])
def test_so_it_does_on_a_sweep_that_leaves_the_network_alone(report, tmp_path, key):
    alike = {"policies": [steeper], "network__delay": 1}
    sweep = short(tmp_path / "sweep", sweep=None, **alike, **{f"sweep.{key}": [1, 2, 3]})
    point = short(tmp_path / "point", sweep=None, **alike, **{key.replace(".", "__"): 2})
    drawn = report(point, sweep)
    assert drawn.curves("aoi")["o"] == [[2], [sweep.summary()["ewsaoi"][1]]]
    assert key != "assumed.delay" or "assumed.delay 2 –; 2; 3" in drawn.text


@pytest.mark.slow
def test_grids_are_compared_panel_by_panel(report, tmp_path):
    grid = {"network.delay": [1, 2, 4], "network.channels": [1, 2]}
    both = [short(tmp_path / str(s), sweep=grid, seed=s, policies="mw-e", runs=1) for s in (1, 2)]
    means = both[1].summary().filter(**{"network.channels": 2})["ewsaoi"].to_list()
    assert report(*both).curves("aoi-2")["s"] == [[1, 2, 4], means]


@pytest.mark.slow
def test_what_cannot_be_drawn_together_is_named(report, tmp_path):
    unlike = short(tmp_path / "out", sweep=None)
    assert "In no figure here: small, format-1." in report(unlike, open_results(STORED)).text


def test_a_policy_that_was_edited_between_two_runs_is_pointed_out(report, tmp_path):
    both = []
    for field in ("destination_age", "source_age"):
        own = policy_file(tmp_path, f"def weights(view):\n    return view.{field}\n")
        both.append(short(tmp_path / field, policies=[own], sweep=None, runs=1))
    assert "source_age Digest of own's code and options " in report(*both).text
