"""Queues and idle channels on real agents: their faults, and the links that carry samples."""

import numpy as np
import pytest

from aoi_core.backend import Fate, Heard
from aoi_testbed import load, run
from bs_controller.remote.stepwise import StepwiseBackend
from bs_controller.remote.zmq_testbed import open_lab
from tests.deadlines import on_time
from tests.flowgraphs.pluto import test_lab as plutos
from tests.support import raw_controller
from tests.support.agents import playing, running, scenario, write_lab
from tests.support.raw_controller import NETWORK, REFUSED, TOKEN, TRANSMIT, batch, send_step, start

DEQUEUE, DEQUEUED = 12, 74
BUSY = {"sources": 2, "channels": 1, "generation": {"periodic": 1}, "queue": ["fifo", {"fifo": 3}]}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running(write_lab(tmp_path_factory.mktemp("lab"), timeout="2s")) as lab:
        yield lab


@pytest.mark.slow
def test_a_restarted_source_has_lost_its_queue_and_those_packets_count_as_drops(lab):
    with open_lab(lab.lab, print) as testbed, playing(testbed, scenario(network=BUSY)) as player:
        slots = player.play(50)
        assert (slots[-1]["queued"], slots[-1]["dropped"]) == ([26, 3], [0, 23])
        lab.agents["sources"].kill()
        slots += player.play(10)
        lab.agents["sources"].start()
        lab.agents["sources"].ready()
        while player.backend.details()["outages"][0]["last_slot"] is None:
            slots += player.play()
        slots += player.play(10)
    assert min(slots[-1]["destination_timestamp"]) > 50
    assert slots[-1]["dropped"][0] >= 26
    received = sum(slot["heard"] == [Heard.NEW] for slot in slots)
    assert received + sum(slots[-1]["queued"] + slots[-1]["dropped"]) == 2 * (player.slot + 1)
    assert (np.diff([slot["destination_timestamp"] for slot in slots], axis=0) >= 0).all()


@pytest.mark.slow
def test_a_source_that_is_not_told_of_a_reception_sends_a_repeat(lab, monkeypatch):
    tell = StepwiseBackend._dequeue
    monkeypatch.setattr(
        StepwiseBackend, "_dequeue", lambda self, slot, *rest: slot == 9 or tell(self, slot, *rest)
    )
    network = {"sources": 1, "channels": 1, "generation": {"periodic": 4}, "queue": "fifo"}
    results = run(load({"slots": 40, "network": network}), lab=lab.path)
    (result,) = results.to_dict()["results"]
    (source,) = result["sources"]
    assert (source["receptions"], source["repeats"], source["impossible"]) == (11, 1, 1)
    assert (source["aoi"], source["destination_rmse"]) == (pytest.approx(2.425), 0)


def test_a_dequeue_out_of_turn_is_refused_and_takes_no_packet(lab):
    def refusal(message):
        answer = client.ask(message)
        return answer[1] if answer[0] == REFUSED else None

    duties = {"is_base": False, "destinations": [], "held": []}
    with raw_controller.client(lab.agents["sources"].address) as client:
        client.ask(start(token=TOKEN + 1, **duties))
        client.ask([TRANSMIT, TOKEN + 1, 1, []])
        assert refusal([DEQUEUE, TOKEN + 1, 1, []]) == "malformed"
        client.ask(start(network=NETWORK | {"queue": "fifo"}, **duties))
        assert refusal([DEQUEUE, TOKEN, 1, [[0, 0]]]) == "stale"
        assert refusal(batch(send_step(1))) == "malformed"
        assert client.ask([TRANSMIT, TOKEN, 6, [[0, 0]]])[3:] == [[4, 4], [], [[2, 2], [2, 2], []]]
        assert refusal([DEQUEUE, TOKEN, 6, [[0, 2]]]) == "malformed"
        assert client.ask([DEQUEUE, TOKEN, 6, [[0, 0]]]) == [DEQUEUED, [7, 7], [[3, 3], [2, 3], []]]
        assert refusal([DEQUEUE, TOKEN, 6, [[0, 0]]]) == "duplicate"
        assert client.ask([TRANSMIT, TOKEN, 7, []])[5][1] == [2, 3]
        client.ask([raw_controller.RELEASE, raw_controller.LEASE])


def lazy(view):
    return view.destination_age - view.source_age - 2


def idling_with_queues(queues, **network):
    """An experiment in which some grants are wasted, and some withheld."""
    network |= {"sources": 3, "channels": 1, "queue": queues, "uplink_reliability": 0.8}
    policy = {"function": lazy, "idle": True}
    return {
        "slots": 60,
        "policies": [policy],
        "network": network | {"generation": {"bernoulli": 0.15}},
    }


def traces(document, tmp_path, **where):
    """On a backend and in the simulation."""
    places = {"there": where, "here": {}}
    experiment = load(document)
    there, here = (
        run(experiment, out=tmp_path / name, trace=True, **place).trace().collect()
        for name, place in places.items()
    )
    assert {"ok", "not_sent"} <= set(here["uplink"])
    assert here["granted"].sum() < document["slots"]
    return there, here


@pytest.mark.slow
@pytest.mark.gnuradio
def test_through_gnuradio_the_trace_is_the_simulations(tmp_path):
    document = idling_with_queues(["none", "fifo", {"fifo": 1}])
    there, here = traces(document, tmp_path, backend="gnuradio")
    assert there.equals(here)


@pytest.mark.slow
@pytest.mark.iio
@pytest.mark.gnuradio
@pytest.mark.realtime
def test_so_it_is_by_air_with_a_lead_and_without(tmp_path):
    stepwise = idling_with_queues(["none", "fifo", {"fifo": 1}])
    pipelined = idling_with_queues(["none", "none", "freshest"], grant_lead=14, delay=14)
    documents = {"stepwise": stepwise, "pipelined": pipelined | {"slot_duration": "40ms"}}
    with plutos.bench_of(plutos.write_lab(tmp_path)) as bench:
        both = [traces(each, tmp_path / name, lab=bench.path) for name, each in documents.items()]
    lost = {fate.name.lower() for fate in (Fate.RADIO, Fate.LATE, Fate.FAULT)}
    for there, here in both:
        assert there.equals(here) or lost & {*there["uplink"], *there["downlink"]}
    on_time(all(there.equals(here) for there, here in both), "packets were lost to the host")
