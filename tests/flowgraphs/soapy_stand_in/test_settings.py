"""Ranges, refusals, clocks and sensors. The expected values are those of UHD 4.3's source."""

import time

import pytest

from tests.support.agents import until


@pytest.mark.parametrize(
    ("model", "asked", "rate", "master_clock"),
    [
        ("b210", 1e6, 1e6, 32e6),
        ("b210", 3e6, 3e6, 48e6),
        ("b210", 20e6, 20e6, 20e6),
        ("n210", 3e6, 100e6 / 33, 100e6),
        ("n210", 0.775e6, 100e6 / 130, 100e6),  # above 128, only even decimations
    ],
)
def test_a_rate_is_a_whole_fraction_of_the_master_clock(
    air, open_radio, model, asked, rate, master_clock
):
    open_radio(stand_in := air.add("a", model), rate=asked)
    state = stand_in.state()
    assert (state.rx_rate, state.tx_rate, state.master_clock) == (rate, rate, master_clock)


def test_a_b210s_new_master_clock_rescales_its_time_unless_the_clock_is_fixed(air, open_uhd):
    stand_in, before = air.add("a", clock_reading=1000), time.monotonic()
    free = open_uhd(stand_in, rate=3e6)
    assert stand_in.clock_ns(before) / 1e9 == pytest.approx(1000, abs=5)
    assert free.now_ns() / 1e9 == pytest.approx(1000 * 16 / 48, abs=5)
    fixed = open_uhd(air.add("b"), rate=3e6, args=",master_clock_rate=32e6").device
    assert (fixed.get_master_clock_rate(), fixed.get_rx_rate()) == (32e6, 32e6 / 11)


@pytest.mark.parametrize(
    ("model", "name", "most_gains", "least_frequency"),
    [("b210", "B210", (76, 89.75), 50e6), ("n210", "N210r4", (31.5, 31.5), 400e6)],
)
def test_gains_and_frequencies_are_clipped_without_a_word(
    air, open_uhd, model, name, most_gains, least_frequency
):
    radio = open_uhd(air.add("a", model), frequency=908.0123e6)
    usrp = radio.device
    assert (usrp.get_mboard_name(), usrp.get_usrp_rx_info()["mboard_serial"]) == (name, "a")
    assert [usrp.get_rx_freq(), usrp.get_tx_freq()] == pytest.approx([908.0123e6] * 2, abs=0.1)
    radio.set_gains(tx=200, rx=200)
    assert (usrp.get_rx_gain(), usrp.get_tx_gain()) == pytest.approx(most_gains)
    tuned = usrp.set_tx_freq(radio.types.TuneRequest(1e6))
    assert tuned.actual_rf_freq == pytest.approx(least_frequency, abs=5e3)


def test_what_a_usrp_refuses(air, open_uhd):
    b210, n210 = (open_uhd(air.add(model, model)).device for model in ("b210", "n210"))
    b210.set_time_source("internal")
    for refused in (
        lambda: n210.set_time_source("internal"),
        lambda: b210.set_clock_source("gpsdo"),
        lambda: b210.set_tx_antenna("RX2"),
        lambda: b210.set_rx_rate(62e6),
    ):
        with pytest.raises(ValueError, match=r"Invalid option|exceeds maximum"):
            refused()


def test_radios_that_cannot_serve_say_so(air, open_soapy):
    half, deaf = (open_soapy(air.add(model, model)) for model in ("half-duplex", "receive-only"))
    tx = half.api.SOAPY_SDR_TX
    assert (half.device.getNumChannels(tx), half.device.getFullDuplex(tx, 0)) == (1, False)
    assert deaf.device.getNumChannels(tx) == 0


def test_a_clock_drifts_until_it_is_locked_to_the_reference(air, open_uhd):
    stand_in = air.add("a", ppm=20, reference=True)
    usrp = open_uhd(stand_in).device

    def gained_in_a_second():
        now = time.monotonic()
        return stand_in.clock_ns(now + 1) - stand_in.clock_ns(now) - 10**9

    def is_locked():
        return usrp.get_mboard_sensor("ref_locked").to_bool()

    before = stand_in.clock_ns(time.monotonic())
    assert before <= usrp.get_time_now().to_ticks(1e9) <= stand_in.clock_ns(time.monotonic())
    assert gained_in_a_second() == pytest.approx(20_000, abs=40)
    usrp.set_clock_source("external")
    until(is_locked)
    assert gained_in_a_second() == pytest.approx(0, abs=40)
    stand_in.change(reference=False, ppm=-3)
    assert not is_locked()
    assert gained_in_a_second() == pytest.approx(-3000, abs=40)


def test_a_pulse_sets_the_clocks_of_all_that_get_it(air, open_uhd):
    cables = {"reference": True, "pps": True}
    stand_ins = [air.add("a", ppm=9, **cables), air.add("b", "n210", **cables), air.add("c")]
    radios = [open_uhd(stand_in) for stand_in in stand_ins]
    for radio in radios:
        radio.device.set_clock_source("external")
        radio.device.set_time_source("external")

    def last_pulses():
        return [radio.device.get_time_last_pps().get_real_secs() for radio in radios]

    before = last_pulses()[0]
    until(lambda: last_pulses()[0] != before)
    for radio in radios:
        radio.device.set_time_next_pps(radio.types.TimeSpec(5000.0))
    assert all(radio.now_ns() < 4000e9 for radio in radios)
    until(lambda: last_pulses()[0] >= 5000)
    now = time.monotonic()
    a, b, without_cable = (stand_in.clock_ns(now) for stand_in in stand_ins)
    assert last_pulses()[0] % 1 == 0
    assert a == pytest.approx(b, abs=50)
    assert without_cable < 4000e9


def test_a_gpsdo_tells_the_second_of_its_last_pulse(air, open_uhd):
    usrp = open_uhd(air.add("a", gpsdo=True)).device
    usrp.set_clock_source("gpsdo")
    assert usrp.get_mboard_sensor("gps_locked").to_bool()
    before = time.time()
    assert int(before - 0.01) <= usrp.get_mboard_sensor("gps_time").to_int() <= time.time() + 0.01
