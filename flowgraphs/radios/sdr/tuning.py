"""Sets a radio's frequencies, antennas, filters and gains, and reads each back.

Both libraries clip a value to the device's range with no error, so the range is checked first.
"""

from __future__ import annotations

from aoi_core.errors import InputError
from aoi_core.lab.device import megahertz
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import DIRECTIONS, Direction, RadioError
from flowgraphs.radios.driver import Oscillators
from flowgraphs.radios.sdr.hardware import Hardware, Span, doing
from flowgraphs.radios.sdr.reference import wait_for

_FREQUENCY_ROUNDING = 100  # Hz
_GAIN_ROUNDING = 0.01  # dB
_LO_SECONDS = 0.5
_PREFIXES: dict[Direction, str] = {"transmit": "tx", "receive": "rx"}
_USUAL_ANTENNAS: dict[Direction, str] = {"transmit": "TX/RX", "receive": "RX2"}


class Tuner:
    def __init__(self, hardware: Hardware, settings: SdrSettings) -> None:
        self._hardware, self._settings, self._label = hardware, settings, settings.label

    def check(self, wanted: Oscillators) -> None:
        """Whether the radio has those frequencies, and the lab file's antennas and gains."""
        with doing(self._label, "report its ranges"):
            for direction in DIRECTIONS:
                self._check_frequency(direction, getattr(wanted, direction))
                self._gain_for(direction)
            ports = {self._antenna_for(direction) for direction in DIRECTIONS}
        if ports == {"TX/RX"}:
            raise InputError(
                f"{self._label} would send and receive on TX/RX, and so go deaf during each "
                "burst. Give `rx_antenna: RX2`."
            )

    def set_frequency(self, direction: Direction, frequency: int) -> None:
        with doing(self._label, f"set its {direction} frequency"):
            self._set_frequency(direction, frequency)

    def tune(self, direction: Direction, frequency: int, rate: float, bandwidth: int) -> None:
        """Everything but the gain."""
        with doing(self._label, f"tune its {_PREFIXES[direction].upper()} side"):
            self._set_antenna(direction)
            self._set_frequency(direction, frequency)
            self._set_bandwidth(direction, rate, bandwidth)

    def set_gain(self, direction: Direction) -> None:
        """After `tune`, since the range may depend on the frequency."""
        key, hardware = f"{_PREFIXES[direction]}_gain", self._hardware
        with doing(self._label, f"set its {key}"):
            if direction == "receive":
                hardware.stop_automatic_gain()  # it would move within a burst
            hardware.set(direction, "gain", wanted := self._gain_for(direction))
            actual = hardware.get(direction, "gain")
        if abs(actual - wanted) > _GAIN_ROUNDING and getattr(self._settings, key) is not None:
            raise InputError(
                f"{self._label} reads back {actual:g} dB as its {key}, which was set to "
                f"{wanted:g} dB. Give a value that it has, such as {actual:g} dB."
            )

    def lower_tx_gain(self) -> None:
        with doing(self._label, "lower its tx_gain"):
            lowest = self._gain_span("transmit").low
            self._hardware.set("transmit", "gain", lowest)
            actual = self._hardware.get("transmit", "gain")
        if actual > lowest + 1:  # a device that shares a gain among stages may round it
            raise RadioError(
                f"{self._label} reads back {actual:g} dB as its tx_gain, which was set to "
                f"{lowest:g} dB. Cut its power."
            )

    def _gain_span(self, direction: Direction) -> Span:
        return self._hardware.span(direction, "gain") or Span(0, 0)

    def _gain_for(self, direction: Direction) -> float:
        key, (low, high) = f"{_PREFIXES[direction]}_gain", self._gain_span(direction)
        gain: float | None = getattr(self._settings, key)
        if gain is None:
            return low if direction == "transmit" else (low + high) // 2
        if not low - _GAIN_ROUNDING <= gain <= high + _GAIN_ROUNDING:
            raise InputError(
                f"{self._label} cannot take the {key} {gain:g} dB. Give a value from {low:g} dB "
                f"to {high:g} dB in the lab file; higher is louder."
            )
        return gain

    def _antenna_for(self, direction: Direction) -> str:
        key, offered = f"{_PREFIXES[direction]}_antenna", self._hardware.antennas(direction)
        choice = f"Give `{key}` as one of {', '.join(offered)}."
        if (typed := getattr(self._settings, key)) is not None:
            if name := next((each for each in offered if each.lower() == typed.lower()), None):
                return name
            remedy = choice if offered else f"Leave out `{key}`."
            raise InputError(f"{self._label} has no {key} {typed}. {remedy}")
        if _USUAL_ANTENNAS[direction] in offered:
            return _USUAL_ANTENNAS[direction]
        if (own := self._hardware.antenna(direction)).upper() == "NONE":
            raise InputError(f"{self._label} chooses no {key} by itself. {choice}")
        return own

    def _set_antenna(self, direction: Direction) -> None:
        hardware, wanted = self._hardware, self._antenna_for(direction)
        # Until one is set, a LimeSDR Mini changes its antenna with the frequency.
        is_named = getattr(self._settings, f"{_PREFIXES[direction]}_antenna") is not None
        if is_named or hardware.antenna(direction) != wanted:
            hardware.set_antenna(direction, wanted)
        if (actual := hardware.antenna(direction)) != wanted:
            raise self._not_taken(f"{direction} antenna", wanted, actual)

    def _check_frequency(self, direction: Direction, frequency: int) -> None:
        span = self._hardware.span(direction, "frequency")
        if span and not span.low <= frequency <= span.high:
            raise InputError(
                f"{self._label} cannot take the {direction} frequency {megahertz(frequency)}. "
                f"Give a value from {megahertz(span.low)} to {megahertz(span.high)} in the lab "
                "file."
            )

    def _set_frequency(self, direction: Direction, frequency: int) -> None:
        hardware = self._hardware
        hardware.set(direction, "frequency", frequency)
        if abs((actual := hardware.get(direction, "frequency")) - frequency) > _FREQUENCY_ROUNDING:
            raise self._not_taken(f"{direction} frequency", megahertz(frequency), megahertz(actual))
        if not wait_for(lambda: hardware.sensor("lo_locked", direction) is not False, _LO_SECONDS):
            raise RadioError(
                f"The {direction} oscillator of {self._label} does not lock at "
                f"{megahertz(frequency)}. Give a frequency further inside its range."
            )

    def _set_bandwidth(self, direction: Direction, rate: float, needed: int) -> None:
        """Analogue filters are not flat to their edge, so it asks for the whole sample rate."""
        hardware = self._hardware
        span = hardware.span(direction, "bandwidth")
        if span is None or not span.high:
            return
        for wanted in (rate, 2 * rate, span.high):  # a bank of filters may round downwards
            if span.low < span.high:
                hardware.set(direction, "bandwidth", min(max(wanted, span.low), span.high))
            if (actual := hardware.get(direction, "bandwidth")) >= needed:
                return
        raise InputError(
            f"The modem needs {megahertz(needed)}, but the {direction} filter of {self._label} "
            f"passes {megahertz(actual)}. Lower network.channels."
        )

    def _not_taken(self, what: str, wanted: str, actual: str) -> RadioError:
        return RadioError(
            f"{self._label} reads back {actual} as its {what}, which was set to {wanted}. Give "
            "another in the lab file, or cut its power for a moment."
        )
