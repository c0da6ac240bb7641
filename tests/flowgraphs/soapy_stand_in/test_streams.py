"""Late bursts, underflows and overflows, as the FPGAs and UHD's host code deal with them."""

import time

import numpy as np
import pytest

MS = 10**6  # ns
PACKET = {"b210": 2040, "n210": 363}
both_models = pytest.mark.parametrize("model", list(PACKET))


def ramp(count):
    return np.linspace(0.1, 0.9, count).astype(np.complex64)


def kinds(events):
    return [event.kind for event in events]


@both_models
def test_each_packet_of_a_late_burst_is_reported_when_it_is_noticed(air, open_radio, model):
    radio = open_radio(stand_in := air.add("a", model))
    before = radio.now_ns()
    assert radio.send(ramp(3 * PACKET[model]), before - 100 * MS) == 3 * PACKET[model]
    events = radio.events()
    assert kinds(events) == ["late"] * 3
    assert all(before < event.time_ns < radio.now_ns() for event in events)
    assert stand_in.bursts() == []


@both_models
@pytest.mark.parametrize("policy", ["next_packet", "next_burst"])
def test_the_tail_of_a_late_burst_goes_out_unless_the_policy_forbids(
    air, open_radio, model, policy
):
    radio = open_radio(stand_in := air.add("a", model), underflow_policy=policy)
    packet_ns, start = PACKET[model] * 1000, radio.now_ns() // 1000 * 1000 + 150 * MS
    # A burst ahead of it in the queue makes it a packet and a half late, on any host.
    radio.send(ramp(1000), start)
    late_start = start + 1 * MS - 3 * packet_ns // 2
    radio.send(sent := ramp(4 * PACKET[model]), late_start)
    events = [radio.event(2), *radio.events()]
    _, *tails = stand_in.bursts()
    if policy == "next_burst":
        assert (kinds(events), tails) == (["ack", "late"], [])
        return
    assert kinds(events) == ["ack", "late", "late", "ack"]
    (tail,) = tails
    assert stand_in.clock_ns(tail.start) == pytest.approx(late_start + 2 * packet_ns, abs=40)
    assert stand_in.samples(tail) == pytest.approx(sent[2 * PACKET[model] :], abs=1e-4)


@pytest.mark.parametrize(("model", "packets_lost"), [("b210", 1), ("n210", 0)])
def test_a_burst_that_is_not_ended_underflows(air, open_radio, model, packets_lost):
    radio = open_radio(stand_in := air.add("a", model))
    radio.send(ramp(100), end=False)
    assert radio.event(2).kind == "underflow"
    radio.send(ramp(3 * PACKET[model]))
    assert radio.event(2).kind == "ack"
    sizes = [len(burst.positions) for burst in stand_in.bursts()]
    assert sizes == [100, (3 - packets_lost) * PACKET[model]]


def test_a_burst_may_come_in_parts_and_end_with_none(air, open_radio):
    radio = open_radio(stand_in := air.add("a"))
    radio.send(ramp(100), radio.now_ns() + 150 * MS, end=False)
    radio.send(ramp(200), end=False)
    radio.send(ramp(0))
    assert radio.event(2).kind == "ack"
    assert [(len(burst.positions), burst.timed) for burst in stand_in.bursts()] == [(300, True)]


def test_a_full_queue_makes_the_host_wait(air, open_radio):
    radio = open_radio(air.add("a"), args=",num_send_frames=4")
    assert radio.send(ramp(6 * 2040), radio.now_ns() + 60_000 * MS, timeout=0.01) == 4 * 2040
    assert radio.send(ramp(10), timeout=0.01) == 0


def test_what_is_queued_outlives_the_program_and_meets_the_gain_of_its_time(air, open_radio):
    radio = open_radio(stand_in := air.add("a"))
    radio.set_gains(tx=80)
    assert (stand_in.is_silent(), stand_in.state().tx_gain) == (True, 80)
    radio.send(ramp(100), radio.now_ns() + 60_000 * MS)
    radio.set_gains(tx=0)
    radio.close()
    assert not stand_in.is_silent()
    assert stand_in.transmitter_state() == "sends bursts at 915 MHz, gain 0 dB"
    assert stand_in.bursts()[0].power_dbm == pytest.approx(10 - 89.75)
    open_radio(stand_in).close()
    assert (stand_in.transmitter_state(), stand_in.bursts()) == ("silent", [])


@pytest.mark.parametrize(("model", "resets_when_opened"), [("b210", True), ("n210", False)])
def test_opening_clears_a_b210_and_a_new_stream_an_n210(air, open_soapy, model, resets_when_opened):
    radio = open_soapy(stand_in := air.add("a", model, clock_reading=0))
    radio.device.setHardwareTime(10**13)
    radio.send(ramp(10), 0)
    radio.send(ramp(10), 2 * 10**13)
    time.sleep(0.005)
    radio.device.closeStream(radio.tx)
    way = radio.api.SOAPY_SDR_TX
    radio.tx = radio.streams[way] = radio.device.setupStream(way, "CF32")
    assert kinds(radio.events()) == ["late"]
    assert stand_in.is_silent() != resets_when_opened
    radio.close()
    assert (open_soapy(stand_in).now_ns() < 10**12) == resets_when_opened
    assert stand_in.is_silent()


def test_an_overflow_follows_what_the_buffer_held_and_leaves_a_gap(air, open_radio):
    radio = open_radio(stand_in := air.add("a"), args="")
    radio.listen()
    time.sleep(0.1)
    held = [radio.read(2040) for _ in range(16)]
    assert [read.time_ns - held[0].time_ns for read in held] == [n * 2040_000 for n in range(16)]
    assert {read.error for read in held} == {None}
    assert radio.read(2040).error == "overflow"
    assert radio.read(2040).time_ns - held[0].time_ns > 95 * MS
    assert stand_in.state().overflows == 1


def test_a_stalled_cable_makes_bursts_late_and_loses_samples(air, open_radio):
    radio = open_radio(stand_in := air.add("a"), args=",num_recv_frames=4")
    radio.listen()
    stand_in.stall(0.2)
    radio.send(ramp(10), radio.now_ns() + 100 * MS)
    assert [radio.read(2040).error for _ in range(5)] == [None] * 4 + ["overflow"]
    assert radio.event(2).kind == "late"


def test_a_stream_that_is_to_start_in_the_past_does_not(air, open_radio):
    radio = open_radio(air.add("a"))
    assert radio.read(10, timeout=0.01).error == "timeout"
    radio.listen(radio.now_ns() - MS)
    assert [radio.read(10, timeout=0.02).error for _ in range(2)] == ["late", "timeout"]


def test_no_sample_is_read_before_its_time(air, open_radio):
    radio = open_radio(air.add("a"), spp="500")
    radio.listen()
    for _ in range(10):
        read = radio.read(700)
        assert len(read.samples) == 700
        assert radio.now_ns() > read.time_ns + 700_000


def test_a_radio_without_a_clock_ignores_times_and_moves_a_packet_a_call(air, open_soapy):
    radio = open_soapy(stand_in := air.add("a", "clockless"))
    assert not radio.device.hasHardwareTime()
    assert radio.send(ramp(5000), at_ns=10**15) == 2040
    assert stand_in.bursts()[0].start < time.monotonic() + 0.01
    assert radio.device.readStreamStatus(radio.tx).ret == radio.api.SOAPY_SDR_NOT_SUPPORTED
    radio.listen()
    read = radio.read(5000)
    assert (len(read.samples), read.time_ns) == (2040, None)
