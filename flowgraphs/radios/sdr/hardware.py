"""The few calls that the shared driver needs of UHD or SoapySDR."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple, Protocol

import numpy as np

from aoi_core.errors import AoiError, InputError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import Direction, Outcome, RadioError, Samples
from flowgraphs.radios.sdr import usrp_host

Quantity = Literal["rate", "frequency", "bandwidth", "gain"]
Source = Literal["clock", "time"]  # the 10 MHz, and the PPS

RECONNECT = "If it was unplugged or lost its power, connect it again."

_FLUSH_QUIET, _FLUSH_SECONDS = 0.01, 1.0


class Span(NamedTuple):
    low: float
    high: float


class Piece(NamedTuple):
    """What one read gave. With no samples and no overflow, it timed out."""

    samples: int
    tick: int | None = None  # of the first
    overflowed: bool = False  # samples were lost, before or after these


class Event(NamedTuple):
    """A report of the transmitter's."""

    outcome: Outcome
    tick: int | None  # when the radio noticed, which need not be the burst's own time


class Hardware(Protocol):
    """One channel of an open device. Methods raise whatever the library raises: see `doing`.

    One thread may `read` while another calls `write` and `next_event`.
    """

    identity: dict[str, str]  # some of model, serial and firmware
    has_clock: bool

    def get(self, direction: Direction, quantity: Quantity) -> float: ...

    def set(self, direction: Direction, quantity: Quantity, value: float) -> None:
        """The device may clip or round it without a word."""

    def span(self, direction: Direction, quantity: Quantity) -> Span | None:
        """None if the device does not say."""

    def master_clock(self) -> float:
        """In Hz, or 0."""

    def listed_rates(self) -> Sequence[float]:
        """The sample rates that it names one by one, if any."""

    def antennas(self, direction: Direction) -> Sequence[str]: ...

    def antenna(self, direction: Direction) -> str: ...

    def set_antenna(self, direction: Direction, name: str) -> None: ...

    def stop_automatic_gain(self) -> None: ...

    def sources(self, kind: Source) -> Sequence[str]: ...

    def source(self, kind: Source) -> str: ...

    def set_source(self, kind: Source, name: str) -> None: ...

    def sensor(self, name: str, direction: Direction | None = None) -> bool | None:
        """Of the board, or of one side of the channel. None if it has no such sensor."""

    def now(self) -> int:
        """In ticks."""

    def last_pps(self) -> int: ...

    def open_stream(self, direction: Direction) -> None: ...

    def start_streams(self) -> None:
        """Those that are open. The receiver runs from then on."""

    def close_stream(self, direction: Direction) -> None:
        """Safe if it is not open. It is closed even if this raises."""

    def read(self, into: Samples, timeout: float) -> Piece: ...

    def write(self, burst: Samples, tick: int | None, timeout: float) -> bool:
        """One whole burst, of contiguous complex64. False if the radio did not take all of it."""

    def next_event(self) -> Event | None:
        """It does not wait."""

    def close(self) -> None:
        """Its streams too. It never raises."""


@contextmanager
def doing(label: str, what: str, remedy: str = RECONNECT) -> Iterator[None]:
    """Turn a library's exceptions, which are of many types, into a RadioError."""
    try:
        yield
    except AoiError:
        raise
    except Exception as error:
        raise RadioError(f"{label} failed to {what}: {_one_line(error)}. {remedy}") from None


def flush(hardware: Hardware) -> None:
    """Of a stopped USRP. What is still on its way would reach the next stream as a gap."""
    unwanted, deadline = np.empty(2**16, np.complex64), time.monotonic() + _FLUSH_SECONDS
    while time.monotonic() < deadline:
        piece = hardware.read(unwanted, _FLUSH_QUIET)
        if not (piece.samples or piece.overflowed):
            return


def not_found(settings: SdrSettings) -> RadioError:
    return RadioError(f"{settings.label} was not found. {usrp_host.why_not_found(settings)}")


def not_opened(settings: SdrSettings, error: Exception) -> RadioError:
    remedy = usrp_host.missing_images(settings) or (
        "Stop any other program that has it in use, or cut its power for a moment."
    )
    return RadioError(f"{settings.label} failed to open: {_one_line(error)}. {remedy}")


def half_duplex(settings: SdrSettings) -> InputError:
    return InputError(
        f"{settings.label} is half-duplex, but a radio here listens on one link while it sends "
        "on the other. Use a full-duplex radio."
    )


def receive_only(settings: SdrSettings) -> InputError:
    return InputError(
        f"{settings.label} is receive-only: it has no transmitter. Use a full-duplex radio."
    )


def _one_line(error: Exception) -> str:
    text = str(error.args[0]) if len(error.args) == 1 else str(error)
    return " ".join(text.split()).rstrip(".")[:400] or type(error).__name__
