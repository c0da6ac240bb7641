"""How a link loses packets: independently, in bursts, or as once recorded."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import msgspec

from aoi_core.files.document import Node, tidy
from aoi_core.files.recordings import Origin, parse_outcomes, parse_recording
from aoi_core.limits import LEAST_PROBABILITY

KINDS = ("gilbert_elliott", "replay", "outcomes")


class Memoryless(msgspec.Struct, frozen=True):
    """Each packet gets through with probability `reliability`: the paper's channel."""

    reliability: float

    def to_document(self) -> Any:
        return tidy(self.reliability)


@dataclass(frozen=True)
class GilbertElliott:
    """A good and a bad state, each with its reliability, and the chance per slot to switch."""

    good: float
    bad: float
    to_bad: float
    to_good: float

    @property
    def share_good(self) -> float:
        return self.to_good / (self.to_good + self.to_bad)

    @property
    def reliability(self) -> float:
        return self.bad + (self.good - self.bad) * self.share_good

    def to_document(self) -> Any:
        return {"gilbert_elliott": asdict(self)}


@dataclass(frozen=True)
class Replay:
    """A recording, one character per slot ("1" for a packet that got through), played in a loop."""

    outcomes: str
    origin: Origin | None = field(default=None, compare=False)  # None: written in place

    @cached_property
    def reliability(self) -> float:
        return self.outcomes.count("1") / len(self.outcomes)

    def to_document(self) -> Any:
        return {"outcomes": self.outcomes}


LossModel = Memoryless | GilbertElliott | Replay


def as_two_states(channel: LossModel) -> GilbertElliott:
    """The channel itself, or else one with its mean reliability in both states."""
    if isinstance(channel, GilbertElliott):
        return channel
    return GilbertElliott(channel.reliability, channel.reliability, 0.5, 0.5)


def parse_loss_model(node: Node) -> LossModel:
    if not node.is_mapping:
        return Memoryless(node.number(LEAST_PROBABILITY, 1))
    given = node.fields(KINDS)
    if len(given) != 1:
        raise node.error(f"names {len(given)} channels. Give one of: {', '.join(KINDS)}.")
    kind, body = given.popitem()
    channel = _two_states(body) if kind == "gilbert_elliott" else _replay(kind, body)
    if channel.reliability < LEAST_PROBABILITY:
        raise body.error("never lets a packet through. Give a link that sometimes works.")
    return channel


def _two_states(node: Node) -> GilbertElliott:
    keys = ("good", "bad", "to_bad", "to_good")
    given = node.fields(keys, required=keys)
    return GilbertElliott(
        given["good"].number(0, 1),
        given["bad"].number(0, 1),
        given["to_bad"].number(1e-9, 1),
        given["to_good"].number(1e-9, 1),
    )


def _replay(kind: str, node: Node) -> Replay:
    if kind == "outcomes":
        return Replay(parse_outcomes(node))
    recording = parse_recording(node)
    return Replay(recording.outcomes, recording.origin)
