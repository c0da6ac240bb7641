"""Between the modem's sample rate and a device's, which is a little higher. Neither adds delay."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from flowgraphs.frontend import Samples, Waveform

_ATTENUATION = 60  # dB, of what would fold into the modem's band


class Resampler:
    """Gives `ratio` output samples for each input sample. Output 0 lies at the time of input 0."""

    def __init__(self, ratio: Fraction, input_rate: float, waveform: Waveform) -> None:
        from scipy import signal  # it takes a second to load, and most radios need none of this

        self._upfirdn = signal.upfirdn
        self._up, self._down = up, down = ratio.numerator, ratio.denominator
        # Only the band has to be clean, so the filter may take all the way to its first image.
        transition = max(waveform.sample_rate - waveform.bandwidth, waveform.sample_rate / 10)
        count, beta = signal.kaiserord(_ATTENUATION, 2 * transition / (input_rate * up))
        half = count // 2 + 1
        taps = signal.firwin(
            2 * half + 1, waveform.sample_rate / 2, window=("kaiser", beta), fs=input_rate * up
        )
        padding = -half % down  # so that the filter's delay is a whole number of outputs
        self._taps = (up * np.r_[np.zeros(padding), taps]).astype(np.float32)
        self._delay = (half + padding) // down
        self._context = down * math.ceil(half / up / down)  # inputs needed to either side
        self.restart()

    def whole(self, burst: Samples) -> Samples:
        """A signal that has silence before and after it."""
        return self._filtered(burst, 0, -(-len(burst) * self._up // self._down))

    def restart(self) -> None:
        """The next samples of the stream do not follow on from the last."""
        self._kept: Samples = np.zeros(self._context, np.complex64)

    @property
    def held_back(self) -> int:
        """How many of the stream's latest input samples lie after its latest output."""
        return len(self._kept) - self._context

    def stream(self, samples: Samples) -> Samples:
        joined, context = np.concatenate([self._kept, samples]), self._context
        ready = max(len(joined) - 2 * context, 0) // self._down * self._down
        self._kept = joined[ready:]
        first, count = (inputs * self._up // self._down for inputs in (context, ready))
        return self._filtered(joined, first, count)

    def _filtered(self, samples: Samples, first: int, count: int) -> Samples:
        # As two real signals, which takes a third of the time of complex taps.
        parts = samples.view(np.float32).reshape(-1, 2)
        filtered = self._upfirdn(self._taps, parts, self._up, self._down, axis=0)
        wanted = filtered[self._delay + first :][:count]
        return np.ascontiguousarray(wanted).view(np.complex64).reshape(-1)
