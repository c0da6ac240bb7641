"""How long a receiver has to listen before it may call a packet lost on the air."""

from __future__ import annotations

from collections import deque

_RECENT_FRAMES = 16
_RECENT_SLOTS = 100


class Arrivals:
    """A radio cannot say when a burst is due, so this learns it from the frames that came.

    It counts in received samples, which a host that pauses does not stretch. Frames that came
    after their slot count too: they are what shows that the slots are too short.
    """

    def __init__(self) -> None:
        self._listened_from: dict[int, int] = {}  # by slot, oldest first
        self._delays: deque[int] = deque(maxlen=_RECENT_FRAMES)

    def listening(self, slot: int, position: int) -> None:
        self._listened_from[slot] = position
        if len(self._listened_from) > _RECENT_SLOTS:
            del self._listened_from[next(iter(self._listened_from))]

    def decoded(self, slot: int, position: int) -> None:
        self._delays.append(position - self._listened_from.get(slot, position))

    @property
    def slowest(self) -> int:
        """The most samples that a recent frame took, from the start of listening for it."""
        return max(self._delays, default=0)
