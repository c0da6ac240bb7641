"""Bursts out of a radio, at a tick or at once, and which of them each of its reports is about."""

from __future__ import annotations

import math
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from flowgraphs.frontend import Outcome, RadioError, Samples, Waveform
from flowgraphs.radios.clock import RadioClock, ticks
from flowgraphs.radios.sdr.hardware import Event, Hardware, doing
from flowgraphs.radios.sdr.rates import Rate
from flowgraphs.radios.sdr.resampling import Resampler

SCALE = 0.7  # of the DAC's range, which leaves its interpolating filters headroom

_PADDING = 50e-6  # seconds of zeros on each side, in which the amplifier switches and filters drain
_WRITE_TIMEOUT = 1.0  # seconds
_REPORT_SECONDS = 0.001  # from a burst's end until the radio's report is worth a look
_SILENCE_SECONDS = 0.02  # after which no report is good news, from a radio that acknowledges none
_ACK_SECONDS = 0.5  # after which it is bad news, from one that does
_ROUNDING = ticks(20e-6)  # a radio rounds a burst's time to its own samples
_MOST_EVENTS = 256  # at one look


@dataclass(eq=False)
class Burst:
    """One that the radio has been given."""

    start: float  # the moments between which it should be on the air
    end: float
    tick: int | None  # at which it was told to start
    length: int  # in ticks
    presumed: Outcome  # if the radio says nothing
    outcome: Outcome | None = None

    @property
    def due(self) -> float:
        return self.end + _REPORT_SECONDS

    @property
    def patience(self) -> float:
        return _SILENCE_SECONDS if self.presumed == "sent" else _ACK_SECONDS


class BurstSender:
    """Not for several threads at once."""

    def __init__(
        self,
        hardware: Hardware,
        label: str,
        rate: Rate,
        waveform: Waveform,
        clock: RadioClock | None,
    ) -> None:
        self.late_bursts = self.underruns = 0
        self.is_muted = False  # what leaves from now on is too weak, whatever the radio reports
        self._hardware, self._label, self._clock = hardware, label, clock
        self._longest, self._rate = waveform.burst_samples, rate
        self._resampler = None if rate.ratio == 1 else Resampler(rate.ratio, rate.modem, waveform)
        self._padding = math.ceil(_PADDING * rate.modem)
        self._open: deque[Burst] = deque()  # with no outcome yet, in the radio's order
        self._busy_until = self._failed_until = -math.inf
        self._acknowledges = False  # as a USRP does every burst that went out
        self._tail_may_follow = False  # the last report was of a failure
        self.collect()  # a USRP keeps its reports from one stream to the next
        self.late_bursts = self.underruns = 0

    def send(self, samples: Samples, tick: int | None) -> Burst:
        """The first of `samples` leaves at `tick`, or without one as soon as it can."""
        padded = self._padded(samples)
        self.collect()
        first = None if tick is None else tick - ticks(self._padding / self._rate.modem)
        start = max(time.monotonic(), self._busy_until)
        if first is not None and self._clock is not None:
            start = self._clock.moment(first)
        try:
            with doing(self._label, "take a burst"):
                patience = _WRITE_TIMEOUT + max(start - time.monotonic(), 0)
                if not self._hardware.write(padded, first, patience):
                    raise TimeoutError("it took only a part")
        except RadioError:
            self.underruns += 1
            raise
        seconds = len(padded) / self._rate.device
        self._busy_until = max(start, time.monotonic()) + seconds
        presumed: Outcome = "late" if self._acknowledges else "sent"
        self._open.append(
            Burst(
                start=start,
                end=self._busy_until,
                tick=first,
                length=ticks(seconds),
                presumed=presumed,
            )
        )
        return self._open[-1]

    def collect(self) -> None:
        """Give their outcomes to the bursts that the radio has reported on, or kept quiet about."""
        now = time.monotonic()  # first, so that a stall hereafter is not taken for its silence
        with doing(self._label, "report on its bursts"):
            for _ in range(_MOST_EVENTS):
                if (event := self._hardware.next_event()) is None:
                    break
                self._note(event)
        while self._open and now > (oldest := self._open[0]).end + oldest.patience:
            self._close(oldest, oldest.presumed)

    def drain(self) -> None:
        """Wait for what is queued: lowering the gain or closing the stream would cut it off."""
        deadline = time.monotonic() + _WRITE_TIMEOUT
        while self._open and time.monotonic() < deadline:
            time.sleep(_REPORT_SECONDS)
            self.collect()

    def _note(self, event: Event) -> None:
        """A report names no burst. But a radio plays them in order, and none before its start."""
        moment = time.monotonic()
        if event.tick is not None and self._clock is not None:
            moment = self._clock.moment(event.tick)
        begun = [burst for burst in self._open if _has_begun(burst, event, moment)]
        if event.outcome == "late":
            # Whatever should have begun by then, and has not been acknowledged, is late too.
            timed = [burst for burst in begun if burst.tick is not None]
            self._fail(timed if self._acknowledges else timed[-1:], event, moment)
        elif event.outcome == "broken":
            self._fail(begun[:1] if self._acknowledges else begun[-1:], event, moment)
        else:
            self._acknowledges = True
            # An X310 plays the tail of a failed burst, and acknowledges that too.
            if begun and not (self._tail_may_follow and _is_before_end(begun[0], event)):
                self._close(begun[0], "sent")
        self._tail_may_follow = event.outcome != "sent"

    def _fail(self, bursts: list[Burst], event: Event, moment: float) -> None:
        # A radio reports each packet of a burst. One without a clock underflows between bursts.
        is_news = self._clock is not None and moment > self._failed_until
        count = len(bursts) or int(is_news)
        self._failed_until = moment + _SILENCE_SECONDS
        if event.outcome == "late":
            self.late_bursts += count
        else:
            self.underruns += count
        for burst in bursts:
            self._close(burst, event.outcome)

    def _close(self, burst: Burst, outcome: Outcome) -> None:
        self._open.remove(burst)
        burst.outcome = "broken" if self.is_muted else outcome

    def _padded(self, samples: Samples) -> Samples:
        """As contiguous complex64, which neither library checks."""
        if len(samples) > self._longest:
            raise ValueError(f"a burst of {len(samples)} samples, but at most {self._longest} fit")
        padded = np.zeros(len(samples) + 2 * self._padding, np.complex64)
        padded[self._padding : -self._padding] = samples
        parts = padded.view(np.float32)
        if not np.abs(parts).max() <= 1:  # rare, and costly. The libraries' converters would wrap
            np.clip(np.nan_to_num(parts), -1, 1, out=parts)
        parts *= SCALE
        return padded if self._resampler is None else self._resampler.whole(padded)


def _has_begun(burst: Burst, event: Event, moment: float) -> bool:
    if burst.tick is not None and event.tick is not None:
        return burst.tick <= event.tick + _ROUNDING
    return burst.start <= moment + _REPORT_SECONDS  # the radio's clock may be that far off ours


def _is_before_end(burst: Burst, event: Event) -> bool:
    """By more than its padding, since a radio may stamp a burst's end a few samples early."""
    if burst.tick is None or event.tick is None:
        return False
    return event.tick < burst.tick + burst.length - ticks(_PADDING) - _ROUNDING
