"""Each recipe of docs/extending.md, followed as it is written."""

import json
import os
import shutil
import subprocess
import textwrap

import pytest

from aoi_core.fingerprint import BUILT_ON
from aoi_testbed import load, run
from bs_controller.policies import built_in
from tests.support.docs import blocks
from tests.support.experiments import COMMAND, QUICKSTART, played, scenario_of
from tests.support.paths import ROOT


@pytest.mark.parametrize("compiled", [True, False])
def test_a_built_in_policy_with_state_is_one_file(tmp_path, monkeypatch, compiled):
    (code,) = blocks("extending.md", "A built-in policy, with state")
    (tmp_path / "longest_wait.py").write_text(code)
    monkeypatch.setattr(built_in, "__path__", [*built_in.__path__, str(tmp_path)])
    monkeypatch.setitem(built_in.BUILT_IN, "longest-wait", built_in.discover()["longest-wait"])
    network = {"sources": 2, "channels": 1, "priority": [2.5, 1], "generation": {"periodic": 1}}
    scenario = scenario_of(network, slots=30, policies="longest-wait")
    for _ in range(2):  # no run inherits the state of another
        granted = played(scenario, compiled=compiled, cuts=[7]).recorder.trace["channel"] == 0
        assert granted[:, 1].tolist() == [False, False, True] * 10


def test_the_loop_is_stepped_from_outside(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(*blocks("extending.md", "Stepping the slot loop"), {})
    whole = run(load(QUICKSTART, {"slots": 1000, "runs": 1, "policies": "mw-e"}))
    assert float(capsys.readouterr().out) == whole.summary()["ewsaoi"][0]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["sim", "agents"])
def test_one_edit_of_the_buffer_changes_every_backend(tmp_path, backend):
    for package in BUILT_ON:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.pyc"))
    path = tmp_path / "aoi_core" / "model" / "buffers.py"
    (code,) = blocks("extending.md", "A source's buffer")
    lines = path.read_text("utf-8").splitlines(keepends=True)
    (row,) = [n for n, line in enumerate(lines) if line.lstrip().startswith("buffers.coming[")]
    indent = lines[row].partition("buffers")[0]
    lines[row] = textwrap.indent(code, indent) + " " * 4 + lines[row]
    path.write_text("".join(lines), "utf-8")
    network = {"sources": 1, "channels": 1, "generation": {"periodic": 3}}
    experiment = {"slots": 60, "warmup": 6, "policies": "round-robin", "network": network}
    (tmp_path / "e.yaml").write_text(json.dumps(experiment))
    printed = subprocess.check_output(
        [*COMMAND, "run", "e.yaml", "--json", "--backend", backend],
        cwd=tmp_path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    (result,) = json.loads(printed)["results"]
    assert result["ewsaoi"] == (1 + 6) / 2  # a fresh packet every six slots
    assert result["sources"][0]["repeats"] == 50
