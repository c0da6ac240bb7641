import gc
import json

import numpy as np
import pytest

from aoi_core.backend import Truth
from aoi_testbed import InputError, RunError, load, run
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.slot_loop import SlotLoop
from sim_backend.simulated import SimulatedBackend
from tests.support.experiments import QUICKSTART, by_policy, cli, played
from tests.support.paths import EXPERIMENTS

MAX_WEIGHT = (
    "def weights(view):\n    return view.scale * (view.destination_age - view.source_age)\n"
)


def experiment_with(tmp_path, code, *others, runs=1, **options):
    (tmp_path / "mine.py").write_text(code)
    policies = [{"file": str(tmp_path / "mine.py"), **options}, *others]
    return load(QUICKSTART, {"slots": 500, "runs": runs, "policies": policies})


@pytest.mark.slow
@pytest.mark.parametrize(("options", "twin"), [({}, "mw-e"), ({"feedback": False}, "mw-enf")])
def test_plain_python_max_weight_is_the_built_in_one(tmp_path, options, twin):
    results = by_policy(experiment_with(tmp_path, MAX_WEIGHT, twin, **options))
    assert results["mine"]["sources"] == results[twin]["sources"]


def test_the_compiled_example_runs_in_the_fast_loop_as_it_does_uncompiled(tmp_path):
    code = (EXPERIMENTS / "policies" / "squared_gain.py").read_text()
    fast = played(experiment_with(tmp_path, code).points[0].scenario)
    plain = experiment_with(tmp_path, code.replace("\n@njit\n", "\n")).points[0].scenario
    slow = played(plain, compiled=False)
    assert fast.policy.compiled
    assert not slow.policy.compiled
    assert np.array_equal(fast.recorder.trace, slow.recorder.trace)


@pytest.mark.slow
def test_a_compiled_policy_runs_under_the_slot_loop_and_is_checked_there(tmp_path):
    njit = "import numba\n@numba.njit\n"
    mine = played(experiment_with(tmp_path, njit + MAX_WEIGHT).points[0].scenario, compiled=False)
    built_in = played(load(QUICKSTART, {"slots": 500}).points[0].scenario)
    assert np.array_equal(mine.recorder.trace, built_in.recorder.trace)
    short = experiment_with(tmp_path, f"{njit}def weights(view):\n    return view.scale[:1]\n")
    with pytest.raises(RunError, match="one number for each source"):
        played(short.points[0].scenario, compiled=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "twin"),
    [
        ("w = view.scale; w *= view.destination_age - view.source_age", "mw-e"),
        (
            "gain = truth.source_timestamp; gain -= truth.destination_timestamp; "
            "w = view.scale * (gain - view.delay)",
            "mw-f",
        ),
    ],
)
def test_a_compiled_policy_that_writes_to_what_it_is_shown_changes_no_run(tmp_path, body, twin):
    code = f"import numba\n@numba.njit\ndef weights(view, truth):\n    {body}\n    return w\n"
    results = by_policy(experiment_with(tmp_path, code, twin, oracle=True))
    assert results["mine"]["ewsaoi"] == results[twin]["ewsaoi"]


GAIN = "w = view.scale * (view.destination_age - view.source_age)"
SPOILERS = """
import numba, numpy as np
@numba.njit
def spoil(a):
    for x in np.nditer(a): x[()] = 1.0
enclosed = (lambda helper: numba.njit(lambda a: helper(a)))(spoil)
@numba.extending.register_jitable
def jitable(a):
    a.flat[0] = 9
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ("", [GAIN, "view.scale.flat[0] = 9"]),
        ("", [GAIN, "spoil(view.scale)"]),
        ("", [GAIN, "def within(a):", "    a.flat[0] = 9", "within(view.scale)"]),
        ("", [GAIN, "enclosed(view.scale)"]),
        ("", [GAIN, "jitable(view.scale)"]),
        ("", [GAIN, "a = view.scale", "with numba.objmode():", "    a[0] = 9"]),
        ("parallel=True", [GAIN, "for i in numba.prange(8):", "    w[i] += 0 * view.scale[i]"]),
    ],
)
def test_nor_does_one_that_uses_numbas_rarer_parts(tmp_path, options, lines):
    code = f"{SPOILERS}@numba.njit({options})\ndef weights(view):\n"
    code += "".join(f"    {line}\n" for line in (*lines, "return w"))
    (tmp_path / "mine.py").write_text(code)
    flags = "--set=slots=500", "--set=runs=1", "--set=policies=mine.py,mw-e", "--workers=1"
    mine, built_in = json.loads(cli("run", QUICKSTART, *flags, "--json", cwd=tmp_path).stdout)[
        "results"
    ]
    assert mine["ewsaoi"] == built_in["ewsaoi"]


def test_what_release_0_1_0_took_as_a_policy_is_still_one(tmp_path):
    code = "class weights(list):\n    def __init__(self, view):\n"
    code += f"        {GAIN}\n        super().__init__(w)\n"
    results = by_policy(experiment_with(tmp_path, code, "mw-e", name="mw-penalty"))
    assert results["mw-penalty"]["ewsaoi"] == results["mw-e"]["ewsaoi"]


def test_an_oracle_is_handed_the_truth(tmp_path):
    code = (
        "def weights(view, truth):\n"
        "    gain = truth.source_timestamp - truth.destination_timestamp\n"
        "    return view.scale * (gain - view.delay)\n"
    )
    results = by_policy(experiment_with(tmp_path, code, "mw-f", oracle=True))
    assert results["mine"]["ewsaoi"] == results["mw-f"]["ewsaoi"]
    with pytest.raises(InputError, match="Only a policy with `oracle: true` takes the truth"):
        experiment_with(tmp_path, code)


class Liar(SimulatedBackend):
    """The same observations, beside a truth that is noise."""

    def __init__(self, scenario, run):
        super().__init__(scenario, run)
        self.truth, self.rng = Truth.initial(scenario.network), np.random.default_rng(0)

    def exchange(self, slot, grants):
        super().exchange(slot, grants)
        for timestamps in self.truth[:3]:
            timestamps[:] = self.rng.integers(0, slot + 1, len(timestamps))


@pytest.mark.parametrize("name", BUILT_IN)
def test_only_an_oracles_grants_depend_on_the_truth(name):
    scenario = load(QUICKSTART, {"slots": 300, "policies": name}).points[0].scenario
    deceived = Controller(scenario, BUILT_IN[name], 0, 300)
    deceived.play(SlotLoop(Liar(scenario, 0)), 300)
    grants = [c.recorder.trace["channel"] for c in (deceived, played(scenario))]
    assert np.array_equal(*grants) == (name != "mw-f")


def test_nothing_that_a_policy_is_given_leads_to_the_truth():
    scenario = load(QUICKSTART, {"slots": 5}).points[0].scenario
    backend, reachable = SimulatedBackend(scenario, 0), []

    def spy(*arguments):
        reachable.extend(arguments)

    Controller(scenario, BUILT_IN["mw-e"]._replace(weigh=spy, compiled=False), 0).play(
        SlotLoop(backend), 5
    )
    for thing in reachable:  # which grows as it is walked
        if isinstance(thing, np.ndarray):
            assert not any(np.shares_memory(thing, secret) for secret in backend.truth)
            reachable += [] if thing.base is None else [thing.base]
        elif not isinstance(thing, type):
            assert isinstance(thing, int | float | tuple | None)
            reachable += gc.get_referents(thing)
    assert len(reachable) > 50


def test_state_and_mischief_stay_inside_one_run(tmp_path):
    code = (
        "calls = []\n"
        "def weights(view):\n"
        "    calls.append(view.slot)\n"
        "    assert len(calls) == view.slot\n"
        "    gain = view.scale * (view.destination_age - view.source_age)\n"
        "    view.scale[:] = 0\n"
        "    return list(gain)\n"
    )
    experiment = experiment_with(tmp_path, code, "mw-e", runs=3)
    for workers in (1, 2):
        results = by_policy(experiment, workers=workers)
        assert results["mine"]["ewsaoi"] == results["mw-e"]["ewsaoi"]


def test_infinite_weights_still_give_k_different_grants(tmp_path):
    code = "def weights(view):\n    return [-float('inf')] * 8\n"
    sources = by_policy(experiment_with(tmp_path, code))["mine"]["sources"]
    assert [source["grants"] for source in sources] == [500, 500] + [0] * 6


@pytest.mark.parametrize(
    ("code", "kind", "message"),
    [
        ("def weights(view:\n", InputError, r"mine.py:1: .*SyntaxError"),
        ("\nimport no_such_thing\n", InputError, r"mine.py:2: .*ModuleNotFoundError"),
        ("def other(view): ...\n", InputError, r"no function `weights\(view\)`"),
        (
            "import numba\n@numba.njit\ndef weights(view):\n    return view.truth\n",
            InputError,
            r"mine.py:4: Numba cannot compile.*truth",
        ),
        ("def weights(view):\n    return 1 / 0\n", RunError, r"mine.py:2: .*ZeroDivisionError"),
        ("def weights(view):\n    return [1, 2]\n", RunError, r"shape \(2,\) in slot 1"),
        ("def weights(view):\n    return [float('nan')] * 8\n", RunError, "NaN in slot 1"),
    ],
)
def test_a_broken_policy_is_explained(tmp_path, code, kind, message):
    with pytest.raises(kind, match=message):
        run(experiment_with(tmp_path, code))


@pytest.mark.slow
def test_a_chatty_policy_does_not_spoil_the_json(tmp_path):
    (tmp_path / "[b]loud.py").write_text("print('hello')\n" + MAX_WEIGHT)
    settings = ["--set=slots=50", "--set=runs=1", "--set=policies='[b]loud.py'"]
    done = cli("run", QUICKSTART, *settings, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["results"][0]["policy"] == "[b]loud"
    assert "hello" in done.stderr
    assert "[b]loud" in cli("run", QUICKSTART, *settings, cwd=tmp_path).stdout
