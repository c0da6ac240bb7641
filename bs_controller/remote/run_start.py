"""Brings every agent that a run needs into it, or fails that run."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from aoi_core.errors import RunError
from aoi_core.protocol.messages import Answer, Refused, Started
from aoi_core.protocol.wire import printable
from bs_controller.remote.connections.roster import START_SECONDS, Member, Roster, raise_if_failed

_TIMEOUTS_TO_RETURN = 4  # 20 s by default: time for systemd to restart an agent
_SHORTEST_WAIT = 1.0  # seconds; a connection takes a moment, and a shorter wait goes unmentioned
_REOPEN_SECONDS = 1.0  # between attempts to open a link that has broken


class _Absence(NamedTuple):
    since: float  # when the agent was given up on
    error: str


class RunStarter:
    """An agent that goes missing is waited for once, and not again by each run of a sweep.

    The runs after that wait fail at once, until the agent is heard from.
    """

    def __init__(
        self, timeout: float, heard_at: Mapping[str, float], warn: Callable[[str], None]
    ) -> None:
        """`heard_at` is when each agent last renewed its lease, which goes on between runs."""
        # Restarts the agents that have died and those that it is given, and returns their names.
        self.restart: Callable[[Collection[str]], Collection[str]] = lambda hung: ()
        self.stop = threading.Event()  # ends a wait
        self._timeout, self._heard_at, self._warn = timeout, heard_at, warn
        self._absent: dict[str, _Absence] = {}
        self._proven: set[str] = set()  # those that have started a run, so are set up right
        self._left_down: set[str] = set()  # by the last run

    def start(self, roster: Roster) -> None:
        self._restart(self._left_down.union(self._absent))
        self._left_down.clear()
        for member in roster.members:
            absence = self._absent.get(member.name)
            if absence and self._heard_at.get(member.name, 0) <= absence.since:
                raise RunError(absence.error)
        causes = self._invite_all(roster)
        for member, cause in causes.items():
            member.peer.redial()  # or it would join this run when it came back
            error = f"Agent {member.name} did not start the run: {cause}. Run `aoi-testbed doctor`."
            self._absent[member.name] = _Absence(time.monotonic(), error)
        if causes:
            raise RunError(" ".join(self._absent[member.name].error for member in causes))

    def note_end(self, roster: Roster) -> None:
        self._left_down.update(member.name for member in roster.down)

    def _invite_all(self, roster: Roster) -> dict[Member, str]:
        """Returns those that did not join, and why."""
        began, announced = time.monotonic(), False
        next_try = dict.fromkeys(roster.members, began)
        causes: dict[Member, str] = {}
        for member in next_try:
            member.peer.asked_at = None
        while next_try:
            for member in [member for member, at in next_try.items() if at <= time.monotonic()]:
                answer = roster.invite(member, time.monotonic() + 0.005)
                if isinstance(answer, Started):
                    member.has_joined = True
                    self._proven.add(member.name)
                    self._absent.pop(member.name, None)
                    causes.pop(member, None)
                    del next_try[member]
                    continue
                self._raise_if_set_up_wrongly(member, answer)
                if isinstance(answer, Refused):
                    causes[member] = printable(answer.text).rstrip(".")
                    next_try[member] = time.monotonic() + _REOPEN_SECONDS
                if self._is_overdue(member, answer, began):
                    causes.setdefault(member, "it does not answer")
                    del next_try[member]
            missing = [member for member in next_try if not _is_joining(member)]
            if missing and not announced and time.monotonic() - began > _SHORTEST_WAIT:
                announced = True
                self._restart(())
                for member in missing:
                    self._warn(f"Waiting up to {self._patience(member):g} s for {member.name}.")
            if next_try and self.stop.is_set() and time.monotonic() - began > _SHORTEST_WAIT:
                names = ", ".join(member.name for member in next_try)
                raise RunError(f"It was interrupted while it waited for {names}.")
            if missing:
                time.sleep(0.01)
        return causes

    def _raise_if_set_up_wrongly(self, member: Member, answer: Answer | None) -> None:
        """A link that worked before may work again, as when a radio is plugged back in."""
        has_broken = isinstance(answer, Refused) and answer.reason == "failed"
        if not (has_broken and member.name in self._proven):
            raise_if_failed(member, answer)

    def _is_overdue(self, member: Member, answer: Answer | None, began: float) -> bool:
        now = time.monotonic()
        if _is_joining(member):
            return now - (member.peer.asked_at or now) > START_SECONDS
        refuses_again = answer is not None and member.name in self._absent
        return refuses_again or now - began > self._patience(member)

    def _patience(self, member: Member) -> float:
        timeouts = 1 if member.name in self._absent else _TIMEOUTS_TO_RETURN
        return max(timeouts * self._timeout, _SHORTEST_WAIT)

    def _restart(self, hung: Collection[str]) -> None:
        for name in self.restart(hung):
            self._absent.pop(name, None)


def _is_joining(member: Member) -> bool:
    """It has the invitation, and may be opening its link."""
    return member.peer.asked_at is not None and not member.peer.lost
