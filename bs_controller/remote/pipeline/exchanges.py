"""Batches of steps out to the agents, their reports back, and who has fallen silent."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import zmq

from aoi_core.backend import Fate
from aoi_core.protocol.clocks import ClockFollower
from aoi_core.protocol.messages import (
    BATCH_BYTES,
    Batch,
    DownlinkReport,
    Listen,
    Progress,
    Refused,
    Report,
    Send,
    SendReport,
    UplinkReport,
)
from bs_controller.remote.connections.roster import (
    LAST_LOOK_SECONDS,
    Member,
    Roster,
    raise_if_failed,
)
from bs_controller.remote.pipeline.base_clock import BaseClock

_GLANCE_SECONDS = 0.02  # between looks at whether every agent is still there


@dataclass
class Ticket:
    """One step that was given to one agent, and what came of it."""

    member: Member
    step: Send | Listen
    due: float = 0.0  # from when its agent's silence counts
    report: Any = None
    made: float = 0.0  # the latest that the report can have been made
    absence: Fate | None = None  # why there is none, once it is no longer waited for
    is_withheld: bool = False  # the controller itself was too late to give it

    @property
    def is_open(self) -> bool:
        return self.report is None and self.absence is None

    @property
    def is_agent_late(self) -> bool:
        is_skipped = isinstance(self.report, SendReport) and self.report.skipped
        return is_skipped or (self.absence == Fate.LATE and not self.is_withheld)


@dataclass
class _Line:
    """All that is under way with one agent."""

    joined: int = 1  # the first slot that it can be given
    unsent: list[Send | Listen] = field(default_factory=list)
    unsent_bytes: int = 0
    timing_errors: list[tuple[int, float]] = field(default_factory=list)
    # By the kind of report, which an agent gives in the order of the steps.
    owed: dict[type, deque[Ticket]] = field(
        default_factory=lambda: {k: deque() for k in (SendReport, UplinkReport, DownlinkReport)}
    )
    reported: dict[type, int] = field(default_factory=dict)  # the last slot of each kind
    heard: float = 0.0
    clock: ClockFollower = field(default_factory=ClockFollower)

    def oldest(self) -> Ticket | None:
        return min((q[0] for q in self.owed.values() if q), key=lambda t: t.due, default=None)


class Exchanges:
    def __init__(
        self,
        roster: Roster,
        token: int,
        is_sound: Callable[[Ticket, Report], bool],
        *,
        last_slot: int,
        shares_air: bool,
        shortest_stall: float,
    ) -> None:
        self.origin: float | None = None  # when slot 1 starts; None: lockstep
        self.base_clock = BaseClock(token)
        self.on_drop: Callable[[Member], None] = lambda member: None
        # The first slot under way in which a member may yet be given a step.
        self.first_to_come: Callable[[Member], int | None] = lambda member: None
        self._roster, self._token, self._is_sound = roster, token, is_sound
        self._last_slot, self._shares_air = last_slot, shares_air
        self._lines = {member: _Line() for member in roster.members}  # of those who are up
        self._next_glance = 0.0
        # What came during a stall of ours waits in the kernel, and ZeroMQ hands it over bit by
        # bit. So a report is missing only once that backlog has been quiet for a moment.
        self.backlog_at = -math.inf  # when it was last seen
        self._shortest_stall, self._looked, self._woke = shortest_stall, math.inf, -math.inf

    @property
    def are_owed(self) -> bool:
        return any(line.oldest() for line in self._lines.values())

    def readmit(self) -> None:
        """Let in those who are back, from the roster's slot on."""
        absent = list(self._roster.down)
        self._roster.readmit()
        self._lines.update((m, _Line(self._roster.slot)) for m in absent if m.outage is None)

    def give(self, member: Member, step: Send | Listen) -> Ticket:
        """It leaves with the next `flush`."""
        ticket, line = Ticket(member, step), self._lines.get(member)
        if line is None or step.slot < line.joined:
            ticket.absence = Fate.NODE_DOWN
            return ticket
        ticket.due = time.monotonic()
        if self.origin is not None and step.until is not None:
            ticket.due = max(ticket.due, self.origin + step.until)
        line.unsent.append(step)
        if isinstance(step, Send):
            line.owed[SendReport].append(ticket)
        else:
            line.owed[UplinkReport if step.is_uplink else DownlinkReport].append(ticket)
            line.unsent_bytes += sum(map(len, step.bursts))
            if line.unsent_bytes > BATCH_BYTES:
                self.flush()
        return ticket

    def withhold(self, member: Member, step: Send | Listen) -> Ticket:
        """In place of `give`, for a step whose time has passed."""
        line = self._lines.get(member)
        absence = Fate.NODE_DOWN if line is None or step.slot < line.joined else Fate.LATE
        return Ticket(member, step, absence=absence, is_withheld=True)

    def tell_timing(self, member: Member, slot: int, error: float) -> None:
        if line := self._lines.get(member):
            line.timing_errors.append((slot, error))

    def follow_base_radio(self, lag: float) -> None:
        if self.origin is not None:
            self.origin += self.base_clock.slew(lag)

    def ours(self, member: Member, moment: float) -> float:
        """The latest that `moment` on the agent's clock can have been on this host's."""
        line = self._lines.get(member)
        return line.clock.ours(moment) if line else math.inf

    def flush(self) -> None:
        for member, line in list(self._lines.items()):
            if line.unsent:
                now = None if self.origin is None else time.monotonic() - self.origin
                batch = Batch(
                    token=self._token,
                    now=now,
                    steps=line.unsent,
                    timing_errors=line.timing_errors,
                    shares_air=self._shares_air,
                    base_has_clock=self.base_clock.is_known,
                    pps_origin=self.base_clock.pps_origin,
                    mark=self.base_clock.marks.pop(member, None),
                )
                line.unsent, line.unsent_bytes, line.timing_errors = [], 0, []
                if not member.peer.tell(batch):
                    self._drop(member, "its connection closed")

    def collect(self, deadline: float) -> None:
        """Take in the reports that have come, waiting until `deadline` for the first."""
        members = {member.peer.socket: member for member in self._lines}
        began = time.monotonic()
        wait_ms = math.ceil(1000 * max(min(deadline - began, _GLANCE_SECONDS), 0.0))
        sockets = [(socket, zmq.POLLIN) for socket in members]
        ready = zmq.zmq_poll(sockets, wait_ms)  # type: ignore[arg-type]
        away, self._looked = began - self._looked, time.monotonic()
        if max(away, self._looked - began - wait_ms / 1000) > self._shortest_stall:
            self.backlog_at = self._woke = self._looked
        for socket, _ in ready:
            self._read(members[socket])
        if (now := time.monotonic()) >= self._next_glance:
            self._next_glance = now + _GLANCE_SECONDS
            for member in list(self._lines):
                self._check(member)

    def _read(self, member: Member) -> None:
        for answer in member.peer.news():
            if isinstance(answer, Refused):
                raise_if_failed(member, answer)
                self._drop(member, answer.text)
            elif not isinstance(answer, Progress) or answer.token != self._token:
                member.peer.ignored["stale"] += 1
            elif not self._take(member, answer):
                member.peer.ignored["malformed"] += 1
                self._drop(member, "its answer broke the protocol")
            if member not in self._lines:
                return

    def _take(self, member: Member, progress: Progress) -> bool:
        line, now = self._lines[member], time.monotonic()
        line.clock.note(progress.now, now)
        made = line.clock.ours(progress.now)
        for report in progress.reports:
            if report.slot <= line.reported.get(type(report), 0):
                member.peer.ignored["stale"] += 1
                continue
            owed = line.owed[type(report)]
            if not (owed and owed[0].step.slot == report.slot and self._is_sound(owed[0], report)):
                return False
            ticket = owed.popleft()
            line.reported[type(report)], line.heard = report.slot, now
            if made < self._woke:
                self.backlog_at = now
            if ticket.absence is None:
                ticket.report, ticket.made = report, made
            else:
                member.peer.ignored["late"] += 1
        return bool(progress.reports)

    def _check(self, member: Member) -> None:
        line, timeout = self._lines[member], self._roster.timeout
        if member.peer.has_broken():
            self._read(member)  # its last words may have come after the last look
            if member in self._lines:
                self._drop(member, "its connection closed")
        elif oldest := line.oldest():
            overdue, now = max(oldest.due, line.heard) + timeout, time.monotonic()
            if member.last_look < overdue <= now:
                # The silence may have been ours: this process could just have been suspended.
                member.last_look = now + LAST_LOOK_SECONDS
            elif now >= max(overdue, member.last_look):
                self._drop(member, f"it was silent for {timeout:g} s")

    def _drop(self, member: Member, cause: str) -> None:
        owed = [ticket for queue in self._lines.pop(member).owed.values() for ticket in queue]
        for ticket in owed:
            ticket.absence = ticket.absence or Fate.NODE_DOWN
        to_come = self.first_to_come(member) or self._roster.slot
        member.missed_since = min([to_come, *(ticket.step.slot for ticket in owed)])
        if member.missed_since <= self._last_slot:  # or it has played its part to the end
            self._roster.drop(member, cause)
            self.on_drop(member)
