"""The mean penalty and the transmissions in results, and the warnings that go with them."""

import json
import re

import numpy as np
import polars as pl
import pytest
from scipy import io, stats

from aoi_testbed import InputError, load, open_results, run
from aoi_testbed.cli.printing import print_summary
from aoi_testbed.results.statistics import Dataset
from tests.support.paths import EXPERIMENTS, ROOT
from tests.support.sweeps import cli, journal, small

pytestmark = pytest.mark.filterwarnings("ignore:The penalty of", "ignore:Under .* passed half")

PENALTY = [{"power": 2}, {"above": 12}, "log"]
ALONE = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}
PAIR = ALONE | {"sources": 2}


def traced_penalties(results, policy, number):
    """(1/N)·Σ α·f(h) in each counted slot, for `PENALTY` on the small network."""
    trace = results.trace(policy, run=number).filter("counted").collect()
    first, second, third = trace["age"].to_numpy().reshape(-1, 3).T
    return (3 * first**2 + 2 * (second > 12) + np.log(third)) / 3


def student(samples):
    low, high = stats.t.interval(0.95, len(samples) - 1, np.mean(samples), stats.sem(samples))
    return pytest.approx(((low + high) / 2, (high - low) / 2))


@pytest.mark.parametrize("runs", [1, 3])
def test_the_summary_follows_from_the_traces(runs, tmp_path):
    experiment = small(network__penalty=PENALTY, sweep=None, runs=runs, warmup=50)
    results = run(experiment, out=tmp_path, trace=True, workers=1)
    first, second = (
        np.reshape([traced_penalties(results, policy, n) for n in range(runs)], (-1, 100)).mean(1)
        for policy in ("mw-e", "randomized")
    )
    if runs > 1:
        first, second = (batches.reshape(runs, 20).mean(1) for batches in (first, second))
    summary = open_results(tmp_path).summary()
    assert summary["penalty", "penalty_ci95"].rows() == [student(first), student(second)]
    paired = summary["penalty_difference", "penalty_difference_ci95"].rows()
    assert paired == [(None, None), student(second - first)]
    table = results.table()
    by_source = table["aoi_penalty"].to_numpy().reshape(-1, 3)
    assert by_source @ [3, 2, 1] / 3 == pytest.approx(table.filter(source=1)["penalty"].to_numpy())


def test_every_output_has_it(tmp_path, capsys):
    experiment = small(sweep={"network.penalty": ["linear", {"above": 12}]}, slots=20_000)
    results = run(experiment, out=tmp_path / "out", workers=1)
    summary = results.summary()
    penalties = summary["penalty"].to_list()
    assert penalties[:2] == summary["ewsaoi"].to_list()[:2]
    assert max(penalties[2:]) < 2
    assert summary["penalty_warning"].null_count() == 4
    assert [entry["penalty"] for entry in results.to_dict()["results"]] == penalties
    assert pl.read_csv(tmp_path / "out" / "summary.csv")["penalty"].to_list() == penalties
    results.export(tmp_path / "all.mat")
    assert io.loadmat(tmp_path / "all.mat")["penalty"].ravel().tolist() == penalties
    print_summary(Dataset.read(tmp_path / "out"))
    for text in (capsys.readouterr().out, results._repr_html_()):
        assert f"{penalties[3]:.4f} ± {summary['penalty_ci95'][3]:.5f}" in text
        assert f"+{summary['penalty_difference'][3]:.5f} ± " in text
    again = run(load(tmp_path / "out" / "experiment.yaml"), workers=1)
    assert again.summary()["penalty"].to_list() == penalties


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("queue", ["fifo", "freshest", "none"]),
        ("penalty", ["log", "linear"]),
        ("transmission_cost", [0, 3]),
    ],
)
def test_the_stored_experiment_keeps_a_default_that_was_swept(key, values, tmp_path):
    experiment = small(sweep={f"network.{key}": values}, slots=10, runs=1, policies="round-robin")
    run(experiment, out=tmp_path, workers=1)
    stored = load(tmp_path / "experiment.yaml")
    assert [p.scenario for p in stored.points] == [p.scenario for p in experiment.points]


def test_a_plain_experiment_shows_none_and_its_penalty_is_its_age():
    results = run(small(sweep=None), workers=1)
    assert "penalty" not in results._repr_html_()
    assert "transmissions" not in results._repr_html_()
    summary = results.summary()
    assert summary["penalty_difference_ci95"].equals(summary["difference_ci95"])
    assert summary["transmissions"].to_list() == [1, 1]
    assert results.table()["aoi_penalty"].equals(results.table()["aoi"])


def test_resume_keeps_the_runs_and_refuses_another_penalty(tmp_path):
    def resumed(**changes):
        return run(small(sweep=None, **changes), out=tmp_path, resume=True, workers=1)

    resumed(network__penalty="log")
    lines = journal(tmp_path)
    with pytest.raises(InputError, match=r"network.penalty was log, and is \{power: 2\}"):
        resumed(network__penalty={"power": 2})
    more = resumed(network__penalty="log", runs=3)
    assert journal(tmp_path)[:4] == lines
    fresh = run(small(sweep=None, network__penalty="log", runs=3), workers=1)
    assert more.summary().equals(fresh.summary())


def every_third(view):
    return np.full(len(view.priority), view.slot % 3 == 0)


def test_transmissions_are_those_of_the_trace(tmp_path):
    policies = [{"function": every_third, "idle": True}]
    experiment = small(sweep=None, slots=90, runs=1, network__channels=2, policies=policies)
    results = run(experiment, out=tmp_path, trace=True, workers=1)
    assert results.trace().collect()["granted"].sum() == 60
    assert results.summary()["transmissions"].to_list() == [60 / 90]
    assert "0.667" in results._repr_html_()


@pytest.mark.filterwarnings("ignore:A FIFO queue is unstable")
def test_queues_count_their_drops_and_wasted_grants_after_the_warm_up():
    # Each source is granted in every fourth slot, and gets through.
    network = {
        "sources": 4,
        "channels": 1,
        "queue": ["freshest", {"fifo": 3}, "fifo", "fifo"],
        "generation": [{"periodic": period} for period in (8, 1, 2, 8)],
    }
    document = {"slots": 800, "warmup": 80, "policies": "round-robin", "network": network}
    results = run(load(document), workers=1)
    table = results.table()
    assert table["wasted_grants"].to_list() == [0, 0, 0, 100]
    assert table["drops"].to_list() == [None, 600, 0, 0]
    # At the start of slot 881: the third has made 441 packets and sent 220.
    assert table["queued"].to_list() == [None, 3, 221, 1]
    assert results.summary()["transmissions"].item() == 700 / 800


def test_an_unstable_queue_is_warned_of_with_no_advice_to_warm_up():
    network = ALONE | {"queue": "fifo", "uplink_reliability": 0.3}
    with pytest.warns(UserWarning, match="unstable") as caught:
        results = run(load({"slots": 2000, "policies": "round-robin", "network": network}))
    assert len(caught) == 1
    assert "warmup" not in results._repr_html_()


def warning(network, policy="mw-e", slots=100_000, **keys):
    experiment = load({"slots": slots, "policies": [policy], "network": network} | keys)
    return run(experiment, workers=1).summary()["penalty_warning"].item() or ""


BURSTY = {"gilbert_elliott": {"good": 1, "bad": 0, "to_bad": 1e-6, "to_good": 0.2}}


@pytest.mark.parametrize(
    ("network", "policy", "critical"),
    [
        (ALONE | {"uplink_reliability": 0.5, "downlink_reliability": 0.8}, "mw-e", 1 / 0.6),
        (ALONE | {"generation": {"bernoulli": 0.5}}, "mw-e", 2),
        (ALONE | {"downlink_reliability": BURSTY}, "mw-e", 1 / 0.8),
        (PAIR | {"priority": [1, 9]}, "randomized", 1 / 0.75),  # μ is 1/4 and 3/4
    ],
)
def test_no_finite_mean_is_claimed_from_where_the_series_diverges(network, policy, critical):
    below, above = (
        warning(network | {"penalty": {"exponential": critical * factor}}, policy, slots=100)
        for factor in (0.999, 1.001)
    )
    assert "has no finite mean" not in below
    scope = "this" if policy == "randomized" else "any"
    assert f"has no finite mean under {scope} policy" in above


def test_a_recordings_outages_are_bounded():
    link = {"uplink_reliability": {"outcomes": "1000"}, "penalty": {"exponential": 3}}
    assert warning(ALONE | link, slots=1000) == ""


def test_the_tail_under_a_policy_is_judged_by_the_measured_ages():
    # In turn, a source's age has the tail 0.5^(h/2), which 1.7^h outgrows and 1.1^h does not.
    def said(base):
        network = PAIR | {"uplink_reliability": 0.5, "penalty": {"exponential": base}}
        return warning(network, "round-robin")

    assert "may have no finite mean under this policy" in said(1.7)
    assert said(1.1) == ""


def first_only(view):
    return -np.arange(len(view.priority))


def test_a_starved_source_is_in_doubt_only_if_its_penalty_is_unbounded():
    assert "source 2 passed half the length" in warning(PAIR | {"penalty": "log"}, first_only, 300)
    assert warning(PAIR | {"penalty": {"above": 5}}, first_only, 300) == ""
    document = {"slots": 300, "policies": [first_only], "network": PAIR | {"penalty": {"above": 5}}}
    with pytest.warns(UserWarning, match="The AoI of such a run depends on its length"):
        run(load(document))


def test_few_violations_are_in_doubt_and_many_are_not():
    def said(deadline):
        return warning(ALONE | {"uplink_reliability": 0.5, "penalty": {"above": deadline}})

    assert said(5) == ""  # about 1,500 waits are as long
    assert "rests on a few rare slots" in said(13)  # about 6
    assert "none of the 100,000 slots had any" in said(40)


@pytest.mark.parametrize("period", [600, 2000], ids=["beyond the limit", "beyond a float"])
def test_an_overflow_is_empty_everywhere_and_says_so(period, tmp_path, capsys):
    network = PAIR | {"generation": {"periodic": period}, "penalty": [{"exponential": 2}, "log"]}
    document = {"slots": 5000, "runs": 2, "policies": "mw-e,max-age", "network": network}
    fresh = run(load(document), out=tmp_path, workers=1)
    assert fresh.to_dict() == open_results(tmp_path).to_dict()
    entry = json.loads(json.dumps(fresh.to_dict(), allow_nan=False))["results"][1]
    assert entry["penalty"] is entry["penalty_ci95"] is entry["penalty_difference"] is None
    assert [source["aoi_penalty"] is None for source in entry["sources"]] == [True, False]
    assert entry["ewsaoi"] > period / 3
    print_summary(Dataset.read(tmp_path))
    assert "The penalty of mw-e overflowed" in capsys.readouterr().out


def test_one_runs_overflow_is_not_averaged_away():
    network = ALONE | {"generation": {"pmf": {1: 0.99, 600: 0.01}}, "penalty": {"exponential": 2}}
    results = run(load({"slots": 600, "runs": 8, "network": network}), workers=1)
    assert 0 < results.table()["penalty"].null_count() < 8
    [entry] = results.to_dict()["results"]
    assert entry["penalty"] is entry["sources"][0]["aoi_penalty"] is None


def test_python_and_json_give_the_warning_too(tmp_path):
    network = ALONE | {"uplink_reliability": 0.5, "penalty": {"exponential": 3}}
    document = {"slots": 50, "network": network}
    with pytest.warns(UserWarning, match="The penalty of mw-e has no finite mean"):
        run(load(document), workers=1)
    (tmp_path / "heavy.yaml").write_text(json.dumps(document))
    done = cli("run", tmp_path / "heavy.yaml", "--out", tmp_path / "out", "--json")
    assert done.returncode == 0
    assert "Warning: The penalty of mw-e has no finite mean" in done.stderr
    assert "no finite mean" in json.loads(done.stdout)["results"][0]["penalty_warning"]


@pytest.mark.slow
def test_the_examples_give_what_the_manual_says():
    def measured(name, **changes):
        shorter = {"slots": 40_000, "runs": 1} | changes
        return run(load(EXPERIMENTS / f"{name}.yaml", shorter), workers=1).summary()

    penalties = measured("penalties")
    assert penalties["penalty_warning"].null_count() == len(penalties) == 4
    for policy, penalty, age in penalties["policy", "penalty", "ewsaoi"].rows():
        assert (penalty, age) == in_manual(rf"`{policy}` \| ([\d.]+) ± \S+ \| ([\d.]+) ±")
    energy = measured("energy", policies="mw-penalty", **{"network.transmission_cost": 240})
    assert energy["transmissions", "ewsaoi"].row(0) == in_manual(r"240 \| (\S+) \| (\S+) ±")


def in_manual(pattern):
    found = re.search(pattern, (ROOT / "docs" / "penalties.md").read_text("utf-8"))
    return pytest.approx(tuple(map(float, found.groups())), rel=0.03)
