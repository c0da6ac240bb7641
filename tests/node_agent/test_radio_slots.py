"""Slots on radios' clocks, against crystals that are worked out here in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bs_controller.remote.pipeline import base_clock
from flowgraphs.radios.clock import RadioClock, Stamp
from node_agent.pipeline.radio_slots import BaseSlots, SourceSlots
from node_agent.pipeline.slot_times import SlotTimes

SLOT, GUARD = 0.01, 0.001


class Crystal:
    """Its rate is `ppm` off at true time 0, and then changes by `warming` ppm a second."""

    def __init__(self, ppm, reading=1_800_000_000 * 10**9, warming=0.0, host_error=3e-4):
        self._rate, self._reading, self._warming = 1 + ppm * 1e-6, reading, warming * 1e-6
        self.clock = RadioClock(self.tick(0), host_error)

    def tick(self, time):
        return self._reading + round(1e9 * (self._rate * time + self._warming * time**2 / 2))

    def time(self, tick):
        time = 0.0
        for _ in range(4):
            time += (tick - self.tick(time)) / 1e9
        return time


def slot_times():
    times = SlotTimes(SLOT, 0.00144)
    times.controller.note(0.0, 0.0)
    return times


def errors_of(source, base, slots, *, latency=0.0, behind=4, sync=True, moved=None, times=None):
    """Of a burst in each of `slots`, in µs. Each is reported `behind` bursts later, with noise."""
    aiming, rng, errors = SourceSlots(times or slot_times()), np.random.default_rng(1), []

    def arrival(stamp):
        return (base.tick(source.time(stamp.tick) + latency) - base.tick(0)) / 1e9

    if sync:
        aiming.place(mark := Stamp(source.clock, source.tick(-0.07)), arrival(mark))
    for turn, slot in enumerate(slots):
        start = (slot - 1) * SLOT + (moved(slot) if moved else 0)
        errors.append(arrival(aiming.aim(slot, source.clock)) - start - GUARD)
        if turn >= behind:
            aiming.correct(slots[turn - behind], errors[turn - behind] + rng.normal(0, 5e-7))
    return 1e6 * np.abs(errors)


@settings(max_examples=8)
@given(ppm=st.floats(-40, 40), warming=st.floats(-0.02, 0.02), latency=st.floats(0, 3e-4))
def test_every_burst_of_6000_slots_is_within_20_microseconds(ppm, warming, latency):
    source, base = Crystal(ppm, warming=warming), Crystal(0, reading=12_345)
    errors = errors_of(source, base, range(1, 6001), latency=latency)
    assert errors.max() < 20
    assert errors[100:].max() < 2


def test_a_source_that_is_silent_for_ten_seconds_keeps_its_drift():
    slots = [*range(1, 301), *range(1301, 1400)]
    assert errors_of(Crystal(20), Crystal(-20), slots).max() < 10


def test_without_a_sync_burst_the_first_report_mends_the_hosts_error():
    errors = errors_of(Crystal(20), Crystal(0), range(1, 100), sync=False)
    assert errors[:5] == pytest.approx([300] * 5, abs=2)
    assert errors[5:].max() < 3


def test_it_follows_slots_that_move_as_when_the_base_radio_returns():
    errors = errors_of(Crystal(20), Crystal(0), range(1, 600), moved=lambda s: 0.002 * (s > 300))
    assert errors[305:].max() < 3


def test_an_absurd_report_cannot_park_a_burst_in_the_radios_queue():
    source, aiming = Crystal(0), SourceSlots(slot_times())
    aiming.aim(1, source.clock)
    aiming.correct(1, -3600.0)
    assert source.time(aiming.aim(2, source.clock).tick) == pytest.approx(SLOT, abs=0.002)


@pytest.mark.parametrize("host_error", [-0.04, 0.04])
def test_by_a_shared_pps_even_the_first_burst_needs_no_report(host_error):
    source, times = Crystal(0, host_error=host_error), slot_times()
    source.clock.pps_edge, times.pps_origin = source.tick(-7.98), 980_000_000
    assert errors_of(source, Crystal(0), [1, 2, 3], sync=False, times=times).max() < 0.01


def test_the_base_radio_counts_whole_ticks_from_its_mark_until_it_is_opened_anew():
    base, slots = Crystal(20), BaseSlots(slot_times())
    slots.place(Stamp(base.clock, base.tick(0) - 50_000_000), -0.05)
    starts = [slots.start(slot, base.clock).tick - base.tick(0) for slot in (1, 2, 6001)]
    assert starts == [0, 10**7, 6 * 10**10]
    back = Crystal(20, reading=0, host_error=0.0)
    assert slots.start(6002, back.clock).moment == pytest.approx(6001 * SLOT, abs=1e-6)


@pytest.mark.parametrize("ppm", [-100, 20])
def test_the_controller_stays_with_the_base_radio_for_an_hour(ppm, monkeypatch):
    """Left alone, 20 ppm would put them 72 ms apart."""
    follower, origin, lags = base_clock.BaseClock(token=1), 0.0, [0.0]
    for now in np.arange(0, 3600, 0.1):
        monkeypatch.setattr(base_clock.time, "monotonic", lambda now=now: now)
        origin += follower.slew(lags[-1])
        lags.append(now * ppm * 1e-6 - origin)
    assert np.abs(lags).max() < 0.001
