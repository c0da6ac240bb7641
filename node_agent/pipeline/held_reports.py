"""Reports that wait for a radio's word on their bursts, so that a loss gets its right cause."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from aoi_core.protocol.messages import SendReport, UplinkReport
from flowgraphs.frontend import Outcome, Receipt

_LOOK_EVERY = 0.003  # seconds


@dataclass
class _Held:
    report: SendReport | UplinkReport
    receipts: list[Receipt]
    made: float
    until: float
    next_look: float


class HeldReports:
    """Of one kind, which must leave in the order of their slots."""

    def __init__(self) -> None:
        self._held: deque[_Held] = deque()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def due(self) -> float:
        return min(self._held[0].next_look, self._held[0].until) if self._held else math.inf

    def add(
        self, report: SendReport | UplinkReport, receipts: Sequence[Receipt], until: float
    ) -> None:
        """At `until` the report leaves in any case, so what is due after that is not waited for."""
        due = max((receipt.due for receipt in receipts), default=-math.inf)
        now = time.monotonic()
        until = until if due <= until else now
        self._held.append(_Held(report, list(receipts), made=now, until=until, next_look=due))

    def release(self) -> Iterator[SendReport | UplinkReport]:
        while self.due <= (now := time.monotonic()):
            held = self._held[0]
            outcomes = [receipt.outcome() for receipt in held.receipts]
            if None in outcomes and now < held.until:
                held.next_look = now + _LOOK_EVERY
                return
            report = self._held.popleft().report
            for receipt, outcome in zip(held.receipts, outcomes, strict=True):
                _note(outcome or (receipt.presumed if now > receipt.due else "sent"), report)
            if isinstance(report, SendReport) and report.waited:
                # The controller counts a live packet's wait back from when the report leaves.
                report.waited = [seconds + now - held.made for seconds in report.waited]
            yield report


def _note(outcome: Outcome, report: SendReport | UplinkReport) -> None:
    if outcome == "late":
        report.overran = True
    elif outcome == "broken":
        report.fault = True
