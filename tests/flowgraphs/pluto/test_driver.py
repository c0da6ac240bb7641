"""The driver's tests that need a look inside the radio, or a fault on demand."""

import errno
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_core.errors import InputError
from aoi_core.lab.radios.pluto import PlutoName
from flowgraphs.frontend import RadioError
from flowgraphs.radios.pluto import PlutoRadio, silence
from flowgraphs.radios.pluto.connection import Connection
from flowgraphs.radios.pluto.receiving import (
    BUFFER_SECONDS,
    KERNEL_BUFFERS,
    READ_AHEAD,
    STALE_AFTER,
    Backlog,
)
from flowgraphs.radios.pluto.stand_in import StandInPluto
from flowgraphs.radios.pluto.stand_in.chip import ADC, DAC, PHY, Attribute, Key, refusal
from flowgraphs.radios.supervisor import RadioSupervisor
from tests.deadlines import on_time
from tests.support.plutos import (
    BURST,
    RATE,
    WAVEFORM,
    bursts_in,
    eventually,
    frequency_of,
    listen,
    require_unbroken,
    settings_for,
    the_burst,
    tone,
)

pytestmark = pytest.mark.iio

TX_GAIN = Key(PHY, "OUTPUT", "voltage0", "hardwaregain")
RX_GAIN = Key(PHY, "INPUT", "voltage0", "hardwaregain")


@pytest.fixture
def pluto(stand_in):
    with PlutoRadio(settings_for(stand_in)) as pluto:
        yield pluto


@pytest.fixture
def peer(other_stand_in):
    with PlutoRadio(settings_for(other_stand_in)) as pluto:
        yield pluto


def replace_write(stand_in, key, write):
    stand_in.chip.attributes[key] = Attribute(stand_in.chip.attributes[key].read, write)


def test_opening_undoes_whatever_was_left(stand_in, pluto):
    chip = stand_in.chip
    chip.words.update(ensm_mode="alert", loopback="1")
    chip.fpga_factor, chip.lo_on["rx"] = {ADC: 8, DAC: 8}, False
    pluto.open("node", WAVEFORM)
    assert (chip.works("rx"), chip.works("tx")) == (True, True)
    assert (chip.stream_rate(ADC), chip.stream_rate(DAC)) == (RATE, RATE)
    assert (chip.tx_gain, chip.dac_source) == (-30, "buffer")


def test_numpy_and_float_settings_become_ints(stand_in):
    with PlutoRadio(settings_for(stand_in, uplink=905e6, downlink=np.int64(920e6))) as pluto:
        pluto.open("node", replace(WAVEFORM, bandwidth=8e5))
        assert stand_in.chip.frequency == {"tx": 905_000_000, "rx": 920_000_000}


def test_no_tone_and_no_carrier_off_frequency_at_any_step(stand_in, pluto):
    seen, write = [], stand_in.board.write

    def watched(key, text):
        write(key, text)
        chip = stand_in.chip
        if chip.lo_on["tx"]:
            seen.append((chip.tone_height, chip.tx_gain, chip.frequency["tx"]))

    stand_in.board.write = watched
    pluto.open("node", WAVEFORM).close()
    assert {height for height, _, _ in seen} == {0}
    assert {frequency for _, gain, frequency in seen if gain > -89.75} == {915_000_000}


def test_a_run_never_retunes(stand_in, pluto):
    front_end = pluto.open("node", WAVEFORM)
    blips = stand_in.chip.blips
    front_end.transmit(tone())
    time.sleep(0.2)
    front_end.receive()  # which has to recover from an overflow
    front_end.close()
    assert stand_in.chip.blips == blips


def test_a_receive_only_radio_keeps_its_transmitter_off(stand_in):
    with PlutoRadio(settings_for(stand_in), transmits=False) as pluto:
        front_end = pluto.open("node", WAVEFORM)
        assert len(front_end.receive())
        assert stand_in.chip.silent


def test_a_setting_that_does_not_stick_is_noticed(stand_in, pluto):
    replace_write(stand_in, RX_GAIN, lambda text: None)
    with pytest.raises(RadioError, match="reads back 71 dB as its rx_gain, which was set to 40 dB"):
        pluto.open("node", WAVEFORM)
    assert stand_in.chip.silent


def test_a_frequency_beyond_this_radio_is_refused_before_anything_is_emitted(stand_in):
    with PlutoRadio(settings_for(stand_in, downlink=5_800_000_000)) as pluto:
        with pytest.raises(InputError, match=r"5800 MHz.*from 325 MHz to 3800 MHz"):
            pluto.open("node", WAVEFORM)
        assert "5800 MHz" in pluto.describe()["error"]
    assert stand_in.chip.blips == 0


@pytest.mark.parametrize(("rate", "message"), [(500_000, "0.521 to"), (12 * RATE, "overlaps")])
def test_waveforms_that_cannot_work(pluto, rate, message):
    with pytest.raises(InputError, match=message):
        pluto.open("node", replace(WAVEFORM, sample_rate=rate))


def test_the_wrong_radio_is_not_touched(stand_in):
    with pytest.raises(RadioError, match="left alone"):
        silence(PlutoName(stand_in.uri, "another"))
    assert stand_in.chip.tx_gain == -10


def test_silencing_goes_on_past_a_step_that_fails(stand_in):
    def refuse(text):
        raise refusal(errno.EIO)

    replace_write(stand_in, TX_GAIN, refuse)
    with pytest.raises(RadioError, match="tx_gain"):
        silence(PlutoName(stand_in.uri))
    assert (stand_in.chip.lo_on["tx"], stand_in.chip.dac_source) == (False, "zero")


@pytest.mark.realtime
def test_loud_samples_are_clipped_and_never_wrap(pluto, peer):
    sender, receiver = pluto.open("node", WAVEFORM), peer.open("base", WAVEFORM)
    levels = []
    for amplitude in (0.5, 1, 3):
        sender.transmit(tone(amplitude=amplitude))
        burst = the_burst(listen(receiver.receive, 0.2), receiver)
        levels.append(np.abs(burst[100:-100]).mean())
    full = 0.5 * 10 ** (-23 / 20)  # 2¹⁴ of the DAC's 2¹⁵, through the stand-in's link budget
    assert levels == pytest.approx([full / 2, full, full], rel=0.04)


@pytest.mark.realtime
def test_closing_lets_the_last_bursts_out(stand_in, pluto, peer):
    long = replace(WAVEFORM, burst_samples=10 * BURST)
    sender, receiver = pluto.open("node", long), peer.open("base", long)
    for _ in range(2):
        sender.transmit(tone(samples=10 * BURST))
    sender.close()
    assert stand_in.chip.silent
    lengths = [len(burst) for burst in bursts_in(listen(receiver.receive, 0.25))]
    require_unbroken(receiver)
    assert lengths == pytest.approx([10 * BURST] * 2, abs=64)


def test_a_burst_that_the_radio_takes_late_is_an_underrun(stand_in, pluto):
    front_end = pluto.open("node", WAVEFORM)
    stand_in.freeze()
    threading.Timer(0.2, stand_in.thaw).start()
    front_end.transmit(tone())
    assert front_end.faults().underruns == 1


def test_the_next_buffers_cross_usb_unasked_but_no_more_pile_up(stand_in, pluto):
    front_end = pluto.open("node", WAVEFORM)
    front_end.receive()
    # One was read to start the stream, and one was asked for. After a stall it starts anew.
    each_start = 2 + READ_AHEAD
    expected = each_start * (1 + front_end.faults().overflows)
    assert eventually(lambda: stand_in.board.blocks_received == expected)
    time.sleep(5 * BUFFER_SECONDS)
    assert stand_in.board.blocks_received == expected


@pytest.mark.realtime
def test_transfer_and_decoding_overlap(air):
    """Each takes 5/8 of the samples' time. One after the other, they would overflow in 0.8 s."""
    with StandInPluto(air, usb_rate=4 * RATE * 8 / 5) as slow, PlutoRadio(settings_for(slow)) as p:
        front_end, seconds = p.open("base", WAVEFORM), 0.0
        while seconds < 1.2:
            seconds += (block := len(front_end.receive()) / RATE)
            time.sleep(block * 5 / 8)
        on_time(not front_end.faults().overflows, "the receiver did not keep up")


@pytest.mark.realtime
def test_a_stall_of_100_ms_loses_no_sample(pluto, peer):
    long = replace(WAVEFORM, burst_samples=150_000)
    sender, receiver = pluto.open("node", long), peer.open("base", long)
    before = listen(receiver.receive, 0.05)
    sender.transmit(tone(samples=150_000))
    time.sleep(0.1)
    burst = the_burst(np.concatenate([before, listen(receiver.receive, 0.4)]), receiver)
    assert len(burst) == pytest.approx(150_000, abs=64)
    assert receiver.faults().stale > 0


def test_a_short_burst_carries_nothing_of_a_longer_one_nor_a_nan(stand_in, pluto):
    front_end, played, play = pluto.open("node", WAVEFORM), [], stand_in.board.play
    stand_in.board.play = lambda data: (played.append(np.frombuffer(data, "<i2")), play(data))
    front_end.transmit(tone())
    front_end.transmit(np.array([0.5 - 0.25j, np.nan, np.inf]))
    assert played[1][played[1] != 0].tolist() == [2**13, -(2**12), 2**14]


@pytest.mark.parametrize(("direction", "round_trips"), [("transmit", 11), ("receive", 10)])
def test_what_verifying_asks_of_the_radio(stand_in, pluto, monkeypatch, direction, round_trips):
    monkeypatch.setattr("flowgraphs.radios.pluto.watch._LOOK_EVERY", 600)
    front_end, asked = pluto.open("node", WAVEFORM), []
    for name in ("read", "write"):
        act = getattr(stand_in.board, name)
        setattr(stand_in.board, name, lambda *a, act=act: (asked.append(a), act(*a))[1])
    front_end.verify(direction)
    assert len(asked) == round_trips


def test_verifying_soon_waits_for_no_radio_and_still_finds_a_change(stand_in, pluto, monkeypatch):
    monkeypatch.setattr("flowgraphs.radios.pluto.watch._LOOK_EVERY", 600)
    supervisor = RadioSupervisor(pluto, "node", WAVEFORM, lambda samples: None)
    try:
        stand_in.freeze()  # `verify` would now wait, and fail
        stand_in.chip.tx_gain = -3.0
        assert supervisor.verify_soon("transmit")
        stand_in.thaw()
        assert eventually(lambda: "had its tx_gain changed" in supervisor.last_error)
    finally:
        supervisor.close()


def test_an_overflow_that_only_the_radio_saw_is_counted(stand_in, pluto):
    front_end = pluto.open("node", WAVEFORM)
    stand_in.chip.overflow = True
    listen(front_end.receive, 0.3)
    assert front_end.faults().overflows >= 1


def test_overflows_are_counted_on_firmware_without_debugfs(stand_in, pluto):
    for key in [key for key in stand_in.chip.attributes if key.kind == "DEBUG"]:
        del stand_in.chip.attributes[key]
    front_end = pluto.open("node", WAVEFORM)
    time.sleep(0.3)
    front_end.receive()
    assert front_end.faults().overflows == 1


def test_an_unplugged_radio_is_blamed_and_reopens(stand_in, pluto):
    front_end = pluto.open("node", WAVEFORM)
    stand_in.unplug()
    with pytest.raises(RadioError, match=f"{stand_in.uri} failed to deliver samples: .*unplugged"):
        front_end.receive()
    with pytest.raises(RadioError, match="failed to take a burst"):
        front_end.transmit(tone())
    assert front_end.faults().underruns == 1
    with pytest.raises(RadioError, match="failed to connect: Connection refused"):
        pluto.open("node", WAVEFORM)
    stand_in.plug_in()
    pluto.open("node", WAVEFORM).transmit(tone())
    assert (stand_in.board.blocks_sent, stand_in.chip.frequency["tx"]) == (1, 915_000_000)


@pytest.mark.realtime
@pytest.mark.parametrize("keep_power", [True, False])
def test_a_radio_that_returns_after_the_run_is_silenced(stand_in, pluto, keep_power):
    front_end = pluto.open("node", WAVEFORM)
    stand_in.unplug(keep_power)
    front_end.close()
    stand_in.plug_in()
    returned = time.monotonic()
    assert eventually(lambda: stand_in.chip.silent)
    on_time(time.monotonic() - returned < 7, "docs/pluto.md promises silence within 7 s")


@pytest.mark.slow
def test_a_radio_that_hangs_is_reported_within_seconds(stand_in, pluto):
    front_end = pluto.open("node", WAVEFORM)
    stand_in.freeze()
    with pytest.raises(RadioError, match=r"no answer in \d s"):
        front_end.receive()
    front_end.close()
    stand_in.thaw()
    assert eventually(lambda: stand_in.chip.silent)


def test_a_kept_error_does_not_keep_the_radio_claimed(stand_in, pluto):
    def refuse(text):
        raise refusal()

    replace_write(stand_in, RX_GAIN, refuse)
    with pytest.raises(RadioError, match="Invalid argument") as kept:
        pluto.open("node", WAVEFORM)
    assert eventually(lambda: stand_in.connections == 0), kept


def test_closing_under_a_reader_releases_everything(stand_in, pluto):
    front_end, errors = pluto.open("node", WAVEFORM), []

    def read():
        try:
            listen(front_end.receive, 60)
        except RadioError as error:
            errors.append(error)

    (reader := threading.Thread(target=read)).start()
    time.sleep(0.05)
    front_end.close()
    reader.join()
    assert "is closed" in str(errors[0])
    assert stand_in.chip.silent
    assert eventually(lambda: stand_in.connections == 0)


@pytest.mark.parametrize(
    ("number", "remedy"), [(errno.EACCES, "plugdev.*udev rule"), (errno.EBUSY, "Another program")]
)
def test_usb_failures_get_their_remedy(stand_in, number, remedy):
    explained = pytest.raises(RadioError, match=remedy)
    with Connection(PlutoName(stand_in.uri)) as connection, explained, connection.doing("connect"):
        raise refusal(number)


@settings(derandomize=True, deadline=None)
@given(pauses=st.lists(st.floats(0, 0.05), max_size=60), ppm=st.floats(-100, 100))
def test_backlog_agrees_with_the_true_waiting_times(pauses, ppm):
    backlog, now, waits = Backlog(BUFFER_SECONDS, 0.0), 0.0, []
    for index, pause in enumerate(pauses, 1):
        due = index * BUFFER_SECONDS * (1 + ppm * 1e-6)
        now = max(now + pause, due)
        if now - due > KERNEL_BUFFERS * BUFFER_SECONDS / 2:
            return
        waits.append(now - due)
        assert backlog.took_one(now) == pytest.approx(now - due, abs=1e-3)
        assert backlog.stale >= sum(wait > STALE_AFTER + 1e-3 for wait in waits)
        assert backlog.stale == 0 or max(waits) >= STALE_AFTER


@pytest.mark.slow
def test_the_radio_option_uses_exactly_the_radios_named(stand_in, other_stand_in, pytestconfig):
    command = [sys.executable, "-m", "pytest", "-q", "tests/flowgraphs/pluto/test_any_pluto.py"]
    command += ["-k", "settings_reach", "-p", "no:cacheprovider", "--radio", other_stand_in.uri]
    bare = {name: value for name, value in os.environ.items() if not name.startswith("AOI_")}

    def run(**frequencies):
        options = {"cwd": pytestconfig.rootpath, "capture_output": True, "text": True}
        return subprocess.run(command, env=bare | frequencies, **options).stdout

    assert "Set AOI_UPLINK" in run()
    assert other_stand_in.chip.blips == 0
    assert "2 passed" in run(AOI_UPLINK="2.41GHz", AOI_DOWNLINK="2.47GHz")
    assert other_stand_in.chip.frequency["tx"] == 2_410_000_000
    assert stand_in.chip.blips == 0


@pytest.mark.realtime
def test_crystal_ppm_cancels_the_offset_in_both_directions(stand_in, peer):
    with PlutoRadio(settings_for(stand_in, crystal_ppm=40)) as pluto:
        ends = pluto.open("node", WAVEFORM), peer.open("base", WAVEFORM)
        for end in ends:
            end.transmit(tone())
        heard = [[], []]
        while min(sum(map(len, samples)) for samples in heard) < 0.2 * RATE:
            for samples, end in zip(heard, ends, strict=True):
                samples.append(listen(end.receive, 0.02))
    for samples, end in zip(heard, ends, strict=True):
        burst = the_burst(np.concatenate(samples), end)
        assert frequency_of(burst[100:-100]) == pytest.approx(250e3, abs=300)
