"""Which agents are in a run: who is late, who is down, and how they rejoin."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from aoi_core.backend import Fate
from aoi_core.errors import InputError, RunError
from aoi_core.lab import Duties
from aoi_core.messages import Answer, Message, Refused, Start, Started
from aoi_core.wire import printable
from bs_controller.peer import Peer

A = TypeVar("A", bound=Message)

START_SECONDS = 30.0  # for an agent to open its link
MOST_OUTAGES = 1000  # that are listed; all are counted
_RETRY_SECONDS = 0.1
_LAST_LOOK_SECONDS = 0.25
_GRACE_SECONDS = 1.0  # for an agent that is not connected when a run starts


class Member:
    """One agent in one run."""

    def __init__(self, peer: Peer, duties: Duties) -> None:
        self.name = peer.agent.name
        self.peer, self.duties = peer, duties
        self.outage: dict[str, Any] | None = None  # None: it is up
        self.confirmed = 0  # the same, as a destination
        self.delayed = 0  # packets in its delay line
        self.late_slots = 0
        self.last_late = 0
        self.last_look = 0.0  # until when it is waited for, beyond the timeout
        self.missed_since = 0  # the first slot of its present silence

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
        self._start_of, self._timeout, self._warn = start_of, timeout, warn
        self._next_retry = 0.0

    def start(self, needs_everyone: bool) -> None:
        """Bring every agent into the run. The missing are down from slot 1, or else an error."""
        began = time.monotonic()
        grace = max(self._timeout, _GRACE_SECONDS) if needs_everyone else _GRACE_SECONDS
        waiting = list(self.members)
        for member in waiting:
            member.peer.asked_at = None
        while waiting:
            for member in list(waiting):
                answer = self._invite(member, time.monotonic() + 0.005)
                if isinstance(answer, Started):
                    waiting.remove(member)
                    continue
                self._raise_if_failed(member, answer)
                patience = grace if member.peer.asked_at is None else START_SECONDS
                if time.monotonic() - began > patience:
                    cause = answer.text if isinstance(answer, Refused) else "it does not answer"
                    if needs_everyone:
                        raise RunError(
                            f"Agent {member.name} did not start the run: {printable(cause)}. "
                            "Run `aoi-testbed doctor`."
                        )
                    self.drop(member, cause)
                    waiting.remove(member)
                elif member.peer.asked_at is None:
                    time.sleep(0.01)

    def readmit(self) -> None:
        """Invite those who are down, and let in those who are ready. It never waits."""
        now = time.monotonic()
        if now < self._next_retry:
            return
        self._next_retry = now + _RETRY_SECONDS
        for member in list(self.down):
            answer = self._invite(member, 0)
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
        """The answer to `ask`, if it comes by `deadline`."""
        answer = self._receive(member, deadline)
        if isinstance(answer, kind):
            member.missed_since = 0
            return answer
        if answer is not None:
            self.reject(member)
        return None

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
        overdue = (peer.asked_at or 0.0) + self._timeout
        give_up = max(overdue, member.last_look)
        answer = peer.answer(min(deadline, give_up))
        if isinstance(answer, Refused):
            self._raise_if_failed(member, answer)
            self.drop(member, answer.text)
        elif answer is not None:
            return answer
        elif peer.lost:
            self.drop(member, "its connection closed")
        elif member.last_look < overdue <= time.monotonic():
            # The silence may have been ours: this process could just have been suspended.
            member.last_look = time.monotonic() + _LAST_LOOK_SECONDS
            return self._receive(member, deadline)
        elif time.monotonic() >= give_up:
            self.drop(member, f"it was silent for {self._timeout:g} s")
        else:
            member.missed_since = member.missed_since or self.slot
            member.late_slots += member.last_late != self.slot
            member.last_late = self.last_late = self.slot
        return None

    def _invite(self, member: Member, deadline: float) -> Answer | None:
        peer = member.peer
        if peer.asked_at is None or peer.lost:
            peer.ask_afresh(self._start_of(member, self.slot))
        return None if peer.asked_at is None else peer.answer(deadline)

    def _rejoin(self, member: Member, resumed: bool) -> None:
        outage, member.outage = member.outage or {}, None
        outage["last_slot"] = self.slot - 1
        outage["restarted"] = not resumed
        outage["lost_in_delay_line"] = 0 if resumed else member.delayed
        member.missed_since = 0
        self.down.remove(member)
        if len(self.outages) < MOST_OUTAGES:
            self._warn(f"Agent {member.name} rejoined at slot {self.slot}.")

    def _raise_if_failed(self, member: Member, answer: Answer | None) -> None:
        if isinstance(answer, Refused) and answer.reason in ("unfit", "failed"):
            error = InputError if answer.reason == "unfit" else RunError
            raise error(f"Agent {member.name}: {printable(answer.text)}")
