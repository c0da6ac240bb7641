"""The link: what carries packets from sources to the base radio, and on to destinations.

A link only moves opaque payloads. The seeded erasures, the repeat test and the delay line
belong to the roles, so they are the same on every link.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

from aoi_core.backend import Fate
from aoi_core.model.radio_settings import RadioSettings
from aoi_core.protocol.messages import Marked
from flowgraphs.frontend import Receipt
from flowgraphs.radios.clock import RadioClock, Stamp

Hop = Literal["uplink", "downlink"]


class Packet(NamedTuple):
    channel: int  # 0 … K−1; a packet is forwarded on the channel that it came in on
    source: int  # 0 … N−1
    payload: bytes  # at most `radio.payload_bytes`


class Sent(NamedTuple):
    """What a transmission leaves for the controller to pass on."""

    burst: bytes = b""  # a simulated signal; empty when it went by air, or nothing was sent
    fault: bool = False  # the radio may not have sent it whole: a missing packet is Fate.FAULT


@dataclass(frozen=True)
class LinkSetup:
    """All that one agent's link is told about a run."""

    seed: int
    run: int
    token: int  # 32 random bits, the same on every agent, that tell this run from all others
    serial: int  # how many runs the controller started before this one
    sources: int  # N
    channels: int  # K
    radio: RadioSettings
    slot_duration: float | None  # seconds; None: lockstep
    is_base: bool
    hosted_sources: tuple[int, ...]
    hosted_destinations: tuple[int, ...]
    correction_ppm: float = 0.0  # see `Waveform`


class Link(Protocol):
    """One agent's end of both hops, for one run. Only the agent's main thread calls it.

    In each slot the calls come in this order, from whichever roles the agent has: sources
    `send` on the uplink; the base radio calls `receive` on the uplink and `send` on the
    downlink; destinations `receive` on the downlink. They come in every slot, with empty lists
    if need be. Slots only rise, but skip when an agent is late or rejoins. Under a grant lead,
    each hop runs through the slots by itself, and leaves out those in which it has no packet.

    An `AoiError` from any method ends the run, and the user sees its text.
    """

    def send(self, hop: Hop, slot: int, packets: Sequence[Packet]) -> Sent:
        """Transmit `packets` at once, each on its channel."""

    def receive(
        self,
        hop: Hop,
        slot: int,
        expected: Sequence[tuple[int, int]],
        bursts: Sequence[bytes],
        wait: float,
    ) -> list[bytes | Fate]:
        """For each expected (channel, source): its payload, or why it is missing.

        `bursts` are the non-empty ones that this hop's senders returned in this slot. A real
        radio listens until it has every packet, or for `wait` seconds.
        """

    def counters(self) -> dict[str, Any]:
        """A few JSON-ready facts for the results. Asked about twice a second."""

    def close(self) -> None:
        """Stop transmitting. Called on every way out of a run."""


class Reception(NamedTuple):
    """A packet that came. The times are seconds on this host's monotonic clock."""

    payload: bytes
    began: float  # when its burst started
    decoded: float
    detail: Any = None  # the link's own
    stamp: Stamp | None = None  # `began` on the radio's clock, if it has one


class Stream(Protocol):
    """The packets that a radio hears, for a caller that never waits. Keys are (channel, source)."""

    @property
    def has_frames(self) -> bool: ...

    @property
    def clock(self) -> RadioClock | None:
        """The radio's, if it has one and is there."""

    @property
    def mark(self) -> Stamp | None:
        """The last that the link made."""

    def send_next_at(self, at: Stamp | None) -> None:
        """The burst of the link's next `send` is to start then. None: at once."""

    def take_receipts(self) -> list[Receipt]:
        """For the bursts since the last call whose `Sent.fault` was not the last word."""

    def take(self, slot: int) -> Mapping[tuple[int, int], Reception]:
        """Those of `slot` that have come since the last call."""

    def conclude(
        self,
        hop: Hop,
        slot: int,
        expected: Sequence[tuple[int, int]],
        heard: Mapping[tuple[int, int], Reception],
        on_air: tuple[float, float],
    ) -> Fate:
        """End `slot`, whose bursts lay between the times `on_air`. Says why any is missing."""


@runtime_checkable
class StreamingLink(Protocol):
    """What a link adds if its packets go by air, for paced runs with a grant lead."""

    burst_seconds: float

    def make_mark(self, number: int) -> Marked:
        """Play a `Mark`, before `stream`."""

    def stream(self, on_frames: Callable[[], None]) -> Stream:
        """In place of `receive`, from now on. Another thread calls `on_frames` when some come."""


class Equipment(Protocol):
    """What an agent holds for its whole life, and makes a link from for each run."""

    def open(self, setup: LinkSetup) -> Link:
        """Raises InputError for a run that it cannot carry, and RunError if it is broken."""

    def describe(self, transmit: bool = False) -> dict[str, Any]:
        """JSON-ready facts for `doctor`. Asked only between runs, and may take seconds.

        Only with `transmit` may a radio try its transmitter.
        """
