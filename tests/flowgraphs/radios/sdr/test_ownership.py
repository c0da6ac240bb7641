"""Radios that are unplugged, absent, owned by another process, or not the one named."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from flowgraphs.frontend import RadioError, await_outcome
from flowgraphs.radios.driver import load_driver
from tests.support.loopback_only import NEEDS_SDR, loopback_only, own_network  # noqa: F401
from tests.support.plutos import WAVEFORM, eventually, tone
from tests.support.sdrs import is_off, own, receive_for, settings_of

pytestmark = NEEDS_SDR


@pytest.mark.parametrize(
    ("model", "listens"),
    [("b210", True), ("n210", False), pytest.param("n210", True, marks=pytest.mark.slow)],
)
def test_an_unplugged_radio_fails_and_opens_again_when_it_is_back(air, driver, model, listens):
    radio, waveform = air.add("r", model), replace(WAVEFORM, listens=listens)
    with own(settings_of(driver, radio)) as owned:
        front_end = owned.open("node", waveform)
        radio.unplug()
        with pytest.raises(RadioError, match="unplugged"):
            receive_for(front_end, 10)
        front_end.close()
        assert "was not found" in owned.describe()["error"]
        radio.plug_in()
        with owned.open("node", waveform) as front_end:
            assert await_outcome(front_end.send(tone())) == "sent"
    assert is_off(radio)


def test_a_radio_that_was_replugged_between_runs_needs_no_second_try(air, driver):
    radio = air.add("r")
    with own(settings_of(driver, radio)) as owned:
        radio.unplug()
        radio.plug_in()
        assert len(owned.open("base", WAVEFORM).receive())


def test_an_absent_radio_is_taken_as_soon_as_it_comes(air, driver, monkeypatch):
    monkeypatch.setattr("flowgraphs.radios.sdr.radio._RETRY_SECONDS", 0.02)
    (radio := air.add("r")).unplug()
    with own(settings_of(driver, radio)):
        radio.plug_in()
        assert eventually(lambda: radio.state().is_open)
    assert not radio.state().is_open


def test_one_radio_has_one_owner_through_either_library(air):
    radio = air.add("r")
    with own(settings_of("uhd", radio)), own(soapy := settings_of("soapy", radio)) as rival:
        assert "is in use by another agent" in rival.describe()["error"]
        load_driver("soapy").silence(soapy, False)  # its owner is idle, and vouches for it
        assert radio.state().is_open


def test_another_radio_is_never_opened_in_place_of_the_one_named(air, driver):
    radio = air.add("r")
    settings = settings_of(driver, radio)
    with own(replace(settings, args=settings.args.replace("serial=r", "serial=s"))) as owned:
        assert "serial=s,model=b210 was not found" in owned.describe()["error"]
        assert not radio.state().is_open


def test_the_broadcast_address_of_any_subnet_is_refused_before_uhd_sees_it(air, monkeypatch):
    monkeypatch.setattr("uhd.usrp.MultiUSRP", lambda args: pytest.fail("UHD was asked"))
    settings = replace(settings_of("uhd", air.add("r")), args="type=usrp2,addr=10.1.1.127")
    with own_network():
        address = ["ip", "address", "add", "10.1.1.1/25", "broadcast", "+", "dev", "lo"]
        subprocess.run(address, check=True)
        with own(settings) as owned:
            assert "is a broadcast address on this host" in owned.describe()["error"]


@pytest.mark.slow
def test_the_radio_option_uses_exactly_the_radios_named(air, pytestconfig):
    one, other, unnamed = (air.add(serial) for serial in ("one", "other", "unnamed"))
    command = [sys.executable, "-m", "pytest", "-q", "tests/flowgraphs/radios/test_any_radio.py"]
    command += ["-k", "arrive_whole", "-p", "no:cacheprovider"]
    command += ["--radio", f"uhd:{one.uhd_args}", "--radio", f"soapy:{other.soapy_args}"]
    tuning = {"AOI_UPLINK": "2.41GHz", "AOI_DOWNLINK": "2.47GHz", "AOI_TX_GAIN": "60"}
    options = {"cwd": pytestconfig.rootpath, "capture_output": True, "text": True}
    assert "1 passed" in subprocess.run(command, env=os.environ | tuning, **options).stdout
    assert {round(burst.frequency, -3) for burst in one.bursts()} == {2.41e9, 2.47e9}
    assert (other.state().rx_frequency, unnamed.bursts()) == (pytest.approx(2.47e9), [])
