"""What a controller asks and an agent answers. docs/protocol.md is the specification.

Each message is a MessagePack array: its tag, then its fields in this order. Within a protocol
version, fields may only be added at the end, with a default.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from aoi_core import limits

Whole = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Slot = Annotated[int, Meta(ge=1, le=limits.SLOTS)]
Index = Annotated[int, Meta(ge=0, lt=limits.SOURCES)]
Text = Annotated[str, Meta(max_length=2000)]
Wait = Annotated[float, Meta(ge=0, le=1)]
Seconds = Annotated[float, Meta(ge=-1e12, le=1e12)]
SincePps = Annotated[int, Meta(ge=0, lt=10**9)]  # nanoseconds
LinkFate = Literal[0, 1, 2, 3, 5]  # the `Fate`s that an agent can tell

FEATURES = ("correction", "pipeline", "queues")
"""What this release adds to protocol 1. An earlier agent lists none, and ignores new fields."""

MOST_STEPS = 1024  # that an agent may have waiting
BATCH_BYTES = 2**21  # of bursts, beyond which a batch or its reports go on in another message

Grant = tuple[Index, Index]  # channel, source


class Message(Struct, array_like=True, gc=False):
    pass


class Claim(Struct, array_like=True):
    lease: Annotated[int, Meta(ge=1, le=2**63 - 1)]  # random, and known only to its holder
    holder: Annotated[str, Meta(min_length=1, max_length=200)]  # for people to read
    seconds: Annotated[float, Meta(ge=0.1, le=600)]


class Query(Message, tag=1):
    survey: bool = False  # look at the radio afresh, unless somebody else holds the agent
    lease: Whole = 0
    transmit: bool = False  # the survey may try the radio's transmitter


class Acquire(Message, tag=2):
    """Take or renew the lease."""

    claim: Claim


class Release(Message, tag=3):
    lease: Whole


class Start(Message, tag=4):
    """Take the lease and join a run at `slot`. Repeating it keeps what the agent has."""

    claim: Claim
    token: Whole  # random: names the run in every later message
    serial: Whole
    link: Text
    seed: Whole
    run: Whole
    slot: Slot
    slot_duration: Annotated[float, Meta(gt=0, le=60)] | None
    network: dict[str, Any]
    radio: dict[str, Any]
    sources: list[Index]
    is_base: bool
    destinations: list[Index]
    held: list[Whole]  # each destination's timestamp τD, as last reported
    live: list[Index]  # the sources, wherever they are, that carry an application's packets
    # How much faster than the base radio's its crystal was found to run, beyond its own setting.
    correction_ppm: Annotated[float, Meta(ge=-1000, le=1000)] = 0.0


class Stop(Message, tag=5):
    token: Whole


class Transmit(Message, tag=6):
    token: Whole
    slot: Slot
    grants: list[Grant]


class Relay(Message, tag=7):
    token: Whole
    slot: Slot
    expected: list[Grant]
    bursts: list[bytes]
    wait: Wait


class Deliver(Message, tag=8):
    token: Whole
    slot: Slot
    expected: list[Grant]
    bursts: list[bytes]
    wait: Wait
    confirmed: Whole  # the last slot whose `Delivered` reached the controller in time


class Dequeue(Message, tag=12):
    """For an agent with a FIFO queue, after `Relay`: these packets have got through."""

    token: Whole
    slot: Slot
    received: list[Grant]


# Under a grant lead, slots are played as steps. Their times are seconds on the controller's slot
# clock, which shows 0 when slot 1 starts, or None in lockstep.


class Send(Message, tag=10):
    slot: Slot
    grants: list[Grant]
    until: Seconds | None  # the latest that the burst may start


class Listen(Message, tag=11):
    slot: Slot
    is_uplink: bool
    expected: list[Grant]
    bursts: list[bytes]
    sent_until: Seconds | None  # the latest that the senders may start
    until: Seconds | None  # when to report without the packets that are missing


class Batch(Message, tag=9):
    """Steps to play when they are due. It has no answer of its own: `Progress` follows."""

    token: Whole
    now: Seconds | None
    steps: list[Send | Listen]
    timing_errors: list[tuple[Slot, Seconds]]  # of this agent's bursts, at the base radio
    shares_air: bool  # another radio sends on the uplink too
    base_has_clock: bool = False  # so the timing errors are exact, and against that clock
    # Nanoseconds from a PPS edge to the start of slot 1, if the base radio has such an input.
    pps_origin: SincePps | None = None
    mark: Seconds | None = None  # in the first batch: when this agent's `Mark` was


class Mark(Message, tag=13):
    """Before the first batch: tie a radio's clock to the base radio's.

    With number 0, the base radio marks the present. With another, a source radio sends a sync
    burst and marks its start; asked next, the base radio says when that burst arrived.
    """

    token: Whole
    number: Annotated[int, Meta(ge=0, lt=2**32)]


Reason = Literal[
    "malformed",
    "oversized",
    "version",
    "duplicate",
    "stale",
    "ahead",
    "leased",
    "busy",
    "unfit",
    "failed",
]


class Refused(Message, tag=64):
    reason: Text  # a `Reason`; later releases may add more
    text: Text


class Status(Message, tag=65):
    name: Text
    version: Text
    roles: list[Text]
    link: Text
    holder: Text | None
    silent_for: float  # seconds since the holder was last heard
    expires_in: float
    token: Whole | None  # the low 32 bits of the current or last run's token
    slot: Whole | None  # None: idle
    refused: dict[str, int]  # by reason, since the agent started
    report: dict[str, Any]  # the counters of the run `token`
    equipment: dict[str, Any]  # as last surveyed
    features: list[Text] = []  # those of FEATURES that it has


class Started(Message, tag=66):
    resumed: bool  # the agent already had this run


class Backlog(Struct, array_like=True, gc=False):
    """Of an agent with a queue other than `freshest`."""

    generated: list[Whole]  # packets so far, by each hosted source
    queued: list[Whole]
    wasted: list[Index]  # the channels of the grants that found a queue empty


class Sending(Message):
    """The fields that `Transmitted` and `SendReport` begin with."""

    burst: bytes
    fault: bool
    timestamps: list[Whole]  # τS(t+1) of each hosted source
    waited: list[Annotated[float, Meta(ge=0, le=1e9)]]  # seconds, for each live one's packet


class Transmitted(Sending, tag=67):
    backlog: Backlog | None = None


class Dequeued(Message, tag=74):
    timestamps: list[Whole]  # τS(t+1) of each hosted source
    backlog: Backlog


class Relayed(Message, tag=68):
    burst: bytes
    fault: bool
    fates: list[LinkFate]
    first_heard: list[Whole]  # the slot in which the same packet first came; 0 if none came


class Delivered(Message, tag=69):
    fates: list[LinkFate]
    timestamps: list[Whole]  # τD(t+1) of each hosted destination
    inbound: list[Whole]
    acks: list[tuple[Index, Whole, Whole]]  # source, forwarded, timestamp
    delayed: Whole  # packets now in the delay line


class SendReport(Sending, tag=71):
    slot: Slot
    behind: Seconds  # how long after its time the step was played
    skipped: bool  # it was too late, so nothing was sent
    overran: bool  # the burst may have left after its slot
    backlog: Backlog | None = None


class UplinkReport(Relayed, tag=72):
    slot: Slot
    timing_errors: list[Seconds | None]  # how late each burst began; None if not heard by air
    # How much later the slot started by the base radio's own clock than by the controller's.
    clock_lag: Seconds | None = None
    overran: bool = False  # what it forwarded may have left after the destinations' `sent_until`


class DownlinkReport(Message, tag=73):
    slot: Slot
    fates: list[LinkFate]
    timestamps: list[Whole]  # of each packet that came
    held_at: list[Seconds | None]  # when, on the clock of `Progress.now`


class Marked(Message, tag=75):
    seconds: Seconds | None  # after the radio's mark; None: it has no clock, or heard no burst
    since_pps: SincePps | None = None  # of the base radio's mark


Report = SendReport | UplinkReport | DownlinkReport


class Progress(Message, tag=70):
    """Reports on steps, sent unasked. Those of one kind come in the order of their steps."""

    token: Whole
    now: Seconds  # on the agent's own steady clock
    reports: list[Report]


SlotRequest = Transmit | Relay | Dequeue | Deliver
Request = Query | Acquire | Release | Start | Stop | SlotRequest | Batch | Mark
Answer = (
    Refused | Status | Started | Transmitted | Relayed | Dequeued | Delivered | Progress | Marked
)
