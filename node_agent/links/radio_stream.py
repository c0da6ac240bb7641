"""The frames of a pipelined run as a radio decodes them, each with its time."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from aoi_core.protocol.clocks import ClockFollower
from aoi_core.protocol.messages import Grant
from flowgraphs.modem.detector import Detection
from flowgraphs.modem.framing import COUNTER_RANGE
from flowgraphs.radios.clock import Stamp
from node_agent.links.interface import Reception

_MOST_SLOTS = 1024  # whose frames nobody has asked for yet
_MOST_GAPS = 64


class TimedFrames:
    """The radio's thread adds, and the agent's takes.

    A radio with a clock stamps its samples. One without still counts them, so a sample's time
    follows from its number, and from the soonest that any block of samples has reached this host.
    """

    def __init__(self, sample_rate: int, on_frames: Callable[[], None]) -> None:
        self.searched_until = -math.inf  # the time of the last sample that was decoded
        self._gaps: deque[tuple[float, float]] = deque(maxlen=_MOST_GAPS)  # times of lost samples
        self._stamped: tuple[int, Stamp] | None = None  # a recent sample's number, and its time
        self._unbroken_from = 0  # the number of the first sample after the last gap
        self._rate, self._on_frames = sample_rate, on_frames
        self._samples = ClockFollower()
        self._breaks: int | None = None
        self._lock = threading.Lock()
        self._frames: dict[int, dict[Grant, Reception]] = {}

    def __bool__(self) -> bool:
        return bool(self._frames)

    def note_block(self, first: int, end: int, breaks: int, stamp: Stamp | None) -> None:
        """The samples from `first` to before `end` have just come, after `breaks` gaps in all.

        `stamp` is the time of sample `end`.
        """
        now = time.monotonic()
        self._stamped = None if stamp is None else (end, stamp)
        if self._breaks not in (None, breaks):
            self._samples, self._unbroken_from = ClockFollower(), first
            gap = (-math.inf, now) if stamp is None else (self.searched_until, self._moment(first))
            with self._lock:
                self._gaps.append(gap)
        self._breaks = breaks
        self._samples.note(end / self._rate, now)

    def has_gap(self, since: float, until: float) -> bool:
        """Whether samples may have been lost between those times."""
        with self._lock:
            return any(begin <= until and since <= end for begin, end in self._gaps)

    def add(self, detections: Sequence[Detection], end: int) -> None:
        """The samples up to number `end` have been searched, and gave these."""
        now = time.monotonic()
        with self._lock:
            for found in detections:
                frame, began = found.frame, self._moment(found.start)
                stamp = self._stamp(found.start) if found.start >= self._unbroken_from else None
                own = self._frames.setdefault(frame.slot, {})
                own[found.subchannel, frame.source] = Reception(
                    payload=frame.payload, began=began, decoded=now, detail=found, stamp=stamp
                )
            if len(self._frames) > _MOST_SLOTS:
                del self._frames[next(iter(self._frames))]
            self.searched_until = self._moment(end)
        if detections:
            self._on_frames()

    def sample_at(self, moment: float) -> int:
        """The number of the sample that was taken then, or 0 before the first has come."""
        return round(max(moment - self._moment(0), 0) * self._rate)

    def take(self, slot: int) -> dict[Grant, Reception]:
        with self._lock:
            return self._frames.pop(slot % COUNTER_RANGE, {})

    def forget_up_to(self, slot: int) -> list[tuple[int, Grant]]:
        """Returns the slot and grant of each frame that nobody took."""
        with self._lock:
            over = [own for own in self._frames if (slot - own) % COUNTER_RANGE < 2**31]
            return [(own, grant) for own in over for grant in self._frames.pop(own)]

    def _stamp(self, sample: int) -> Stamp | None:
        if (stamped := self._stamped) is None:
            return None
        number, stamp = stamped
        return stamp.after((sample - number) / self._rate)

    def _moment(self, sample: int) -> float:
        stamp = self._stamp(sample)
        return self._samples.ours(sample / self._rate) if stamp is None else stamp.moment
