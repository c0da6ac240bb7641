"""The paper's figure files, the test of its claims, and the whole command."""

import csv
import json

import pytest

from aoi_testbed import bounds, load
from aoi_testbed.paper import claims
from aoi_testbed.results.schema import Run
from aoi_testbed.results.statistics import Summary
from tests.support.json_page import SECTIONS, assert_specified
from tests.support.paths import EXPERIMENTS
from tests.support.sweeps import cli

POLICIES = ("mw-e", "mw-enf", "mw-f", "mw-s", "randomized")
with (EXPERIMENTS / "paper" / "reference.csv").open() as file:
    REFERENCE = list(csv.DictReader(file))


@pytest.mark.parametrize("figure", claims.FIGURES)
def test_a_figure_file_has_the_papers_points(figure):
    experiment = load(claims.experiment_file(figure))
    rows = [row for row in REFERENCE if row["figure"] == figure]
    assert {(p.scenario.runs, p.scenario.slots) for p in experiment.points} == {(10, 10**6)}
    for entry, row in zip(bounds(experiment, informed_bound=False), rows, strict=True):
        for name in ("lower_bound", "randomized"):
            assert entry[name] == pytest.approx(float(row[name]), abs=1e-4)


def judged(change=lambda policy, value: value, spread=0.0):
    """The claims, on runs that give the reference values, as changed, to within ± `spread`."""
    files = [load(claims.experiment_file(figure)) for figure in claims.FIGURES]
    networks = [point.scenario.network for experiment in files for point in experiment.points]
    points = []
    for row, network in zip(REFERENCE, networks, strict=True):
        values, summaries = {key: float(row[key]) for key in (*POLICIES, "lower_bound")}, {}
        for policy in POLICIES:
            mean, off = change(policy, values[policy]), spread * (policy == "mw-e")
            runs = [
                Run("", policy, n, 1, True, mean + s * off, [], {}) for n, s in enumerate((-1, 1))
            ]
            summaries[policy] = Summary(None, policy, runs, mean, 0.0, True)
        place = f"figure {row['figure']}, x = {row['x']}"
        points.append(claims.PaperPoint(place, network, summaries, values))
    return {claim.name: claim for claim in claims.judge(points)}


def test_on_the_reference_values_feedback_matters_at_eleven_points():
    claims = judged()
    feedback = claims.pop("feedback")
    assert (feedback.verdict, feedback.holds, feedback.fails) == ("holds in part", 73, 11)
    assert "11.2% at figure 4b, x = 0.2; 7.9% at figure 5, x = 1" in feedback.evidence
    assert {claim.verdict for claim in claims.values()} == {"holds"}


@pytest.mark.parametrize(
    ("policy", "factor", "claim"),
    [
        ("mw-e", 2, "mw-e"),
        ("mw-enf", 2, "mw-enf"),
        ("mw-enf", 0.5, "feedback"),
        ("mw-f", 0.3, "full-knowledge"),
        ("mw-s", 0.1, "bound"),
        ("mw-e", 9, "guarantee"),
        ("randomized", 0.985, "closed-form"),
        ("mw-s", 1.015, "reference"),
    ],
)
def test_each_claim_can_fail(policy, factor, claim):
    claims = judged(lambda name, value: value * factor if name == policy else value)
    assert claims[claim].verdict == "does not hold"


def test_noise_decides_nothing():
    claims = judged(spread=20)
    assert {claims[name].verdict for name in ("mw-e", "feedback", "full-knowledge")} == {
        "undecided"
    }


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_the_quick_reproduction(tmp_path):
    done = cli("reproduce", "--quick", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    document = json.loads(done.stdout)
    assert_specified("reproduce", document)
    words = [claim[key] for claim in document["claims"] for key in ("name", "verdict")]
    assert all(f"`{word}`" in SECTIONS["reproduce"] for word in [*words, *document["figures"]])
    rows = [row for rows in document["figures"].values() for row in rows]
    expected = [float(row[policy]) for row in REFERENCE for policy in POLICIES]
    assert [row["ewsaoi"] for row in rows] == pytest.approx(expected, rel=0.025)
    verdicts = {claim["name"]: claim["verdict"] for claim in document["claims"]}
    assert [verdicts[n] for n in ("mw-e", "mw-enf", "feedback")] == ["holds"] * 2 + [
        "holds in part"
    ]
    page = tmp_path / document["report"]
    assert "holds in part" in page.read_text(encoding="utf-8")
    assert all((page.parent / f"figure-{figure}-aoi.pdf").exists() for figure in claims.FIGURES)
    other_size = cli("reproduce", "--out", document["directory"], "--resume", cwd=tmp_path)
    assert other_size.returncode == 2
    assert "slots was 30000, and is 1000000" in other_size.stderr
