"""The project's own pytest settings excuse a missed deadline, and nothing else."""

import subprocess
import sys

from tests.support.paths import ROOT

FAIL_ONCE = """
import pytest
from tests.deadlines import on_time

tried = set()

def second(name):
    return name in tried or tried.add(name)

@pytest.fixture
def transmitter():
    yield
    assert second("silent")

def test_late():
    on_time(second("late"), "the slot")

def test_always_late():
    on_time(False, "the slot")

def test_wrong():
    assert second("wrong"), "MissedDeadline"

def test_late_and_left_on(transmitter):
    on_time(second("both"), "the slot")
"""


def test_only_a_missed_deadline_gets_a_second_try(tmp_path):
    (tmp_path / "test_once.py").write_text(FAIL_ONCE)
    options = ["-c", ROOT / "pyproject.toml", "-p", "no:cacheprovider", "-rA", "--reruns-delay=0"]
    command = [sys.executable, "-m", "pytest", *options, tmp_path]
    report = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    passed = [line.split("::")[-1] for line in report.splitlines() if line.startswith("PASSED")]
    assert passed == ["test_late"], report
