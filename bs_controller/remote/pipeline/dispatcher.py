"""Turns each slot's grants into steps for the agents, as early as each can be given."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field

from aoi_core.backend import Fate
from aoi_core.protocol.messages import Grant, Listen, Send
from bs_controller.remote.backlogs import used
from bs_controller.remote.connections.roster import Member
from bs_controller.remote.pipeline.deadlines import Deadlines
from bs_controller.remote.pipeline.exchanges import Exchanges, Ticket

Shares = Callable[[Sequence[Grant]], dict[Member, list[Grant]]]

# Slots. An agent that hears of no slot for long loses the clock, and refuses the next as `ahead`.
_LONGEST_GAP = 256


@dataclass
class SlotUnderWay:
    number: int
    granted: list[Grant]
    issued: float = 0.0  # when its first steps were given
    sends: list[Ticket] = field(default_factory=list)
    uplink: list[Ticket] = field(default_factory=list)  # one, or none if nothing was sent
    downlinks: list[Ticket] = field(default_factory=list)

    @property
    def tickets(self) -> list[Ticket]:
        return self.sends + self.uplink + self.downlinks


class Dispatcher:
    """By air, every step of a slot is given at once, and the agents need no more of us.

    Otherwise each hop's step carries the bursts of the one before, so it waits for that report.
    """

    def __init__(
        self,
        exchanges: Exchanges,
        base: Member,
        *,
        by_sender: Shares,
        by_receiver: Shares,
        survives_uplink: Callable[[int, int], bool] | None,
        has_packet: Callable[[int, int], bool] | None,
        slot_duration: float | None,
        lead: int,
        follow_every_slot: Container[Member],
    ) -> None:
        """`survives_uplink(source, slot)` is given if, and only if, the packets go by air.

        So is `has_packet(source, slot)`, if a source may then have nothing to send.
        Destinations in `follow_every_slot` get a step even in a slot with no packet for them.
        """
        self._exchanges, self._base, self._survives = exchanges, base, survives_uplink
        self._has_packet = has_packet
        self._by_sender, self._by_receiver = by_sender, by_receiver
        self._duration, self._follow_every_slot = slot_duration, follow_every_slot
        self.deadlines = Deadlines.of(slot_duration or 0.0, lead)
        self._sending: deque[SlotUnderWay] = deque()  # whose uplink step is not given yet
        self._relaying: deque[SlotUnderWay] = deque()  # whose downlink steps are not
        self._listened: dict[tuple[Member, bool], int] = {}  # the last slot, by `is_uplink`

    def issue(self, slot: SlotUnderWay) -> None:
        number, slot.issued = slot.number, time.monotonic()
        until = self._until(number, self.deadlines.send)
        # After a stall, steps that nobody could play in time would only flood the agents.
        is_past = slot.issued > self.start(number) + self.deadlines.send
        give = self._exchanges.withhold if is_past else self._exchanges.give
        shares = self._by_sender(slot.granted).items()
        slot.sends = [give(member, Send(number, grants, until)) for member, grants in shares]
        if is_past:
            return
        if self._survives is None:
            self._sending.append(slot)
            return
        sent = sorted(grant for t in slot.sends if t.is_open for grant in _grants_of(t))
        if self._has_packet is not None:
            sent = [grant for grant in sent if self._has_packet(grant[1], number)]
        self._listen_to_uplink(slot, sent, [])
        heard = sent if any(ticket.is_open for ticket in slot.uplink) else []
        self._listen_to_downlink(slot, [g for g in heard if self._survives(g[1], number)], [])

    def carry_bursts(self) -> None:
        """Give the steps whose bursts have all come, or are overdue."""
        while self._sending and _is_over(self._sending[0].sends, self._sends_overdue()):
            slot = self._sending[0]
            done = [t for t in slot.sends if t.report and not t.report.skipped]
            sent = sorted(grant for t in done for grant in used(_grants_of(t), t.report.backlog))
            self._listen_to_uplink(slot, sent, [t.report.burst for t in done if t.report.burst])
            self._relaying.append(self._sending.popleft())
        while self._relaying and _is_over(self._relaying[0].uplink, self._uplink_overdue()):
            slot = self._relaying[0]
            forwarded: list[Grant] = []
            for ticket in slot.uplink:
                if ticket.report:
                    pairs = zip(_grants_of(ticket), ticket.report.fates, strict=True)
                    forwarded = [grant for grant, fate in pairs if fate == Fate.OK]
            bursts = [t.report.burst for t in slot.uplink if t.report and t.report.burst]
            self._listen_to_downlink(slot, forwarded, bursts)
            self._relaying.popleft()

    def has_all_steps(self, slot: SlotUnderWay) -> bool:
        """Of the oldest slot that is under way."""
        return not any(queue and queue[0] is slot for queue in (self._sending, self._relaying))

    def first_to_come(self, member: Member) -> int | None:
        """The first slot under way in which `member` may yet be given a step."""
        if member.duties.destinations and self._relaying:
            return self._relaying[0].number
        listens = member.duties.is_base or member.duties.destinations
        return self._sending[0].number if listens and self._sending else None

    def next_deadline(self) -> float:
        """When `carry_bursts` will next give up on a report."""
        return min(self._sends_overdue(), self._uplink_overdue())

    def overdue(self, slot: SlotUnderWay) -> float:
        """When the next decision goes on without what is missing of `slot`."""
        # Under a slot, so that a run which is behind still catches up.
        grace = min(self.deadlines.report, (self._duration or 0.0) / 2)
        deadline = self.start(slot.number) + self.deadlines.outcome
        return max(deadline, self._exchanges.backlog_at + grace)

    def start(self, slot: int) -> float:
        """On this host's clock. Infinite in lockstep, which has no deadlines."""
        origin, since = self._exchanges.origin, self._until(slot, 0.0)
        return math.inf if origin is None or since is None else origin + since

    def _listen_to_uplink(self, slot: SlotUnderWay, sent: list[Grant], bursts: list[bytes]) -> None:
        if sent or self._is_left_behind(self._base, slot, is_uplink=True):
            step = self._listen(slot.number, sent, bursts, is_uplink=True)
            slot.uplink = [self._give(self._base, step)]

    def _listen_to_downlink(
        self, slot: SlotUnderWay, forwarded: list[Grant], bursts: list[bytes]
    ) -> None:
        for member, due in self._by_receiver(forwarded).items():
            follows = member in self._follow_every_slot
            if due or follows or self._is_left_behind(member, slot, is_uplink=False):
                step = self._listen(slot.number, due, bursts if due else [], is_uplink=False)
                slot.downlinks.append(self._give(member, step))

    def _is_left_behind(self, member: Member, slot: SlotUnderWay, *, is_uplink: bool) -> bool:
        return slot.number - self._listened.get((member, is_uplink), 0) >= _LONGEST_GAP

    def _give(self, member: Member, step: Listen) -> Ticket:
        if time.monotonic() >= self.start(step.slot) + self.deadlines.outcome:
            return self._exchanges.withhold(member, step)
        self._listened[member, step.is_uplink] = step.slot
        return self._exchanges.give(member, step)

    def _listen(
        self, slot: int, expected: list[Grant], bursts: list[bytes], *, is_uplink: bool
    ) -> Listen:
        times = self.deadlines
        sent, heard = (times.send, times.uplink) if is_uplink else (times.uplink, times.downlink)
        return Listen(
            slot=slot,
            is_uplink=is_uplink,
            expected=expected,
            bursts=bursts,
            sent_until=self._until(slot, sent),
            until=self._until(slot, heard),
        )

    def _until(self, slot: int, seconds: float) -> float | None:
        return None if self._duration is None else (slot - 1) * self._duration + seconds

    def _sends_overdue(self) -> float:
        """Early, so that a silent source leaves the others' packets time to get through."""
        start = self.start(self._sending[0].number) if self._sending else math.inf
        return max(start + self.deadlines.send, self._exchanges.backlog_at) + self.deadlines.report

    def _uplink_overdue(self) -> float:
        """At the last moment, since without the base radio there is nothing to carry on."""
        return self.overdue(self._relaying[0]) if self._relaying else math.inf


def _is_over(tickets: Sequence[Ticket], overdue: float) -> bool:
    """Whether none is waited for any longer. From `overdue` on, the open ones are late."""
    waiting = [ticket for ticket in tickets if ticket.is_open]
    if waiting and time.monotonic() < overdue:
        return False
    for ticket in waiting:
        ticket.absence = Fate.LATE
    return True


def _grants_of(ticket: Ticket) -> list[Grant]:
    return ticket.step.grants if isinstance(ticket.step, Send) else ticket.step.expected
