"""An open UHD or SoapySDR radio: tuned, receiving without pause, and ready to send bursts."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from flowgraphs.frontend import (
    DIRECTIONS,
    Direction,
    Faults,
    Outcome,
    RadioError,
    Receipt,
    Samples,
    Side,
    SwitchedOffError,
    Waveform,
)
from flowgraphs.radios.clock import RadioClock, Stamp
from flowgraphs.radios.driver import oscillators
from flowgraphs.radios.sdr import reference
from flowgraphs.radios.sdr.connection import Connection
from flowgraphs.radios.sdr.hardware import doing
from flowgraphs.radios.sdr.rates import Rate
from flowgraphs.radios.sdr.receiving import ReceiveStream
from flowgraphs.radios.sdr.transmitting import Burst, BurstSender

_LOOK_EVERY = 0.25  # seconds between readings of the clock and the reference lock
_IDLE_SECONDS = 0.05  # that `receive` takes when there is no stream
_FIRST_READINGS = 8


class SdrFrontEnd:
    """Get one from `SdrRadio.open`. It never retunes."""

    def __init__(self, connection: Connection, on_close: Callable[[bool], None]) -> None:
        """`on_close` is told whether the connection is still good, and the radio known silent."""
        self.frequency = 0
        self.clock: RadioClock | None = None
        self._connection, self._on_close = connection, on_close
        self._hardware, self._label = connection.hardware, connection.settings.label
        self._sender: BurstSender | None = None
        self._stream: ReceiveStream | None = None
        self._next_look = 0.0
        self._failed = False
        self._ended: RadioError | None = None  # what any further use raises
        self._ending = threading.Event()
        self._transmitting, self._receiving = threading.Lock(), threading.Lock()
        self._closing = threading.RLock()

    def start(self, side: Side, waveform: Waveform, *, sends: bool, loudly: bool = True) -> None:
        """Unless `loudly`, the transmit gain stays at its lowest."""
        with self._in_use():
            settings = self._connection.settings
            self.frequency = settings.uplink if side == "base" else settings.downlink
            # A radio that nobody listens to receives nothing, unless only that makes its clock run.
            receives = waveform.listens or not self._connection.clock_runs()
            used = {"transmit": sends, "receive": receives}
            directions = [direction for direction in DIRECTIONS if used[direction]]
            rate = self._tune(side, waveform, directions)
            self._start_streams(rate, waveform, directions)
            if sends:
                self._sender = BurstSender(self._hardware, self._label, rate, waveform, self.clock)
                if loudly:
                    self._connection.tuner.set_gain("transmit")

    def __enter__(self) -> SdrFrontEnd:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def transmit(self, samples: Samples) -> None:
        self.send(samples)

    def send(self, samples: Samples, at: Stamp | None = None) -> Receipt:
        with self._transmitting, self._in_use():
            if self._sender is None:
                raise RadioError(f"{self._label} was opened to receive only.")
            if at is not None and at.clock is not self.clock:
                raise ValueError("The burst's time is on another clock.")
            return _Receipt(self._sender.send(samples, at.tick if at else None), self._collect)

    def verify(self, direction: Direction) -> None:
        """No other program can reach a radio that is open here, so only `silence` changes it."""
        self._require_open()

    def receive(self) -> Samples:
        if self._stream is None:
            self._ending.wait(_IDLE_SECONDS)
        self._require_open()  # also before the lock, or a busy reader could keep it from `close`
        with self._receiving, self._in_use():
            if time.monotonic() >= self._next_look:
                self._look()
            return np.zeros(0, np.complex64) if self._stream is None else self._stream.read()

    @property
    def received_until(self) -> Stamp | None:
        if self.clock is None or self._stream is None or self._stream.until is None:
            return None
        return Stamp(self.clock, self._stream.until)

    def faults(self) -> Faults:
        stream, sender = self._stream, self._sender
        return Faults(
            overflows=stream.overflows if stream else 0,
            stale=stream.stale if stream else 0,
            underruns=sender.underruns if sender else 0,
            late_bursts=sender.late_bursts if sender else 0,
        )

    def close(self) -> None:
        self._end(RadioError(f"{self._label} is closed."))

    def switch_off(self) -> None:
        """Close it under a run, at once and for the rest of that run."""
        self._end(
            SwitchedOffError(
                f"{self._label} was switched off by another program, so it stays off until the "
                "next run."
            )
        )

    def _tune(self, side: Side, waveform: Waveform, directions: list[Direction]) -> Rate:
        connection, tuner = self._connection, self._connection.tuner
        wanted = oscillators(connection.settings, side, waveform.correction_ppm)
        tuner.check(wanted)
        connection.select_reference()
        reference.require_lock(self._hardware, connection.settings, reference.LOCK_SECONDS)
        if "transmit" in directions:  # first, since a new rate makes some chips send a test tone
            tuner.set_frequency("transmit", wanted.transmit)
        rate = connection.set_rate(waveform.sample_rate)
        for direction in directions:
            tuner.tune(direction, getattr(wanted, direction), rate.device, waveform.bandwidth)
        if "receive" in directions:
            tuner.set_gain("receive")
        return rate

    def _start_streams(self, rate: Rate, waveform: Waveform, directions: list[Direction]) -> None:
        connection, hardware = self._connection, self._hardware
        if "receive" in directions:
            self._stream = ReceiveStream(hardware, self._label, rate, waveform)
        with doing(self._label, "open its streams"):
            for direction in directions:
                hardware.open_stream(direction)
        # The wait for an edge comes before the receiver starts, which would overflow meanwhile.
        edge = connection.pps_edge() if hardware.has_clock else None
        with doing(self._label, "start its streams"):
            hardware.start_streams()
        if self._stream is not None:
            self._stream.read()
            if self._stream.until is None or not hardware.has_clock:
                return
        expected_ppm = connection.settings.crystal_ppm + waveform.correction_ppm
        with doing(self._label, "tell its time"):
            self.clock = RadioClock(hardware.now(), time.monotonic(), expected_ppm=expected_ppm)
            for _ in range(_FIRST_READINGS):
                self.clock.note(hardware.now(), time.monotonic())
        self.clock.pps_edge = edge

    def _look(self) -> None:
        self._next_look = time.monotonic() + _LOOK_EVERY
        if self.clock is not None:
            with doing(self._label, "tell its time"):
                self.clock.note(self._hardware.now(), time.monotonic())
        reference.require_lock(self._hardware, self._connection.settings)

    def _collect(self) -> None:
        with self._transmitting, self._in_use():
            assert self._sender is not None
            self._sender.collect()

    def _end(self, reason: RadioError) -> None:
        with self._closing:
            if self._ended is not None:
                return
            self._ended = reason
            self._ending.set()
            try:
                with self._transmitting:
                    self._fall_silent(at_once=isinstance(reason, SwitchedOffError))
            finally:
                with self._transmitting, self._receiving:
                    with self._regardless("stop receiving"):
                        self._hardware.close_stream("receive")
                    self._on_close(not self._failed)

    def _fall_silent(self, *, at_once: bool) -> None:
        """Nothing takes a burst back from a radio, so `at_once` has it leave at the lowest gain."""
        if at_once and self._sender is not None:
            self._sender.is_muted = True
            self._lower_gain()
        if self._sender is not None and not self._failed:
            with self._regardless("send its last bursts"):
                self._sender.drain()
        self._lower_gain()
        with self._regardless("stop transmitting"):
            self._hardware.close_stream("transmit")

    def _lower_gain(self) -> None:
        with self._regardless("lower its tx_gain"):
            self._connection.tuner.lower_tx_gain()

    @contextmanager
    def _regardless(self, what: str) -> Iterator[None]:
        """A step of closing that fails does not stop the next."""
        try:
            with doing(self._label, what):
                yield
        except RadioError:
            self._failed = True

    def _require_open(self) -> None:
        if self._ended is not None:
            raise type(self._ended)(*self._ended.args)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        self._require_open()
        try:
            yield
        except RadioError:
            self._failed = True
            raise


class _Receipt(NamedTuple):
    burst: Burst
    collect: Callable[[], None]

    @property
    def due(self) -> float:
        return self.burst.due

    @property
    def presumed(self) -> Outcome:
        return self.burst.presumed

    def outcome(self) -> Outcome | None:
        if self.burst.outcome is None:
            try:
                self.collect()
            except RadioError:  # `receive` reports a radio that is gone
                return self.burst.outcome or "broken"
        return self.burst.outcome
