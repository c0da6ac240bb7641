"""The air between stand-in Plutos, on the host's monotonic clock.

Amplitudes are in √mW, so that the square of a sample is its power.
"""

from __future__ import annotations

import cmath
import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from flowgraphs.frontend import Samples
from flowgraphs.radios.pluto.stand_in import signal_kernels
from flowgraphs.radios.pluto.stand_in.signal_kernels import MOST_TAPS, PHASES, Parts

_TAPS = 48  # of the filter between two radios on one sample rate
_RINGING = MOST_TAPS // 2  # samples kept on each side of a block, for its filters' tails
_FLAT_TO, _STOPS_AT = 0.45, 0.55  # of the sample rate: the FIR filter that pyadi-iio loads


def amplitude(decibels: float) -> float:
    return 10 ** (decibels / 20)


class Tuning(NamedTuple):
    """Where one side of a radio really is, its crystal's error included."""

    frequency: float
    sample_rate: float

    def passes(self, offset: float) -> float:
        """The gain of the digital filters, `offset` hertz from the carrier."""
        beyond_flat = (abs(offset) / self.sample_rate - _FLAT_TO) / (_STOPS_AT - _FLAT_TO)
        return min(max(1 - beyond_flat, 0.0), 1.0)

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
        elapsed = start - self.start + first / receiver.sample_rate
        offset = self.tuning.frequency - receiver.frequency
        signal_kernels.add_resampled(
            block=block[first:last].view(np.float32),
            sent=self.samples.view(np.float32),
            taps=_taps(self.tuning, receiver),
            position=elapsed * self.tuning.sample_rate,
            step=self.tuning.sample_rate / receiver.sample_rate,
            phasor=gain * cmath.exp(2j * math.pi * (offset * elapsed % 1)),
            turns=offset / receiver.sample_rate,
            rows=signal_kernels.scratch(),
        )


@lru_cache(maxsize=128)
def _taps(sender: Tuning, receiver: Tuning) -> Parts:
    """The filters of both radios as one, at the sender's rate, for `add_resampled`."""
    length = min(
        2 * round(_TAPS / 2 * max(sender.sample_rate / receiver.sample_rate, 1)), MOST_TAPS
    )
    bins = 2 * length  # to a sample rate
    shift = sender.frequency - receiver.frequency
    spectrum = np.zeros(bins * PHASES)
    for index in range(-bins, bins):
        offset = index * sender.sample_rate / bins
        spectrum[index] = sender.passes(offset) * receiver.passes(offset + shift)
    impulse = np.fft.ifft(spectrum) * PHASES  # at every phase of every sample
    reach = length // 2 * PHASES
    lags = np.arange(PHASES + 1)[:, None] + PHASES * (length // 2 - 1 - np.arange(length))
    taps = impulse[lags] * np.kaiser(2 * reach + 1, 5)[lags + reach]
    return np.stack([taps.real, taps.imag], axis=1).astype(np.float32, order="C")


class Station(Protocol):
    """A radio as the air sees it."""

    def hear(self, emission: Emission) -> None: ...

    def carriers(self) -> list[Carrier]: ...


class Neighbour(Protocol):
    """The air of another kind of stand-in, whose radios and ours hear each other."""

    def carry(self, emission: Emission) -> None:
        """Called under our lock. It may put off the emission's start."""

    def add_to(self, block: Samples, start: float, receiver: Tuning) -> None:
        """Add what its radios have sent, after the loss."""


class Air:
    """Every radio hears every transmitter, its own too, `loss_db` weaker."""

    def __init__(self, loss_db: float = 40.0, seed: int = 0) -> None:
        self.gain = amplitude(-loss_db)
        # One lock for all radios. Under it a block gets its start time and reaches everybody, so
        # no pause of this process can make a receiver miss it.
        self.lock = threading.RLock()
        self.neighbour: Neighbour | None = None
        self._stations: list[Station] = []
        self._seeds = np.random.SeedSequence(seed)
        signal_kernels.compile_kernels()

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
        if neighbour := self.neighbour:
            neighbour.carry(emission)
        for station in self._stations:
            station.hear(emission)

    def carriers(self) -> list[Carrier]:
        return [carrier for station in self._stations for carrier in station.carriers()]
