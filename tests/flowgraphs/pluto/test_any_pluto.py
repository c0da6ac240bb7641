"""Tests for Plutos alone that a real one can take: give `--radio URI` once or twice."""

import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from aoi_core.errors import InputError
from aoi_core.lab.radios.pluto import PlutoName
from flowgraphs.frontend import RadioError
from flowgraphs.radios.pluto import PlutoRadio
from tests.deadlines import on_time
from tests.flowgraphs.radios.test_any_radio import owner  # noqa: F401
from tests.support.plutos import (
    RATE,
    WAVEFORM,
    bare_pluto,
    bursts_in,
    listen,
    reads_silent,
    tone,
    tx_lo_powerdown,
)

pytestmark = pytest.mark.iio


@pytest.mark.parametrize("side", ["base", "node"])
def test_settings_reach_the_radio(radio, side):
    with PlutoRadio(radio) as pluto:
        pluto.open(side, WAVEFORM)
    links = (radio.uplink, radio.downlink) if side == "base" else (radio.downlink, radio.uplink)
    with bare_pluto(radio.name.uri) as sdr:
        assert (sdr.rx_lo, sdr.tx_lo) == pytest.approx(links, abs=10)
        assert sdr.sample_rate == pytest.approx(RATE, abs=10)
        assert (sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (WAVEFORM.bandwidth,) * 2
        assert (sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0) == ("manual", radio.rx_gain)


def test_it_reopens_at_every_rate_of_the_modem(radio):
    with PlutoRadio(radio) as pluto:
        for rate in (RATE, 5 * RATE, RATE, 3 * RATE):
            with pluto.open("base", replace(WAVEFORM, sample_rate=rate)) as front_end:
                assert len(front_end.receive()) / (rate * 0.008) in (1, 2, 3)


def test_a_gain_beyond_the_band_is_refused_with_the_radios_own_range(radio):
    refused = pytest.raises(InputError, match=r"rx_gain -10 dB.*from -\d dB to \d\d dB")
    with PlutoRadio(replace(radio, rx_gain=-10)) as pluto, refused:
        pluto.open("base", WAVEFORM)
    assert reads_silent(radio.name.uri)


def test_identity_is_checked(radio):
    serial = PlutoRadio(radio).describe()["serial"]
    right, wrong = (replace(radio, name=PlutoName(radio.name.uri, s)) for s in (serial, "other"))
    assert "error" not in PlutoRadio(right).describe()
    with PlutoRadio(wrong) as pluto, pytest.raises(RadioError, match=f"serial {serial}, not other"):
        pluto.open("base", WAVEFORM)


def test_entering_silences_what_was_left_on(radio):
    with bare_pluto(radio.name.uri) as sdr:
        tx_lo_powerdown(sdr).value = "0"
    with PlutoRadio(radio):
        assert reads_silent(radio.name.uri)


def test_after_kill_9_there_is_no_tone_and_the_stop_hook_does_the_rest(radio, owner):  # noqa: F811
    owner.send_signal(signal.SIGKILL)
    owner.wait()
    with bare_pluto(radio.name.uri) as sdr:
        assert tx_lo_powerdown(sdr).value == "0"
        assert not any(map(float, sdr.dds_scales))
    hook = [sys.executable, "-m", "aoi_testbed", "silence", "--uri", radio.name.uri]
    assert "is silent" in subprocess.run(hook, check=True, capture_output=True, text=True).stdout
    assert reads_silent(radio.name.uri)


def test_a_pause_is_counted_even_before_the_reader_returns(radio):
    with PlutoRadio(radio) as pluto, pluto.open("base", WAVEFORM) as front_end:
        front_end.receive()
        before = front_end.faults()
        time.sleep(0.4)
        assert front_end.faults().stale >= 15
        front_end.receive()
        assert front_end.faults().overflows == before.overflows + 1


@pytest.mark.realtime
def test_what_was_sent_during_a_pause_is_not_delivered_after_it(pair):
    with PlutoRadio(pair[0]) as first, PlutoRadio(pair[1]) as second:
        sender, receiver = first.open("node", WAVEFORM), second.open("base", WAVEFORM)
        time.sleep(0.05)  # so that it lands in the middle of the queue
        sender.transmit(tone())
        time.sleep(0.4)
        assert bursts_in(listen(receiver.receive, 0.25)) == []
        assert receiver.faults().overflows >= 1
        on_time(receiver.faults().overflows == 1, "the receiver overflowed again")
