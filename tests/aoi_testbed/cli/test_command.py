import json
import os
import re
import subprocess
import sys

import polars as pl
import pytest

import aoi_testbed
from aoi_testbed import load, open_results, run
from tests.support.experiments import COMMAND, QUICKSTART, cli

SMALL = (QUICKSTART, "--set", "slots=2000", "--set", "runs=2")


def test_run_prints_a_table_and_never_reuses_a_directory(tmp_path):
    first, second = (cli("run", *SMALL, cwd=tmp_path) for _ in range(2))
    assert first.returncode == second.returncode == 0
    assert re.search(r"mw-enf +\d+\.\d\d +± \d+\.\d+ +31\.49 +1\.\d\d", first.stdout)
    saved = [open_results(path).summary() for path in (tmp_path / "results").iterdir()]
    assert len(saved) == 2
    assert saved[0].equals(saved[1])


def test_json_and_the_directory_hold_what_the_api_returns(tmp_path):
    document = json.loads(cli("run", *SMALL, "--json", "--out", tmp_path / "out").stdout)
    expected = run(load(QUICKSTART, {"slots": 2000, "runs": 2})).to_dict()["results"]
    assert (document["format"], document["directory"]) == (1, str(tmp_path / "out"))
    assert document["results"] == expected == open_results(tmp_path / "out").to_dict()["results"]
    assert run(load(tmp_path / "out" / "experiment.yaml")).to_dict()["results"] == expected
    (provenance,) = json.loads((tmp_path / "out" / "manifest.json").read_text())["provenance"]
    assert provenance["seeds"] == [1]
    assert provenance["versions"]["aoi-testbed"] == aoi_testbed.__version__


def test_noise_that_the_simulation_ignores_gets_a_warning():
    with pytest.warns(UserWarning, match="no modem"):
        run(load(QUICKSTART, {"slots": 10, "runs": 1, "radio.snr_db": 10}))


def test_bounds_json():
    (entry,) = json.loads(cli("bounds", QUICKSTART, "--json").stdout)["results"]
    assert (entry["point"], len(entry["throughputs"])) == ({}, 8)
    assert sum(entry["probabilities"]) == pytest.approx(2)
    assert [entry[key] for key in ("lower_bound", "informed_bound", "randomized")] == pytest.approx(
        [31.486, 34.771, 49.528], abs=0.001
    )
    assert entry["optimality_ratio"] == pytest.approx(2 + (4 + 9 + 16) / 3 / 9)


@pytest.mark.slow
def test_a_long_trace_is_streamed_in_parts_and_adds_up(tmp_path):
    experiment = load(QUICKSTART, {"slots": 150_000, "runs": 1, "policies": "mw-e"})
    results = run(experiment, out=tmp_path / "[x]", trace=True)
    assert len(list(tmp_path.rglob("traces/*/*.parquet"))) >= 3
    trace = results.trace().collect()
    assert trace["slot"].is_sorted()
    assert trace.select("slot", "source").n_unique() == len(trace) == 150_000 * 8
    totals = trace.group_by("source").agg(pl.col("age").mean(), pl.col("granted").sum())
    assert totals.sort("source").rows() == results.table().select("source", "aoi", "grants").rows()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "missing.yaml"], "missing.yaml: cannot be read"),
        (["run", "."], "cannot be read"),
        (["run", QUICKSTART, "--set", "network.channels=9"], "Give at most 8"),
        (["run", QUICKSTART, "--backend", "gnurdio"], "Did you mean `gnuradio`?"),
        (["run", QUICKSTART, "--out", "."], "not results"),
        (["run", QUICKSTART, "--out", "mine.txt"], "mine.txt"),
        (["run", QUICKSTART, "--resume"], "Give --out"),
        (["examples", "."], "Name a new directory"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_touches_nothing(tmp_path, arguments, message):
    (tmp_path / "mine.txt").write_text("mine")
    done = cli(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]


@pytest.mark.slow
def test_a_terminal_shows_each_source_live(tmp_path):
    ours, theirs = os.openpty()
    flags = ["--backend=agents", "--set=policies=mw-e", "--set=runs=1", "--set=slots=1e9"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "NO_COLOR": "1"}
    command, screen = [*COMMAND, "run", QUICKSTART, *flags], b""
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, cwd=tmp_path, env=environment
    ) as process:
        os.close(theirs)
        try:
            while not re.search(rb"\n +8 +\d+ +\d+ +\d+\.\d +100% +\d+% +0 +0", screen):
                screen += os.read(ours, 65536)
        finally:
            process.terminate()
            while process.poll() is None:  # a full terminal would block its last words
                try:
                    os.read(ours, 65536)
                except OSError:
                    break
    os.close(ours)
    assert re.search(rb"slot [\d,]+/1,000,000,000, AoI \d+\.\d\d \(bound 31\.49\)", screen)


def test_the_public_names_all_exist_and_import_nothing_heavy():
    assert all(hasattr(aoi_testbed, name) for name in aoi_testbed.__all__)
    code = (
        "import sys; from aoi_testbed import *; "
        "print({'gnuradio', 'matplotlib', 'distributed', 'adi', 'polars'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_command_says_what_it_read_of_a_recording(tmp_path):
    (tmp_path / "link.csv").write_text("received\n1\n0\n1\n1\n")
    done = cli(
        "bounds", QUICKSTART, "--set=network.downlink_reliability.replay=link.csv", cwd=tmp_path
    )
    assert "has 4 slots, 3 received: a mean of 0.75" in done.stderr
