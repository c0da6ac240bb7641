"""The UHD or SoapySDR radio that an agent owns, which is silent whenever no run has it open."""

from __future__ import annotations

import atexit
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from aoi_core.errors import AoiError, InputError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import RadioError, Side, Waveform
from flowgraphs.radios.driver import check_separation
from flowgraphs.radios.sdr import checks, usrp_host
from flowgraphs.radios.sdr.connection import Connection
from flowgraphs.radios.sdr.front_end import SdrFrontEnd
from flowgraphs.radios.sdr.hardware import Hardware
from flowgraphs.radios.sdr.ownership import Claim, InUseError, ask_owner_to_silence

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0
_PATIENCE = 1.0  # seconds allowed to an owner that is only silencing it, or has just been killed
_NETWORK_CLAIM_SECONDS = 4.0  # a networked USRP stays claimed for up to three after its owner died


class Library(NamedTuple):
    """UHD or SoapySDR, as an `SdrRadio` needs it."""

    connect: Callable[[SdrSettings], Hardware]
    """Raises InputError for a radio that can never serve, and otherwise RadioError."""

    def own(self, settings: SdrSettings, transmits: bool = True) -> SdrRadio:
        return SdrRadio(self, settings, transmits)

    def silence(self, settings: SdrSettings, force: bool = False) -> None:
        """Raises RadioError. A radio that is in a run is left alone, unless `force` is given."""
        patience = _NETWORK_CLAIM_SECONDS if "addr" in settings.arguments else _PATIENCE
        deadline = time.monotonic() + patience
        while True:
            try:
                if not ask_owner_to_silence(settings, force):
                    radio = self.own(settings)
                    try:
                        radio.silence(force)
                    finally:
                        radio.close()
                return
            except RadioError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.25)


class SdrRadio:
    """A `flowgraphs.radios.driver.OwnedRadio`.

    It keeps the device open between runs, since opening a USRP takes seconds, or a minute if its
    FPGA has to be loaded. While the radio is away a thread keeps trying, and opening silences it.
    """

    def __init__(self, library: Library, settings: SdrSettings, transmits: bool) -> None:
        self.settings = settings
        self._library, self._transmits = library, transmits
        self._claim: Claim | None = None
        self._connection: Connection | None = None
        self._front_end: SdrFrontEnd | None = None
        self._lock = threading.RLock()
        self._leaving = threading.Event()
        self._may_be_on = False

    def __enter__(self) -> SdrRadio:
        try:
            with self._lock:
                self._connected()
        except AoiError as error:
            log.warning("%s It will be silenced as soon as that can be done.", error)
        threading.Thread(target=self._watch, name="radio watch", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self, side: Side, waveform: Waveform) -> SdrFrontEnd:
        check_separation(self.settings, waveform)
        return self._open(side, waveform, loudly=True)

    def describe(self) -> dict[str, Any]:
        """Who the radio says it is, or under "error" why it cannot be used. It emits nothing."""
        facts: dict[str, Any] = {"reference": self.settings.reference}
        facts["warnings"] = list(usrp_host.warnings(self.settings))
        with self._lock:
            try:
                if self._front_end is not None and (connection := self._connection):
                    return facts | connection.hardware.identity
                checks.survey(self._connected(), facts)
            except AoiError as error:
                facts["error"] = str(error)
        return facts

    def self_test(self) -> dict[str, Any]:
        """As `describe`, and whether the radio reports a burst of zeros that is late on purpose."""
        with self._lock:
            facts = self.describe()
            if self._transmits and facts.get("clock") and "error" not in facts:
                try:
                    with self._open("node", checks.PROBE, loudly=False) as front_end:
                        checks.send_late_burst(front_end, self.settings, facts)
                except AoiError as error:
                    facts["error"] = str(error)
        return facts

    def silence(self, force: bool) -> None:
        """Raises RadioError."""
        with self._lock:
            if (front_end := self._front_end) is not None:
                if not force:
                    raise InUseError(
                        f"{self.settings.label} is in use, so it was NOT silenced and may be "
                        "transmitting. Stop the run that has it, and then silence it again, or "
                        "add --force."
                    )
                front_end.switch_off()
            self._connected()

    def close(self) -> None:
        """Silence the radio for good. The interpreter's exit does it for those who forget."""
        with self._lock:
            if self._leaving.is_set():
                return
            try:
                self._close_front_end()
                if self._may_be_on:
                    self._connected()
            except AoiError as error:
                log.warning("%s If it still has power, its transmit gain may be up.", error)
            finally:
                self._leaving.set()
                self._disconnect()
        if self._claim is not None:
            self._claim.release()  # without the lock, which its threads may be waiting for
        atexit.unregister(self.close)

    def _open(self, side: Side, waveform: Waveform, *, loudly: bool) -> SdrFrontEnd:
        with self._lock:
            self._close_front_end()
            front_end = self._front_end = SdrFrontEnd(self._connected(), self._closed)
            self._may_be_on = True
            try:
                front_end.start(side, waveform, sends=self._transmits, loudly=loudly)
            except BaseException:
                front_end.close()
                raise
            return front_end

    def _connected(self) -> Connection:
        """With the transmit gain at its lowest. Call it with the lock, and no front end open."""
        if self._leaving.is_set():
            raise RadioError(f"{self.settings.label} is being shut down.")
        if self._claim is None:
            self._claim = Claim(self.settings, self.silence)
            atexit.register(self.close)  # left to the interpreter, UHD's objects crash it
        if self._connection is not None and not self._connection.answers():
            self._disconnect()
        if self._connection is None:
            checks.refuse_broadcast(self.settings)
            self._connection = Connection(self._library.connect(self.settings), self.settings)
        self._may_be_on = False
        return self._connection

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.hardware.close()

    def _close_front_end(self) -> None:
        if (front_end := self._front_end) is not None:
            front_end.close()

    def _closed(self, is_sound: bool) -> None:
        # No lock here: whoever holds it may be waiting for this very close to end.
        if not is_sound:
            self._disconnect()
        self._may_be_on = not is_sound
        self._front_end = None

    def _watch(self) -> None:
        while not self._leaving.wait(_RETRY_SECONDS):
            try:
                with self._lock, suppress(RadioError):
                    if self._front_end is None and self._connection is None:
                        self._connected()
            except InputError:  # it can never serve, so there is no use in opening it again
                return
