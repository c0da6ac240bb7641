"""The real radio's link, on front ends whose samples and failures the test controls."""

import json
import queue
import threading
import time

import numpy as np
import pytest

from aoi_core.backend import Fate
from aoi_core.errors import InputError
from aoi_core.model.draws import Draws
from aoi_core.model.network import Network, Source
from aoi_core.protocol.messages import Listen
from flowgraphs.capture import decode_recording, require_sigmf
from flowgraphs.frontend import Faults, RadioError
from node_agent.links.interface import Packet
from node_agent.links.radio_link import AirEquipment
from node_agent.pipeline.listening import Forwarding, Receiving
from node_agent.pipeline.slot_times import SlotTimes
from node_agent.roles.base_radio import BaseRadio
from node_agent.roles.destination import Destinations
from tests.support.modems import link_setup, noise

pytestmark = pytest.mark.gnuradio
PACKETS = [Packet(0, 3, b"three"), Packet(1, 1, b"one")]
GRANTS = [(0, 3), (1, 1)]
PATIENCE = 30  # seconds; only a failing test waits this long


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("flowgraphs.radios.supervisor.RETRY_SECONDS", 0.05)


class BenchRadio:
    """Keeps what it is asked to send, and receives what the test puts in `air`."""

    def __init__(self):
        self.air, self.sent = queue.Queue(), []
        self.plugged, self.is_open, self.counts = True, False, Faults()

    def open(self, side, waveform):
        self._check()
        self.side, self.is_open, self.counts = side, True, Faults()
        return self

    def transmit(self, samples):
        self._check()
        self.sent.append(samples)

    def receive(self):
        self._check()
        try:
            return self.air.get(timeout=0.005)
        except queue.Empty:
            return np.zeros(0, np.complex64)

    def faults(self):
        return self.counts

    def close(self):
        self.is_open = False

    def hear(self, *bursts):
        stream = np.concatenate([np.zeros(777), *bursts, np.zeros(500)])
        stream = stream + noise(np.random.default_rng(1), len(stream), 0.01)
        for block in np.array_split(stream.astype(np.complex64), 5):
            self.air.put(block)

    def _check(self):
        if not self.plugged:
            raise RadioError("The cable is out.")


class TunedRadio(BenchRadio):
    """One that other programs can reach: `changed` holds the directions that they have spoilt."""

    frequency = 908_000_000

    def __init__(self):
        super().__init__()
        self.changed, self.looks = set(), 0

    def verify(self, direction):
        self.looks += 1
        if direction in self.changed:
            raise RadioError("It was retuned.")


@pytest.fixture
def end():
    links = []

    def make(options=None, kind=BenchRadio, **setup):
        radio = kind()
        links.append(AirEquipment(radio, options or {}).open(link_setup(**setup)))
        return links[-1], radio

    yield make
    for link in links:
        link.close()


@pytest.fixture
def burst(end):
    def make(slot, packets=PACKETS, **setup):
        link, radio = end(hosted_sources=(1, 3), **setup)
        assert link.send("uplink", slot, packets) == (b"", False)
        assert radio.side == "node"
        return radio.sent[0]

    return make


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_the_answer_comes_as_soon_as_all_are_decoded(end, burst):
    base, radio = end(is_base=True)
    threading.Timer(0.05, radio.hear, [burst(5)]).start()
    started = time.monotonic()
    assert base.receive("uplink", 5, GRANTS, [], PATIENCE) == [b"three", b"one"]
    assert time.monotonic() - started < PATIENCE
    assert radio.side == "base"


def test_other_slots_runs_sources_and_subchannels_are_never_credited(end, burst):
    base, radio = end(is_base=True)
    swapped = [Packet(1, 3, b"three"), Packet(0, 1, b"one")]
    radio.hear(burst(4), burst(5, token=1), burst(5, swapped), burst(6))
    until(lambda: base.counters()["decoded"] == 6)
    assert all(isinstance(each, Fate) for each in base.receive("uplink", 5, GRANTS, [], 0.01))
    assert base.counters()["foreign"] == 2
    assert base.receive("uplink", 6, GRANTS, [], 0) == [b"three", b"one"]


def test_the_channel_is_blamed_only_if_the_receiver_heard_the_slot(end, burst):
    base, radio = end(is_base=True)
    assert base.receive("uplink", 1, GRANTS, [], 0.02) == [Fate.LATE] * 2
    radio.hear(burst(1))
    until(lambda: base.counters()["decoded"] == 2)
    radio.receive = lambda: np.zeros(50_000, np.complex64)
    assert base.receive("uplink", 2, GRANTS, [], 1) == [Fate.RADIO] * 2
    assert base.counters()["late"] == 2


@pytest.mark.parametrize("faults", [Faults(overflows=1), Faults(stale=4)])
def test_a_break_in_the_stream_is_a_fault_for_what_is_missing_in_that_slot(end, burst, faults):
    base, radio = end(is_base=True)
    radio.hear(burst(1, PACKETS[:1]))
    until(lambda: base.counters()["decoded"])
    radio.counts = faults
    assert base.receive("uplink", 1, GRANTS, [], 0.01) == [b"three", Fate.FAULT]
    assert Fate.FAULT not in base.receive("uplink", 2, GRANTS, [], 0.01)


def test_an_underrun_is_the_senders_fault(end):
    node, radio = end(hosted_sources=(1, 3))
    radio.transmit = lambda _: setattr(radio, "counts", Faults(underruns=1))
    assert node.send("uplink", 1, PACKETS).fault


def test_the_air_is_not_blamed_for_a_receiver_that_was_retuned(end):
    base, radio = end(kind=TunedRadio, is_base=True)
    radio.receive = lambda: np.zeros(50_000, np.complex64)
    assert base.receive("uplink", 1, GRANTS, [], 0.5) == [Fate.RADIO] * 2
    radio.changed.add("receive")
    assert base.receive("uplink", 2, GRANTS, [], 0.1) == [Fate.FAULT] * 2
    until(lambda: base.counters().get("error") == "It was retuned.")


@pytest.mark.parametrize("slot_duration", [None, 0.025, 1.0])
def test_the_first_burst_of_a_retuned_transmitter_is_a_fault(end, slot_duration):
    node, radio = end(kind=TunedRadio, hosted_sources=(1, 3), slot_duration=slot_duration)
    assert not node.send("uplink", 1, PACKETS).fault
    radio.changed.add("transmit")
    assert node.send("uplink", 2, PACKETS).fault


def test_short_slots_share_a_look_at_the_settings(end):
    node, radio = end(kind=TunedRadio, hosted_sources=(1, 3), slot_duration=0.01)
    for slot in range(1, 31):
        node.send("uplink", slot, PACKETS)
    assert radio.looks == 10


def test_a_slot_in_which_the_radio_returned_was_not_heard_whole(end):
    base, radio = end(is_base=True)
    radio.plugged = False
    until(lambda: base.counters()["outages"])
    assert base.receive("uplink", 1, GRANTS, [], 0) == [Fate.FAULT] * 2
    radio.plugged = True
    until(lambda: not base.send("downlink", 1, PACKETS).fault)
    assert base.receive("uplink", 2, GRANTS, [], 0) == [Fate.FAULT] * 2
    assert Fate.FAULT not in base.receive("uplink", 3, GRANTS, [], 0)


def test_an_unplugged_radio_is_a_fault_until_it_returns(end, burst):
    base, radio = end(is_base=True)
    radio.counts, radio.plugged = Faults(overflows=2), False
    assert base.send("downlink", 1, PACKETS).fault
    until(lambda: not radio.is_open)
    for slot in (2, 3):
        assert base.receive("uplink", slot, GRANTS, [], PATIENCE) == [Fate.FAULT] * 2
    radio.plugged = True
    until(lambda: not base.send("downlink", 3, PACKETS).fault)
    radio.hear(burst(4))
    assert base.receive("uplink", 4, GRANTS, [], PATIENCE) == [b"three", b"one"]
    counters = base.counters()
    assert (counters["outages"], counters["overflows"]) == (1, 2)
    assert counters["error"] == "The cable is out."
    base.close()
    assert not radio.is_open


def test_a_receiver_that_dies_silences_the_radio_and_ends_the_run_with_its_cause(end):
    base, radio = end(is_base=True)
    radio.air.put(["not a sample"])
    until(lambda: not radio.is_open)
    with pytest.raises(RadioError, match="The receiver died: ValueError"):
        base.receive("uplink", 1, GRANTS, [], 0.01)


def test_one_radio_cannot_be_both_ends(end):
    with pytest.raises(InputError, match="agent of its own"):
        end(is_base=True, hosted_sources=(0,))


def test_a_capture_holds_the_burst_where_it_says(end, burst, tmp_path):
    base, radio = end({"capture": "2", "capture_folder": str(tmp_path)}, is_base=True)
    for slot in (1, 2):
        radio.hear(np.zeros(50_000), burst(slot))
        base.receive("uplink", slot, GRANTS, [], PATIENCE)
    (path,) = tmp_path.rglob("*.sigmf-meta")
    notes = json.loads(path.read_text())["annotations"]
    again = {(d.frame.source + 1, d.start) for d in decode_recording(path) if d.frame.slot == 2}
    assert {(note["aoi:source"], note["core:sample_start"]) for note in notes} == again
    assert len(again) == 2


def test_a_radios_capture_is_at_its_frequency(end, burst, tmp_path):
    base, radio = end({"capture": "1", "capture_folder": str(tmp_path)}, TunedRadio, is_base=True)
    radio.hear(burst(1))
    base.receive("uplink", 1, GRANTS, [], PATIENCE)
    (path,) = tmp_path.rglob("*.sigmf-meta")
    recording = require_sigmf().sigmffile.fromfile(str(path))
    recording.validate()
    assert recording.get_captures()[0]["core:frequency"] == 908e6
    bands = {
        note["aoi:subchannel"]: (note["core:freq_lower_edge"], note["core:freq_upper_edge"])
        for note in recording.get_annotations()
    }
    assert bands == {0: (908.095e6, 908.405e6), 1: (907.595e6, 907.905e6)}


@pytest.mark.parametrize(("seconds_left", "overran"), [(60, False), (-0.01, True)])
def test_a_packet_that_is_forwarded_after_its_deadline_says_so(end, burst, seconds_left, overran):
    """Or a destination that has stopped listening for it would blame the air."""
    link, radio = end(is_base=True)
    times, stream = SlotTimes(0.1, link.burst_seconds), link.stream(lambda: None)
    uplink = Draws.of(Network((Source(),) * 4, 2), 0, 0).uplink
    base = Forwarding(BaseRadio(uplink), link, stream, times)
    radio.hear(burst(1))
    until(lambda: link.counters()["decoded"] == 2)
    times.controller.note(1 - seconds_left, time.monotonic())
    base.expect(Listen(slot=1, is_uplink=True, expected=GRANTS, bursts=[], sent_until=1, until=1))
    base.take_from_the_air()
    (report,) = base.conclude()
    assert (report.fates, len(radio.sent), report.overran) == ([Fate.OK] * 2, 1, overran)


@pytest.mark.parametrize("hop", ["uplink", "downlink"])
@pytest.mark.parametrize(
    ("base_has_clock", "seconds_before", "fate"),
    [(False, 0.024, Fate.FAULT), (False, 0.026, Fate.RADIO), (True, 0.001, Fate.RADIO)],
)
def test_an_overflow_just_before_a_slot_may_have_taken_its_early_burst(
    end, burst, hop, base_has_clock, seconds_before, fate
):
    """Bursts leave up to 25 ms early, unless the base radio's clock times them."""
    is_base, draws = hop == "uplink", Draws.of(Network((Source(),) * 4, 2), 0, 0)
    link, radio = end(is_base=is_base, hosted_destinations=() if is_base else (1, 3))
    times, stream = SlotTimes(0.01, link.burst_seconds), link.stream(lambda: None)
    times.base_has_clock = base_has_clock
    if is_base:
        hearing = Forwarding(BaseRadio(draws.uplink), link, stream, times)
    else:
        hearing = Receiving(Destinations((1, 3), (0, 0), draws, {}), link, stream, times)
    of_another_slot = burst(9)

    def search(samples):
        decoded = link.counters()["decoded"]
        radio.hear(np.zeros(samples), of_another_slot)
        until(lambda: link.counters()["decoded"] == decoded + 2)
        return time.monotonic()

    earliest = search(0)
    radio.counts = Faults(overflows=1)
    latest = search(0)  # the gap ended between these two
    times.controller.note(0, (earliest if fate == Fate.FAULT else latest) + seconds_before)
    time.sleep(0.1)
    search(2_000_000)
    hearing.expect(
        Listen(slot=1, is_uplink=is_base, expected=GRANTS, bursts=[], sent_until=0.01, until=0.02)
    )
    (report,) = hearing.conclude()
    assert report.fates == [fate] * 2
