"""Ages that are counted in blocks equal those of the trace, wherever a block or a batch ends."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support.experiments import played, scenario_of
from tests.support.paths import ROOT


@pytest.mark.parametrize("sources", [1, 7, 59, 60, 61, 65, 239, 240, 301])
def test_they_equal_the_traces(sources):
    check(sources, 523)


def check(sources, slots):
    network = {
        "sources": sources,
        "channels": (sources + 2) // 3,
        "priority": np.linspace(0.1, 3, sources).tolist(),
        "uplink_reliability": 0.6,
        "generation": {"uniform": [1, 5]},
        "delay": 1,
    }
    scenario = scenario_of(network, slots, policies=["round-robin"])
    controller = played(scenario, compiled="NUMBA_DISABLE_JIT" not in os.environ, cuts=(1, 40))
    recorder, columns = controller.recorder, controller.columns()
    held = recorder.trace["destination_timestamp"]
    ages = np.arange(1, slots + 1)[:, None] - held
    assert columns["aoi"] == pytest.approx(ages.mean(0), rel=1e-12)
    assert columns["max_aoi"] == ages.max(0).tolist()
    ends = held[1:] != held[:-1]
    assert columns["peak_aoi"] == pytest.approx((ages[:-1] * ends).sum(0) / ends.sum(0), rel=1e-12)
    size, weighted = -(-slots // 20), ages @ network["priority"] / sources
    batches = weighted[: slots // size * size].reshape(-1, size).mean(1)
    assert recorder.batch_means(slots) == pytest.approx(batches, rel=1e-12)
    assert recorder.ewsaoi(slots) == pytest.approx(weighted.mean(), rel=1e-12)


def test_so_they_do_without_the_compiler():
    code = "from tests.bs_controller.test_ages import check; check(7, 60); check(65, 60)"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
