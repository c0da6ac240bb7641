"""The air between stand-in Plutos, on the host's monotonic clock.

Amplitudes are in √mW, so that the square of a sample is its power.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from flowgraphs.frontend import Samples

_OVERSAMPLING = 8  # before linear interpolation, which then errs by under 2%
_RINGING = 64  # samples kept on each side of a block, for its filters' tails
_FLAT_TO, _STOPS_AT = 0.45, 0.55  # of the sample rate: the FIR filter that pyadi-iio loads


def amplitude(decibels: float) -> float:
    return 10 ** (decibels / 20)


class Tuning(NamedTuple):
    """Where one side of a radio really is, its crystal's error included."""

    frequency: float
    sample_rate: float

    def passes(self, offset: np.ndarray | float) -> np.ndarray:
        """The gain of the digital filters, `offset` hertz from the carrier."""
        return np.interp(np.abs(offset) / self.sample_rate, (_FLAT_TO, _STOPS_AT), (1, 0))

    def overlaps(self, other: Tuning) -> bool:
        reach = _STOPS_AT * (self.sample_rate + other.sample_rate)
        return abs(self.frequency - other.frequency) < reach


class Carrier(NamedTuple):
    """Something unmodulated: a leaking LO, or the tone generator."""

    frequency: float
    amplitude: float


@dataclass(eq=False)
class Emission:
    """One block of samples leaving an antenna."""

    tuning: Tuning
    samples: Samples
    start: float
    cut_at: float = math.inf  # when the transmitter was stopped

    @property
    def end(self) -> float:
        return self.start + len(self.samples) / self.tuning.sample_rate

    def over_by(self, time: float) -> bool:
        return self.end + _RINGING / self.tuning.sample_rate < time

    def add_to(self, block: Samples, start: float, receiver: Tuning, gain: float) -> None:
        """Add what `receiver` gets of it to `block`, whose first sample is taken at `start`."""
        ringing = _RINGING / self.tuning.sample_rate
        until = min(self.end + ringing, self.cut_at)
        first = max(math.ceil((self.start - ringing - start) * receiver.sample_rate), 0)
        last = min(math.ceil((until - start) * receiver.sample_rate), len(block))
        if first >= last:
            return
        elapsed = start - self.start + np.arange(first, last) / receiver.sample_rate
        position = elapsed * self.tuning.sample_rate
        lowest = math.floor(position[0]) - _RINGING
        fine = self._oversampled(lowest, math.ceil(position[-1]) + _RINGING, receiver)
        values = np.interp((position - lowest) * _OVERSAMPLING, np.arange(len(fine)), fine)
        offset = self.tuning.frequency - receiver.frequency
        block[first:last] += gain * values * np.exp(2j * np.pi * offset * elapsed)

    def _oversampled(self, lowest: int, beyond: int, receiver: Tuning) -> np.ndarray:
        """Those samples, which may reach past either end, through the filters of both radios."""
        size = -(-(beyond - lowest) // 512) * 512  # quick to transform
        part = np.pad(self.samples[max(lowest, 0) : beyond], (max(-lowest, 0), 0))
        offsets = np.fft.fftfreq(size, 1 / self.tuning.sample_rate)
        shifted = offsets + self.tuning.frequency - receiver.frequency
        spectrum = np.fft.fft(part, size) * self.tuning.passes(offsets) * receiver.passes(shifted)
        wide = np.zeros(size * _OVERSAMPLING, np.complex128)
        wide[: size // 2], wide[-size // 2 :] = spectrum[: size // 2], spectrum[size // 2 :]
        return np.fft.ifft(wide) * _OVERSAMPLING


class Station(Protocol):
    def hear(self, emission: Emission) -> None: ...

    def carriers(self) -> list[Carrier]: ...


class Air:
    """Every radio hears every transmitter, its own too, `loss_db` weaker."""

    def __init__(self, loss_db: float = 40.0, seed: int = 0) -> None:
        self.gain = amplitude(-loss_db)
        # One lock for all radios. Under it a block gets its start time and reaches everybody, so
        # no pause of this process can make a receiver miss it.
        self.lock = threading.RLock()
        self._stations: list[Station] = []
        self._seeds = np.random.SeedSequence(seed)

    def join(self, station: Station) -> np.random.Generator:
        """Returns the station's own source of noise."""
        with self.lock:
            self._stations.append(station)
            return np.random.default_rng(self._seeds.spawn(1)[0])

    def leave(self, station: Station) -> None:
        with self.lock:
            if station in self._stations:
                self._stations.remove(station)

    def emit(self, emission: Emission) -> None:
        for station in self._stations:
            station.hear(emission)

    def carriers(self) -> list[Carrier]:
        return [carrier for station in self._stations for carrier in station.carriers()]
