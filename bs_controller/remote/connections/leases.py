"""Holds a lab's agents for one controller, for as long as its process lives."""

from __future__ import annotations

import getpass
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from aoi_core.errors import RunError
from aoi_core.lab.layout import Lab
from aoi_core.protocol.messages import Acquire, Claim, Query, Release, Status
from aoi_core.protocol.wire import printable
from bs_controller.remote.connections.health import (
    CONNECT_SECONDS,
    SURVEY_SECONDS,
    describe,
    problem_of,
)
from bs_controller.remote.connections.peer import Peer, ask_all, connect

RENEW_SECONDS = 0.5


class Leases:
    def __init__(self, lab: Lab, peers: Mapping[str, Peer]) -> None:
        seconds = max(lab.timeout, lab.shortest_lease)
        self.claim = Claim(1 + secrets.randbits(62), _this_controller(), seconds)
        self.statuses: dict[str, Status] = {}  # the latest from each agent
        self.heard_at: dict[str, float] = {}  # when each last renewed its lease
        self._lab, self._peers = lab, peers

    def acquire(self, warn: Callable[[str], None]) -> None:
        self._ask_everyone(Query(), max(self._lab.timeout, CONNECT_SECONDS))
        # In one order everywhere, so that of two controllers that start together one gets all.
        for name in sorted(self._peers):
            self._acquire(name, warn)
        self._ask_everyone(Query(survey=True, lease=self.claim.lease), SURVEY_SECONDS)

    def renew(self, stop: threading.Event) -> None:
        """On a thread and connections of its own, since the slot loop may pause for long."""
        while not stop.wait(RENEW_SECONDS):
            for name, peer in self._peers.items():
                if peer.asked_at is not None and isinstance(answer := peer.answer(0), Status):
                    self.statuses[name], self.heard_at[name] = answer, time.monotonic()
                if peer.asked_at is None or peer.lost:
                    peer.ask_afresh(Acquire(self.claim))
                elif time.monotonic() - peer.asked_at > self._lab.timeout:
                    peer.redial()

    def release(self) -> None:
        ask_all(self._peers, Release(self.claim.lease), 0, 1)

    def _ask_everyone(self, request: Query, patience: float) -> None:
        answers = ask_all(self._peers, request, CONNECT_SECONDS, patience)
        problems = {
            name: problem
            for name, peer in self._peers.items()
            if (problem := problem_of(self._lab, peer, answers.get(name))) is not None
        }
        if problems:
            raise RunError(describe(problems))
        self.statuses.update({n: a for n, a in answers.items() if isinstance(a, Status)})

    def _acquire(self, name: str, warn: Callable[[str], None]) -> None:
        """Take one agent. A holder that has fallen silent is waited out; a living one is named."""
        peer = {name: self._peers[name]}
        first_refusal, warned = None, False
        while not isinstance(self._ask(peer, Acquire(self.claim)), Status):
            now = time.monotonic()
            first_refusal = first_refusal or now
            status = self._ask(peer, Query())
            if not isinstance(status, Status):
                raise RunError(f"Agent {name} stopped answering. Run `aoi-testbed doctor`.")
            holder = printable(status.holder)
            if status.holder is not None and status.silent_for < now - first_refusal:
                raise RunError(
                    f"Agent {name} is held by {holder}. Wait for that run to end, or stop it."
                )
            if status.silent_for > 2 * RENEW_SECONDS and not warned:
                warn(f"Waiting {status.expires_in:.0f} s for the lease of {holder} to expire.")
                warned = True
            time.sleep(0.1)

    def _ask(self, peer: Mapping[str, Peer], request: Acquire | Query) -> object:
        answers = ask_all(peer, request, 0, max(self._lab.timeout, CONNECT_SECONDS))
        return next(iter(answers.values()), None)


@contextmanager
def hold(lab: Lab, warn: Callable[[str], None]) -> Iterator[Leases]:
    with connect(lab) as peers:
        leases = Leases(lab, peers)
        stop = threading.Event()
        renewer = threading.Thread(target=leases.renew, args=(stop,), name="leases", daemon=True)
        try:
            leases.acquire(warn)
            renewer.start()
            yield leases
        finally:
            stop.set()
            if renewer.is_alive():
                renewer.join()
            leases.release()


def _this_controller() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = str(os.getuid())
    since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
    return f"{user[:40]}@{socket.gethostname()[:80]} (process {os.getpid()}, since {since})"
