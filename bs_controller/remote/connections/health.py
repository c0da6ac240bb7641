"""Asks a lab's agents how they are, and says what to mend. It takes no lease."""

from __future__ import annotations

import statistics
import time
from collections.abc import Mapping
from typing import NamedTuple

import zmq

from aoi_core.lab.layout import Lab, LabAgent
from aoi_core.protocol.messages import Answer, Query, Refused, Status
from aoi_core.protocol.wire import printable
from bs_controller.remote.connections.peer import Peer, ask_all, connect

CONNECT_SECONDS = 3.0
SURVEY_SECONDS = 15.0  # a radio that hangs takes several seconds to give up on


class Problem(NamedTuple):
    text: str  # goes on from the agent's name
    remedy: str


class Probe(NamedTuple):
    agent: LabAgent
    status: Status | None  # None: it is down
    round_trip: float | None  # seconds
    problem: Problem | None  # why a run could not use it; a lease is not one


def probe_lab(lab: Lab, survey: bool = False, transmit: bool = False) -> list[Probe]:
    """With `survey`, idle agents look at their radios too, and with `transmit` may try them."""
    with connect(lab) as peers:
        patience = max(lab.timeout, SURVEY_SECONDS if survey else CONNECT_SECONDS)
        answers = ask_all(peers, Query(survey, transmit=transmit), CONNECT_SECONDS, patience)
        return [_probe(lab, peer, answers.get(name)) for name, peer in peers.items()]


def _probe(lab: Lab, peer: Peer, answer: Answer | None) -> Probe:
    problem = problem_of(lab, peer, answer)
    if not isinstance(answer, Status):
        return Probe(peer.agent, None, None, problem)
    return Probe(peer.agent, answer, _round_trip(peer), problem)


def _round_trip(peer: Peer) -> float | None:
    times = []
    for _ in range(9):
        started = time.monotonic()
        if not peer.ask(Query()) or peer.answer(started + 1) is None:
            break
        times.append(time.monotonic() - started)
    return statistics.median(times) if times else None


def problem_of(lab: Lab, peer: Peer, answer: Answer | None) -> Problem | None:
    """What is wrong with an agent that gave this answer when asked for its status."""
    if isinstance(answer, Status):
        return _mismatch(lab, peer.agent, answer)
    if answer is None:
        return _silence(lab, peer)
    if isinstance(answer, Refused) and answer.reason in ("failed", "unfit"):
        return Problem("has a fault", printable(answer.text))  # which holds its own remedy
    text = printable(answer.text) if isinstance(answer, Refused) else "it sent no status"
    return Problem(f"cannot be used: {text}", "Install the same release on both machines.")


def describe(problems: Mapping[str, Problem]) -> str:
    return "\n".join(f"Agent {name} {text}. {remedy}" for name, (text, remedy) in problems.items())


def _silence(lab: Lab, peer: Peer) -> Problem:
    agent = peer.agent
    if peer.address is None:
        return Problem(
            f"is on {agent.host.address}, a name that this machine cannot resolve",
            "Correct it, or give the host's IP address.",
        )
    if peer.handshake_failure == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return Problem(
            f"at {agent.address} does not admit this controller's key",
            f"Copy controllers/{lab.controller}.key into its key folder, and restart it.",
        )
    if peer.handshake_failure:
        return Problem(
            f"at {agent.address} broke off the handshake",
            "It may use keys, while the lab file names none. Set `keys:`."
            if lab.keys is None
            else f"It runs without keys, or with another than agents/{agent.name}.key. "
            "Give it this lab's keys, and restart it.",
        )
    if peer.is_reached:
        return Problem(
            f"at {agent.address} takes connections but does not answer",
            "It may still be starting. If it stays so, read its log and restart it.",
        )
    return Problem(
        f"does not answer at {agent.address}",
        f"Start it on {agent.host.name} with `aoi-testbed agent --lab {lab.origin} --name "
        f"{agent.name}`. If it runs, check the address and the firewall.",
    )


def _mismatch(lab: Lab, agent: LabAgent, status: Status) -> Problem | None:
    restart = "Restart it with this lab file."
    if status.link != lab.link:
        return Problem(f"has the link {printable(status.link)}, not {lab.link}", restart)
    for role in agent.roles:
        if role not in status.roles:
            return Problem(f"at {agent.address} was started without the role {role}", restart)
    return None
