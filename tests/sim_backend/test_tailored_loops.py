"""A loop that is tailored to a network's shape leaves every byte as the general loop does."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from aoi_core.compiling.tailoring import variants
from aoi_testbed import RunError, load, run
from aoi_testbed.gym.vector import AoiVectorEnv
from bs_controller.controller import Controller
from bs_controller.policies.user.loading import resolve
from sim_backend import compiled_loop
from sim_backend.compiled_loop import CompiledLoop
from sim_backend.stacking import arrays_in
from tests.support.experiments import QUICKSTART
from tests.support.paths import EXPERIMENTS, ROOT

pytestmark = pytest.mark.tailoring
LOAD = variants.Variant.load
BURSTY = {"gilbert_elliott": {"good": 0.9, "bad": 0.2, "to_bad": 0.1, "to_good": 0.3}}
MIXED = [{"uniform": [3, 11]}, {"bernoulli": 0.2}, {"periodic": 4}, {"pmf": {1: 0.5, 300: 0.5}}]
SEVEN = {"sources": 7, "priority": 0.3, "uplink_reliability": 0.6}
CASES = {
    "the paper's": ("mw-e", {}),
    "an oracle": ("mw-f", {"generation": {"periodic": 5}}),
    "no delay": ("randomized", SEVEN | {"delay": 0, "channels": 3}),
    "mixed laws": ("mw-enf", {"generation": MIXED * 2}),
    "a user's": (str(EXPERIMENTS / "policies" / "squared_gain.py"), {"channels": 1}),
    "varying delays": ("mw-e", {"delay": {"uniform": [1, 9]}, "feedback_reliability": 0.7}),
    "a lead": ("mw-channel", {"grant_lead": 3, "uplink_reliability": BURSTY}),
    "queues": ("mw-e", SEVEN | {"queue": {"fifo": 3}, "generation": {"bernoulli": 0.1}}),
    "penalties": ("mw-penalty", {"penalty": {"power": 2}, "transmission_cost": 30}),
}
QUICK = 5


@pytest.fixture
def tailoring(monkeypatch):
    """Switches between general loops alone, and loops that are tailored after their first call."""

    def switch(is_on):
        monkeypatch.setattr(variants, "_known", {})
        monkeypatch.setattr(variants, "WORTH_TAILORING", 1 if is_on else 10**18)
        monkeypatch.setattr(variants.Variant, "load", LOAD if is_on else lambda self: None)
        monkeypatch.setattr(compiled_loop, "FEWEST_TAILORED", 1)

    return switch


def made():
    """Whether each variant that was asked for has its code."""
    return [variant.address > 0 for variant in variants._known.values()]


def experiment(policy, network, **more):
    overrides = {f"network.{key}": value for key, value in network.items()}
    return load(QUICKSTART, {"slots": 3000, "runs": 1, "policies": [policy]} | overrides | more)


def final_state(policy, network, number=0, **more):
    scenario = experiment(policy, network, **more).points[0].scenario
    controller = Controller(scenario, resolve(scenario.policies[0]), number, trace_slots=50)
    loop = CompiledLoop(scenario, number, controller.policy)
    for last in (1, 2, 777, scenario.last_slot):
        controller.play(loop, last)
    arrays = arrays_in((controller.station, controller.recorder, loop._world))
    return [array.tobytes() for array in arrays]


def numbers_of(results):
    return results.summary().to_dicts(), results.table().to_dicts()


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (k >= QUICK)) for k, case in enumerate(CASES)],
)
def test_a_runs_whole_state_is_the_same(case, tailoring):
    tailoring(False)
    expected = final_state(*CASES[case])
    assert made() == [False]
    tailoring(True)
    assert final_state(*CASES[case]) == expected
    assert made() == [True]


def test_the_points_and_runs_of_a_sweep_share_one_variant(tailoring):
    points = [
        ({}, {}),
        ({"delay": 17, "priority": 0.7}, {"number": 3, "seed": 9}),
        ({"downlink_reliability": 0.3, "generation": {"uniform": [1, 3]}}, {"slots": 4321}),
    ]
    tailoring(False)
    expected = [final_state("mw-e", network, **more) for network, more in points]
    tailoring(True)
    assert [final_state("mw-e", network, **more) for network, more in points] == expected
    assert made() == [True]


def test_short_runs_that_go_together_are_the_same_with_their_warm_up(tailoring):
    sweep = {"sweep": {"network.uplink_reliability": [0.3, 0.6, 0.9]}}
    short = experiment("mw-s", {}, slots=400, warmup=100, runs=40, **sweep)
    tailoring(False)
    expected = numbers_of(run(short, workers=1))
    tailoring(True)
    assert numbers_of(run(short, workers=2)) == expected
    assert made() == [True, True]


def test_a_run_goes_on_if_tailoring_fails(tailoring, monkeypatch):
    tailoring(False)
    expected = final_state("round-robin", SEVEN)
    tailoring(True)
    monkeypatch.delattr("llvmlite.binding.create_pipeline_tuning_options")
    assert final_state("round-robin", SEVEN) == expected
    assert made() == [False]


def test_a_users_error_still_names_its_cause(tailoring, tmp_path):
    (policy := tmp_path / "late.py").write_text(
        "from numba import njit\n@njit\ndef weights(view):\n"
        "    if view.slot > 200_000:\n        raise ValueError('too late')\n"
        "    return view.destination_age\n"
    )
    tailoring(True)
    with pytest.raises(RunError, match="too late"):
        run(experiment(str(policy), {"channels": 1}, slots=300_000), workers=1)
    assert made() == [True]


@pytest.mark.parametrize(
    ("network", "options"),
    [
        ({}, {}),
        pytest.param(
            SEVEN | {"grant_lead": 2, "transmission_cost": 3, "delay": {"uniform": [0, 3]}},
            {"oracle": True, "idle": True},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_vector_environment_and_its_copy_step_the_same(network, options, tailoring):
    def steps():
        loaded = experiment("mw-e", network, slots=60, warmup=10)
        env, rng = AoiVectorEnv(70, loaded, workers=2, **options), np.random.default_rng(1)
        seen = [env.reset(seed=4)[0].tobytes()]
        for step in range(150):
            env = pickle.loads(pickle.dumps(env)) if step == 80 else env
            *arrays, info = env.step(rng.random(env.action_space.shape) - 0.3)
            seen += [array.tobytes() for array in (*arrays, info["view"])]
        return seen, env._batch._tailored[0] > 0

    tailoring(False)
    expected, was_tailored = steps()
    assert not was_tailored
    tailoring(True)
    assert steps() == (expected, True)


COMMAND = f"""
import sys
from aoi_core.compiling.tailoring import variants
from aoi_testbed import load, run
overrides = {{"policies": "max-age", "runs": 1, "slots": int(sys.argv[1])}}
results = run(load({str(QUICKSTART)!r}, overrides), workers=1)
(variant,) = variants._known.values()
linked = "aoi_core.compiling.tailoring.linking" in sys.modules
print(variant.address > 0, linked, results.summary()["ewsaoi"][0])
"""


@pytest.mark.slow
def test_a_long_run_makes_a_variant_which_short_ones_then_find_in_the_cache(tmp_path):
    def command(slots):
        words = [sys.executable, "-c", COMMAND, str(slots)]
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(words, cwd=ROOT, env=env, text=True).split()

    *how, age = command(20_000)
    assert how == ["False", "False"]
    assert command(variants.WORTH_TAILORING)[:2] == ["True", "True"]
    assert command(20_000) == ["True", "False", age]
    (saved,) = (path for path in tmp_path.rglob("*.nbc") if b"tailored_" in path.read_bytes())
    saved.write_bytes(saved.read_bytes()[:1000])
    assert command(20_000) == ["False", "False", age]
