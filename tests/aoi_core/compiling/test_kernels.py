"""The compiled cache never serves stale code, and the compiler can be switched off."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from aoi_core.fingerprint import BUILT_ON
from aoi_core.model.streams import uniform
from aoi_testbed import load, run
from bs_controller.policies.built_in import BUILT_IN
from tests.support.experiments import COMMAND, QUICKSTART
from tests.support.paths import ROOT

WEIGHT = """
from aoi_core.model.network import Network, Source
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.calling import BoundPolicy
from bs_controller.station import Station
from numba.core import event
station = Station.of(Network((Source(),), 1), BUILT_IN["mw-e"], seed=1, run=0, last_slot=1)
station.known.source_age[:], station.known.destination_age[:] = 2, 7
event.register("numba:compile", compilations := event.RecordingListener())
BoundPolicy(BUILT_IN["mw-e"], station, None, None)(1, 0.5)
print(station.weights[0], len(compilations.buffer) > 0)
"""
DRAW = """
import sys, numpy as np
from aoi_core.model.streams import uniform
print(uniform(np.uint64(1), 2), "numba.np.arraymath" in sys.modules)
"""
PEAKS = """
import numpy as np
from flowgraphs.modem import detector, framing
bits = np.unpackbits(np.frombuffer(bytes(1) + framing.PREAMBLE + bytes(40), np.uint8))
soft = np.repeat(bits * np.float32(2) - 1, detector.SAMPLES_PER_BIT)
sums = np.zeros((3, 200), np.float32)
detector._correlate(soft, 200, sums)
print(round(float(sums[0].max()), 3))
"""


@pytest.fixture
def checkout(tmp_path):
    for package in BUILT_ON:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.pyc"))
    return tmp_path


def output_in(checkout, code):
    settings = {"NUMBA_CACHE_DIR": str(checkout / "cache"), "PYTHONPATH": str(checkout)}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=checkout, env=os.environ | settings, text=True)


def edit(checkout, name, *changes):
    (path,) = checkout.rglob(name)
    text = path.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text)


def test_a_cached_kernel_runs_without_the_compilers_library(tmp_path):
    command = [sys.executable, "-c", DRAW]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output(command, cwd=ROOT, env=env).split() for _ in range(2))
    assert first == [second[0], b"True"]
    assert second[1] == b"False"


def test_with_nowhere_to_cache_a_kernel_is_compiled_and_kept_nowhere_else(checkout):
    (checkout / "cache").touch()  # where its folder would be
    assert float(output_in(checkout, DRAW).split()[0]) == uniform(np.uint64(1), 2)
    assert not list(checkout.rglob("*.nb?"))


@pytest.mark.slow
def test_a_cache_whose_files_are_cut_or_swapped_is_compiled_again(checkout):
    both = DRAW + "print(uniform(np.uint64(1), np.int8(2)))"
    expected, files = output_in(checkout, both), sorted(checkout.rglob("*.nb?"))
    first, second = (path.read_bytes() for path in files)
    for contents in ((second, first), (first[:99], b"")):
        for path, content in zip(files, contents, strict=True):
            path.write_bytes(content)
        assert output_in(checkout, both) == expected
        assert output_in(checkout, both) == expected.replace("True", "False")


@pytest.mark.slow
def test_the_order_of_a_tuples_fields_is_not_remembered(checkout):
    assert output_in(checkout, WEIGHT).split() == ["5.0", "True"]
    assert output_in(checkout, WEIGHT).split() == ["5.0", "False"]
    first, second = " source_age: Floats", " destination_age: Floats"
    edit(checkout, "view.py", (first, "<>"), (second, first), ("<>", second))
    assert output_in(checkout, WEIGHT).split() == ["5.0", "True"]


@pytest.mark.slow
def test_a_constant_from_another_module_is_not_remembered(checkout):
    assert float(output_in(checkout, PEAKS)) == 1
    edit(checkout, "framing.py", ("1ACFFC1D", "E53003E2"))
    assert float(output_in(checkout, PEAKS)) == 1


@pytest.mark.slow
def test_without_the_compiler_every_policy_gives_the_same_numbers(tmp_path):
    bursty = {"gilbert_elliott": {"good": 0.9, "bad": 0.2, "to_bad": 0.1, "to_good": 0.2}}
    network = {
        "sources": 4,
        "channels": 3,
        "priority": [4, 1, 2, 3],
        "uplink_reliability": [bursty, 0.5, {"outcomes": "1101"}, 0.3],
        "downlink_reliability": 0.7,
        "delay": [2, {"uniform": [1, 4]}, 0, 3],
        "feedback_reliability": 0.8,
        "generation": [
            {"uniform": [2, 4]},
            {"bernoulli": 0.3},
            {"periodic": 3},
            {"pmf": {"1": 0.5, "40": 0.5}},
        ],
    }
    experiment = {"slots": 200, "warmup": 20, "policies": list(BUILT_IN), "network": network}
    experiment |= {
        "assumed": {"generation": {"uniform": [2, 3]}},
        "sweep": {"network.channels": [1, 3]},
    }
    (tmp_path / "e.yaml").write_text(json.dumps(experiment))
    done = subprocess.run(
        [*COMMAND, "run", "e.yaml", "--json", "--workers", "1"],
        cwd=tmp_path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONWARNINGS": "error::RuntimeWarning"},
        capture_output=True,
        check=True,
    )
    compiled = run(load(experiment)).to_dict()["results"]
    for plain, fast in zip(json.loads(done.stdout)["results"], compiled, strict=True):
        assert plain["ewsaoi"] == fast["ewsaoi"]
        for ours, theirs in zip(plain["sources"], fast["sources"], strict=True):
            assert ours == theirs


@pytest.mark.slow
def test_a_class_that_is_gone_does_not_spoil_the_cache(tmp_path):
    (tmp_path / "mine.py").write_text("import collections\nS = collections.namedtuple('S', 'a')")
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    refer = "from aoi_core.compiling.references import Reference; print(Reference({}).words[0])"
    for code, word in [
        ("import mine, numba;" + refer.format("(s := mine.S(3), 'a', numba.typeof(s))"), 3),
        (refer.format("(4, 'a')"), 4),
    ]:
        printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env)
        assert int(printed) == word
        (tmp_path / "mine.py").unlink(missing_ok=True)


@pytest.mark.slow
def test_the_demos_precompiling_needs_few_libraries_and_leaves_nothing_to_compile(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    absent = ("cloudpickle", "filelock", "loky", "polars", "rich", "scipy", "typer", "zmq")
    code = f"import runpy, sys; sys.modules.update(dict.fromkeys({absent}))\n"
    code += "runpy.run_module('sim_backend.fill_cache', run_name='__main__')"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, check=True)
    compiled = set(tmp_path.rglob("*.nbc"))
    flags = ["--set=slots=100_000", "--set=runs=1", f"--out={tmp_path / 'results'}"]
    subprocess.run([*COMMAND, "run", QUICKSTART, *flags], env=env, check=True)
    assert set(tmp_path.rglob("*.nbc")) == compiled


@pytest.mark.slow
def test_a_kernel_that_was_edited_beside_an_open_session_is_not_remembered(checkout):
    (path,) = checkout.rglob("streams.py")
    original = path.read_text()
    edited = original.replace("2.0**53", "2.0**54")
    session = "from aoi_core.fingerprint import fingerprint; fingerprint('aoi_core')\n"
    session += f"import pathlib; pathlib.Path({str(path)!r}).write_text({edited!r})"
    halved = float(output_in(checkout, session + DRAW).split()[0])
    path.write_text(original)
    assert float(output_in(checkout, DRAW).split()[0]) == 2 * halved
