"""A base radio that has a clock keeps the slots by it, so the controller follows that radio."""

from __future__ import annotations

import math
import time

from aoi_core.protocol.messages import Query, Status
from bs_controller.remote.peer import Peer

_NANOSECONDS = 10**9
_READINGS = 5
_PATIENCE = 0.5  # seconds for each
_SETTLING = 5.0  # seconds in which most of a lag is made up
_MOST_SLEW = 150e-6  # under the drift that the agents' `ClockFollower` allows


class BaseClock:
    """Two crystals 20 ppm apart part by 72 ms an hour, which would outgrow any grant lead."""

    def __init__(self) -> None:
        self.is_known = False  # whether the base radio has a clock, and so times bursts exactly
        self.pps_origin: int | None = None  # nanoseconds from a PPS edge to the start of slot 1
        self._steered_at: float | None = None

    def slew(self, lag: float) -> float:
        """How much later to put the slots, now that the base radio's start `lag` seconds later."""
        now, before = time.monotonic(), self._steered_at
        self.is_known, self._steered_at = True, now
        elapsed = 0.0 if before is None else min(now - before, _SETTLING)
        return elapsed * min(max(lag / _SETTLING, -_MOST_SLEW), _MOST_SLEW)

    def set_origin(self, origin: float, edge: float | None) -> None:
        """Slot 1 starts at `origin`. Both times are on this host's clock."""
        if edge is not None:
            self.is_known = True
            self.pps_origin = round((origin - edge) * _NANOSECONDS) % _NANOSECONDS


def pps_edge(base: Peer) -> float | None:
    """When the base radio saw a PPS edge, on this host's clock. None if it has no such input."""
    edge, quickest = None, math.inf
    for _ in range(_READINGS):
        asked = time.monotonic()
        status = base.answer(asked + _PATIENCE) if base.ask(Query()) else None
        took = time.monotonic() - asked
        link = status.report.get("link") if isinstance(status, Status) else None
        since = link.get("since_pps_ns") if isinstance(link, dict) else None
        if not isinstance(since, int):
            break
        if took < quickest:
            edge, quickest = asked + took / 2 - since / _NANOSECONDS, took
    return edge
