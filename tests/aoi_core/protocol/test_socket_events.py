"""Connections that come and go while nobody looks must not stall ZeroMQ's one I/O thread."""

import socket
from contextlib import closing
from dataclasses import replace

import psutil
import pytest
import zmq

from aoi_core.files.document import Node
from aoi_core.lab.lab_file import parse_lab
from aoi_core.protocol.messages import Query, Status
from aoi_testbed.lab.local_agents import start_local_agents
from bs_controller.remote.connections.peer import Peer, ask_all
from bs_controller.remote.zmq_testbed import open_lab
from node_agent.config import AgentConfig
from node_agent.server import open_server
from sim_backend.simulated import SimulatedBackend
from tests.support.agents import Player, foreign_lab, scenario, until

BEYOND_THE_QUEUE = 2100  # events; by default libzmq queues 2,000, and then blocks
pytestmark = pytest.mark.timeout(120, method="thread")  # a blocked close cannot be interrupted


def lab_at(port):
    agent = {"roles": ["source", "base", "destination"], "port": port}
    return parse_lab(Node.of({"agents": {"spare": agent}}, "lab"), "lab")


def test_a_port_that_accepts_and_closes_silences_no_other_agent():
    with (
        foreign_lab() as lab,
        socket.create_server(("127.0.0.1", 0)) as forward,
        zmq.Context() as context,
    ):
        context.setsockopt(zmq.RECONNECT_IVL, 1)  # two minutes' attempts in a second or two
        forward.settimeout(20)
        behind = lab_at(forward.getsockname()[1])
        with (
            closing(Peer(context, lab, lab.agents[0])) as healthy,
            closing(Peer(context, behind, behind.agents[0])),
        ):
            for _ in range(BEYOND_THE_QUEUE // 2):  # it connects, and it is disconnected
                forward.accept()[0].close()
            assert isinstance(ask_all({"it": healthy}, Query(), 20, 20).get("it"), Status)


def test_an_agent_that_is_busy_outlasts_a_flood_of_broken_handshakes():
    config = AgentConfig.from_lab(lab_at(1), "spare")
    with open_server(replace(config, listen="127.0.0.1:0")) as listener:
        for _ in range(BEYOND_THE_QUEUE):
            with socket.create_connection(listener.address, timeout=20) as visitor:
                assert visitor.recv(1) == b"\xff"  # the I/O thread's greeting


@pytest.mark.slow
def test_a_spare_agent_is_connected_to_only_for_the_runs_that_need_it():
    def connections(port):
        own = psutil.Process().net_connections("tcp")
        return sum(bool(found.raddr) and found.raddr.port == port for found in own)

    layout = {"all": ("source", "base", "destination"), "spare": ("source",)}
    with start_local_agents(layout=layout) as agents, open_lab(agents.lab, pytest.fail) as testbed:
        port = agents.lab.agent("spare").port
        with testbed.open(scenario(network={"sources": 1, "channels": 1}), 0, ""):
            until(lambda: connections(port) == 1)  # the lease's, whose events are read
        with testbed.open(scenario(), 0, "") as backend:
            assert connections(port) == 2
            assert Player(backend).play(20) == Player(SimulatedBackend(scenario(), 0)).play(20)
