"""Bursts leave at their tick, and what becomes of each is reported."""

import time
from dataclasses import replace
from threading import Timer

import numpy as np
import pytest

from flowgraphs.frontend import Faults, RadioError, await_outcome
from flowgraphs.modem.band_plan import Plan
from flowgraphs.radios.clock import TICKS_PER_SECOND, ticks
from tests.deadlines import on_time
from tests.support.loopback_only import NEEDS_SDR, loopback_only  # noqa: F401
from tests.support.plutos import RATE, WAVEFORM, tone
from tests.support.sdrs import is_off, listen_until, opened, own, receive_for, settings_of, soon

pytestmark = NEEDS_SDR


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
