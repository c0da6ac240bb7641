"""An application's datagrams, through real agents and out again."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest

from aoi_core.backend import Fate
from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.model.scenario import parse_scenario
from aoi_testbed import load, run
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.support.agents import (
    cli,
    cli_json,
    free_port,
    playing,
    running,
    scenario,
    simulating,
    until,
    with_and_without_a_lead,
    write_lab,
)
from tests.support.paths import ROOT

EXAMPLE = ROOT / "experiments" / "live-sensor.yaml"
BOTH = {"sources": 2, "channels": 2}  # so that the live source is granted in every slot


class Application:
    def __init__(self, lab, udp, port):
        self.lab, self.udp, self._port = lab, udp, port

    def send(self, *datagrams):
        for datagram in datagrams:
            self.udp.sendto(datagram, ("127.0.0.1", self._port))

    def received(self):
        datagrams = []
        self.udp.settimeout(0.2)
        try:
            while True:
                datagrams.append(self.udp.recv(2000))
        except TimeoutError:
            return datagrams

    @contextmanager
    def run(self, network=None, **keys):
        case = scenario(network=BOTH | (network or {}), **{"traffic": [1], **keys})
        with open_lab(self.lab.lab, print) as testbed, playing(testbed, case) as player:
            yield player
        self.received()


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        port = free_port(socket.SOCK_DGRAM)
        traffic = {1: {"listen": port, "deliver": udp.getsockname()[1]}}
        with running(write_lab(tmp_path_factory.mktemp("lab"), traffic=traffic)) as lab:
            yield Application(lab, udp, port)


def counts(player):
    return player.backend.details()["traffic"]["1"]


@pytest.mark.slow
@with_and_without_a_lead
def test_the_freshest_datagram_is_handed_on_once_after_the_delay(app, lead):
    with app.run({"delay": 3 + lead}, lead=lead) as player:
        player.play(9)
        app.send(b"older", b"fresh\0")
        until(lambda: counts(player)["received"] == 2)
        assert player.play(3)[-1]["destination_timestamp"][0] == 1
        assert app.received() == []
        player.play_until(lambda: player.backend.truth.destination_timestamp[0] > 1)
        generated = player.backend.truth.destination_timestamp[0]
        assert 10 <= generated <= 10 + lead
        assert player.slot == generated + 3 + lead
        player.play(20)
        assert app.received() == [b"fresh\0"]
        player.backend.stop()
        assert (counts(player)["generated"], counts(player)["delivered"]) == (1, 1)


@pytest.mark.slow
@with_and_without_a_lead
def test_a_datagram_is_handed_on_though_no_packet_follows_it(app, lead):
    network = {"delay": 5, "uplink_reliability": {"outcomes": "01" + "0" * 30}}
    with app.run(network, lead=lead) as player:
        app.send(b"alone")
        until(lambda: counts(player)["received"] == 1)
        assert player.play(7)[-1]["destination_timestamp"][0] == 2
        assert app.received() == [b"alone"]


@pytest.mark.slow
@pytest.mark.realtime
def test_under_a_lead_a_datagram_that_misses_its_slot_of_landing_is_not_handed_on(app):
    network = {"delay": 1, "uplink_reliability": {"outcomes": "11" + "0" * 30}}
    destinations = app.lab.agents["destinations"]
    with app.run(network, lead=40, slot_duration="100ms") as player:
        app.send(b"too late")
        until(lambda: counts(player)["received"] == 1)
        (first,) = player.play()
        destinations.freeze()
        threading.Timer(0.8, destinations.thaw).start()
        (second,) = player.play()
        assert player.play(8)[-1]["destination_timestamp"][0] <= 1
        assert counts(player)["age_seconds"] is None
        assert app.received() == [] or first["downlink"][0] != Fate.OK
    assert Fate.LATE in (second["uplink"][0], second["downlink"][0])
    on_time(first["downlink"][0] == second["uplink"][0] == Fate.OK, "another step was late too")


@pytest.mark.slow
@with_and_without_a_lead
def test_what_does_not_fit_a_frame_is_refused_and_counted(app, lead):
    with app.run(radio={"payload_bytes": 20}, lead=lead) as player:
        app.send(b"12345678", b"123456789", bytes(60_000), b"")
        until(lambda: counts(player)["received"] == 4)
        player.play(10)
        assert app.received() == [b"12345678"]
        assert (counts(player)["oversized"], counts(player)["empty"]) == (2, 1)


@with_and_without_a_lead
def test_an_overtaken_datagram_is_not_handed_on(app, lead):
    with app.run({"delay": {"uniform": [0, 30]}}, lead=lead) as player:
        for number in range(100):
            app.send(bytes([number]))
            time.sleep(0.002)
            player.play()
        player.play(40)
        numbers = [datagram[0] for datagram in app.received()]
    assert 5 < len(numbers) < 60
    assert numbers == sorted(set(numbers))


@with_and_without_a_lead
def test_the_other_sources_stay_twins_of_the_simulation(app, lead):
    network = {"uplink_reliability": 0.6}
    with app.run(network, lead=lead) as player:
        app.send(b"x")
        live = player.play(100)
    simulated = simulating(scenario(network=BOTH | network)).play(100)
    for key in ("source_timestamp", "destination_timestamp", "heard"):
        assert [slot[key][1] for slot in live] == [slot[key][1] for slot in simulated]


@pytest.mark.slow
@with_and_without_a_lead
def test_a_lab_ignores_the_addresses_of_the_experiment(app, lead):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as bystander:
        bystander.bind(("127.0.0.1", 0))
        bystander.setblocking(False)
        elsewhere = {"listen": free_port(), "deliver": bystander.getsockname()[1]}
        with app.run(traffic={1: elsewhere}, lead=lead) as player:
            app.send(b"reading")
            player.play_until(lambda: counts(player)["delivered"])
            assert app.received() == [b"reading"]
        with pytest.raises(BlockingIOError):
            bystander.recv(100)
        message = r"Agent sources: Source 2 is live, .* own lab file has no traffic\.2\.listen"
        with pytest.raises(InputError, match=message), app.run(traffic={2: elsewhere}, lead=lead):
            pass


@pytest.mark.slow
@pytest.mark.realtime
@with_and_without_a_lead
def test_the_age_in_seconds_is_that_of_the_datagram(app, lead):
    with app.run({"delay": 4}, slot_duration="100ms", lead=lead) as player:
        assert counts(player)["age_seconds"] is None
        sent = time.monotonic()
        app.send(b"only one")
        time.sleep(0.5)  # it waits at its source, which counts too
        overslept = time.monotonic() - sent - 0.5
        player.play_until(lambda: player.backend.truth.destination_timestamp[0] > 1)
        landed = time.monotonic() - sent
        player.play(10)
        ended = time.monotonic() - sent
        mean, peak = counts(player)["age_seconds"], counts(player)["peak_age_seconds"]
        timing = player.backend.details()["timing"]
    stalled = max(1000 * overslept, timing["jitter_ms"]["max"], timing["answer_ms"]["max"]) > 50
    assert 0 < mean <= peak <= ended + 0.1
    assert stalled or (mean, peak) == pytest.approx(((landed + ended) / 2, ended), abs=0.075)
    on_time(not stalled, "the machine stalled for over 50 ms")


def test_traffic_reads_back_equal():
    case = scenario(traffic={3: {"listen": "[::1]:9001"}, 1: {"deliver": 9101}, 2: None})
    assert parse_scenario(Node.of(case.to_document(), "saved")) == case != replace(case, traffic=())


def test_what_cannot_carry_live_traffic_says_so(tmp_path):
    done = cli("run", EXAMPLE, "--out", tmp_path)
    assert (done.returncode, "--backend agents" in done.stderr) == (2, True)
    with pytest.raises(InputError, match=r"traffic\.2 has no `listen`"):
        run(load(EXAMPLE, {"traffic": [2]}), backend="agents")
    with pytest.raises(InputError, match="payload_bytes"):
        run(load(EXAMPLE, {"radio.payload_bytes": 12}), backend="agents")


@pytest.mark.slow
@pytest.mark.gnuradio
@pytest.mark.realtime
@with_and_without_a_lead
def test_the_sensor_example_runs_through_gnu_radio(tmp_path, lead):
    source, display = free_port(socket.SOCK_DGRAM), free_port(socket.SOCK_DGRAM)
    script = [sys.executable, EXAMPLE.with_name("sensor.py")]
    ports = ["--source", str(source), "--display", str(display)]
    route = f"traffic.1={{listen: {source}, deliver: {display}}}"
    with subprocess.Popen([*script, *ports], stdout=subprocess.PIPE, text=True) as sensor:
        try:
            flags = ("--backend", "gnuradio", "--set", route, "--set", "slots=100")
            flags += ("--set", f"network.grant_lead={lead}")
            (result,) = cli_json("run", EXAMPLE, *flags, "--out", tmp_path)["results"]
        finally:
            sensor.terminate()
        shown = [line.split() for line in sensor.stdout]
    (details,) = result["details"]
    traffic = details["traffic"]["1"]
    assert result["lower_bound"] is None
    assert len(shown) == traffic["delivered"] <= details["agents"]["base"]["link"]["decoded"]
    assert all(20 <= float(words[0]) <= 22 and float(words[3]) > 0.05 for words in shown)
    # A reading is at its youngest when it is shown.
    assert not shown or min(float(words[3]) for words in shown) < traffic["age_seconds"]
    on_time(len(shown) >= 5, "most slots were late")
    on_time(traffic["age_seconds"] < 3, "readings came seconds apart")
