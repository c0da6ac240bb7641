"""The controller polls for answers only on a host where that is quicker."""

import random

import pytest
import zmq

from bs_controller.remote.connections.busy_wait import BusyWait


def mean_wait(waiter, asleep, polling, waits=24_000):
    """Over waits that take these times on average, give or take a half."""
    chance, total = random.Random(1), 0.0
    for _ in range(waits):
        seconds = (polling if waiter.polls else asleep) * chance.uniform(0.5, 1.5)
        waiter.note(seconds)
        total += seconds
    return total / waits


@pytest.mark.parametrize("polling", [0.5, 0.8, 1.0, 1.3, 5.0, 30.0])
def test_waits_take_little_longer_than_by_the_better_way_alone(polling):
    assert mean_wait(BusyWait(), 1.0, polling) < 1.15 * min(1.0, polling)


def test_it_follows_a_host_that_gets_busy_and_then_idle():
    waiter = BusyWait()
    assert mean_wait(waiter, 1.0, 0.6) < 0.65
    assert mean_wait(waiter, 1.0, 5.0) < 1.2
    assert mean_wait(waiter, 1.0, 0.6) < 0.75


def test_polling_takes_no_message_and_ends_without_one():
    waiter = BusyWait()
    while not waiter.polls:
        waiter.note(1.0)
    with zmq.Context() as context, context.socket(zmq.PAIR) as ours:
        ours.bind("inproc://answers")
        waiter.until_readable(ours)
        with context.socket(zmq.PAIR) as theirs:
            theirs.connect("inproc://answers")
            theirs.send(b"answer")
            waiter.until_readable(ours)
            assert ours.recv(zmq.DONTWAIT) == b"answer"
