"""Putting a Pluto into a known state, whatever its last user left, and silencing it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from aoi_core.errors import InputError
from aoi_core.lab.device import megahertz
from aoi_core.lab.radios.pluto import LOWEST_TX_GAIN, PlutoSettings
from flowgraphs.frontend import RadioError, Side, Waveform
from flowgraphs.radios.driver import Oscillators, check_separation, oscillators
from flowgraphs.radios.pluto.connection import ADC, DAC, PHY, Connection

# `sampling_frequency_available` cannot tell: its lower end depends on the filter now loaded.
_SAMPLE_RATES = (521_000, 61_440_000)
_NARROWEST_FILTER = 200_000
_ROUNDING = 10  # Hz; the synthesisers are fractional, and read back a few hertz off
_TONES = 4  # of the FPGA's generator: two on I, two on Q
# What ends each of the chip's test modes. They outlive whoever began them.
_TEST_MODES = {"bist_tone": "0 0 0 0", "bist_prbs": "0", "loopback": "0"}
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")


class _Setting(NamedTuple):
    what: str
    property: str  # of adi.Pluto
    unit: str
    available: tuple[str, bool, str] | None  # the attribute of the chip that gives its range


def _in_phy(what: str, name: str, unit: str, channel: str, output: bool, of: str) -> _Setting:
    return _Setting(what, name, unit, (channel, output, f"{of}_available"))


_RATE = _Setting("sample rate", "sample_rate", "Hz", None)
_RX_LO = _in_phy("receive frequency", "rx_lo", "Hz", "altvoltage0", True, "frequency")
_TX_LO = _in_phy("transmit frequency", "tx_lo", "Hz", "altvoltage1", True, "frequency")
_RX_BAND = _in_phy("receive bandwidth", "rx_rf_bandwidth", "Hz", "voltage0", False, "rf_bandwidth")
_TX_BAND = _in_phy("transmit bandwidth", "tx_rf_bandwidth", "Hz", "voltage0", True, "rf_bandwidth")
_RX_GAIN = _in_phy("rx_gain", "rx_hardwaregain_chan0", "dB", "voltage0", False, "hardwaregain")
_TX_GAIN = _in_phy("tx_gain", "tx_hardwaregain_chan0", "dB", "voltage0", True, "hardwaregain")


def check_waveform(settings: PlutoSettings, waveform: Waveform) -> None:
    """What can be refused without asking the radio."""
    rate = waveform.sample_rate
    if not _SAMPLE_RATES[0] <= rate <= _SAMPLE_RATES[1]:
        raise InputError(
            f"The modem needs {rate / 1e6:g} MS/s, but a Pluto runs at 0.521 to 61.44 MS/s. "
            "Change network.channels."
        )
    check_separation(settings, waveform)


def check_frequencies(connection: Connection, wanted: Oscillators) -> None:
    """Whether this radio reaches those frequencies. It changes nothing."""
    _check_range(connection, _RX_LO, wanted.receive)
    _check_range(connection, _TX_LO, wanted.transmit)


def tune(connection: Connection, settings: PlutoSettings, side: Side, waveform: Waveform) -> None:
    """Set and read back everything but the transmit gain, which stays at its lowest."""
    wanted = oscillators(settings, side, waveform.correction_ppm)
    check_frequencies(connection, wanted)
    _wake(connection)
    bandwidth = max(waveform.bandwidth, _NARROWEST_FILTER)
    _set(connection, _TX_GAIN, LOWEST_TX_GAIN)
    _stop_tones(connection)
    _end_test_modes(connection)
    _enter_full_duplex(connection)
    # Changing the rate or a bandwidth calibrates the transmitter, which fails without its LO.
    _write(connection, (PHY, "altvoltage0", True, "powerdown"), "0")
    _write(connection, (PHY, "altvoltage1", True, "powerdown"), "0")
    # A calibration emits a blip, so the transmitter goes to its own frequency before the others.
    _set(connection, _TX_LO, wanted.transmit)
    _set(connection, _RX_LO, wanted.receive)
    _set(connection, _RATE, int(waveform.sample_rate))
    _bypass_fpga_filters(connection)
    _set(connection, _TX_BAND, int(bandwidth))
    _set(connection, _RX_BAND, int(bandwidth))
    # The gain is ignored in any other mode, and its range depends on the frequency set above.
    _write(connection, (PHY, "voltage0", False, "gain_control_mode"), "manual")
    _set(connection, _RX_GAIN, settings.rx_gain)


def raise_tx_gain(connection: Connection, settings: PlutoSettings) -> None:
    _set(connection, _TX_GAIN, settings.tx_gain)


def silence_transmitter(connection: Connection) -> None:
    """LO off, lowest gain, no buffer, no tones. A step that fails does not stop the next."""
    steps: list[Callable[[], None]] = [
        lambda: _wake(connection),
        # Before the gain, so that an owner never takes this for a change that it should undo.
        lambda: _write(connection, (PHY, "altvoltage1", True, "powerdown"), "1"),
        lambda: _set(connection, _TX_GAIN, LOWEST_TX_GAIN),
        # This hands the DAC back to the tone generator, so it comes between those and the next.
        connection.sdr.tx_destroy_buffer,
        lambda: _stop_tones(connection),
        lambda: _end_test_modes(connection),
    ]
    problems: list[str] = []
    for step in steps:
        if connection.lost:
            raise RadioError(problems[0] if problems else f"{connection.name} does not answer.")
        try:
            step()
        except RadioError as error:
            problems.append(str(error))
    if problems:
        raise RadioError(problems[0])


def _stop_tones(connection: Connection) -> None:
    with connection.doing("stop its tone generator"):
        connection.sdr.disable_dds()
        # If we are killed, the kernel selects the generator again. Then its tones have no height.
        connection.sdr.dds_scales = [0] * _TONES
        scales = connection.sdr.dds_scales[:_TONES]
    if any(float(scale) for scale in scales):
        raise _not_taken(connection, "tone generator's scale", "0", ", ".join(scales))


def _wake(connection: Connection) -> None:
    """Asleep, the chip refuses every setting. On alert it takes them, and still emits nothing."""
    with connection.doing("wake up"):
        mode = connection.sdr.ctx.find_device(PHY).attrs["ensm_mode"]
        if mode.value == "sleep":
            mode.value = "alert"


def _end_test_modes(connection: Connection) -> None:
    with connection.doing("leave its test modes"):
        modes = connection.sdr.ctx.find_device(PHY).debug_attrs  # none without debugfs
        for name, off in _TEST_MODES.items():
            if name in modes and modes[name].value != "0":
                modes[name].value = off


def _enter_full_duplex(connection: Connection) -> None:
    for name in _TRACKING:
        _write(connection, (PHY, "voltage0", False, name), "1", optional=True)
    with connection.doing("enter full duplex"):
        mode = connection.sdr.ctx.find_device(PHY).attrs["ensm_mode"]
        if mode.value != "fdd":
            mode.value = "fdd"


def _bypass_fpga_filters(connection: Connection) -> None:
    """Programs that want low rates leave the FPGA decimating and interpolating by 8."""
    with connection.doing("report its sample rate"):
        rate = str(connection.sdr.sample_rate)
    _write(connection, (ADC, "voltage0", False, "sampling_frequency"), rate)
    _write(connection, (DAC, "voltage0", True, "sampling_frequency"), rate)


def _write(
    connection: Connection, path: tuple[str, str, bool, str], value: str, optional: bool = False
) -> None:
    """Set a channel's attribute, unless it has the value already, and read it back."""
    what = f"{path[1]} {path[3]}"
    with connection.doing(f"set {what}"):
        attribute = connection.attribute(*path)
        if attribute is None and optional:
            return
        if attribute is None:
            raise RadioError(f"{connection.name} has no {what}. Update its firmware.")
        if attribute.value != value:
            attribute.value = value
        actual = attribute.value
    if actual != value:
        raise _not_taken(connection, what, value, actual)


def _set(connection: Connection, setting: _Setting, value: float) -> None:
    _check_range(connection, setting, value)
    with connection.doing(f"set its {setting.what} to {_shown(setting, value)}"):
        setattr(connection.sdr, setting.property, value)
        actual = getattr(connection.sdr, setting.property)
    if abs(actual - value) > (_ROUNDING if setting.unit == "Hz" else 0.01):
        raise _not_taken(connection, setting.what, _shown(setting, value), _shown(setting, actual))


def _check_range(connection: Connection, setting: _Setting, value: float) -> None:
    if setting.available is None or (setting is _TX_GAIN and value == LOWEST_TX_GAIN):
        return  # nothing must stand between us and silence
    with connection.doing(f"report the range of its {setting.what}"):
        attribute = connection.attribute(PHY, *setting.available)
        if attribute is None:  # early firmware: the radio's own refusal has to do
            return
        low, _step, high = map(float, attribute.value.strip("[] ").split())
    if setting is _TX_GAIN and high > 0:  # early firmware gives attenuation, in thousandths of a dB
        low, high = -high / 1000, 0 - low / 1000
    if not low <= value <= high:
        raise InputError(
            f"{connection.name} cannot take the {setting.what} {_shown(setting, value)}. Give a "
            f"value from {_shown(setting, low)} to {_shown(setting, high)} in the lab file."
        )


def _not_taken(connection: Connection, what: str, wanted: str, actual: str) -> RadioError:
    return RadioError(
        f"{connection.name} reads back {actual} as its {what}, which was set to {wanted}. Stop "
        "any other program that uses it, and plug it in again."
    )


def _shown(setting: _Setting, value: float) -> str:
    return megahertz(value) if setting.unit == "Hz" else f"{value:g} dB"
