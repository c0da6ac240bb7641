"""Each figure and table says so if its runs were disturbed or failed, and otherwise does not."""

import html
import json
import re
import shutil

import pytest
from matplotlib.collections import PathCollection

from aoi_testbed import open_results, run
from tests.aoi_testbed.results.test_disturbed_runs import MEANS, STORED
from tests.support.sweeps import small


def rings(figure):
    found = (c for axes in figure.axes for c in axes.collections if isinstance(c, PathCollection))
    return [place for collection in found for place in collection.get_offsets().tolist()]


def tables(drawn):
    found = re.findall(
        r"<summary>([^<]*)</summary>\s*<div.*?<table>(.*?)</table>", drawn.page, re.S
    )
    return {html.unescape(title): body for title, body in found}


def first_point_of(folder):
    """The stored results without their sweep: one disturbed run, and three sound ones."""
    shutil.copytree(STORED, folder)
    point = json.loads((folder / "points.json").read_text())[0]
    (folder / "points.json").write_text(json.dumps([point | {"values": {}}]))
    runs = (folder / "runs.jsonl").read_text().splitlines(keepends=True)
    (folder / "runs.jsonl").write_text("".join(runs[:4]))
    return open_results(folder)


@pytest.mark.slow
def test_every_figure_and_table_of_a_disturbed_run_says_so(report):
    drawn = report(open_results(STORED))
    assert len(drawn) == 11
    for name in drawn:
        assert "disturbed by outages or host losses" in drawn.caveat(name), name
    assert len(tables(drawn)) == 11
    for title, body in tables(drawn).items():
        assert re.search("disturbed|still down", title + body), title
    assert "3 runs failed: left out" in drawn.caveat("aoi")
    assert drawn.curves("aoi")["<"] == [[1, 4], pytest.approx([MEANS[0], MEANS[2]])]
    assert drawn.curves("aoi")["+"] == [[1], pytest.approx([MEANS[1]])]
    assert rings(drawn["aoi"]) == [pytest.approx([1, MEANS[0]])]
    assert rings(drawn["differences"]) == [pytest.approx([1, MEANS[1] - MEANS[0]])]
    assert drawn.legend("sources") == {"MW-learn †", "Max-age"}
    assert "max-age (2 failed) – –" in drawn.text
    assert "These results are partial, with 5 finished runs" in drawn.text


def test_a_figure_speaks_only_of_its_own_runs(report):
    drawn = report(open_results(STORED), point=1)
    assert drawn.caveat("sources") == drawn.caveat("losses") == "3 runs failed: left out."
    assert drawn.caveat("tails") == "1 run failed: left out."
    assert "This run failed" in drawn.caveat("parting")


@pytest.mark.slow
def test_single_points_and_comparisons_are_marked(report, tmp_path):
    results = first_point_of(tmp_path / "lab")
    drawn = report(results)
    assert rings(drawn["aoi"]) == [pytest.approx([MEANS[0], 1])]
    assert rings(drawn["differences"]) == [pytest.approx([MEANS[1] - MEANS[0], 0])]
    for sweep, lab in ((None, results), ({"network.delay": [1, 4]}, open_results(STORED))):
        sound = run(
            small(policies="mw-learn", sweep=sweep, slots=200), out=tmp_path / f"{not sweep}"
        )
        compared = report(lab, sound)  # of the figures with one name, the last is kept
        assert compared.caveat("aoi").startswith("Ringed: includes 1 run disturbed")
        assert [MEANS[0] in place for place in rings(compared["aoi"])] == [True]
        assert compared.caveat("sources") == ""
