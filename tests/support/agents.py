"""Real agent processes, labs of them, and ways to play slots on them."""

import json
import math
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import yaml
import zmq
from msgspec.msgpack import encode

from aoi_core.files.document import Node
from aoi_core.lab.lab_file import parse_lab, read_lab
from aoi_core.model.scenario import parse_scenario
from aoi_testbed import open_results
from sim_backend.simulated import SimulatedBackend
from tests.support import foreign_agent
from tests.support.paths import ROOT

QUICKSTART = ROOT / "experiments" / "quickstart.yaml"
COMMAND = [sys.executable, "-m", "aoi_testbed"]
THREE_AGENTS = {"sources": "source", "base": "base", "destinations": "destination"}
LEAD = 4
with_and_without_a_lead = pytest.mark.parametrize("lead", [0, LEAD], ids=["no lead", "a lead"])


def scenario(slots=10**9, network=None, lead=0, **keys):
    """Four sources on two perfect channels, unless `network` says otherwise."""
    plain = {"sources": 4, "channels": 2, "delay": 2, "generation": {"uniform": [2, 4]}}
    document = {"slots": slots, "network": plain | {"grant_lead": lead} | (network or {}), **keys}
    return parse_scenario(Node.of(document, "test"))


def random_network(rng):
    count = rng.randint(1, 9)
    bursty = {"gilbert_elliott": {"good": 0.9, "bad": 0.2, "to_bad": 0.1, "to_good": 0.2}}
    links = [1, 0.5, 1 / 3, bursty, {"outcomes": "0111010"}]
    delays = [0, 1, 5, {"uniform": [0, 7]}, {"pmf": {0: 0.3, 9: 0.7}}]
    laws = [{"periodic": 1}, {"periodic": 7}, {"bernoulli": 0.2}, {"pmf": {1: 0.7, 14: 0.3}}]
    choices = {
        "uplink_reliability": links,
        "downlink_reliability": links,
        "delay": delays,
        "feedback_delay": [*delays, "none"],
        "feedback_reliability": [1, 0.7],
        "generation": [*laws, {"uniform": [2, 4]}],
    }
    each = {key: rng.choices(values, k=count) for key, values in choices.items()}
    return {"sources": count, "channels": rng.randint(1, count), **each}


def free_port(kind=socket.SOCK_STREAM):
    """Below the range that the kernel hands out, so that no connection takes it meanwhile."""
    while True:
        port = random.SystemRandom().randrange(10_000, 30_000)
        with socket.socket(socket.AF_INET, kind) as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def until(condition, seconds=60, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(pause)
    return result


def cli(*arguments, prefix=(), **options):
    command = [*prefix, *COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=280, **options)


def cli_json(*arguments, **options):
    done = cli(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same_traces(directory, other, slots):
    """For every policy of the quickstart."""
    ours, theirs = open_results(directory), open_results(other)
    for policy in yaml.safe_load(QUICKSTART.read_text())["policies"]:
        trace = ours.trace(policy).collect()
        assert trace["slot"].n_unique() == slots
        assert trace.equals(theirs.trace(policy).collect()), policy


class AgentProcess:
    """`aoi-testbed agent`, as a user would start it."""

    def __init__(self, *arguments, prefix=()):
        self._command = [*prefix, *COMMAND, "agent", *map(str, arguments)]
        self.start()

    def start(self):
        self.popen = subprocess.Popen(self._command, stdout=subprocess.PIPE, text=True)
        self.address = None

    def ready(self):
        if self.address is None:
            line = self.popen.stdout.readline()
            assert " listens on " in line, "the agent did not start"
            self.address = line.split()[-1]
        return self

    def freeze(self):
        self.popen.send_signal(signal.SIGSTOP)
        os.waitpid(self.popen.pid, os.WUNTRACED)

    def thaw(self):
        self.popen.send_signal(signal.SIGCONT)

    def kill(self):
        self.popen.kill()
        self.popen.wait()
        self.popen.stdout.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()


def write_lab(folder, roles=THREE_AGENTS, **keys):
    agents = {name: {"roles": role, "port": free_port()} for name, role in roles.items()}
    path = folder / "lab.yaml"
    path.write_text(yaml.safe_dump({"agents": agents, **keys}, sort_keys=False))
    return path


class RunningLab:
    def __init__(self, path, agents):
        self.path, self.agents, self.lab = path, agents, read_lab(path)


@contextmanager
def running(path, prefixes=None):
    """Every agent of the lab file at `path`. `prefixes` puts agents into namespaces."""
    with ExitStack() as stack:
        agents = {}
        for agent in read_lab(path).agents:
            prefix = (prefixes or {}).get(agent.name, ())
            process = AgentProcess("--lab", path, "--name", agent.name, prefix=prefix)
            agents[agent.name] = stack.enter_context(process)
        yield RunningLab(path, {name: process.ready() for name, process in agents.items()})


def honest(header, answer):
    return [header + encode(answer)]


@contextmanager
def foreign_lab(tamper=honest, clock_offset=0, **keys):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        stop = threading.Event()
        arguments = socket, stop, tamper, clock_offset
        thread = threading.Thread(target=foreign_agent.serve, args=arguments)
        thread.start()
        try:
            agent = {"roles": ["source", "base", "destination"], "port": port}
            yield parse_lab(Node.of({"agents": {"foreign": agent}, **keys}, "lab"), "lab")
        finally:
            stop.set()
            thread.join()


def snapshot(backend):
    """All that a backend shows after a slot, as plain data."""
    observation = backend.observation
    acks = sorted(observation.acks[: observation.ack_count[0]].tolist())
    truth = {name: array.tolist() for name, array in backend.truth._asdict().items()}
    return {"heard": observation.heard.tolist(), "acks": acks, **truth}


class Player:
    """Grants the sources in turn, one slot at a time, or that many slots ahead with a `lead`."""

    def __init__(self, backend, lead=0, last=math.inf):
        self.backend, self.slot = backend, 0
        self._lead, self._last, self._announced = lead, last, 0
        self._sources = len(backend.truth.source_timestamp)
        self._channels = len(backend.truth.uplink)

    def grants(self, slot):
        return (np.arange(self._channels) + slot * self._channels) % self._sources

    def play(self, slots=1):
        seen = []
        for _ in range(slots):
            self.slot += 1
            while self._lead and self._announced < min(self.slot + self._lead, self._last):
                self._announced += 1
                self.backend.announce(self._announced, self.grants(self._announced))
            self.backend.exchange(self.slot, self.grants(self.slot))
            seen.append(snapshot(self.backend))
        return seen

    def play_until(self, condition, seconds=60):
        until(lambda: self.play() and condition(), seconds, pause=0.001)

    def play_until_all_are_up(self):
        self.play_until(lambda: all(a["up"] for a in self.backend.details()["agents"].values()))


@contextmanager
def playing(testbed, case, run=0):
    """A player of one run of `case`, which grants as far ahead as that says."""
    with testbed.open(case, run, "") as backend:
        yield Player(backend, case.network.grant_lead, case.last_slot)


def simulating(case, run=0):
    return Player(SimulatedBackend(case, run))
