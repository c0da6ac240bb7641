"""The controller's connection to one agent. It has one request open, or a stream of batches."""

from __future__ import annotations

import socket as sockets
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import zmq

from aoi_core.errors import InputError
from aoi_core.lab.address import Address
from aoi_core.lab.keys import KeyFolder
from aoi_core.lab.layout import Lab, LabAgent
from aoi_core.protocol import wire
from aoi_core.protocol.messages import Answer, Message, Refused
from aoi_core.protocol.socket_events import SocketEvents

_GLANCE_MS = 50  # how often a wait looks whether the connection still stands
_NO_WAIT = int(zmq.DONTWAIT)
_REDIAL_SECONDS = 3.0
_CONNECTION_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Peer:
    def __init__(self, context: zmq.Context, lab: Lab, agent: LabAgent) -> None:
        self.agent = agent
        self.ignored: Counter[str] = Counter()  # answers that were refused, by reason
        self.asked_at: float | None = None  # None: no request is open
        self.lost = False  # the connection broke while a request was open
        self.handshake_failure = 0  # ZeroMQ's event; 0 if the last handshake succeeded
        self.is_reached = False  # something accepts the TCP connection
        self.address = _resolve(agent.address)
        self._context = context
        self._number = 0
        self._keys = None
        if lab.keys is not None:
            folder = KeyFolder(lab.keys)
            pair = folder.pair("controllers", lab.controller)
            self._keys = pair, folder.public("agents", agent.name)
        self._dial()

    def _dial(self) -> None:
        socket = self.socket = self._context.socket(zmq.DEALER)
        socket.linger = 0
        socket.immediate = True  # so that a request to a missing agent fails, and does not queue
        socket.rcvhwm, socket.sndhwm = wire.RECEIVE_QUEUE, wire.SEND_QUEUE
        socket.maxmsgsize = wire.CUT_OFF_BYTES
        socket.rcvtimeo = self._timeout_ms = _GLANCE_MS
        if self._keys is not None:
            (socket.curve_publickey, socket.curve_secretkey), socket.curve_serverkey = self._keys
        self._events = SocketEvents(socket, _CONNECTION_EVENTS)
        self._dialled_at = time.monotonic()
        if self.address is not None:
            socket.ipv6 = self.address.is_ipv6
            socket.connect(f"tcp://{self.address}")

    def redial(self) -> None:
        """Drop the connection with all that is queued on it, and make a new one."""
        self.close()
        self.asked_at, self.lost = None, False
        self._dial()

    @property
    def is_closed(self) -> bool:
        return self.socket.closed

    def close(self) -> None:
        if not self.is_closed:
            self._events.close()
            self.socket.close()

    def ask(self, request: Message) -> bool:
        """Send `request`, in place of any that is open. False if there is no connection."""
        self._number = (self._number + 1) % wire.NUMBERS
        frame = wire.encode(self._number, request)
        if len(frame) > wire.MAX_BYTES:
            raise InputError(
                f"A message to {self.agent.name} would take {len(frame) >> 20} MiB; the limit is "
                f"{wire.MAX_BYTES >> 20}. Give shorter recordings, or fewer channels."
            )
        try:
            self.socket.send(frame, _NO_WAIT)
        except zmq.Again:
            self.asked_at = None
            self._read_events()
            # After a refused handshake, ZeroMQ does not try again by itself.
            if time.monotonic() - self._dialled_at > _REDIAL_SECONDS:
                self.redial()
            return False
        self.asked_at, self.lost = time.monotonic(), False
        return True

    def ask_afresh(self, request: Message) -> bool:
        """As `ask`, where the connection may have broken and been remade since its last use."""
        self._read_events()
        return self.ask(request)

    def tell(self, batch: Message) -> bool:
        """Send what has no answer of its own. False if the connection is gone, or has been."""
        return not self.lost and self.ask(batch)

    def news(self) -> Iterator[Answer]:
        """Whatever has come, to any request or to none. It never waits."""
        for _ in range(wire.SEND_QUEUE):  # a flood must not hold up the run
            try:
                yield wire.decode_answer(self.socket.recv(_NO_WAIT))[1]
            except zmq.Again:
                return
            except wire.RefusalError as refusal:
                self.ignored[refusal.reason] += 1

    def has_broken(self) -> bool:
        self._read_events()
        return self.lost or not self.is_reached

    def answer(self, deadline: float) -> Answer | None:
        """The answer to the open request, or None at `deadline` or if the connection is `lost`."""
        while not self.lost:
            remaining = deadline - time.monotonic()
            timeout_ms = _GLANCE_MS if remaining > 0.05 else max(int(remaining * 1000), 0)
            if timeout_ms != self._timeout_ms:
                self.socket.rcvtimeo = self._timeout_ms = timeout_ms
            try:
                frame = self.socket.recv()
            except zmq.Again:
                self._read_events()
                if remaining <= 0:
                    break
                if not timeout_ms:
                    time.sleep(min(remaining, 50e-6))  # ZeroMQ counts in whole milliseconds
                continue
            if (answer := self._decode(frame)) is not None:
                self.asked_at = None
                return answer
            if remaining < -0.05:  # a flood of wrong answers must not hold up the run
                break
        return None

    def _decode(self, frame: bytes) -> Answer | None:
        try:
            number, answer = wire.decode_answer(frame)
        except wire.RefusalError as refusal:
            self.ignored[refusal.reason] += 1
            if refusal.reason == "version" and wire.number_of(frame) == self._number:
                return Refused("version", f"it speaks protocol {frame[3]}, not {wire.VERSION}")
            return None
        if number == self._number:
            return answer
        self.ignored["stale"] += 1
        return None

    def _read_events(self) -> None:
        for event in self._events.read():
            if event == zmq.EVENT_DISCONNECTED:
                self.lost, self.is_reached = self.asked_at is not None, False
            elif event == zmq.EVENT_CONNECTED:
                self.is_reached = True
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.handshake_failure = 0
            elif self.handshake_failure != zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self.handshake_failure = event


def _resolve(address: Address) -> Address | None:
    """Once: ZeroMQ would look a name up at every retry, and stall all other connections on it."""
    try:
        found = sockets.getaddrinfo(*address, type=sockets.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    # An agent whose host is given by name listens on IPv4, unless it is told otherwise.
    best = min(found, key=lambda entry: entry[0] != sockets.AF_INET)
    return address if address.is_ipv6 else address._replace(host=str(best[4][0]))


@contextmanager
def connect(lab: Lab) -> Iterator[dict[str, Peer]]:
    """A new connection to each of the lab's agents, by name. None needs to be running yet."""
    with zmq.Context() as context, ExitStack() as stack:
        peers = {}
        for agent in lab.agents:
            peers[agent.name] = Peer(context, lab, agent)
            stack.callback(peers[agent.name].close)
        yield peers


def ask_all(
    peers: Mapping[str, Peer], request: Message, connect_within: float, answer_within: float
) -> dict[str, Answer]:
    """The answers of those agents that give one. They are all asked at once."""
    started = time.monotonic()
    unasked = dict(peers)
    waiting: dict[str, Peer] = {}
    answers: dict[str, Answer] = {}
    while unasked or waiting:
        for name, peer in list(unasked.items()):
            if peer.ask_afresh(request):
                waiting[name] = unasked.pop(name)
            elif time.monotonic() - started >= connect_within:
                del unasked[name]
        glance = time.monotonic() + 0.01
        for name, peer in list(waiting.items()):
            if (answer := peer.answer(glance)) is not None:
                answers[name] = answer
            if answer is not None or peer.lost or time.monotonic() - started >= answer_within:
                del waiting[name]
        if unasked:
            time.sleep(0.005)
    return answers
