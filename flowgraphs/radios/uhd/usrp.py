"""One channel of a `MultiUSRP`.

UHD crashes if the device is freed before its streamers. So no streamer is ever held in a local
variable, where a traceback would keep it alive past `close`.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from aoi_core.errors import InputError
from aoi_core.lab.sdr_arguments import format_arguments
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import Direction, Outcome, RadioError, Samples
from flowgraphs.radios import soapy_stand_in
from flowgraphs.radios.clock import TICKS_PER_SECOND
from flowgraphs.radios.sdr import usrp_host
from flowgraphs.radios.sdr.hardware import (
    Event,
    Piece,
    Quantity,
    Source,
    Span,
    doing,
    flush,
    half_duplex,
    not_found,
    not_opened,
    receive_only,
)

_SIDES: dict[Direction, str] = {"transmit": "tx", "receive": "rx"}
_HALF_DUPLEX_BOARDS = ("XCVR2450",)
_OUTCOMES: dict[str, Outcome] = {
    "burst_ack": "sent",
    "time_error": "late",
    "underflow": "broken",
    "underflow_in_packet": "broken",
    "seq_error": "broken",
    "seq_error_in_packet": "broken",
}
_LOST_SAMPLES = ("overflow", "bad_packet", "alignment")


def load_uhd() -> Any:
    """Import UHD, or say how to get it."""
    try:
        import uhd
    except ImportError as error:
        raise RadioError(
            f"UHD's Python API does not load ({error}). Run: sudo apt-get install "
            "--no-install-recommends python3-uhd uhd-host, and use a virtual environment made "
            "with --system-site-packages."
        ) from None
    return uhd


def uhd_version() -> str:
    """The bindings of UHD 4.3 do not tell it, but the library's C interface does."""
    load_uhd()
    text = ctypes.create_string_buffer(64)
    with suppress(OSError, AttributeError):
        if loaded := re.search(r"/\S*/libuhd\.so\S*", Path("/proc/self/maps").read_text()):
            ctypes.CDLL(loaded[0]).uhd_get_version_string(text, ctypes.c_size_t(len(text)))
    return text.value.decode() or "of unknown version"


class Usrp:
    """A `flowgraphs.radios.sdr.hardware.Hardware`."""

    def __init__(self, settings: SdrSettings) -> None:
        self._uhd = uhd = load_uhd()
        self._channel = settings.channel
        self._receiver: Any = None
        self._transmitter: Any = None
        self._received, self._event = uhd.types.RXMetadata(), uhd.types.TXAsyncMetadata()
        self._burst = uhd.types.TXMetadata()
        self._burst.start_of_burst = self._burst.end_of_burst = True
        soapy_stand_in.load_if_named(settings.arguments)
        if usrp_host.is_unplugged(settings):
            raise not_found(settings)
        try:
            self._usrp = uhd.usrp.MultiUSRP(format_arguments(usrp_host.library_arguments(settings)))
        except Exception as error:
            if "No devices found" in str(error):
                raise not_found(settings) from None
            raise not_opened(settings, error) from None
        try:
            with doing(settings.label, "say what it is"):
                self._require_full_duplex(settings)
                self.identity = self._identify()
                # Every USRP has a clock. Another radio behind UHD's bridge shows 0 if it has none.
                self.has_clock = settings.usrp_type is not None or self.now() != 0
        except BaseException:
            self.close()
            raise

    def get(self, direction: Direction, quantity: Quantity) -> float:
        return float(self._call("get_{}_" + _name(quantity), direction))

    def set(self, direction: Direction, quantity: Quantity, value: float) -> None:
        request = self._uhd.types.TuneRequest(value) if quantity == "frequency" else float(value)
        self._call("set_{}_" + _name(quantity), direction, request)

    def span(self, direction: Direction, quantity: Quantity) -> Span | None:
        method = "get_{}_rates" if quantity == "rate" else f"get_{{}}_{_name(quantity)}_range"
        ranges = self._call(method, direction)
        return Span(ranges.start(), ranges.stop()) if str(ranges) else None  # empty ones raise

    def master_clock(self) -> float:
        return float(self._usrp.get_master_clock_rate())

    def listed_rates(self) -> Sequence[float]:
        return ()  # they are the master clock's whole fractions

    def antennas(self, direction: Direction) -> Sequence[str]:
        return list(self._call("get_{}_antennas", direction))

    def antenna(self, direction: Direction) -> str:
        return str(self._call("get_{}_antenna", direction))

    def set_antenna(self, direction: Direction, name: str) -> None:
        self._call("set_{}_antenna", direction, name)

    def stop_automatic_gain(self) -> None:
        """Opening a USRP does that. Those without any would only warn or raise."""

    def sources(self, kind: Source) -> Sequence[str]:
        return list(getattr(self._usrp, f"get_{kind}_sources")(0))

    def source(self, kind: Source) -> str:
        return str(getattr(self._usrp, f"get_{kind}_source")(0))

    def set_source(self, kind: Source, name: str) -> None:
        getattr(self._usrp, f"set_{kind}_source")(name, 0)

    def sensor(self, name: str, direction: Direction | None = None) -> bool | None:
        if direction is None:
            has_it = name in self._usrp.get_mboard_sensor_names(0)
            return self._usrp.get_mboard_sensor(name, 0).to_bool() if has_it else None
        has_it = name in self._call("get_{}_sensor_names", direction)
        return self._call("get_{}_sensor", direction, name).to_bool() if has_it else None

    def now(self) -> int:
        return _tick(self._usrp.get_time_now())

    def last_pps(self) -> int:
        return _tick(self._usrp.get_time_last_pps())

    def open_stream(self, direction: Direction) -> None:
        arguments = self._uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = [self._channel]
        if direction == "transmit":
            # Or else only the late packets of a burst are dropped, and its tail still goes out.
            arguments.args = self._uhd.types.DeviceAddr("underflow_policy=next_burst")
            self._transmitter = self._usrp.get_tx_stream(arguments)
        else:
            self._receiver = self._usrp.get_rx_stream(arguments)

    def start_streams(self) -> None:
        if self._receiver is not None:
            self._command(self._uhd.types.StreamMode.start_cont)

    def close_stream(self, direction: Direction) -> None:
        if direction == "transmit":
            self._transmitter = None
        elif self._receiver is not None:
            try:
                self._command(self._uhd.types.StreamMode.stop_cont)
                flush(self)
            finally:
                self._receiver = None

    def read(self, into: Samples, timeout: float) -> Piece:
        count = self._receiver.recv(into, self._received, timeout)
        metadata = self._received
        if (error := metadata.error_code.name) in _LOST_SAMPLES:
            return Piece(count, overflowed=True)
        if error not in ("none", "timeout"):
            raise RuntimeError(metadata.strerror())
        return Piece(count, _tick(metadata.time_spec) if metadata.has_time_spec else None)

    def write(self, burst: Samples, tick: int | None, timeout: float) -> bool:
        self._burst.has_time_spec = tick is not None
        self._burst.time_spec = self._uhd.types.TimeSpec.from_ticks(tick or 0, TICKS_PER_SECOND)
        return bool(self._transmitter.send(burst, self._burst, timeout) == len(burst))

    def next_event(self) -> Event | None:
        event = self._event
        if not self._transmitter.recv_async_msg(event, 0.0):
            return None
        # The bridge to SoapySDR turns "no reports here" into an endless `user_payload`.
        outcome = _OUTCOMES.get(event.event_code.name)
        tick = _tick(event.time_spec) if event.has_time_spec else None
        return None if outcome is None else Event(outcome, tick)

    def close(self) -> None:
        with suppress(Exception):
            self.close_stream("receive")
        self._transmitter = None
        self._usrp = None

    def _call(self, method: str, direction: Direction, *arguments: Any) -> Any:
        return getattr(self._usrp, method.format(_SIDES[direction]))(*arguments, self._channel)

    def _command(self, mode: Any) -> None:
        command = self._uhd.types.StreamCMD(mode)
        command.stream_now = True
        self._receiver.issue_stream_cmd(command)

    def _require_full_duplex(self, settings: SdrSettings) -> None:
        if (channels := self._usrp.get_rx_num_channels()) <= self._channel:
            raise InputError(
                f"{settings.label} has no channel {self._channel}. Give one from 0 to "
                f"{channels - 1}."
            )
        # UHD makes up a transmitter for a board that has none.
        has_channel = self._usrp.get_tx_num_channels() > self._channel
        board = self._call("get_{}_subdev_name", "transmit") if has_channel else "None"
        if board.startswith(("None", "Unknown")):
            raise receive_only(settings)
        if board.startswith(_HALF_DUPLEX_BOARDS):
            raise half_duplex(settings)

    def _identify(self) -> dict[str, str]:
        info = self._usrp.get_usrp_rx_info(self._channel)
        identity = {"model": self._usrp.get_mboard_name(), "serial": info.get("mboard_serial", "")}
        with suppress(LookupError, RuntimeError):
            identity["firmware"] = self._usrp.get_tree().access_str("/mboards/0/fw_version").get()
        return {key: value for key, value in identity.items() if value not in ("", "n/a")}


def _name(quantity: Quantity) -> str:
    return "freq" if quantity == "frequency" else quantity


def _tick(time_spec: Any) -> int:
    return int(time_spec.to_ticks(TICKS_PER_SECOND))
