"""What one stand-in hears of another, against closed forms."""

import time

import numpy as np
import pytest

MS = 10**6  # ns
LEAD = 150 * MS  # for a timed command, so that a busy host is in time


def tone(turns, count, height=0.5):
    return (height * np.exp(2j * np.pi * turns * np.arange(count))).astype(np.complex64)


def pulse(seconds):
    """Smooth, so that it is the same at every rate and delay. Its peak is at 200 µs."""
    return (0.8 * np.exp(-(((seconds - 200e-6) / 8e-6) ** 2))).astype(np.complex64)


def decibels(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def exchange(sender, receiver, samples, count):
    """Sends `samples`, and records `count` from about a millisecond before."""
    moment = time.monotonic() + LEAD / 1e9
    (sender_stand_in, sender), (receiver_stand_in, receiver) = sender, receiver
    listen_at = receiver_stand_in.clock_ns(moment - 1e-3) // 1000 * 1000
    receiver.listen(listen_at, count)
    assert sender.send(samples, sender_stand_in.clock_ns(moment)) == len(samples)
    return listen_at, receiver.record(listen_at, count)


@pytest.fixture
def pair(air, open_radio):
    def make(sender=None, receiver=None, rates=(1e6, 1e6), frequencies=(915e6, 915e6)):
        ends = air.add("a", **sender or {}), air.add("b", **receiver or {})
        radios = list(map(open_radio, ends, rates, frequencies))
        radios[0].set_gains(tx=60 if ends[0].model == "b210" else 0)
        radios[1].set_gains(rx=40)
        return list(zip(ends, radios, strict=True))

    return make


@pytest.mark.parametrize("model", ["b210", "n210"])
def test_a_timed_burst_comes_back_at_its_very_sample(air, open_radio, model):
    radio = open_radio(air.add("a", model, ppm=17))
    radio.set_gains(tx=89, rx=10)
    sent = np.random.default_rng(1).choice([-0.5, 0.5], 5000).astype(np.complex64)
    start = radio.now_ns() // 1000 * 1000 + LEAD
    radio.listen(start, 7000)
    assert radio.send(sent, start + 1234_000) == len(sent)
    heard = radio.record(start, 7000)
    burst = heard[1234:6234]
    gain = np.vdot(sent, burst) / np.vdot(sent, sent)
    assert decibels(burst - gain * sent) < decibels(burst) - 35
    assert max(decibels(heard[:1234]), decibels(heard[6234:])) < decibels(burst) - 35
    assert radio.events() == [("ack", start + 6234_000)]


@pytest.mark.parametrize(
    ("model", "rates"), [("b210", (3e6, 1e6)), ("b210", (1e6, 4e6)), ("n210", (3.125e6, 1e6))]
)
def test_a_pulse_arrives_when_the_air_says_whatever_the_clocks_and_rates(pair, model, rates):
    sender, receiver = pair({"model": model, "ppm": 2, "transmit_delay": 37e-6}, {"ppm": -2}, rates)
    sent = pulse(np.arange(round(400e-6 * rates[0])) / rates[0])
    start, heard = exchange(sender, receiver, sent, round(2e-3 * rates[1]))
    weights = np.abs(heard).astype(float) ** 6  # so that the noise has none
    centre_ns = start + 1e9 * np.average(np.arange(len(heard)), weights=weights) / rates[1]
    (burst,) = sender[0].bursts()
    middle = (burst.start + burst.end - 1 / rates[0]) / 2
    assert centre_ns == pytest.approx(receiver[0].clock_ns(middle), abs=60)
    assert centre_ns - start == pytest.approx(1237_000, abs=1100)


def test_a_tone_has_the_carrier_error_and_the_level_of_the_link(pair):
    sender, receiver = pair({"ppm": 12, "carrier_ppm": 3, "gain_db": -2}, {"ppm": -5})
    _, heard = exchange(sender, receiver, tone(0.1, 40_000), 40_000)
    heard = heard[2000:]
    offset = 915e6 * 20e-6
    expected = (0.1e6 * (1 + 12e-6) + offset) / (1e6 * (1 - 5e-6))
    plain = heard * tone(-expected, len(heard), 1)
    # 10 dBm at a gain of 89.75 dB, half of full scale, 40 dB of air, and 40 dB of gain.
    level = 10 - 29.75 - 2 - 6.02 - 40 + 40
    assert decibels(plain.mean()) == pytest.approx(level, abs=0.1)
    assert decibels(plain - plain.mean()) < level - 35  # no step where packets meet


@pytest.mark.parametrize(("turns", "is_heard"), [(-0.35, True), (0.2, False)])
def test_only_what_falls_in_the_receivers_band_is_heard(pair, turns, is_heard):
    sender, receiver = pair(frequencies=(915.6e6, 915e6))
    _, heard = exchange(sender, receiver, tone(turns, 5000), 5000)
    heard = heard[2000:]
    if is_heard:
        found = np.mean(heard * tone(-(turns + 0.6), len(heard), 1))
        assert decibels(found) == pytest.approx(-25.77, abs=0.2)
    else:
        assert decibels(heard) < -62


@pytest.mark.parametrize("figure", [8, 20])
def test_idle_air_is_thermal_noise(air, open_soapy, figure):
    radio = open_soapy(air.add("a", noise_figure_db=figure))
    radio.set_gains(rx=70)
    radio.listen()
    heard = radio.read(50_000).samples
    assert decibels(heard) == pytest.approx(-174 + 60 + figure + 70, abs=0.2)
    lags = np.abs(np.fft.ifft(np.abs(np.fft.fft(heard)) ** 2))
    assert lags[1:].max() < 0.05 * lags[0]


def test_a_strong_signal_is_clipped(pair):
    sender, receiver = pair()
    receiver[1].set_gains(rx=76)
    _, heard = exchange(sender, receiver, tone(0.01, 2000), 3000)
    assert heard.real.max() == heard.imag.max() == -heard.real.min() == pytest.approx(1)
