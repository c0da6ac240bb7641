"""Threads that share a job's rows do each exactly once, whatever becomes of the helpers."""

import gc
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numba import njit

from sim_backend.crew import shared
from tests.support.paths import ROOT


@njit(nogil=True)
def count_visits(visits, first, end):
    for row in range(first, end):
        if visits[row, 0] < 0:
            raise ZeroDivisionError
        for column in range(visits.shape[1]):
            visits[row, column] += 1


@pytest.mark.parametrize(("rows", "threads"), [(7, 1), (2, 2), (50, 2), (50, 3), (9, 8)])
def test_each_row_is_done_once_before_the_call_returns(rows, threads):
    visits = np.zeros((rows, 2000), np.int64)
    step = shared(count_visits, visits, rows, threads)
    for number in range(1, 1501):
        step()
        assert visits[:, -1].tolist() == [number] * rows
        if number % 300 == 0:
            time.sleep(0.01)  # the helpers fall asleep
    assert (visits == 1500).all()


@pytest.mark.parametrize("row", [0, 49])
def test_an_error_in_any_share_reaches_the_caller_and_work_can_go_on(row):
    visits = np.zeros((50, 20_000), np.int64)
    step = shared(count_visits, visits, 50, 2)
    for _ in range(30):
        visits[row, 0] = -1
        with pytest.raises(ZeroDivisionError):
            step()
        visits[:] = 0
        step()
        assert (visits == 1).all()


def test_the_threads_end_when_it_is_dropped():
    before = set(threading.enumerate())
    step = shared(count_visits, np.zeros((8, 1), np.int64), 8, 2)
    step()
    (helper,) = set(threading.enumerate()) - before
    del step
    gc.collect()
    helper.join(30)
    assert not helper.is_alive()


def test_ctrl_c_as_a_helper_starts_neither_strands_nor_loses_it(monkeypatch):
    before, start = set(threading.enumerate()), threading.Thread.start
    step = shared(count_visits, visits := np.zeros((8, 1), np.int64), 8, 2)

    def interrupted(thread):
        start(thread)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", interrupted)
        with pytest.raises(KeyboardInterrupt):
            step()
    for stranded in set(threading.enumerate()) - before:
        stranded.join(30)
        assert not stranded.is_alive()
    step()
    assert (visits == 1).all()
    assert len(set(threading.enumerate()) - before) == 1


def test_it_goes_on_in_a_fork_and_while_python_ends():
    program = """
import atexit, os, numpy as np
from tests.sim_backend.test_crew import count_visits, shared
visits = np.zeros((8, 1), np.int64)
step = shared(count_visits, visits, 8, 2)
step()
if os.fork():
    os.wait()
atexit.register(lambda: print(step() or visits.sum()))
"""
    command = [sys.executable, "-c", program]
    done = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=300, check=True
    )
    assert done.stdout.split() == ["16", "16"]
