"""Keeps a real radio open and listens to it without pause, on a thread of its own."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol, cast, runtime_checkable

from aoi_core.errors import AoiError
from flowgraphs.frontend import (
    Direction,
    Faults,
    FrontEnd,
    Radio,
    RadioError,
    Receipt,
    Samples,
    Side,
    SwitchedOffError,
    Tuned,
    Waveform,
)
from flowgraphs.radios.clock import RadioClock, Reporting, Stamp

RETRY_SECONDS = 1.0
_log = logging.getLogger(__name__)


@runtime_checkable
class SelfWatching(Protocol):
    """A `Tuned` front end that can look at its settings on a thread of its own."""

    def verify_soon(self, direction: Direction) -> Receipt:
        """Start a `verify`, and return at once. A later call of any method raises what it finds.

        The receipt is for the bursts that were handed over so far.
        """


class Handover(NamedTuple):
    """Of a burst to the radio."""

    is_sound: bool  # so far as is known yet
    receipt: Receipt | None = None


class RadioSupervisor:
    """Hands every received block to `consume`, and reopens `radio` whenever it fails.

    A radio that does not open the first time is an error; later it is an outage. One whose
    transmitter somebody switched off is not reopened.
    """

    def __init__(
        self, radio: Radio, side: Side, waveform: Waveform, consume: Callable[[Samples], None]
    ) -> None:
        self._open = lambda: radio.open(side, waveform)
        self._consume = consume
        self._front: FrontEnd | None = self._open()
        self.frequency = self._front.frequency if isinstance(self._front, Tuned) else None
        self._watches_itself = isinstance(self._front, SelfWatching)
        self._reports = isinstance(self._front, Reporting)
        self._sending = threading.RLock()  # a front end is never closed in mid-burst
        self._counting = threading.Lock()
        self._earlier = Faults()  # of the front ends that have been closed
        self._error: RadioError | None = None
        self._stopping = threading.Event()
        self.outages = 0
        self.returns = 0  # from an outage
        self._switched_off = False
        self.last_error = ""
        self.failure: Exception | None = None  # what ended the thread
        self._thread = threading.Thread(target=self._run, name="radio listener", daemon=True)
        self._thread.start()

    @property
    def is_up(self) -> bool:
        return self._front is not None and self._error is None

    @property
    def clock(self) -> RadioClock | None:
        """None also while the radio is away."""
        front = self._front
        return cast(Reporting, front).clock if front and self._reports else None

    @property
    def received_until(self) -> Stamp | None:
        """For `consume`: the time of the sample after its block, if the radio has a clock."""
        front = self._front
        return cast(Reporting, front).received_until if front and self._reports else None

    def transmit(self, samples: Samples) -> bool:
        """Whether the radio took the burst."""
        return self.send(samples).is_sound

    def send(self, samples: Samples, at: Stamp | None = None) -> Handover:
        """As `transmit`, and with a receipt if the radio gives one. `at` is a time of `clock`."""
        if not self._reports:
            return self._attempt(lambda front: front.transmit(samples))
        with self._sending:  # held, so that the radio cannot be reopened with another clock
            if at is not None and at.clock is not self.clock:
                return Handover(is_sound=False)
            return self._attempt(lambda front: cast(Reporting, front).send(samples, at))

    def verify(self, direction: Direction) -> bool:
        """Whether the radio is up, and that side of it still set as it was when opened."""
        return self._attempt(
            lambda front: front.verify(direction) if isinstance(front, Tuned) else None
        ).is_sound

    def verify_soon(self, direction: Direction) -> Handover:
        """`verify` for slots too short to wait for the radio: a change shows a little later."""
        if not self._watches_itself:
            return Handover(self.verify(direction))
        return self._attempt(lambda front: cast(SelfWatching, front).verify_soon(direction))

    def faults(self) -> Faults:
        """The totals over every time that the radio was open."""
        with self._counting:
            return _sum(self._earlier, self._front.faults()) if self._front else self._earlier

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(10)
        self._release()

    def _attempt(self, action: Callable[[FrontEnd], Receipt | None]) -> Handover:
        """A failure is left for the thread, which closes the radio."""
        with self._sending:
            if self._front is None or self._error:
                return Handover(is_sound=False)
            try:
                return Handover(is_sound=True, receipt=action(self._front))
            except RadioError as error:
                self._error = error
                return Handover(is_sound=False)

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                if self._front is None:
                    self._reopen()
                elif (samples := self._receive(self._front)) is not None:
                    self._consume(samples)
        except Exception as error:  # nobody would see it on this thread
            self.failure = error
        finally:
            self._release()

    def _receive(self, front: FrontEnd) -> Samples | None:
        try:
            if self._error:
                raise self._error
            return front.receive()
        except RadioError as error:
            self.outages += 1
            self.last_error = str(error)
            self._switched_off = isinstance(error, SwitchedOffError)
            _log.warning("%s", error)
            self._release()
            return None

    def _reopen(self) -> None:
        if not self._stopping.wait(RETRY_SECONDS) and not self._switched_off:
            with suppress(AoiError):  # still away: `last_error` keeps the first cause
                front = self._open()
                self.returns += 1  # first, so that whoever finds it up also sees the break
                self._front = front
                _log.warning("The radio is back.")

    def _release(self) -> None:
        with self._sending, self._counting:
            front, self._front, self._error = self._front, None, None
            if front:
                self._earlier = _sum(self._earlier, front.faults())
        if front:
            front.close()


def _sum(first: Faults, second: Faults) -> Faults:
    return Faults(*(a + b for a, b in zip(first, second, strict=True)))
