"""An agent's slot clock, which follows the controller's."""

from __future__ import annotations

import math

from aoi_core.errors import InputError
from aoi_core.protocol.clocks import ClockFollower

MOST_ADVANCE = 0.025  # seconds by which a source may correct its bursts' timing
_LONGEST_GUARD = 0.001  # seconds
_LEAST_BURSTS_A_SLOT = 1.5


class SlotTimes:
    """Times on this host's monotonic clock. In lockstep all is due at once, and nothing is late.

    A burst should reach the base radio `guard` seconds into its slot. It may be up to `slack`
    seconds later than that before it could touch the next slot's.
    """

    def __init__(self, duration: float | None, burst: float | None) -> None:
        """`burst` is the seconds that one takes on the air, or None for a link without air."""
        self.is_paced, self.on_air = duration is not None, burst is not None
        self.duration = duration or 0.0
        if burst and self.duration < _LEAST_BURSTS_A_SLOT * burst:
            raise InputError(
                f"A burst takes {burst * 1000:.2f} ms, and needs a guard time. Give a "
                f"slot_duration of at least {math.ceil(_LEAST_BURSTS_A_SLOT * burst * 1000)}ms."
            )
        self.burst = burst or 0.0
        free = self.duration - self.burst
        self.guard = min(_LONGEST_GUARD, free / 4)
        self.slack = free - self.guard
        self.controller = ClockFollower()  # its clock shows 0 at the start of slot 1
        self.base_has_clock = False
        self.pps_origin: int | None = None  # ticks from an edge of the lab's PPS to slot 1

    @property
    def most_early(self) -> float:
        """Seconds before its slot that a burst may be on the air, on either hop.

        A base radio without a clock takes its own backlog for latency, which sources then correct.
        """
        return 0.0 if self.base_has_clock else MOST_ADVANCE

    def since_first(self, slot: int) -> float:
        return (slot - 1) * self.duration

    def start(self, slot: int) -> float:
        return self.controller.ours(self.since_first(slot)) if self.is_paced else -math.inf

    def deadline(self, until: float | None) -> float:
        """Of a step, which gives it on the controller's clock."""
        return math.inf if until is None else self.controller.ours(until)
