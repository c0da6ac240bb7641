"""An open Pluto: tuned, receiving without pause, and ready to send bursts."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from aoi_core.lab.radios.pluto import PlutoSettings
from flowgraphs.frontend import Direction, Faults, RadioError, Receipt, Samples, Side, Waveform
from flowgraphs.radios.pluto import tuning
from flowgraphs.radios.pluto.connection import Connection
from flowgraphs.radios.pluto.receiving import ReceiveStream
from flowgraphs.radios.pluto.transmitting import BurstSender, hold_idle_buffer
from flowgraphs.radios.pluto.watch import SettingsWatch

_TIMEOUT_MS = 2000  # once tuned; libiio's own five seconds suit the calibrations before that


class PlutoFrontEnd:
    """Get one from `PlutoRadio.open`. It never retunes, since that emits a blip."""

    def __init__(self, connection: Connection, on_close: Callable[[bool], None]) -> None:
        """`connection` has claimed the radio. `on_close` is told whether it is known silent."""
        self.frequency = 0
        self.identity = connection.identity
        self._connection = connection
        self._on_close = on_close
        self._sender: BurstSender | None = None
        self._stream: ReceiveStream | None = None
        self._watch: SettingsWatch | None = None
        self._final: Faults | None = None
        self._transmitting, self._receiving = threading.Lock(), threading.Lock()
        self._closing = threading.RLock()

    def start(self, settings: PlutoSettings, side: Side, waveform: Waveform, sends: bool) -> None:
        connection = self._connection
        self.frequency = settings.uplink if side == "base" else settings.downlink
        tuning.tune(connection, settings, side, waveform)
        with connection.doing("set its timeout"):
            connection.sdr.ctx.set_timeout(_TIMEOUT_MS)
        if sends:
            self._sender = BurstSender(connection, waveform)
            tuning.raise_tx_gain(connection, settings)
        else:
            tuning.silence_transmitter(connection)
            hold_idle_buffer(connection)
        self._watch = SettingsWatch(connection)
        self._stream = ReceiveStream(connection, waveform.sample_rate)

    def __enter__(self) -> PlutoFrontEnd:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def transmit(self, samples: Samples) -> None:
        with self._transmitting:
            self._require_sound()
            if self._sender is None:
                raise RadioError(f"{self._connection.name} was opened to receive only.")
            self._sender.send(samples)

    def verify(self, direction: Direction) -> None:
        with self._transmitting:
            self._require_sound().check(direction)

    def verify_soon(self, direction: Direction) -> Receipt:
        gone_by = self._sender.gone_by if self._sender else 0.0
        return self._require_sound().check_soon(direction, max(gone_by, time.monotonic()))

    def receive(self) -> Samples:
        self._require_sound()  # also before the lock, or a busy reader could keep it from `close`
        with self._receiving:
            self._require_sound()
            assert self._stream is not None
            return self._stream.read()

    def faults(self) -> Faults:
        if self._final is not None:
            return self._final
        return Faults(
            overflows=self._stream.overflows if self._stream else 0,
            underruns=self._sender.underruns if self._sender else 0,
            stale=self._stream.stale() if self._stream else 0,
        )

    def close(self) -> None:
        with self._closing:
            if self._final is not None:
                return
            self._final = self.faults()
            silent = False
            try:
                silent = self._fall_silent()
            finally:
                with self._transmitting, self._receiving:
                    self._release()
                self._on_close(silent)

    def _fall_silent(self) -> bool:
        with self._transmitting:
            if self._sender is not None:
                self._sender.drain()
            if self._watch is not None:
                self._watch.close()
            try:
                tuning.silence_transmitter(self._connection)
            except RadioError:
                return False
        return True

    def _release(self) -> None:
        for part in (self._watch, self._stream, self._connection):
            if part is not None:
                part.close()

    def _require_sound(self) -> SettingsWatch:
        if self._final is not None or self._watch is None:
            raise RadioError(f"{self._connection.name} is closed.")
        self._watch.raise_if_changed()
        return self._watch
