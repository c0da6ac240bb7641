"""The UHD and SoapySDR drivers, through the real libraries, against what stand-ins really did."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from threading import Timer

import numpy as np
import pytest

from aoi_core.errors import InputError
from flowgraphs.frontend import Faults, RadioError, await_outcome
from flowgraphs.modem.band_plan import Plan
from flowgraphs.radios.clock import TICKS_PER_SECOND, Stamp, ticks
from flowgraphs.radios.driver import load_driver
from flowgraphs.radios.sdr import reference
from flowgraphs.radios.soapy_stand_in import Air
from tests.deadlines import on_time
from tests.support.loopback_only import NEEDS_SDR, loopback_only, own_network  # noqa: F401
from tests.support.plutos import DOWNLINK, RATE, UPLINK, WAVEFORM, eventually, tone
from tests.support.sdrs import is_off, listen_until, opened, own, settings_of

pytestmark = NEEDS_SDR


@pytest.fixture(params=["uhd", "soapy"])
def driver(request):
    return request.param


@pytest.fixture
def air(monkeypatch):
    monkeypatch.setattr(reference, "LOCK_SECONDS", 0.05)
    with Air(loss_db=40) as air:
        yield air


def soon(front_end, seconds=0.04):
    return Stamp(front_end.clock, front_end.clock.now()).after(seconds)


def receive_for(front_end, seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        front_end.receive()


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


@pytest.mark.realtime
@pytest.mark.gnuradio
@pytest.mark.parametrize(("sends", "hears"), [("b210", "n210"), ("n210", "b210")])
def test_a_frame_leaves_at_its_tick_and_is_placed_by_its_timestamp(air, driver, sends, hears):
    """At 3 MS/s, which the N210 resamples, and at times whose floats would be a sample off."""
    from flowgraphs.modem.framing import Frame
    from flowgraphs.modem.transceiver import Receiver, Transmitter

    plan, frame = Plan(channels=4, payload_bytes=32), Frame(1, 2, 3, b"on time")
    burst, decoder = Transmitter(plan, 1).modulate({3: frame}), Receiver(plan)
    one = air.add("one", sends, ppm=9, clock_reading=1.8e9)
    other = air.add("other", hears, ppm=-9, clock_reading=1.7e9)
    with (
        opened(settings_of(driver, one), "node", replace(plan.waveform, listens=False)) as sender,
        opened(settings_of(driver, other), "base", plan.waveform) as receiver,
    ):
        receipt = sender.send(burst, at := soon(sender))
        until = receiver.clock.now() + ticks(0.06)
        samples, first = listen_until(receiver, until, plan.sample_rate)
        on_time(await_outcome(receipt) == "sent", "the host took 40 ms to hand over a burst")
        on_time(not receiver.faults().overflows, "the receiver did not keep up")
    left = _moment_of(one, at.tick)
    (found,) = decoder.feed(samples)
    assert found.frame == frame
    arrived = first + ticks(found.start / plan.sample_rate)
    assert abs(arrived - other.clock_ns(left)) < 1000


def _moment_of(stand_in, tick):
    moment = time.monotonic()
    for _ in range(3):
        moment += (tick - stand_in.clock_ns(moment)) / TICKS_PER_SECOND
    return moment


@pytest.mark.realtime
@pytest.mark.parametrize("model", ["b210", "n210"])
def test_each_late_burst_is_reported_once_and_no_tail_goes_out(air, driver, model):
    radio, long = air.add("r", model), replace(WAVEFORM, burst_samples=5000, listens=False)
    with opened(settings_of(driver, radio), "node", long) as front_end:
        assert await_outcome(front_end.send(tone())) == "sent"
        # Its first packet is late, and its last would still be in time.
        assert await_outcome(front_end.send(tone(samples=5000), soon(front_end, -0.001))) == "late"
        assert len(radio.bursts()) == 1
        radio.stall(0.1)
        first = soon(front_end, 0.02)
        receipts = [front_end.send(tone(), first.after(delay)) for delay in (0, 0.01, 0.2)]
        outcomes = [await_outcome(receipt) for receipt in receipts]
        faults = front_end.faults()
    assert outcomes[:2] == ["late", "late"]
    on_time(outcomes[2] == "sent", "the host took 200 ms to hand over three bursts")
    assert (faults, len(radio.bursts())) == (Faults(late_bursts=3), 2)


@pytest.mark.realtime
def test_a_burst_that_the_cable_tears_is_an_underrun(air, driver):
    """With room for two packets, the rest of the burst waits on the host when the cable stalls."""
    radio, long = air.add("r"), replace(WAVEFORM, burst_samples=200_000, listens=False)
    settings = settings_of(driver, radio)
    with opened(replace(settings, args=f"{settings.args},num_send_frames=2"), "node", long) as end:
        (timer := Timer(0.02, radio.stall, [0.03])).start()
        outcome = await_outcome(end.send(tone(samples=200_000)))
        timer.join()
        faults = end.faults()
    on_time(radio.state().underflows, "the burst was over before the cable stalled")
    assert (outcome, faults) == ("broken", Faults(underruns=1))


@pytest.mark.realtime
def test_after_an_overflow_samples_are_still_placed_by_their_timestamps(air, driver):
    one, other = air.add("one"), air.add("other")
    settings = settings_of(driver, other)
    with (
        opened(settings_of(driver, one), "node", replace(WAVEFORM, listens=False)) as sender,
        opened(replace(settings, args=f"{settings.args},num_recv_frames=50"), "base") as receiver,
    ):
        time.sleep(0.2)
        receive_for(receiver, 0.05)
        sender.send(tone(), at := soon(sender))
        samples, first = listen_until(receiver, receiver.clock.now() + ticks(0.06), RATE)
        faults = receiver.faults()
    assert faults.overflows >= 1 <= faults.stale
    on_time(faults.overflows == 1 == len(one.bursts()), "the host stalled again")
    start = np.flatnonzero(np.abs(samples) > np.abs(samples).max() / 2)[0]
    assert abs(first + ticks(start / RATE) - other.clock_ns(_moment_of(one, at.tick))) <= 1500


def test_a_radio_without_a_clock_works_untimed(air, driver):
    radio = air.add("r", "clockless")
    with own(settings_of(driver, radio)) as owned:
        facts = owned.self_test()
        with owned.open("node", WAVEFORM) as front_end:
            assert len(front_end.receive())
            assert (front_end.clock, front_end.received_until) == (None, None)
            assert await_outcome(front_end.send(tone())) == "sent"
    assert (facts["clock"], "late_burst_reported" in facts) == (False, False)
    assert [burst.timed for burst in radio.bursts()] == [False]


def test_what_is_too_loud_is_clipped_and_what_is_no_number_is_silence(air, driver):
    radio = air.add("r")
    with opened(settings_of(driver, radio)) as front_end:
        front_end.transmit(np.array([0.5, 7, np.nan, -7j, 0.5]))
    assert radio.samples(*radio.bursts()) == pytest.approx([0.35, 0.7, 0, -0.7j, 0.35], abs=1e-4)


def test_closing_lets_queued_bursts_leave_at_full_gain(air, driver):
    radio = air.add("r")
    with opened(settings_of(driver, radio)) as front_end:
        front_end.transmit(tone())
        receipt = front_end.send(tone(), soon(front_end, 0.1))
    assert is_off(radio)
    on_time(receipt.outcome() == "sent", "the host took 100 ms to hand over a burst")
    assert len({burst.power_dbm for burst in radio.bursts()}) == 1 < len(radio.bursts())


def test_a_queued_burst_that_a_forced_silence_mutes_is_not_counted_as_sent(air, driver):
    radio = air.add("r")
    with own(settings_of(driver, radio)) as owned, owned.open("node", WAVEFORM) as front_end:
        receipt = front_end.send(tone(), soon(front_end, 0.1))
        owned.silence(force=True)
        assert is_off(radio)
    assert receipt.outcome() != "sent"


def test_a_radio_that_only_receives_has_no_transmit_stream(air, driver):
    radio = air.add("r")
    with own(settings_of(driver, radio), transmits=False) as owned:
        assert "late_burst_reported" not in owned.self_test()
        with owned.open("node", WAVEFORM) as front_end:
            assert is_off(radio)
            with pytest.raises(RadioError, match="to receive only"):
                front_end.transmit(tone())


def test_only_the_self_test_sends_its_late_burst_and_nothing_reaches_the_air(air, driver):
    radio = air.add("r")
    with own(settings_of(driver, radio)) as owned:
        facts = owned.describe()
        assert (facts["model"], facts["serial"], facts["clock"]) == ("B210", "r", True)
        assert (radio.state().late_packets, "late_burst_reported" in facts) == (0, False)
        assert owned.self_test() == facts | {"late_burst_reported": True}
        assert (radio.state().late_packets, radio.state().emitted, is_off(radio)) == (1, 0, True)


def test_a_radio_that_tells_no_time_before_it_has_a_rate_is_usable(air, monkeypatch):
    """As SoapyLMS7's `getHardwareTime` has it."""
    import SoapySDR

    device, rates = SoapySDR.Device.__base__, []
    set_rate, tell_time = device.setSampleRate, device.getHardwareTime

    def time_once_it_has_a_rate(*arguments):
        if not rates:
            raise RuntimeError("SoapyLMS7::getHardwareTime() sample rate unset")
        return tell_time(*arguments)

    monkeypatch.setattr(device, "setSampleRate", lambda *given: rates.append(set_rate(*given)))
    monkeypatch.setattr(device, "getHardwareTime", time_once_it_has_a_rate)
    with own(settings_of("soapy", air.add("r"))) as owned:
        assert "error" not in owned.describe()
        with owned.open("node", replace(WAVEFORM, listens=False)) as front_end:
            assert front_end.clock is not None


@pytest.mark.parametrize(("model", "expected"), [("LimeSDR-USB", "sent"), ("Another", "broken")])
def test_a_limesdr_that_is_idle_after_a_burst_has_not_torn_it(air, monkeypatch, model, expected):
    """It acknowledges nothing, and calls 100 ms without a burst an underflow of the last one."""
    import SoapySDR

    device, reports = SoapySDR.Device.__base__, []
    nothing, idle = SoapySDR.StreamResult(), SoapySDR.StreamResult()
    nothing.ret, idle.ret = SoapySDR.SOAPY_SDR_TIMEOUT, SoapySDR.SOAPY_SDR_UNDERFLOW
    monkeypatch.setattr(device, "getHardwareKey", lambda _: model)
    monkeypatch.setattr(device, "readStreamStatus", lambda *_: (reports or [nothing]).pop())
    with opened(settings_of("soapy", air.add("r"))) as front_end:
        receipt = front_end.send(tone(), at := soon(front_end))
        idle.flags, idle.timeNs = SoapySDR.SOAPY_SDR_HAS_TIME, at.after(0.002).tick
        reports.append(idle)
        assert await_outcome(receipt) == expected
        assert front_end.faults().underruns == (expected == "broken")


@pytest.mark.parametrize("tail_runs_over", [True, False])
def test_the_acknowledged_tail_of_a_late_burst_is_not_taken_for_the_next(
    air, monkeypatch, tail_runs_over
):
    """An X310 plays that tail and acknowledges its end, which may be after the next one's start."""
    import SoapySDR

    def report(code, flags=0, at=None):
        result = SoapySDR.StreamResult()
        result.ret, result.flags = code, flags | SoapySDR.SOAPY_SDR_HAS_TIME
        result.timeNs = at.tick if at else 0
        return result

    reports, nothing = [], report(SoapySDR.SOAPY_SDR_TIMEOUT)
    late, ack = (SoapySDR.SOAPY_SDR_TIME_ERROR, 0), (0, SoapySDR.SOAPY_SDR_END_BURST)
    monkeypatch.setattr(
        SoapySDR.Device.__base__, "readStreamStatus", lambda *_: (reports or [nothing]).pop(0)
    )
    with opened(settings_of("soapy", air.add("r"))) as front_end:
        burst, first = tone(), soon(front_end, 0.2)
        seconds = len(burst) / RATE
        second = first.after(2 * seconds)
        receipts = [front_end.send(burst, at) for at in (first, second)]
        noticed = first.after(seconds * (1.5 if tail_runs_over else 0.5))
        reports += [report(*late, noticed), report(*ack, tail_end := noticed.after(seconds))]
        reports += [
            report(*late, tail_end) if tail_runs_over else report(*ack, second.after(seconds))
        ]
        outcomes = [await_outcome(receipt) for receipt in receipts]
        assert outcomes == ["late", "late" if tail_runs_over else "sent"]
        assert front_end.faults().late_bursts == 1 + tail_runs_over


def test_a_named_antenna_is_set_even_if_the_radio_is_on_it(air, monkeypatch):
    """Until one is set, a LimeSDR Mini picks its own whenever it is tuned."""
    import SoapySDR

    chosen = []
    monkeypatch.setattr(SoapySDR.Device.__base__, "setAntenna", lambda *a: chosen.append(a[-1]))
    with opened(settings_of("soapy", air.add("r"), tx_antenna="TX/RX", rx_antenna="RX2")):
        assert sorted(chosen) == ["RX2", "TX/RX"]


def test_a_radio_that_keeps_quiet_about_late_bursts_is_warned_of(air, monkeypatch):
    """As a module does that leaves `readStreamStatus` to SoapySDR's base class."""
    import SoapySDR

    unsupported = SoapySDR.StreamResult()
    unsupported.ret = SoapySDR.SOAPY_SDR_NOT_SUPPORTED
    monkeypatch.setattr(SoapySDR.Device.__base__, "readStreamStatus", lambda *_: unsupported)
    with own(settings_of("soapy", air.add("r"))) as owned:
        facts = owned.self_test()
    assert facts["late_burst_reported"] is False
    assert "did not report a burst that was late on purpose" in facts["warnings"][0]


def test_a_reference_that_is_not_there_is_an_error(air, driver):
    with own(settings_of(driver, air.add("r", "n210"), reference="external")) as owned:
        facts = owned.describe()
        with pytest.raises(RadioError, match="not locked to its external 10 MHz"):
            owned.open("base", WAVEFORM)
    assert (facts["reference_locked"], "not locked" in facts["error"]) == (False, True)


@pytest.mark.slow
def test_a_pps_that_is_not_there_is_an_error(air, driver):
    radio = air.add("r", reference=True)
    with own(settings_of(driver, radio, reference="external")) as owned:
        assert "sees no pulse at its external PPS input" in owned.describe()["error"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["external", "gpsdo"])
def test_radios_on_one_reference_find_the_same_edge_and_notice_its_loss(air, driver, source):
    wired = {"reference": True, "pps": True, "gpsdo": True}
    radios = [air.add("a", "b210", ppm=9, **wired), air.add("b", "n210", ppm=-9, **wired)]
    one, other = (settings_of(driver, radio, reference=source) for radio in radios)
    at_3_megasamples = replace(WAVEFORM, sample_rate=3 * RATE, listens=False)
    with opened(one, "node", at_3_megasamples) as first, opened(other) as second:
        now = time.monotonic()
        since = [
            r.clock_ns(now) - e.clock.pps_edge for r, e in zip(radios, (first, second), strict=True)
        ]
        assert (since[0] - since[1] + 100) % TICKS_PER_SECOND < 200
        if source == "external":
            radios[0].change(reference=False)
            with pytest.raises(RadioError, match="not locked"):
                receive_for(first, 10)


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


def test_the_libraries_versions_are_known():
    versions = {
        name: get() for d in ("uhd", "soapy") for name, get in load_driver(d).libraries.items()
    }
    assert versions["UHD"].startswith(("3.", "4."))
    assert versions["SoapySDR"].startswith("0.")
