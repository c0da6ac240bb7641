"""What a user's policy imports, reads and draws: fresh in each run, stored, and checked."""

import random
import shutil
import sys
import types

import numpy as np
import pytest

from aoi_testbed import InputError, RunError, load, run
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.results.text.result_notes import result_notes
from bs_controller.controller import Controller
from bs_controller.policies.user.loading import loaded
from tests.support.experiments import by_policy

NETWORK = {"sources": 3, "channels": 1, "generation": {"bernoulli": 0.5}, "uplink_reliability": 0.7}
COUNTER = """
import numpy as np
calls = 0
def act(view):
    global calls
    calls += 1
    return view.destination_age * (1 + np.arange(3) * calls / 100)
"""
USES = "def weights(view):\n    return act(view)\n"
SIGNED = "def weights(view):\n    return SIGN * view.destination_age\n"
HERE = "from pathlib import Path\nhere = Path(__file__).parent\n"
LAYOUTS = {
    "beside it": {"p.py": "from agent import act\n" + USES, "agent.py": COUNTER},
    "inside the function": {
        "p.py": "def weights(view):\n    import agent\n    return agent.act(view)\n",
        "agent.py": COUNTER,
    },
    "in a package": {
        "p.py": "from kit import act\n" + USES,
        "kit/__init__.py": "from .inner.agent import act\n",
        "kit/inner/agent.py": COUNTER,
    },
    "in a bare folder": {"p.py": "from kit.agent import act\n" + USES, "kit/agent.py": COUNTER},
    "from its own package": {
        "kit/rules/p.py": "from ..agent import act\n" + USES,
        "kit/rules/__init__.py": "",
        "kit/__init__.py": "",
        "kit/agent.py": COUNTER,
    },
    "by a computed name": {
        "p.py": "import importlib\nact = importlib.import_module('age' + 'nt').act\n" + USES,
        "agent.py": COUNTER,
    },
    "through sys.path": {
        "p.py": f"import sys\n{HERE}sys.path.insert(0, str(here / 'lib'))\n"
        "from agent import act\n" + USES,
        "lib/agent.py": COUNTER,
    },
}


def write(folder, files):
    """Returns the first file's path."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return str(folder / next(iter(files)))


def experiment(*policies, **more):
    return load({"slots": 200, "runs": 3, "policies": policies, "network": NETWORK} | more)


def each_run(results):
    return results.table().filter(source=1)["ewsaoi"].to_list()


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The counter in the policy's own file."""
    return each_run(
        run(experiment(write(tmp_path_factory.mktemp("a"), {"p.py": COUNTER + USES})), workers=1)
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_module_is_fresh_stored_and_checked(tmp_path, alone, layout):
    policy, out = write(tmp_path / "mine", LAYOUTS[layout]), tmp_path / "out"
    before = set(sys.modules), list(sys.path), list(sys.meta_path)
    assert each_run(run(experiment(policy), workers=1, out=out)) == alone
    assert not {"agent", "kit"} & (set(sys.modules) - before[0])
    assert (sys.path, sys.meta_path) == before[1:]

    (agent,) = (tmp_path / "mine").rglob("agent.py")
    agent.write_text(COUNTER.replace("100", "999"))
    with pytest.raises(InputError, match=r"agent\.py, which policy `p` reads, changed"):
        run(experiment(policy), out=out, resume=True)
    assert each_run(run(experiment(policy), workers=1)) != alone

    shutil.rmtree(tmp_path / "mine")
    stored = load(out / "experiment.yaml")
    assert each_run(run(stored, workers=1)) == alone
    assert each_run(run(stored, out=out, resume=True)) == alone


def test_two_workers_run_the_modules_that_were_loaded_not_later_edits(tmp_path, alone):
    checked = experiment(write(tmp_path, LAYOUTS["in a package"]))
    (tmp_path / "kit" / "inner" / "agent.py").write_text("broken(")
    assert each_run(run(checked, workers=2)) == alone


@pytest.mark.slow
@pytest.mark.parametrize("decorator", ["", "import numba\n@numba.njit(cache=True)\n"])
def test_two_folders_and_the_caller_each_keep_their_own_module(tmp_path, monkeypatch, decorator):
    callers = types.ModuleType("utils")
    monkeypatch.setitem(sys.modules, "utils", callers)
    files = {"p.py": "from utils import SIGN\n" + decorator + SIGNED}
    write(tmp_path / "a", files)
    write(tmp_path / "b", files)
    for folder, sign in (("a", 1), ("b", -1), ("a", 2)):
        write(tmp_path / folder, {"utils.py": f"SIGN = {sign}\n"})
        scenario = experiment(str(tmp_path / folder / "p.py")).points[0].scenario
        with loaded(scenario.policies[0], 1, 0) as (policy, _):
            controller = Controller(scenario, policy, 0)
            controller.station.known.destination_age[:] = 1
            controller.bound_policy(None)(1, 0.5)
        assert controller.station.weights.tolist() == [sign] * 3
    assert sys.modules["utils"] is callers


def test_a_neighbour_does_not_replace_a_library_that_is_in_use(tmp_path):
    code = "import random\nSIGN = random.choice([1])\n" + SIGNED
    assert run(
        experiment(write(tmp_path, {"p.py": code, "random.py": "1 / 0"})), workers=1
    ).complete


def test_a_failure_in_a_neighbour_names_its_line(tmp_path):
    files = {"p.py": "from agent import act\n" + USES, "agent.py": "def act(view):\n    1 / 0\n"}
    with pytest.raises(RunError, match=r"agent\.py:2: .*ZeroDivisionError"):
        run(experiment(write(tmp_path, files)), workers=1)


def test_a_file_that_it_reads_is_stored_and_checked_but_not_one_that_it_writes(tmp_path):
    code = (
        f"import numpy\n{HERE}SIGN = numpy.loadtxt(here / 'data' / 'w.txt')\n"
        "with open(here / 'log.txt', 'a') as log:\n    log.write('loaded')\n"
    )
    policy = write(tmp_path / "mine", {"p.py": code + SIGNED, "data/w.txt": "1 2 3"})
    out = tmp_path / "out"
    first = each_run(run(experiment(policy), workers=1, out=out))
    assert run(experiment(policy, runs=4), workers=1, out=out, resume=True).complete
    (tmp_path / "mine" / "data" / "w.txt").write_text("3 2 1")
    with pytest.raises(InputError, match=r"w\.txt, which policy `p` reads, changed"):
        run(experiment(policy, runs=5), out=out, resume=True)
    assert each_run(run(load(out / "experiment.yaml"), workers=1))[:3] == first


def test_a_file_from_elsewhere_or_one_that_changes_is_pointed_out(tmp_path):
    far = tmp_path / "w.txt"
    far.write_text("1")
    code = f"import os\nSIGN = len(open({str(far)!r}).read())\nos.system('echo >> {far}')\n"
    policy = write(tmp_path / "mine", {"p.py": code + SIGNED})
    with pytest.warns(UserWarning, match=r"w\.txt, which lies outside its folder"):
        run(experiment(policy), workers=1, out=tmp_path / "out")
    assert "read different versions" in result_notes(Dataset.read(tmp_path / "out"))[-1]


DRAWS = """
import random
import numba
import numpy as np

rng = np.random.default_rng()

@numba.njit
def in_numba():
    return np.random.rand(3) + np.array([random.random(), 0, 0])

def legacy(view):
    return np.random.rand(3)

def modern(view):
    return rng.random(3)

def standard(view):
    return [random.random() for _ in range(3)]

@numba.njit
def compiled(view):
    return in_numba()
"""


@pytest.mark.slow
def test_random_draws_follow_the_seed_and_the_run_alone(tmp_path):
    file = write(tmp_path, {"p.py": DRAWS})
    policies = [f"{file}:{name}" for name in ("legacy", "modern", "standard", "compiled")]

    def grants(workers, **more):
        table = run(experiment(*policies, runs=2, **more), workers=workers).table()
        return table["grants"].to_numpy().reshape(len(policies), 2, 3)

    random.seed(5)
    np.random.seed(5)
    first = grants(1)
    assert (random.random(), np.random.rand()) == (
        random.Random(5).random(),
        np.random.RandomState(5).rand(),
    )
    assert (first == grants(2)).all()
    assert (first != grants(1, seed=2)).any(axis=2).all()
    assert (first[:, 0] != first[:, 1]).any(axis=1).all()
    assert np.random.default_rng().random() != np.random.default_rng().random()


def test_policies_of_two_folders_in_one_experiment(tmp_path):
    files = [
        write(
            tmp_path / name, {f"{name}.py": "from utils import SIGN\n" + SIGNED, "utils.py": sign}
        )
        for name, sign in (("oldest", "SIGN = 1"), ("newest", "SIGN = -1"))
    ]
    results = by_policy(experiment(*files, "max-age"), workers=1)
    assert results["oldest"]["ewsaoi"] == results["max-age"]["ewsaoi"]
    assert results["newest"]["ewsaoi"] > 50  # two of three sources starve
