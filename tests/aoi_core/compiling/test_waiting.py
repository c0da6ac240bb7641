"""A first run says that it compiles, and shares the work with a second process."""

import json
import os
import subprocess

import pytest

from aoi_testbed import load, run
from tests.support.experiments import COMMAND, QUICKSTART


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_a_second_has_nothing_to_say(tmp_path):
    overrides = {"slots": 500, "runs": 1, "policies": "mw-e"}
    flags = [f"--set={key}={value}" for key, value in overrides.items()]
    settings = os.environ | {"NUMBA_CACHE_DIR": "cache", "NUMBA_DEBUG_CACHE": "1"}
    first, second = (
        subprocess.run(
            [*COMMAND, "run", QUICKSTART, *flags, "--json"],
            cwd=tmp_path,
            env=settings,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("Compiling") == 1
    assert "Compiling" not in second.stderr
    (saved,) = [
        line for line in first.stderr.splitlines() if "data " in line and "station.estimate" in line
    ]
    assert ("loaded" in saved) == (os.cpu_count() > 1)
    expected = run(load(QUICKSTART, overrides)).to_dict()["results"][0]["ewsaoi"]
    assert json.loads(first.stdout)["results"][0]["ewsaoi"] == expected
