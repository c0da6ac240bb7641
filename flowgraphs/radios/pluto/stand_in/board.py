"""A stand-in's signal paths: its converters, its crystal, and the kernel's buffer queues."""

from __future__ import annotations

import cmath
import math
import random
import time
from collections import deque
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from flowgraphs.frontend import Samples
from flowgraphs.radios.pluto.stand_in import signal_kernels
from flowgraphs.radios.pluto.stand_in.air import Air, Carrier, Emission, Tuning, amplitude
from flowgraphs.radios.pluto.stand_in.chip import ADC, DAC, Chip, Key
from flowgraphs.radios.pluto.stand_in.signal_kernels import Parts

SAMPLE_BYTES = 4

# Round figures of the right order, not measurements.
_FULL_POWER_DBM = 7.0
_LO_LEAK_DB = -50.0
_TONE_OFFSET = 100e3
_NOISE_DBM_PER_HZ = -174.0 + 8.0
_ADC_NOISE = 0.5  # in counts, as is the next
_DC_OFFSET = 6 - 4j
_TX_LATENCY = 0.002
_SELF_TEST_TURNS = 1 / 32  # a sample
_STORED_NOISE, _NOISE_STRETCH = 2**18, 2**14  # values; I and Q take one each


class Block(NamedTuple):
    """One receive buffer."""

    data: bytes
    full_at: float


class ReceiveQueue:
    """The kernel's buffers fill at the sample rate. When none is free, samples are lost."""

    def __init__(self, tuning: Tuning, size: int, buffers: int) -> None:
        self.tuning, self.size = tuning, size
        self.period = size / tuning.sample_rate
        self.filling: float | None = time.monotonic()  # since when; None while none is free
        self.full: deque[float] = deque()  # the times of their first samples
        self.arrivals: list[Emission] = []
        self._buffers = buffers

    def advance(self, now: float) -> None:
        while self.filling is not None and self.filling + self.period <= now:
            self.full.append(self.filling)
            self.filling = self.filling + self.period if len(self.full) < self._buffers else None

    def retune(self, tuning: Tuning) -> None:
        """The chip's settings act at once, also on a stream that is open."""
        self.tuning, self.period = tuning, self.size / tuning.sample_rate

    def forget_unheard(self, now: float) -> None:
        """Drop what came and went with no buffer free, lest an idle reader fill our memory."""
        if self.filling is None:
            stalled = self.full[-1] + self.period
            self.arrivals = [a for a in self.arrivals if a.start < stalled or not a.over_by(now)]

    def take(self, now: float) -> float:
        if self.filling is None:
            self.filling = now
        return self.full.popleft()


class Board:
    """All methods may be called from any thread."""

    def __init__(self, air: Air, ppm: float, firmware: str = "") -> None:
        self.chip = Chip(firmware)
        self.kernel_buffers = {ADC: 4, DAC: 4}
        self.blocks_sent = 0  # that were not all zeros
        self.blocks_received = 0  # that a host has fetched
        self._air = air
        self._crystal = 1 + ppm * 1e-6
        self._receiving: ReceiveQueue | None = None
        self._sending: deque[Emission] | None = None
        self._noise, self._stretches = _stored_noise(), random.Random(air.join(self).bytes(16))

    def read(self, key: Key) -> str:
        with self._air.lock:
            self._advance()
            return self.chip.read(key)

    def write(self, key: Key, text: str) -> None:
        with self._air.lock:
            self._advance()
            self.chip.write(key, text)
            if not self._is_sending():
                self._cut_off()
            if self._receiving is not None:
                self._receiving.retune(self._tuning("rx"))

    def remake_buffer(self, device: str, size: int) -> None:
        """Drop the device's buffer with all that it holds. A `size` of 0 makes no new one."""
        with self._air.lock:
            if device == ADC:
                count = self.kernel_buffers[ADC]
                self._receiving = ReceiveQueue(self._tuning("rx"), size, count) if size else None
                self.chip.overflow = True  # the ADC ran with nowhere to put its samples
            else:
                self._cut_off()
                self._sending = deque() if size else None
                self.chip.dac_source = "buffer" if size else "tones"

    def capture(self, transfer: float) -> Block | None:
        """Wait for the oldest full receive buffer. None if the buffer is remade meanwhile.

        If it must sleep, it sleeps through the `transfer` seconds too, to save a second waking.
        """
        queue = self._receiving
        while True:
            with self._air.lock:
                now = self._advance()
                if queue is None or queue is not self._receiving:
                    return None
                if queue.full:
                    start = queue.take(now)
                    queue.arrivals = [a for a in queue.arrivals if not a.over_by(start)]
                    arrivals, carriers = list(queue.arrivals), self._air.carriers()
                    self.blocks_received += 1
                    break
                assert queue.filling is not None
                wait = queue.filling + queue.period + transfer - now
            time.sleep(max(wait, 0))
        data = self._digitise(self._at_antenna(queue, start, arrivals, carriers), queue.tuning)
        return Block(data, start + queue.period)

    def play(self, data: bytes) -> None:
        """Queue a block for the DAC. Like the kernel, return as soon as a buffer is free."""
        counts, samples = (
            np.frombuffer(data, "<i2"),
            np.empty(len(data) // SAMPLE_BYTES, np.complex64),
        )
        level, parts = self._tx_level(), samples.view(np.float32)
        has_signal = signal_kernels.convert_to_analogue(counts, level, parts)
        with self._air.lock:
            now, queue = time.monotonic(), self._sending
            assert queue is not None
            while queue and queue[0].end <= now:
                queue.popleft()
            start = queue[-1].end if queue else now + _TX_LATENCY
            queue.append(Emission(self._tuning("tx"), samples, start))
            if has_signal and self._is_sending():
                self.blocks_sent += 1
                self._air.emit(queue[-1])
            free_at = queue[0].end if len(queue) >= self.kernel_buffers[DAC] else now
        if free_at > now:
            time.sleep(free_at - now)

    def power_off(self) -> None:
        self._air.leave(self)

    def hear(self, emission: Emission) -> None:
        now, queue = self._advance(), self._receiving
        if queue is not None and queue.tuning.overlaps(emission.tuning):
            queue.forget_unheard(now)
            queue.arrivals.append(emission)

    def carriers(self) -> list[Carrier]:
        if not self.chip.works("tx"):
            return []
        lo, level = self._tuning("tx").frequency, self._tx_level()
        leak = Carrier(lo, level * amplitude(_LO_LEAK_DB))
        tone = Carrier(lo + _TONE_OFFSET, level * self.chip.tone_height)
        return [leak, tone] if tone.amplitude else [leak]

    def _advance(self) -> float:
        now = time.monotonic()
        if self._receiving is not None:
            self._receiving.advance(now)
            self.chip.overflow |= self._receiving.filling is None
        return now

    def _is_sending(self) -> bool:
        chip = self.chip
        return chip.works("tx") and chip.dac_source == "buffer" and not chip.tests_itself("tx")

    def _cut_off(self) -> None:
        for emission in self._sending or ():
            emission.cut_at = min(emission.cut_at, time.monotonic())

    def _tuning(self, side: str) -> Tuning:
        rate = self.chip.stream_rate(ADC if side == "rx" else DAC)
        return Tuning(self.chip.frequency[side] * self._crystal, rate * self._crystal)

    def _tx_level(self) -> float:
        return amplitude(_FULL_POWER_DBM + self.chip.tx_gain)

    def _at_antenna(
        self, queue: ReceiveQueue, start: float, arrivals: list[Emission], carriers: list[Carrier]
    ) -> Samples:
        block, tuning = np.zeros(queue.size, np.complex64), queue.tuning
        if self.chip.tests_itself("rx"):
            return _tone(_SELF_TEST_TURNS, queue.size) * np.float32(amplitude(-self.chip.rx_gain))
        if not self.chip.works("rx"):
            return block
        for arrival in arrivals:
            arrival.add_to(block, start, tuning, self._air.gain)
        if neighbour := self._air.neighbour:
            neighbour.add_to(block, start, tuning)
        for carrier in carriers:
            offset = carrier.frequency - tuning.frequency
            if height := carrier.amplitude * self._air.gain * tuning.passes(offset):
                first = height * cmath.exp(2j * math.pi * (offset * start % 1))
                tone = _tone(offset / tuning.sample_rate, queue.size)
                signal_kernels.add_scaled(block.view(np.float32), tone.view(np.float32), first)
        return block

    def _digitise(self, block: Samples, tuning: Tuning) -> bytes:
        """At a gain of 0 dB, 1 mW fills the ADC."""
        counts_per_unit = 2048 * amplitude(self.chip.rx_gain)
        thermal = amplitude(_NOISE_DBM_PER_HZ) * math.sqrt(tuning.sample_rate / 2)
        deviation = math.hypot(thermal * counts_per_unit, _ADC_NOISE)
        parts, counts = block.view(np.float32), np.empty(2 * len(block), "<i2")
        for at in range(0, len(parts), _NOISE_STRETCH):
            signal_kernels.digitise(
                block=parts[at:],
                gain=counts_per_unit,
                noise=self._stretch_of_noise(),
                more_noise=self._stretch_of_noise(),
                deviation=deviation,
                offset=_DC_OFFSET,
                counts=counts[at : at + _NOISE_STRETCH],
            )
        return counts.tobytes()

    def _stretch_of_noise(self) -> Parts:
        return self._noise[self._stretches.randrange(_STORED_NOISE - _NOISE_STRETCH) :]


@cache
def _stored_noise() -> Parts:
    """Fresh noise would be the largest cost. Two stretches of this add up in 3·10¹⁰ ways."""
    return np.random.default_rng(0).standard_normal(_STORED_NOISE, np.float32)


@lru_cache(maxsize=32)
def _tone(turns_per_sample: float, size: int) -> Samples:
    """Shared between calls, so it must not be changed."""
    return np.exp(2j * np.pi * turns_per_sample * np.arange(size)).astype(np.complex64)
