"""The continuous receive stream, at the modem's rate, with the time of each block."""

from __future__ import annotations

import time

import numpy as np

from aoi_core.protocol.clocks import ClockFollower
from flowgraphs.frontend import RadioError, Samples, Waveform
from flowgraphs.radios.clock import TICKS_PER_SECOND, ticks
from flowgraphs.radios.sdr.hardware import RECONNECT, Hardware, Piece, doing
from flowgraphs.radios.sdr.rates import Rate
from flowgraphs.radios.sdr.resampling import Resampler

BLOCK_SECONDS = 0.004  # a packet waits half of this on each hop; shorter blocks cost the modem more
STALE_AFTER = 0.025  # seconds that samples may wait for us

_LONGEST_BLOCK = 0.016  # seconds; a modem that is behind catches up best in long blocks
_TIMEOUT = 0.25  # seconds
_MOST_TIMEOUTS = 8  # in a row. Counted and not timed, since this process may have been suspended
_MOST_RESTARTS = 200  # of one block
_JITTER = 1.5  # samples by which a timestamp may be off without a gap


class ReceiveStream:
    """One thread reads; any thread may ask for the counts."""

    def __init__(self, hardware: Hardware, label: str, rate: Rate, waveform: Waveform) -> None:
        self.overflows = self.stale = 0
        self.until: int | None = None  # the tick of the sample after the last one given
        self._hardware, self._label, self._rate = hardware, label, rate.device
        self._resampler = (
            None if rate.ratio == 1 else Resampler(1 / rate.ratio, rate.device, waveform)
        )
        self._next: int | None = None  # the tick that the next piece should have
        self._in_gap = False  # an overflow has been counted, and no sample has come since
        self._arrivals = ClockFollower()  # of the stream's own seconds
        self._seconds = self._behind = 0.0

    def read(self) -> Samples:
        """However long samples have waited, they are delivered. A block never spans a gap."""
        seconds = min(max(self._behind, BLOCK_SECONDS), _LONGEST_BLOCK)
        block = np.empty(round(seconds * self._rate), np.complex64)
        with doing(self._label, "deliver samples"):
            self._fill(block)
        self._note_arrival(len(block))
        held_back = 0
        if self._resampler is not None:
            block, held_back = self._resampler.stream(block), self._resampler.held_back
        if self._next is not None:
            self.until = self._next - ticks(held_back / self._rate)
        return block

    def _fill(self, block: Samples) -> None:
        filled = timeouts = restarts = 0
        while filled < len(block):
            piece = self._hardware.read(block[filled:], _TIMEOUT)
            timeouts = 0 if piece.samples or piece.overflowed else timeouts + 1
            if timeouts >= _MOST_TIMEOUTS or restarts >= _MOST_RESTARTS:
                cause = "none came" if timeouts else "it loses them without end"
                raise RadioError(f"{self._label} failed to deliver samples: {cause}. {RECONNECT}")
            if piece.overflowed:
                self._note_gap()
                filled, restarts = 0, restarts + 1
            elif piece.samples:
                if self._follows_gap(piece):
                    self._note_gap()
                    block[: piece.samples] = block[filled : filled + piece.samples]
                    filled, restarts = 0, restarts + 1
                filled, self._in_gap = filled + piece.samples, False

    def _follows_gap(self, piece: Piece) -> bool:
        """Packets that a network drops show only in the timestamps."""
        expected = self._next
        tick = expected if piece.tick is None else piece.tick
        if tick is None:
            return False
        self._next = tick + ticks(piece.samples / self._rate)
        return (
            expected is not None and abs(tick - expected) > _JITTER * TICKS_PER_SECOND / self._rate
        )

    def _note_gap(self) -> None:
        self.overflows += not self._in_gap
        self._in_gap, self._arrivals = True, ClockFollower()
        if self._resampler is not None:
            self._resampler.restart()

    def _note_arrival(self, samples: int) -> None:
        now = time.monotonic()
        self._seconds += samples / self._rate
        self._arrivals.note(self._seconds, now)
        self._behind = now - self._arrivals.ours(self._seconds)
        self.stale += self._behind > STALE_AFTER
