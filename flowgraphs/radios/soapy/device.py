"""One channel of a `SoapySDR.Device`."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aoi_core.errors import InputError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import DIRECTIONS, Direction, Outcome, RadioError, Samples
from flowgraphs.radios import soapy_stand_in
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

_METHODS: dict[Quantity, str] = {
    "rate": "SampleRate",
    "frequency": "Frequency",
    "bandwidth": "Bandwidth",
    "gain": "Gain",
}
# Debian's, for the modules of radios that can be full-duplex.
_PACKAGES = {
    "bladerf": ("soapysdr-module-bladerf",),
    "lime": ("soapysdr-module-lms7", "limesuite-udev"),
    "redpitaya": ("soapysdr-module-redpitaya",),
    "remote": ("soapysdr-module-remote",),
    "uhd": ("soapysdr-module-uhd", "uhd-host"),
    "xtrx": ("soapysdr-module-xtrx",),
}
_IDENTITY = {
    "serial": ("serial", "mboard_serial", "boardSerialNumber"),
    "firmware": ("firmware", "fw_version", "firmwareVersion"),
}


def load_soapy() -> Any:
    """Import SoapySDR, or say how to get it."""
    try:
        import SoapySDR
    except Exception as error:  # its check of the library's version raises a bare Exception
        raise RadioError(
            f"SoapySDR's Python API does not load ({error}). Run: sudo apt-get install "
            "--no-install-recommends python3-soapysdr, and use a virtual environment made with "
            "--system-site-packages."
        ) from None
    return SoapySDR


def soapy_version() -> str:
    return str(load_soapy().getLibVersion())


def module_packages(settings: SdrSettings) -> tuple[str, ...]:
    return _PACKAGES.get(settings.soapy_module or "", ())


class SoapyDevice:
    """A `flowgraphs.radios.sdr.hardware.Hardware`."""

    def __init__(self, settings: SdrSettings) -> None:
        self._soapy = soapy = load_soapy()
        self._sides = {"transmit": soapy.SOAPY_SDR_TX, "receive": soapy.SOAPY_SDR_RX}
        self._outcomes: dict[int, Outcome] = {
            soapy.SOAPY_SDR_TIME_ERROR: "late",
            soapy.SOAPY_SDR_UNDERFLOW: "broken",
            soapy.SOAPY_SDR_CORRUPTION: "broken",
            soapy.SOAPY_SDR_STREAM_ERROR: "broken",
        }
        self._channel, self._is_usrp = settings.channel, settings.usrp_type is not None
        self._stream_arguments = {"underflow_policy": "next_burst"}  # as in the UHD driver
        self._streams: dict[Direction, Any] = {}
        self._refusals: deque[Event] = deque()  # some modules report from the write itself
        found = self._find(settings)
        try:
            self._device = soapy.Device(usrp_host.library_arguments(settings))
        except Exception as error:
            raise not_opened(settings, error) from None
        try:
            with doing(settings.label, "say what it is"):
                self._require_full_duplex(settings)
                self.has_clock = bool(self._device.hasHardwareTime())
                self.identity = self._identify(dict(self._device.getHardwareInfo()) | found)
        except BaseException:
            self.close()
            raise

    def get(self, direction: Direction, quantity: Quantity) -> float:
        return float(self._call(f"get{_METHODS[quantity]}", direction))

    def set(self, direction: Direction, quantity: Quantity, value: float) -> None:
        self._call(f"set{_METHODS[quantity]}", direction, float(value))

    def span(self, direction: Direction, quantity: Quantity) -> Span | None:
        ranges = self._call(f"get{_METHODS[quantity]}Range", direction)
        if not (ranges := [ranges] if quantity == "gain" else list(ranges)):
            return None
        return Span(min(r.minimum() for r in ranges), max(r.maximum() for r in ranges))

    def master_clock(self) -> float:
        return float(self._device.getMasterClockRate())

    def listed_rates(self) -> Sequence[float]:
        return [each.minimum() for each in self._call("getSampleRateRange", "receive")]

    def antennas(self, direction: Direction) -> Sequence[str]:
        return list(self._call("listAntennas", direction))

    def antenna(self, direction: Direction) -> str:
        return str(self._call("getAntenna", direction))

    def set_antenna(self, direction: Direction, name: str) -> None:
        self._call("setAntenna", direction, name)

    def stop_automatic_gain(self) -> None:
        if self._call("hasGainMode", "receive"):
            self._call("setGainMode", "receive", False)

    def sources(self, kind: Source) -> Sequence[str]:
        return list(getattr(self._device, f"list{kind.title()}Sources")())

    def source(self, kind: Source) -> str:
        return str(getattr(self._device, f"get{kind.title()}Source")())

    def set_source(self, kind: Source, name: str) -> None:
        getattr(self._device, f"set{kind.title()}Source")(name)

    def sensor(self, name: str, direction: Direction | None = None) -> bool | None:
        where = () if direction is None else (self._sides[direction], self._channel)
        if name not in self._device.listSensors(*where):
            return None
        return self._device.readSensor(*where, name).lower() not in ("false", "0", "")

    def now(self) -> int:
        try:
            return int(self._device.getHardwareTime())
        except RuntimeError as error:
            if "sample rate unset" in str(error):  # a LimeSDR's, which has counted no sample yet
                return 0
            raise

    def last_pps(self) -> int:
        return int(self._device.getHardwareTime("PPS"))

    def open_stream(self, direction: Direction) -> None:
        options = self._stream_arguments if direction == "transmit" else {}
        self._streams[direction] = self._device.setupStream(
            self._sides[direction], self._soapy.SOAPY_SDR_CF32, [self._channel], options
        )

    def start_streams(self) -> None:
        for stream in self._streams.values():
            if code := self._device.activateStream(stream):
                raise self._error(code)

    def close_stream(self, direction: Direction) -> None:
        if (stream := self._streams.get(direction)) is not None:
            try:
                self._device.deactivateStream(stream)
                if direction == "receive" and self._is_usrp:
                    flush(self)
            finally:
                del self._streams[direction]
                self._device.closeStream(stream)

    def read(self, into: Samples, timeout: float) -> Piece:
        soapy, stream = self._soapy, self._streams["receive"]
        result = self._device.readStream(stream, [into], len(into), 0, int(timeout * 1e6))
        if (count := result.ret) >= 0:
            flags = result.flags
            tick = result.timeNs if flags & soapy.SOAPY_SDR_HAS_TIME else None
            return Piece(count, tick, overflowed=bool(flags & soapy.SOAPY_SDR_END_ABRUPT))
        if count in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            return Piece(0, overflowed=True)
        if count == soapy.SOAPY_SDR_TIMEOUT:
            return Piece(0)
        raise self._error(count)

    def write(self, burst: Samples, tick: int | None, timeout: float) -> bool:
        """All at once if the module takes it: between two calls, the radio could run dry."""
        soapy, stream, written = self._soapy, self._streams["transmit"], 0
        while written < len(burst):
            piece, flags = burst[written:], soapy.SOAPY_SDR_END_BURST
            if tick is not None and not written:
                flags |= soapy.SOAPY_SDR_HAS_TIME
            count = self._device.writeStream(
                stream, [piece], len(piece), flags, tick or 0, int(timeout * 1e6)
            ).ret
            if count in (soapy.SOAPY_SDR_TIME_ERROR, soapy.SOAPY_SDR_UNDERFLOW):
                self._refusals.append(Event(self._outcomes[count], tick))
                return True
            if count in (0, soapy.SOAPY_SDR_TIMEOUT):
                return False
            if count < 0:
                raise self._error(count)
            written += count
        return True

    def next_event(self) -> Event | None:
        if self._refusals:
            return self._refusals.popleft()
        soapy, status = self._soapy, self._device.readStreamStatus(self._streams["transmit"], 0)
        code, flags = status.ret, status.flags
        is_ack = code == 0 and flags & soapy.SOAPY_SDR_END_BURST
        if (outcome := "sent" if is_ack else self._outcomes.get(code)) is None:
            return None
        if code == soapy.SOAPY_SDR_UNDERFLOW and self.identity.get("model", "").startswith("Lime"):
            return None  # it says only that the host's queue was empty for 100 ms, between bursts
        return Event(outcome, status.timeNs if flags & soapy.SOAPY_SDR_HAS_TIME else None)

    def close(self) -> None:
        for direction in DIRECTIONS:
            with suppress(Exception):
                self.close_stream(direction)
        with suppress(Exception):
            self._device.close()

    def _call(self, method: str, direction: Direction, *arguments: Any) -> Any:
        return getattr(self._device, method)(self._sides[direction], self._channel, *arguments)

    def _error(self, code: int) -> RuntimeError:
        return RuntimeError(f"SoapySDR says {self._soapy.errToStr(code)}")

    def _find(self, settings: SdrSettings) -> dict[str, str]:
        """If nothing matches, SoapySDR still calls the module, which may open any radio."""
        soapy_stand_in.load_if_named(settings.arguments)
        if usrp_host.is_unplugged(settings):
            raise not_found(settings)
        with doing(settings.label, "be found"):
            matches = self._soapy.Device.enumerate(settings.arguments)
        if len(matches) > 1:
            raise InputError(
                f"{settings.label} matches {len(matches)} radios. Give the whole `serial` of one "
                "in its `args`."
            )
        if matches:
            return dict(matches[0])
        error = not_found(settings)
        if packages := module_packages(settings):
            raise RadioError(f"{error} SoapySDR needs its module too, from {packages[0]}.")
        raise error

    def _require_full_duplex(self, settings: SdrSettings) -> None:
        channels = [self._device.getNumChannels(self._sides[each]) for each in DIRECTIONS]
        if not self._device.getNumChannels(self._sides["transmit"]):
            raise receive_only(settings)
        if not min(channels):
            raise half_duplex(settings)
        if min(channels) <= self._channel:
            raise InputError(
                f"{settings.label} has no channel {self._channel}. Give one from 0 to "
                f"{min(channels) - 1}."
            )
        if not all(self._call("getFullDuplex", each) for each in DIRECTIONS):
            raise half_duplex(settings)

    def _identify(self, info: dict[str, str]) -> dict[str, str]:
        identity = {"model": str(self._device.getHardwareKey())}
        for fact, keys in _IDENTITY.items():
            identity[fact] = next((info[key] for key in keys if key in info), "")
        return {fact: value for fact, value in identity.items() if value}
