"""What a lab file asks of a UHD or SoapySDR radio reaches it, or is refused."""

from dataclasses import replace

import pytest

from aoi_core.errors import InputError
from flowgraphs.radios.driver import load_driver
from tests.support.loopback_only import NEEDS_SDR, loopback_only  # noqa: F401
from tests.support.plutos import DOWNLINK, RATE, UPLINK, WAVEFORM
from tests.support.sdrs import is_off, opened, own, settings_of

pytestmark = NEEDS_SDR


@pytest.mark.parametrize(
    ("side", "receives", "transmits"), [("base", UPLINK, DOWNLINK), ("node", DOWNLINK, UPLINK)]
)
def test_settings_reach_the_radio(air, driver, side, receives, transmits):
    radio = air.add("r")
    settings = settings_of(driver, radio, tx_gain=41.25, rx_gain=17, crystal_ppm=7)
    with opened(settings, side, replace(WAVEFORM, correction_ppm=3)):
        state = radio.state()
    tuned = (state.rx_frequency * (1 + 10e-6), state.tx_frequency * (1 + 10e-6))
    assert tuned == pytest.approx((receives, transmits), abs=10)
    assert (state.tx_gain, state.rx_gain, state.tx_rate, state.rx_rate) == (41.25, 17, RATE, RATE)


def test_the_transmit_gain_defaults_to_the_lowest(air, driver):
    radio = air.add("r")
    with opened(settings_of(driver, radio, tx_gain=None)):
        assert (radio.state().tx_gain, radio.state().rx_gain) == (0, 38)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("b210", {"tx_gain": -30}, "tx_gain -30 dB.*from 0 dB to 89.75 dB"),
        ("n210", {"rx_gain": 40}, "rx_gain 40 dB.*from 0 dB to 31.5 dB"),
        ("n210", {"tx_gain": 10.2}, "reads back 10 dB as its tx_gain.*such as 10 dB"),
        ("b210", {"tx_antenna": "RX2"}, "no tx_antenna RX2.*one of TX/RX"),
        ("b210", {"rx_antenna": "tx/rx"}, "send and receive on TX/RX.*RX2"),
        ("b210", {"channel": 5}, "no channel 5"),
        ("b210", {"reference": "gpsdo"}, "10 MHz from `gpsdo`; it offers internal, external"),
        ("receive-only", {}, "receive-only"),
    ],
)
def test_what_the_radio_cannot_do_is_refused_with_what_it_can(air, driver, model, changes, message):
    radio = air.add("r", model)
    with own(settings_of(driver, radio, **changes)) as owned:
        with pytest.raises(InputError, match=message):
            owned.open("base", WAVEFORM)
        assert is_off(radio)
    assert not radio.state().is_open


def test_a_half_duplex_radio_is_refused_and_doctor_is_told_why(air):
    with own(settings_of("soapy", air.add("r", "half-duplex"))) as owned:
        assert "is half-duplex" in owned.describe()["error"]
        with pytest.raises(InputError, match="listens on one link while it sends on the other"):
            owned.open("base", WAVEFORM)


@pytest.mark.parametrize(
    ("model", "megasamples"),
    [("b210", [1, 3, 4, 5, 7, 9]), ("n210", [1, 100 / 32, 100 / 24, 5, 100 / 14, 10])],
)
def test_each_device_gets_a_rate_that_it_makes(air, driver, model, megasamples):
    """An N210's come from 100 MHz by an even divider. A B210's master clock has to follow."""
    radio, rates = air.add("r", model), []
    with own(settings_of(driver, radio)) as owned:
        for modem in (1, 3, 4, 5, 7, 9):
            with owned.open("node", replace(WAVEFORM, sample_rate=modem * RATE, listens=False)):
                rates.append((radio.state().tx_rate / RATE, radio.state().rx_rate / RATE))
    assert rates == [pytest.approx((each, each)) for each in megasamples]


def test_a_rate_beyond_the_device_is_refused(air, driver):
    settings = settings_of(driver, air.add("r", "n210"), downlink=UPLINK + 50_000_000)
    with own(settings) as owned, pytest.raises(InputError, match=r"needs 40 MS/s.*to 25 MS/s"):
        owned.open("node", replace(WAVEFORM, sample_rate=40 * RATE))


def test_a_named_antenna_is_set_even_if_the_radio_is_on_it(air, monkeypatch):
    """Until one is set, a LimeSDR Mini picks its own whenever it is tuned."""
    import SoapySDR

    chosen = []
    monkeypatch.setattr(SoapySDR.Device.__base__, "setAntenna", lambda *a: chosen.append(a[-1]))
    with opened(settings_of("soapy", air.add("r"), tx_antenna="TX/RX", rx_antenna="RX2")):
        assert sorted(chosen) == ["RX2", "TX/RX"]


def test_the_libraries_versions_are_known():
    versions = {
        name: get() for d in ("uhd", "soapy") for name, get in load_driver(d).libraries.items()
    }
    assert versions["UHD"].startswith(("3.", "4."))
    assert versions["SoapySDR"].startswith("0.")
