"""Figures show the numbers of the results, whatever was swept."""

import json
from collections import Counter

import numpy as np
import polars as pl
import pytest
from matplotlib.colors import to_hex
from matplotlib.markers import MarkerStyle

from aoi_testbed import InputError, RunError, run
from aoi_testbed.report.figures import style
from aoi_testbed.report.figures.timeline import estimated_ages
from bs_controller.policies.built_in import BUILT_IN
from tests.support.sweeps import policy_file, small

BURSTY = {"gilbert_elliott": {"good": 0.9, "bad": 0.1, "to_bad": 0.1, "to_good": 0.2}}


def test_curves_intervals_bounds_and_differences_are_those_of_the_summary(report, tmp_path):
    results = run(small(runs=3, sweep={"network.delay": [6, 1, 3]}), out=tmp_path)
    points = json.loads((tmp_path / "points.json").read_text())
    for point in points:
        point["informed_bound"] = point["lower_bound"] + 1
    (tmp_path / "points.json").write_text(json.dumps(points))
    drawn, summary = report(results), results.summary().sort("network.delay")
    own, other = (summary.filter(policy=policy) for policy in ("mw-e", "randomized"))
    assert drawn.curves("aoi")["o"] == [[1, 3, 6], own["ewsaoi"].to_list()]
    assert drawn.curves("aoi")["s"] == [[1, 3, 6], other["ewsaoi"].to_list()]
    axes = drawn["aoi"].axes[0]
    lengths = [top[1] - bottom[1] for bottom, top in axes.collections[0].get_segments()]
    assert lengths == pytest.approx((2 * own["ci95"]).to_list())
    bounds = [line.get_ydata().tolist() for line in axes.lines[-2:]]
    assert bounds == [own["lower_bound"].to_list(), (own["lower_bound"] + 1).to_list()]
    assert "below the lower bound" not in drawn.text
    assert drawn.legend("aoi") == {"MW-E", "Randomized", "Lower bound", "Informed bound"}
    gaps = (other["ewsaoi"] - own["ewsaoi"]).to_numpy()
    assert drawn.curves("differences")["s"][1] == pytest.approx(gaps)
    turned = report(results, policy="randomized", point=1)
    assert turned.curves("differences")["o"][1] == pytest.approx(-gaps)
    rows = results.table().filter(**{"network.delay": 1, "policy": "mw-e"})
    means = rows.drop("policy").group_by("source").mean().sort("source")
    assert turned.curves("sources")["o"][1] == pytest.approx(means["aoi"].to_list())
    assert turned.curves("sources", 1)["o"][1] == pytest.approx(means["aoi_p99"].to_list())


def test_no_bound_is_drawn_where_none_holds(report, tmp_path):
    drawn = report(run(small(network__uplink_reliability=BURSTY), out=tmp_path))
    assert drawn.legend("aoi") == {"MW-E", "Randomized"}
    assert "No bound is shown" in drawn.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "label", "xs", "figures"),
    [
        ({"network.generation.uniform": [[2, 4], [4, 8]]}, "Mean inter-generation", [3, 6], 1),
        (
            {"network.generation": [{"periodic": 3}, {"bernoulli": 0.1}]},
            "Generation law",
            [0, 1],
            1,
        ),
        ({"network.feedback_delay": [1, 7, "none"]}, "Feedback delay", [0, 1, 2], 1),
        ({"seed": [1, 2, 3], "network.delay": [1, 5]}, "Delay", [1, 5], 3),
        ({"together": {"seed": [1, 2], "network.channels": [2, 3]}}, "Channels", [2, 3], 1),
        ({"policies": ["mw-e", "mw-f"], "slots": [1, 30, 1000]}, "Slots", [1, 30, 1000], 1),
        ({"network.sources": [30, 40], "network.priority": [1]}, "Sources", [30, 40], 1),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_any_sweep_finds_its_x_axis(report, tmp_path, sweep, label, xs, figures):
    drawn = report(run(small(policies="mw-e", runs=1, sweep=sweep), out=tmp_path))
    names = [name for name in drawn if name.startswith("aoi")]
    assert len(names) == figures
    assert drawn[names[0]].axes[0].get_xlabel().startswith(label)
    assert drawn.curves(names[0])["o"][0] == xs


def test_choices_are_followed_or_refused(report, tmp_path):
    sweep = {"network.channels": [1, 2], "network.delay": [1, 2, 3]}
    results = run(small(policies="mw-e", sweep=sweep), out=tmp_path)
    drawn = report(results, x="network.channels")
    assert drawn["aoi-3"].axes[0].get_title() == "network.delay=3"
    for choice, message in (
        ({"x": "network.dely"}, "Did you mean `network.delay`"),
        ({"policy": "whittle"}, "no results here"),
        ({"point": 6}, "Give 0 to 5"),
        ({"first_slot": 0}, "Give 1 to 2000"),
    ):
        with pytest.raises(InputError, match=message):
            report(results, **choice)


def test_the_sawtooth_and_the_schedule_are_the_traces(report, tmp_path):
    results = run(small(runs=1, network__delay=3), out=tmp_path, trace=True)
    drawn = report(results, first_slot=501)
    trace = results.trace().filter(pl.col("slot").is_between(501, 650)).collect()
    true, estimate = drawn["sawtooth"].axes[1].lines
    assert true.get_ydata().tolist() == trace.filter(source=2)["age"].to_list()
    assert estimate.get_xdata().tolist() == list(range(501, 651))
    marks = [tuple(xy) for line in drawn["schedule"].axes[0].lines for xy in line.get_xydata()]
    grants = trace.filter(pl.col("granted"), pl.col("slot") <= 560).select("slot", "source")
    assert sorted(marks) == grants.rows()


def test_the_estimate_lies_on_the_sawtooth_when_the_scheduler_can_know_it(tmp_path):
    certain = {"network__generation": {"periodic": 3}, "network__downlink_reliability": 1}
    results = run(small(network__delay=4, runs=1, **certain), out=tmp_path, trace=True)
    rows = results.trace().filter(source=1).collect()
    both = rows.select("slot", true="age").join(estimated_ages(rows, 4), on="slot")
    assert len(both) == 1996
    assert np.allclose(both["true"], both["age"])


@pytest.mark.slow
def test_what_was_learnt_stands_beside_the_truth(report, tmp_path):
    results = run(small(policies="mw-learn", sweep=None, runs=1), out=tmp_path)
    drawn, learnt = report(results), results.table().select("^learnt_.*$")
    plot = learnt.columns.index("learnt_uplink_reliability")
    assert drawn.curves("learnt", plot)["<"][1] == learnt["learnt_uplink_reliability"].to_list()
    assert drawn.curves("learnt", plot)["_"][1] == [0.7] * 3


@pytest.mark.slow
def test_directories_are_set_side_by_side(report, tmp_path):
    results = [
        run(small(policies="mw-e", network__channels=k), out=tmp_path / f"k{k}") for k in (1, 2)
    ]
    drawn = report(*results)  # of two figures named "aoi", the last is kept
    assert drawn.legend("aoi") == {"k1", "k2"}
    assert drawn.curves("aoi")["s"][1] == results[1].summary()["ewsaoi"].to_list()


def test_partial_results_say_so_and_why(report, tmp_path):
    code = "def weights(view):\n    assert view.delay[0] == 1, '<b>'\n    return view.priority\n"
    experiment = small(policies=[policy_file(tmp_path, code), "mw-e"], slots=40)
    with pytest.raises(RunError) as raised:
        run(experiment, out=tmp_path / "out", workers=1)
    drawn = report(raised.value.results)
    assert "These results are partial, with 6 finished runs" in drawn.text
    assert "AssertionError: &lt;b&gt;" in drawn.page
    (tmp_path / "out" / "runs.jsonl").write_text("")
    assert "with 0 finished runs" in report(raised.value.results).text


def test_a_run_too_short_for_the_bound_is_explained(report, tmp_path):
    results = run(small(slots=5, policies="mw-e", network__delay=50), out=tmp_path)
    text = report(results).text
    assert "lie below the lower bound" in text
    assert "The runs are short for their delays" in text


def outline(marker):
    """What Matplotlib draws, however the marker is named."""
    drawn = MarkerStyle(marker)
    return drawn.get_path().transformed(drawn.get_transform()).vertices.round(6).tobytes()


def test_policies_differ_without_colour():
    looks = style.policy_looks([*BUILT_IN, *(f"own {n}" for n in range(40))]).values()
    assert len({outline(look.marker) for look in looks}) == len(looks)


@pytest.mark.slow
def test_an_unknown_policy_shares_its_colour_with_nothing_however_many_there_are():
    unknown = [f"own {n}" for n in range(300)]
    looks = style.policy_looks([*unknown[:2], *BUILT_IN, *unknown[2:]])
    colours = Counter(to_hex(look.color) for look in looks.values())
    colours.update(map(to_hex, ("black", "white", style.GREY, style.WARNING)))
    assert {colours[to_hex(looks[name].color)] for name in unknown} == {1}


def test_a_new_built_in_policy_and_a_users_stand_out_in_a_figure(report, tmp_path, monkeypatch):
    monkeypatch.setitem(BUILT_IN, "newcomer", BUILT_IN["max-age"])
    own = policy_file(tmp_path, "def weights(view):\n    return view.priority\n")
    experiment = small(policies=[own, "round-robin", "newcomer", "mw-e"], slots=40, runs=1)
    drawn = report(run(experiment, out=tmp_path / "out", workers=1))
    assert {"Round robin", "newcomer"} < drawn.legend("aoi")
    curves = drawn["aoi"].legends[0].legend_handles
    curves = [line for line in curves if line.get_marker() != "None"]  # not the bound
    assert len({to_hex(line.get_color()) for line in curves}) == 4
    assert len({outline(line.get_marker()) for line in curves}) == 4


@pytest.mark.slow
def test_a_trace_is_drawn_from_the_end_of_its_warm_up(report, tmp_path):
    results = run(small(runs=1, slots=100, warmup=1500, sweep=None), out=tmp_path, trace=True)
    drawn = report(results)
    assert drawn["sawtooth"].axes[0].lines[0].get_xdata().tolist() == list(range(1501, 1601))
    assert "1 run of 100 slots after 1,500 of warm-up" in drawn.text
    assert "slots up to 1,500 are warm-up" in report(results, first_slot=1400).text
