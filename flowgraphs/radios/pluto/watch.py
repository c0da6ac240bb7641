"""Notices when another program changes the settings of a Pluto that we have open."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from flowgraphs.frontend import Direction, Outcome, RadioError, SwitchedOffError
from flowgraphs.radios.pluto.connection import ADC, DAC, PHY, Connection

_LOOK_EVERY = 0.25  # seconds; this finds the changes that cost no packet
_LEAST_PAUSE = 0.1  # seconds between looks, however often `check_soon` asks
_SOURCE_REGISTER = "0x80000418"  # of the FPGA's DAC core: tones, zeros or our buffer
_TX_POWERDOWN = "transmitter's powerdown"

_CHANNEL_ATTRIBUTES: dict[Direction, dict[str, tuple[str, str, bool, str]]] = {
    "transmit": {
        _TX_POWERDOWN: (PHY, "altvoltage1", True, "powerdown"),
        "transmit frequency": (PHY, "altvoltage1", True, "frequency"),
        "tx_gain": (PHY, "voltage0", True, "hardwaregain"),
        "transmit bandwidth": (PHY, "voltage0", True, "rf_bandwidth"),
        "sample rate": (DAC, "voltage0", True, "sampling_frequency"),
    },
    "receive": {
        "receiver's powerdown": (PHY, "altvoltage0", True, "powerdown"),
        "receive frequency": (PHY, "altvoltage0", True, "frequency"),
        "gain control": (PHY, "voltage0", False, "gain_control_mode"),
        "rx_gain": (PHY, "voltage0", False, "hardwaregain"),
        "receive bandwidth": (PHY, "voltage0", False, "rf_bandwidth"),
        "sample rate": (ADC, "voltage0", False, "sampling_frequency"),
    },
}


class SettingsWatch:
    """Compares the settings with what they were when it was made. Close it before `connection`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._change: RadioError | None = None
        with connection.doing("report its settings"):
            self._readers = {each: _readers(connection, each) for each in _CHANNEL_ATTRIBUTES}
            self._tuned = {
                direction: {what: read() for what, read in readers.items()}
                for direction, readers in self._readers.items()
            }
        self._stopping, self._asked = threading.Event(), threading.Event()
        # A look is wanted that begins after the one time, and the last good one began at the other.
        self._wanted = dict.fromkeys(self._readers, -math.inf)
        self._verified = dict(self._wanted)
        self._thread = threading.Thread(target=self._run, name="pluto-settings", daemon=True)
        self._thread.start()

    def raise_if_changed(self) -> None:
        """From what is known already. It asks the radio nothing."""
        if self._change is not None:
            raise type(self._change)(*self._change.args)

    def check(self, direction: Direction) -> None:
        """Ask the radio, and raise RadioError if that side of it is not as it was tuned.

        It takes a round trip for each setting: 11 for the transmitter, and 10 for the receiver.
        """
        self._compare(direction)
        self.raise_if_changed()

    def check_soon(self, direction: Direction, after: float) -> Check:
        """Leave that to the watching thread, for some time `after` that of the monotonic clock."""
        self._wanted[direction] = after
        self._asked.set()
        return Check(self, direction, after)

    def outcome(self, direction: Direction, after: float) -> Outcome | None:
        if self._verified[direction] >= after:
            return "sent"
        return None if self._thread.is_alive() and self._change is None else "broken"

    def close(self) -> None:
        self._stopping.set()
        self._asked.set()
        self._thread.join()

    def _run(self) -> None:
        due = dict.fromkeys(self._readers, time.monotonic() + _LOOK_EVERY)
        while True:
            self._asked.wait(min(due.values()) - time.monotonic())
            self._asked.clear()
            if self._stopping.is_set() or self._change or self._connection.lost:
                return
            for direction in self._readers:
                if self._is_wanted(direction) or due[direction] <= time.monotonic():
                    began = time.monotonic()
                    due[direction] = began + _LOOK_EVERY
                    with suppress(RadioError):  # the streams report a radio that is gone
                        self._compare(direction)
                        if self._change is None:
                            self._verified[direction] = began
                    if self._is_wanted(direction):
                        self._asked.set()
            self._stopping.wait(_LEAST_PAUSE)

    def _is_wanted(self, direction: Direction) -> bool:
        return self._wanted[direction] > self._verified[direction]

    def _compare(self, direction: Direction) -> None:
        with self._connection.doing("report its settings"):
            for what, read in self._readers[direction].items():
                if (actual := read()) != (tuned := self._tuned[direction][what]):
                    self._change = self._change or self._explain(what, tuned, actual)
                    return

    def _explain(self, what: str, tuned: str, actual: str) -> RadioError:
        name, powerdown = self._connection.name, self._readers["transmit"][_TX_POWERDOWN]
        # Asked again, since `silence` may have begun after this comparison did.
        if (self._tuned["transmit"][_TX_POWERDOWN], powerdown()) == ("0", "1"):
            return SwitchedOffError(
                f"{name} was switched off by another program, so it stays off until the next run."
            )
        return RadioError(
            f"{name} had its {what} changed from {tuned} to {actual} by another program. "
            "Stop that program."
        )


class Check(NamedTuple):
    """A `Receipt`: bursts were sent as they should be if a later look finds nothing changed."""

    watch: SettingsWatch
    direction: Direction
    after: float

    @property
    def due(self) -> float:
        return self.after + _LEAST_PAUSE

    @property
    def presumed(self) -> Outcome:
        return "sent"

    def outcome(self) -> Outcome | None:
        return self.watch.outcome(self.direction, self.after)


def _readers(connection: Connection, direction: Direction) -> dict[str, Callable[[], str]]:
    """By what each reads. What this firmware lacks is left out."""
    chip = connection.sdr.ctx.find_device(PHY)
    found = {what: connection.attribute(*at) for what, at in _CHANNEL_ATTRIBUTES[direction].items()}
    found["mode"] = chip.attrs.get("ensm_mode")
    found |= {name: chip.debug_attrs.get(name) for name in ("loopback", "bist_tone", "bist_prbs")}
    readers = {what: _reader(each) for what, each in found.items() if each is not None}
    # Stopping the tone generator takes the DAC off our buffer too, and no attribute shows that.
    registers = connection.sdr.ctx.find_device(DAC).debug_attrs.get("direct_reg_access")
    if direction == "transmit" and registers is not None:
        readers["DAC's source"] = _reader(registers, select=_SOURCE_REGISTER)
    return readers


def _reader(attribute: Any, select: str | None = None) -> Callable[[], str]:
    def read() -> str:
        if select is not None:
            attribute.value = select
        return str(attribute.value)

    return read
