"""Ages that are counted in blocks equal those of the trace, wherever a block or a batch ends."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from aoi_core.compiling.references import by_reference
from bs_controller.recording.ages import Ages, count_noted, note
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


@pytest.mark.parametrize("sources", [4, 7, 8, 64, 120, 240])
@pytest.mark.parametrize("priority", [3, 0.1, 999_999_937])
def test_a_batch_is_added_up_slot_by_slot_to_the_last_bit(sources, priority):
    check_order(sources, priority)


def check_order(sources, priority):
    """The largest priority, with these old packets, takes a sum beyond what a float holds whole."""
    priorities, slots = np.arange(sources) + float(priority), range(10**5, 10**5 + 2010)
    held = np.maximum.accumulate(np.random.default_rng(1).integers(0, 99, (len(slots), sources)))
    ages, expected = Ages.of(priorities, slots), [0.0] * 20
    _note_all(by_reference(ages), held)
    for row, (slot, timestamps) in enumerate(zip(slots, held, strict=True)):
        expected[row // 101] += np.cumsum(priorities * (slot - timestamps))[-1]
    assert ages.batches.tolist() == expected


@numba.njit
def _note_all(ages, held):
    for row in range(len(held)):
        note(ages, held[row])
    count_noted(ages)


def test_so_they_do_without_the_compiler():
    code = "from tests.bs_controller.test_ages import *; check(7, 60); check(65, 60)"
    code += "; check_order(8, 3)"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
