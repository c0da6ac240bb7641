"""What a lockstep slot costs, beside a bare pyzmq exchange of the same messages.

Ours is the whole slot of `mw-e` on the quickstart's network (N = 8, K = 2) over the four local
agents. The bare exchange has the same processes, sockets, order and message sizes, and only
echoes. It is timed as it sleeps for each answer, and as it polls, which the controller may do too.
They all take turns, so that they meet the same load.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import zmq

QUICKSTART = Path(__file__).parents[1] / "experiments" / "quickstart.yaml"
# For each step, the typical bytes of request and answer to each of its agents.
STEPS = (((26, 47), (26, 43)), ((78, 38),), ((57, 70),))
READABLE = int(zmq.POLLIN)


def echo(pipe: Connection, answer_bytes: int) -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    pipe.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    answer, more = bytes(answer_bytes), int(zmq.SNDMORE)
    while True:
        sender, _ = socket.recv(), socket.recv()
        socket.send(sender, more)
        socket.send(answer)


@contextmanager
def bare_exchange() -> Iterator[Callable[..., None]]:
    spawn = multiprocessing.get_context("spawn")
    with zmq.Context() as context, ExitStack() as stack:

        def connect(request_bytes: int, answer_bytes: int) -> tuple[zmq.Socket, bytes]:
            ours, theirs = spawn.Pipe()
            process = spawn.Process(target=echo, args=(theirs, answer_bytes), daemon=True)
            process.start()
            stack.callback(process.kill)
            socket = stack.enter_context(context.socket(zmq.DEALER))
            socket.connect(f"tcp://127.0.0.1:{ours.recv()}")
            return socket, bytes(request_bytes)

        steps = [[connect(*sizes) for sizes in step] for step in STEPS]

        def play(slots: int, polls: bool = False) -> None:
            for _ in range(slots):
                for step in steps:
                    for socket, request in step:
                        socket.send(request)
                    for socket, _ in step:
                        while polls and not zmq.zmq_poll([(socket, READABLE)], 0):
                            os.sched_yield()
                        socket.recv()

        yield play


@contextmanager
def whole_slots() -> Iterator[Callable[[int], None]]:
    # Imported here, so that the echoing processes stay bare.
    from aoi_testbed import load
    from aoi_testbed.lab.local_agents import start_local_agents
    from bs_controller.controller import Controller
    from bs_controller.policies.user.loading import resolve
    from bs_controller.remote.zmq_testbed import open_lab
    from bs_controller.slot_loop import SlotLoop

    scenario = load(QUICKSTART, {"policies": "mw-e", "slots": 10**9}).points[0].scenario
    controller = Controller(scenario, resolve(scenario.policies[0]), 0)
    with (
        start_local_agents() as agents,
        open_lab(agents.lab, print) as testbed,
        testbed.open(scenario, 0, "benchmark") as backend,
    ):
        loop = SlotLoop(backend)
        yield lambda slots: controller.play(loop, controller.slots + slots)
        if backend.details()["outages"]:
            raise SystemExit("An agent was down, so the figures mean nothing.")


def microseconds(play: Callable[[int], None], slots: int) -> float:
    began = time.perf_counter()
    play(slots)
    return (time.perf_counter() - began) / slots * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=61)
    parser.add_argument("--slots", type=int, default=200, help="in each round")
    options = parser.parse_args()
    with bare_exchange() as bare, whole_slots() as ours:
        bare(100)
        ours(100)
        ways = {"bare pyzmq": bare, "bare, polling": partial(bare, polls=True), "whole slot": ours}
        rounds = [
            [microseconds(play, options.slots) for play in ways.values()]
            for _ in range(options.rounds)
        ]
    for place, name in enumerate(ways):
        ratios = sorted(times[-1] / times[place] for times in rounds)
        beside = f"ours is {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        took = statistics.median(times[place] for times in rounds)
        print(f"{name:14}{took:6.0f} us a slot", beside * (ways[name] is not ours))


if __name__ == "__main__":
    main()
