"""A Pluto's continuous receive stream, and the count of what it lost or delayed."""

from __future__ import annotations

import threading
import time

import numpy as np

from flowgraphs.frontend import Samples
from flowgraphs.pluto.connection import ADC, Connection

BUFFER_SECONDS = 0.008
KERNEL_BUFFERS = 16  # the stock four would overflow whenever Python pauses for 25 ms
STALE_AFTER = 0.025  # seconds that a full buffer may wait for us

_FULL_SCALE = 2048
_STATUS_REGISTER = 0x8000_0088  # of the FPGA's ADC core; writing a bit clears it
_OVERFLOW = 0b100
_STATUS_EVERY = 32  # buffers, while nothing suggests an overflow: each look costs USB round trips
_CLOCK_MARGIN = 1.001  # far above the mismatch of any two crystals


class Backlog:
    """How long buffers wait on the radio, which stamps them with no time.

    They become due one period apart, and none was due after we got it. Assuming a slightly
    long period makes the estimate err late, until a buffer that we waited for corrects it.
    """

    def __init__(self, period: float, now: float) -> None:
        self.stale = 0
        self._period = period * _CLOCK_MARGIN
        self._next_due = now + self._period
        self._counted = 0  # of the unread buffers, how many are already in `stale`

    def look(self, now: float) -> None:
        """Count the buffers that have gone stale by `now`, read or not."""
        overdue = (now - self._next_due - STALE_AFTER) // self._period + 1
        self._count(min(int(overdue), KERNEL_BUFFERS))

    def took_one(self, now: float) -> float:
        """Note that a buffer was read, and return for how long it had waited."""
        self.look(now)
        due = min(self._next_due, now)
        self._next_due = due + self._period
        self._counted = max(self._counted - 1, 0)
        return now - due

    def dropped_all(self, now: float) -> None:
        """Note that a full queue was thrown away, and that the stream starts again `now`."""
        self._count(KERNEL_BUFFERS - 1)
        self._next_due, self._counted = now + self._period, 0

    def _count(self, unread: int) -> None:
        self.stale += max(unread - self._counted, 0)
        self._counted = max(unread, self._counted)


class ReceiveStream:
    """One thread reads; any thread may ask for the counts."""

    def __init__(self, connection: Connection, sample_rate: int) -> None:
        self.overflows = 0
        self._connection = connection
        self._unchecked = 0
        self._lock = threading.Lock()
        size = round(sample_rate * BUFFER_SECONDS / 8) * 8  # the DMA engine moves whole words
        with connection.doing("start receiving"):
            self._has_status = "direct_reg_access" in connection.sdr._rxadc.debug_attrs
            connection.sdr.ctx.find_device(ADC).set_kernel_buffers_count(KERNEL_BUFFERS)
            connection.sdr.rx_buffer_size = size
            self._restart()
        self._backlog = Backlog(size / sample_rate, time.monotonic())

    def read(self) -> Samples:
        with self._connection.doing("deliver samples"):
            raw = self._connection.sdr.rx()
            with self._lock:
                waited = self._backlog.took_one(time.monotonic())
            if self._overflowed(waited):
                raw = self._skip_to_present()
        return raw.astype(np.complex64) * np.float32(1 / _FULL_SCALE)

    def stale(self) -> int:
        """It rises while the reader is stuck, so a slot that ends meanwhile sees it."""
        with self._lock:
            self._backlog.look(time.monotonic())
            return self._backlog.stale

    def _overflowed(self, waited: float) -> bool:
        if not self._has_status:
            return waited > (KERNEL_BUFFERS - 2) * BUFFER_SECONDS
        self._unchecked += 1
        if waited < KERNEL_BUFFERS * BUFFER_SECONDS / 2 and self._unchecked < _STATUS_EVERY:
            return False
        self._unchecked = 0
        return bool(self._connection.sdr._rxadc.reg_read(_STATUS_REGISTER) & _OVERFLOW)

    def _skip_to_present(self) -> np.ndarray:
        self.overflows += 1
        self._restart()
        with self._lock:
            self._backlog.dropped_all(time.monotonic())
        raw = self._connection.sdr.rx()
        with self._lock:
            self._backlog.took_one(time.monotonic())
        return raw

    def _restart(self) -> None:
        """Only destroying the buffer empties the kernel's queue, or applies a new size."""
        self._connection.sdr.rx_destroy_buffer()
        self._connection.sdr.rx()
        if self._has_status:  # the flag is up whenever no buffer is open
            self._connection.sdr._rxadc.reg_write(_STATUS_REGISTER, _OVERFLOW)
