"""The product as a user gets it: outside the checkout, on old and new libraries, without extras."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from aoi_testbed import load, open_results, run
from flowgraphs.radios.soapy_stand_in.building import SOURCE as STAND_IN_SOURCE
from tests.support.experiments import QUICKSTART
from tests.support.paths import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.fixture
def call(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    environment["NUMBA_OPT"] = "1"  # these runs are tiny, and compiling them is most of the test

    def call(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return call


def test_the_lowest_versions_that_we_allow_give_the_same_numbers(tmp_path, call):
    required = (ROOT / "pyproject.toml").read_text().split("\ndependencies = [")[1].split("]")[0]
    pins = [f"{name}=={floor}" for name, floor in re.findall(r'"([\w-]+)>=([\d.]+)"', required)]
    assert len(pins) == required.count('"') // 2
    call(sys.executable, "-m", "venv", "venv")
    call(tmp_path / "venv/bin/pip", "install", "--no-compile", ROOT, *pins)
    small = QUICKSTART, "--set=slots=1000", "--set=runs=2", "--trace", "--out=out"
    assert "mw-e" in call(tmp_path / "venv/bin/aoi-testbed", "run", *small)
    expected = run(load(QUICKSTART, {"slots": 1000, "runs": 2}))
    assert open_results(tmp_path / "out").table()["aoi"].equals(expected.table()["aoi"])


def not_source(folder, names):
    """Only the top `results` is output: `aoi_testbed/results` is a package."""
    output = ["results", "build"] if ROOT.samefile(folder) else []
    return shutil.ignore_patterns(".*", "__pycache__", *output)(folder, names)


def test_a_wheel_and_a_git_url_install_and_run(tmp_path, call):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=not_source)
    (source / "experiments" / "labs" / "base.key_secret").write_text("secret")
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=source)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert any(name.startswith("aoi_testbed/shipped/deploy/") for name in names)
    assert {str(path.relative_to(ROOT)) for path in STAND_IN_SOURCE.iterdir()} < set(names)
    assert not any(name.endswith(".key_secret") for name in names)

    call(sys.executable, "-m", "venv", "venv")
    pip, command = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/aoi-testbed"
    call(pip, "install", "--no-compile", wheel)
    call(command, "examples")
    small = "experiments/quickstart.yaml", "--set=slots=1000", "--set=runs=1", "--set=policies=mw-e"
    expected = run(load(QUICKSTART, {"slots": 1000, "runs": 1, "policies": "mw-e"})).to_dict()
    for backend in ("sim", "agents"):
        (result,) = json.loads(call(command, "run", *small, "--json", "--backend", backend))[
            "results"
        ]
        assert result["ewsaoi"] == expected["results"][0]["ewsaoi"]

    call("git", "init", cwd=source)
    call("git", "add", ".", cwd=source)
    call("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "test", cwd=source)
    call(pip, "install", "--no-deps", "--force-reinstall", f"git+{source.as_uri()}")
    call(command, "examples", "again")
    call(command, "run", "again/replay.yaml", "--set=slots=1000", "--out=out")
    (provenance,) = json.loads((tmp_path / "out" / "manifest.json").read_text())["provenance"]
    assert provenance["commit"] == call("git", "rev-parse", "HEAD", cwd=source).strip()
    assert provenance["versions"]["numpy"].startswith("2.")
