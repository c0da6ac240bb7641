"""Bursts out of a Pluto, each as soon as it is handed over."""

from __future__ import annotations

import time

import numpy as np

from flowgraphs.frontend import RadioError, Samples, Waveform
from flowgraphs.radios.pluto.connection import DAC, Connection
from flowgraphs.radios.pluto.ownership import KERNEL_BUFFERS

LATE_AFTER = 0.025  # seconds that the radio may take to accept a burst

_FULL_SCALE = 2**14  # half the DAC's range, which leaves its interpolating filters headroom
_GUARD = 256  # zeros on each side, so that the FPGA's queues start and end on silence
_PIPELINE = 0.01  # seconds allowed from the kernel's queue to the antenna


def hold_idle_buffer(connection: Connection) -> None:
    """A radio that only receives is still held by its transmit buffer, with the DAC on zeros."""
    with connection.doing("open its transmit buffer"):
        connection.sdr.tx(np.zeros(_GUARD, np.complex64))
        connection.sdr.disable_dds()


class BurstSender:
    """Each burst is one DMA block, which the radio plays only once it holds all of it.

    So a slow host can delay a burst but never tear it. The FPGA's underflow flag says nothing
    here, because it is up between any two bursts. What `underruns` counts is the bursts that the
    radio refused, or accepted too late.
    """

    def __init__(self, connection: Connection, waveform: Waveform) -> None:
        self.underruns = 0
        self._connection = connection
        self._longest = waveform.burst_samples
        self._size = -(-(self._longest + 2 * _GUARD) // _GUARD) * _GUARD
        self._duration = self._size / waveform.sample_rate
        self._busy_until = 0.0
        self._block = bytearray(self._size * 4)
        self._burst = np.frombuffer(self._block, "<i2")[2 * _GUARD :]  # I and Q in turn
        with connection.doing("start transmitting"):
            # The first call makes the buffer and fixes its length. That is too slow for a slot.
            connection.sdr.tx(np.zeros(self._size, np.complex64))

    def send(self, samples: Samples) -> None:
        """It takes two round trips to the radio, and the time of the block on USB."""
        self._fill(samples)
        began = time.monotonic()
        try:
            with self._connection.doing("take a burst"):
                # Past pyadi-iio's `tx`, which would convert and copy it all again.
                self._connection.sdr._txbuf.write(self._block)
                self._connection.sdr._txbuf.push()
        except RadioError:
            self.underruns += 1
            raise
        now = time.monotonic()
        self.underruns += now - began > LATE_AFTER
        self._busy_until = max(self._busy_until, now) + self._duration

    @property
    def gone_by(self) -> float:
        """When the last burst will have left the antenna."""
        return self._busy_until + _PIPELINE

    def drain(self) -> None:
        """Wait for what is queued: destroying the buffer would cut it off."""
        queued = min(self._busy_until - time.monotonic(), KERNEL_BUFFERS[DAC] * self._duration)
        time.sleep(max(queued + _PIPELINE, 0))

    def _fill(self, samples: Samples) -> None:
        """A bare cast to int16 would truncate 0.9 to 0, and wrap what is large."""
        if len(samples) > self._longest:
            raise ValueError(f"a burst of {len(samples)} samples, but at most {self._longest} fit")
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if not np.abs(parts).max(initial=0) <= 1:  # rare, and costly
            parts = np.clip(np.nan_to_num(parts), -1, 1)
        self._burst[: len(parts)] = np.rint(parts * _FULL_SCALE)
        self._burst[len(parts) :] = 0
