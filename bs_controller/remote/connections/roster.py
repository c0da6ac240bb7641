"""Which agents are in a run: who is late, who is down, and how they rejoin."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from aoi_core.backend import Fate
from aoi_core.errors import InputError, RunError
from aoi_core.lab.layout import Duties
from aoi_core.protocol.messages import Answer, Message, Refused, Start, Started
from aoi_core.protocol.wire import printable
from bs_controller.remote.connections.busy_wait import BusyWait
from bs_controller.remote.connections.peer import Peer

A = TypeVar("A", bound=Message)
Direction = Literal["send", "receive"]

START_SECONDS = 30.0  # for an agent to open its link
MOST_OUTAGES = 1000  # that are listed; all are counted
_RETRY_SECONDS = 0.1
LAST_LOOK_SECONDS = 0.25


class FaultStreak(NamedTuple):
    """Every use of one direction of a radio since `first_slot` has met a fault."""

    first_slot: int
    began: float
    seconds: float = 0.0  # from the first fault to the latest


class Member:
    """One agent in one run."""

    def __init__(self, peer: Peer, duties: Duties) -> None:
        self.name = peer.agent.name
        self.peer, self.duties = peer, duties
        self.has_joined = False
        self.outage: dict[str, Any] | None = None  # None: it is up
        self.confirmed = 0  # the last slot whose deliveries it reported in time
        self.delayed = 0  # packets in its delay line
        self.late_slots = 0
        self.last_late = 0
        self.last_look = 0.0  # until when it is waited for, beyond the timeout
        self.missed_since = 0  # the first slot of its present silence
        self.faults: dict[Direction, FaultStreak] = {}  # where its radio's last use met one

    def note_radio(self, direction: Direction, is_at_fault: bool, slot: int) -> None:
        if is_at_fault:
            streak = self.faults.get(direction) or FaultStreak(slot, time.monotonic())
            self.faults[direction] = streak._replace(seconds=time.monotonic() - streak.began)
        else:
            self.faults.pop(direction, None)

    @property
    def is_in_run(self) -> bool:
        """It is up, and has joined or may be about to."""
        return self.outage is None and (self.has_joined or self.peer.asked_at is not None)

    @property
    def absence(self) -> Fate:
        """The fate of a packet that it gave no answer for."""
        return Fate.LATE if self.outage is None else Fate.NODE_DOWN


class Roster:
    def __init__(
        self,
        members: Sequence[Member],
        start_of: Callable[[Member, int], Start],
        timeout: float,
        warn: Callable[[str], None],
    ) -> None:
        self.members = members
        self.slot = 1
        self.last_late = 0  # the last slot in which anybody was late
        self.outages: list[dict[str, Any]] = []
        self.outage_count = 0
        self.down: list[Member] = []
        self.post_mortem: Callable[[str], str | None] = lambda agent: None
        self.timeout = timeout
        self._start_of, self._warn = start_of, warn
        self._next_retry = 0.0
        self._busy_wait = BusyWait()

    def invite(self, member: Member, deadline: float) -> Answer | None:
        """Ask it to join at the current slot, unless it has been asked. Its answer, if any."""
        peer = member.peer
        if peer.asked_at is None or peer.lost:
            peer.ask_afresh(self._start_of(member, self.slot))
        return None if peer.asked_at is None else peer.answer(deadline)

    def readmit(self) -> None:
        """Invite those who are down, and let in those who are ready. It never waits."""
        now = time.monotonic()
        if now < self._next_retry:
            return
        self._next_retry = now + _RETRY_SECONDS
        for member in list(self.down):
            answer = self.invite(member, 0)
            if isinstance(answer, Started):
                self._rejoin(member, answer.resumed)
            elif isinstance(answer, Refused) and member.outage is not None:
                member.outage["refusal"] = printable(answer.text)
            elif now - (member.peer.asked_at or now) > START_SECONDS:
                member.peer.redial()

    def ask(self, member: Member, request: Message) -> bool:
        """Send `request`, unless the agent is down or still owes an answer."""
        if member.outage is not None:
            return False
        if member.peer.asked_at is not None:
            if self._receive(member, 0) is None:
                return False
            member.peer.ignored["late"] += 1
        if member.peer.ask(request):
            return True
        self.drop(member, "its connection closed")
        return False

    def answer(self, member: Member, kind: type[A], deadline: float) -> A | None:
        """The answer to `ask`, if it comes by `deadline`, which in lockstep is infinite."""
        if deadline < math.inf:
            answer = self._receive(member, deadline)
        else:
            began = time.monotonic()
            self._busy_wait.until_readable(member.peer.socket)
            answer = self._receive(member, deadline)
            self._busy_wait.note(time.monotonic() - began)
        if isinstance(answer, kind):
            member.missed_since = 0
            return answer
        if answer is not None:
            self.reject(member)
        return None

    def await_the_late(self) -> None:
        """After the last slot: one that owes an answer gives it within the timeout, or is down."""
        for member in self.members:
            owes = member.outage is None and member.peer.asked_at is not None
            if owes and self._receive(member, math.inf) is not None:
                member.peer.ignored["late"] += 1

    def reject(self, member: Member) -> None:
        member.peer.ignored["malformed"] += 1
        self.drop(member, "its answer broke the protocol")

    def drop(self, member: Member, cause: str) -> None:
        first = member.missed_since or self.slot
        cause = printable(self.post_mortem(member.name) or cause).rstrip(".")
        member.outage = {
            "agent": member.name,
            "first_slot": first,
            "last_slot": None,
            "cause": cause,
        }
        self.down.append(member)
        self.outage_count += 1
        member.peer.redial()
        if len(self.outages) < MOST_OUTAGES:
            self.outages.append(member.outage)
            self._warn(f"Agent {member.name} is down from slot {first}: {cause}.")

    def _receive(self, member: Member, deadline: float) -> Answer | None:
        peer = member.peer
        overdue = (peer.asked_at or 0.0) + self.timeout
        give_up = max(overdue, member.last_look)
        answer = peer.answer(min(deadline, give_up))
        if isinstance(answer, Refused):
            raise_if_failed(member, answer)
            self.drop(member, answer.text)
        elif answer is not None:
            return answer
        elif peer.lost:
            self.drop(member, "its connection closed")
        elif member.last_look < overdue <= time.monotonic():
            # The silence may have been ours: this process could just have been suspended.
            member.last_look = time.monotonic() + LAST_LOOK_SECONDS
            return self._receive(member, deadline)
        elif time.monotonic() >= give_up:
            self.drop(member, f"it was silent for {self.timeout:g} s")
        else:
            member.missed_since = member.missed_since or self.slot
            member.late_slots += member.last_late != self.slot
            member.last_late = self.last_late = self.slot
        return None

    def _rejoin(self, member: Member, resumed: bool) -> None:
        outage, member.outage = member.outage or {}, None
        outage["last_slot"] = self.slot - 1
        outage["restarted"] = not resumed
        outage.setdefault("lost_in_delay_line", 0 if resumed else member.delayed)
        member.missed_since = 0
        self.down.remove(member)
        if len(self.outages) < MOST_OUTAGES:
            self._warn(f"Agent {member.name} rejoined at slot {self.slot}.")


def raise_if_failed(member: Member, answer: Answer | None) -> None:
    if isinstance(answer, Refused) and answer.reason in ("unfit", "failed"):
        error = InputError if answer.reason == "unfit" else RunError
        raise error(f"Agent {member.name}: {printable(answer.text)}")
