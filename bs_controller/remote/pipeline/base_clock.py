"""A base radio that has a clock keeps the slots by it, so the controller follows that radio."""

from __future__ import annotations

import time
from collections.abc import Iterable

from aoi_core.protocol.messages import Mark, Marked
from bs_controller.remote.connections.roster import Member

_NANOSECONDS = 10**9
_READINGS, _QUICK_ENOUGH = 8, 0.002  # of the base radio's clock, until a round trip is that short
_SYNC_BURSTS = 3  # of each source radio, until one is heard
_PATIENCE = 0.5  # seconds for each answer
_SETTLING = 5.0  # seconds in which most of a lag is made up
_MOST_SLEW = 150e-6  # under the drift that the agents' `ClockFollower` allows


class BaseClock:
    """Two crystals 20 ppm apart part by 72 ms an hour, which would outgrow any grant lead."""

    def __init__(self, token: int) -> None:
        self.is_known = False  # whether the base radio has a clock, and so times bursts exactly
        self.pps_origin: int | None = None  # nanoseconds from a PPS edge to the start of slot 1
        self.marks: dict[Member, float] = {}  # on the slot clock, until their agents are told
        self._token = token
        self._marked_at = 0.0  # the base radio's mark, on this host's clock
        self._since_pps: int | None = None  # and from a PPS edge
        self._steered_at: float | None = None

    def synchronise(self, base: Member, senders: Iterable[Member]) -> None:
        """Before the first batch, so that even the first bursts are in their places.

        A radio that is missed here starts by its host's clock, until its first timing report.
        """
        if not self._mark_base(base):
            return
        self.is_known, self.marks[base], number = True, 0.0, 0
        for sender in senders:
            for _ in range(_SYNC_BURSTS):
                number += 1
                if self._ask(sender, number).seconds is None:
                    break
                if (seconds := self._ask(base, number).seconds) is not None:
                    self.marks[sender] = seconds
                    break

    def set_origin(self, origin: float) -> None:
        """Slot 1 starts then, on this host's clock."""
        ahead = origin - self._marked_at
        self.marks = {member: seconds - ahead for member, seconds in self.marks.items()}
        if self._since_pps is not None:
            self.pps_origin = (self._since_pps + round(ahead * _NANOSECONDS)) % _NANOSECONDS

    def slew(self, lag: float) -> float:
        """How much later to put the slots, now that the base radio's start `lag` seconds later."""
        now, before = time.monotonic(), self._steered_at
        self.is_known, self._steered_at = True, now
        elapsed = 0.0 if before is None else min(now - before, _SETTLING)
        return elapsed * min(max(lag / _SETTLING, -_MOST_SLEW), _MOST_SLEW)

    def _mark_base(self, base: Member) -> bool:
        for _ in range(_READINGS):
            asked = time.monotonic()
            if (answer := self._ask(base, 0)).seconds is None:
                return False
            if (took := time.monotonic() - asked) < _QUICK_ENOUGH:
                break
        self._marked_at, self._since_pps = asked + took / 2, answer.since_pps
        return True

    def _ask(self, member: Member, number: int) -> Marked:
        """Whatever is wrong with an agent is left for its first batch to find."""
        is_asked = member.outage is None and member.peer.ask(Mark(self._token, number))
        answer = member.peer.answer(time.monotonic() + _PATIENCE) if is_asked else None
        return answer if isinstance(answer, Marked) else Marked(None)
