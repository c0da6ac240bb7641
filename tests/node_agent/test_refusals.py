"""Bad messages to a real agent: each is refused and counted, and the agent serves on."""

import pickle
import random
import socket

import psutil
import pytest
import zmq

from aoi_core.protocol import wire
from tests.support import raw_controller
from tests.support.agents import LEAD, AgentProcess, until
from tests.support.raw_controller import (
    DELIVER,
    NETWORK,
    REFUSED,
    RELAY,
    TOKEN,
    TRANSMIT,
    batch,
    frame,
    listen_step,
    send_step,
    start,
)


@pytest.fixture(scope="module")
def agent():
    with AgentProcess("--listen", "127.0.0.1:0") as agent:
        yield agent.ready()


@pytest.fixture(params=[0, LEAD], ids=["no lead", "a lead"])
def lead(request):
    return request.param


@pytest.fixture
def client(agent, lead):
    """In a run, with the first step of slot 5 played."""
    with raw_controller.client(agent.address) as client:
        network = NETWORK | {"grant_lead": lead}
        assert client.ask(start(network=network)) == [raw_controller.STARTED, False]
        assert transmit(client, lead, 5) == [b"", False, [4, 4], []]
        yield client
        client.ask([raw_controller.RELEASE, raw_controller.LEASE])


def play(client, message, tag):
    (answer,) = raw_controller.parts_of(client.ask(message), tag)
    return answer


def sending(lead, slot, grants=(), token=TOKEN):
    return batch(send_step(slot, grants), token=token) if lead else [TRANSMIT, token, slot, grants]


def transmit(client, lead, slot, grants=(), token=TOKEN):
    """The fields of `Transmitted`."""
    return play(client, sending(lead, slot, grants, token), raw_controller.TRANSMITTED)[1:5]


def after_a_good_step(*steps, **keys):
    """If the refusal left the first step behind, slot 6 could not be played afterwards."""
    return [frame(batch(send_step(6), *steps, **keys))]


BAD = {
    "empty": ("malformed", [b""]),
    "text": ("malformed", [b"hello, agent"]),
    "pickle": ("malformed", [frame(None)[:8] + pickle.dumps({"slot": 6})]),
    "cut short": ("malformed", [frame([TRANSMIT, TOKEN, 6, [[0, 1]]])[:-1]]),
    "trailing bytes": ("malformed", [frame([raw_controller.QUERY]) + b"\0"]),
    "two frames": ("malformed", [frame([raw_controller.QUERY]), b"more"]),
    "unknown tag": ("malformed", [frame([63])]),
    "an answer": ("malformed", [frame([raw_controller.STARTED, True])]),
    "wrong type": ("malformed", [frame([TRANSMIT, TOKEN, "6", []])]),
    "deep nesting": ("malformed", [frame(None)[:8] + b"\x94\x01\xc2\x00" + b"\x91" * 100_000]),
    "negative source": ("malformed", [frame([TRANSMIT, TOKEN, 6, [[0, -1]]])]),
    "unknown source": ("malformed", [frame([RELAY, TOKEN, 6, [[0, 2]], [], 0])]),
    "unknown channel": ("malformed", [frame([DELIVER, TOKEN, 6, [[2, 0]], [], 0, 0])]),
    "channel twice": ("malformed", [frame([TRANSMIT, TOKEN, 6, [[0, 0], [0, 1]]])]),
    "endless wait": ("malformed", [frame([RELAY, TOKEN, 6, [], [], float("inf")])]),
    "oversized": ("oversized", [frame([RELAY, TOKEN, 6, [], [bytes(wire.MAX_BYTES)], 0])]),
    "newer version": ("version", [frame([TRANSMIT, TOKEN, 6, []], version=2)]),
    "duplicate": ("duplicate", [frame([TRANSMIT, TOKEN, 5, []])]),
    "past slot": ("stale", [frame([RELAY, TOKEN, 4, [], [], 0])]),
    "other run": ("stale", [frame([TRANSMIT, TOKEN + 1, 6, []])]),
    "stop of another run": ("stale", [frame([raw_controller.STOP, TOKEN + 1])]),
    "far slot": ("ahead", [frame([TRANSMIT, TOKEN, 10**12, []])]),
    "other controller": ("leased", [frame(start(claim=[12, "another", 5], token=3))]),
    "a report as a step": ("malformed", after_a_good_step([raw_controller.STARTED, True])),
    "step for an unknown source": ("malformed", after_a_good_step(send_step(7, [[0, 2]]))),
    "step on an unknown channel": (
        "malformed",
        after_a_good_step(listen_step(6, [[2, 0]], is_uplink=False)),
    ),
    "a clock in lockstep": ("malformed", after_a_good_step(now=0.5)),
    "a deadline in lockstep": ("malformed", after_a_good_step(send_step(7, until=1))),
    "a clock that is no number": ("malformed", after_a_good_step(now=float("nan"))),
    "step twice": ("duplicate", after_a_good_step(send_step(6))),
    "step that was played": ("duplicate", [frame(batch(send_step(5)))]),
    "steps out of order": ("stale", after_a_good_step(send_step(8), send_step(7))),
    "batch of another run": ("stale", after_a_good_step(token=TOKEN + 1)),
    "far step": ("ahead", after_a_good_step(send_step(10**12))),
    "far in many strides": (
        "ahead",
        after_a_good_step(*(send_step(n * 4 * 10**6) for n in range(1, 20))),
    ),
    "too many steps": ("ahead", after_a_good_step(*map(send_step, range(7, 7 + 1024)))),
}


@pytest.mark.parametrize("case", BAD)
def test_it_is_refused_and_counted_and_the_run_is_unharmed(client, case, lead):
    reason, frames = BAD[case]
    before = client.status()["refused"]
    assert client.send(*frames)[:2] == [REFUSED, reason]
    assert client.status()["refused"] == before | {reason: before.get(reason, 0) + 1}
    if lead:
        assert transmit(client, lead, 6) == [b"", False, [7, 7], []]
    else:
        answer = client.ask(sending(lead, 6))
        assert answer == [raw_controller.TRANSMITTED, b"", False, [7, 7], [], None]


@pytest.mark.parametrize("token", [TOKEN, TOKEN + 1], ids=["resumed", "afresh"])
def test_steps_from_before_a_rejoining_are_refused(client, lead, token):
    """They can still be queued on the old connection of an agent that was frozen."""
    assert client.ask(start(token=token, slot=20)) == [raw_controller.STARTED, token == TOKEN]
    assert client.ask(sending(lead, 6, token=token))[:2] == [REFUSED, "stale"]
    assert transmit(client, lead, 20, token=token)[2] == [19, 19]


def test_only_its_holder_can_release_a_lease(client):
    client.ask([raw_controller.RELEASE, raw_controller.LEASE + 1])
    assert (client.status()["holder"], client.status()["slot"]) == ("a test", 5)


def test_fields_added_by_a_later_release_are_ignored(client, lead):
    message = [*batch([*send_step(6), "new"]), False, None, None] if lead else sending(lead, 6)
    assert play(client, [*message, "new", {}], raw_controller.TRANSMITTED)[3] == [7, 7]


def test_bursts_that_are_no_packets_are_lost(client, lead):
    bursts = [b"\xc1", b"\x91\x93\x00\x00\xc4\x01x"]  # not MessagePack; a one-byte payload
    expected = [[0, 0], [1, 1]]
    if lead:
        message = batch(listen_step(6, expected, bursts, is_uplink=False))
        assert play(client, message, raw_controller.DELIVERED)[2:4] == [[2, 2], [0, 0]]
    else:
        assert client.ask([DELIVER, TOKEN, 6, expected, bursts, 0, 0])[1:3] == [[2, 2], [0, 0]]


def test_a_start_cannot_name_a_file(client, tmp_path):
    (recording := tmp_path / "outcomes.txt").write_text("1101")
    network = NETWORK | {"uplink_reliability": {"replay": str(recording)}}
    tag, reason, text = client.ask(start(token=1, network=network))
    assert (tag, reason) == (REFUSED, "unfit")
    assert "names a file, which is not allowed here" in text


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"link": "os"}, "unfit"),
        ({"live": [0]}, "unfit"),
        ({"network": NETWORK | {"policies": "mine.py"}}, "unfit"),
        ({"network": NETWORK | {"sources": 10**9}}, "unfit"),
        ({"radio": {"payload_bytes": 4}}, "unfit"),
        ({"sources": [0, 2]}, "malformed"),
        ({"destinations": [0, 0]}, "malformed"),
        ({"held": [0]}, "malformed"),
        ({"slot": 10**12}, "busy"),
    ],
)
def test_a_start_that_cannot_be_served(client, changes, reason):
    assert client.ask(start(token=1, **changes))[:2] == [REFUSED, reason]
    assert client.ask(start(token=2)) == [raw_controller.STARTED, False]


def test_an_agent_that_a_lab_lists_twice_says_so(client, lead):
    assert client.ask(start()) == [raw_controller.STARTED, True]
    assert "lists it twice" in client.ask(start(is_base=False))[2]
    assert client.ask(sending(lead, 6))[1] == "unfit"


def test_a_far_slot_is_reached_by_asking_again(client, lead):
    until(lambda: client.ask(start(token=1, slot=3 * 10**7))[0] == raw_controller.STARTED)
    assert transmit(client, lead, 3 * 10**7, token=1)[2] == [3 * 10**7 + 1] * 2


@pytest.mark.slow
def test_damaged_messages_never_break_a_request(client, lead):
    rng = random.Random(1)
    for slot in range(6, 1500):
        burst = transmit(client, lead, slot, [[0, 1]])[0]
        messages = [
            [RELAY, TOKEN, slot, [[0, 1]], [burst], 0.5],
            [DELIVER, TOKEN, slot, [[0, 1]], [burst], 0.5, slot - 1],
        ]
        if lead:
            messages = [
                batch(listen_step(slot, [[0, 1]], [burst], is_uplink=u)) for u in (True, False)
            ]
        damaged = bytearray(frame(rng.choice([*messages, start(token=slot)])))
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(8, len(damaged))] = rng.randrange(256)
        answers = client.answers_to(damaged)
        assert answers or damaged[9] == raw_controller.BATCH  # which may have lost its steps
        assert [REFUSED, "failed"] not in [answer[:2] for answer in answers], bytes(damaged)
        client.ask([raw_controller.STOP, TOKEN])
        assert client.ask(start())[0] == raw_controller.STARTED


def test_a_frame_beyond_the_cut_off_is_never_read(agent, client):
    before = client.status()["refused"].get("oversized", 0)
    with raw_controller.client(agent.address) as other:
        monitor = other.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        other.socket.send(bytes(wire.CUT_OFF_BYTES + 1))
        assert monitor.poll(30_000)
        other.socket.disable_monitor()
        monitor.close()
    assert client.status()["refused"].get("oversized", 0) == before


def test_bytes_that_are_not_zeromq_are_counted(agent, client):
    before = sum(client.status()["refused"].values())
    host, port = agent.address.split(":")
    with socket.create_connection((host, int(port))) as plain:
        plain.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"PLAIN".ljust(52, b"\0"))
        until(lambda: sum(client.status()["refused"].values()) > before)


@pytest.mark.slow
def test_a_peer_that_never_reads_fills_no_memory(agent, client):
    process = psutil.Process(agent.popen.pid)
    # Each refusal quotes the holder, so 100,000 of them would take over 20 MB if they queued.
    client.ask([raw_controller.ACQUIRE, [raw_controller.LEASE, "x" * 200, 600]])
    counted, before = client.status()["refused"].get("leased", 0), process.memory_info().rss
    with raw_controller.client(agent.address, rcvhwm=1, rcvbuf=4096) as deaf:
        for _ in range(100_000):
            deaf.socket.send(frame([raw_controller.ACQUIRE, [12, "deaf", 5]]))
        until(lambda: client.status()["refused"]["leased"] == counted + 100_000, 120)
        assert process.memory_info().rss - before < 8 * 2**20
