"""The `network` and `assumed` sections: sources, their links, and the channels they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

from aoi_core import limits
from aoi_core.files.document import Node, one_or_each, tidy
from aoi_core.model.laws import (
    Bernoulli,
    Delay,
    Law,
    Uniform,
    delay_document,
    is_fixed,
    parse_delay,
    parse_generation,
)
from aoi_core.model.loss_models import LossModel, Memoryless, parse_loss_model
from aoi_core.model.penalties import LINEAR, Penalty, parse_penalty
from aoi_core.model.queues import FRESHEST, Queue, check_queues, note_overload, parse_queue

T = TypeVar("T")


class Source(NamedTuple):
    """One source, with the path to its destination and back."""

    priority: float = 1.0  # α
    uplink: LossModel = Memoryless(1.0)  # mean reliability pS
    downlink: LossModel = Memoryless(1.0)  # mean reliability pD
    delay: Delay = Uniform(0, 0)  # θ
    feedback_delay: Delay | None = Uniform(0, 0)  # ω; None: no feedback
    feedback_reliability: float = 1.0
    generation: Law = Uniform(1, 1)  # X
    penalty: Penalty = LINEAR  # f
    queue: Queue = FRESHEST

    @property
    def reliability(self) -> float:
        """p = pS·pD."""
        return self.uplink.reliability * self.downlink.reliability

    @property
    def load(self) -> float:
        """The share of all slots that it would take to send every packet."""
        return 1 / self.generation.mean / self.uplink.reliability

    @property
    def round_trip(self) -> int:
        """The most slots from forwarding a packet to the last that is heard of it."""
        return self.delay.high + (self.feedback_delay.high if self.feedback_delay else 0)


def columns_of(sources: Sequence[Source]) -> Any:
    """A `Source` whose every field is a tuple, with the value of each source."""
    return Source._make(zip(*sources, strict=True))


def each(function: Callable[[Any], T], column: Sequence[Any]) -> list[T]:
    """Of each source's value. Most often all share one, and then it is called once."""
    if column.count(column[0]) == len(column):
        return [function(column[0])] * len(column)
    return [*map(function, column)]


@dataclass(frozen=True)
class Network:
    sources: tuple[Source, ...]  # N of them
    channels: int  # K
    grant_lead: int = 0  # L: the grants of slot t rest on what was seen before slot t − L
    transmission_cost: float = 0.0  # the price of one grant, in the units of α·f(h)

    @classmethod
    def of_columns(cls, columns: Sequence[tuple[Any, ...]], *rest: Any) -> Network:
        """The points of a sweep then share the `columns` that they have in common."""
        network = cls(tuple(map(Source._make, zip(*columns, strict=True))), *rest)
        vars(network)["columns"] = Source._make(columns)
        return network

    @cached_property
    def columns(self) -> Any:
        return columns_of(self.sources)

    @cached_property
    def round_trip(self) -> int:
        return _extent(self.columns.delay, self.columns.feedback_delay)[0]

    @property
    def most_in_flight(self) -> int:
        """The most packets and acknowledgements that can be on their way at once."""
        return self.channels * (self.round_trip + 1)

    @cached_property
    def has_penalty(self) -> bool:
        """Whether any source's penalty is other than its age."""
        return self.columns.penalty.count(LINEAR) < len(self.sources)

    @property
    def penalties(self) -> list[Penalty]:
        return [source.penalty for source in self.sources]

    @cached_property
    def has_queues(self) -> bool:
        """Whether any source does other than keep its freshest packet."""
        return self.columns.queue.count(FRESHEST) < len(self.sources)

    @property
    def queues(self) -> list[Queue]:
        return list(self.columns.queue)

    def without_objective(self) -> Network:
        """With no penalty and no transmission cost, which matter only to the base station."""
        if not (self.has_penalty or self.transmission_cost):
            return self
        sources = tuple(source._replace(penalty=LINEAR) for source in self.sources)
        return replace(self, sources=sources, transmission_cost=0.0)

    def to_document(self) -> dict[str, Any]:
        written = self._all_keys().items()
        return {key: value for key, value in written if value != UNWRITTEN.get(key)}

    def differences_from(self, other: Network) -> dict[str, Any]:
        """The `assumed` section that turns `other` into this network."""
        theirs = other._all_keys()
        return {key: value for key, value in self._all_keys().items() if value != theirs[key]}

    def _all_keys(self) -> dict[str, Any]:
        document: dict[str, Any] = {
            "sources": len(self.sources),
            "channels": self.channels,
            "grant_lead": self.grant_lead,
        }
        for key, column in zip(_KEYS, self.columns, strict=True):
            if column.count(column[0]) == len(column):
                document[key] = _KEYS[key].write(column[0])
            else:
                written = {value: _KEYS[key].write(value) for value in set(column)}
                document[key] = one_or_each([written[value] for value in column])
        return document | {"transmission_cost": tidy(self.transmission_cost)}


class _Key(NamedTuple):
    read: Callable[[Node], Any]
    write: Callable[[Any], Any]


def _document(value: Law | LossModel | Penalty | Queue) -> Any:
    return value.to_document()


def _feedback_delay(node: Node) -> Delay | None:
    if node.value in ("", "-1") or node.is_infinite:
        raise node.wrong("a number of slots, or `none` for no feedback")
    return None if node.is_none else parse_delay(node)


_KEYS = {  # in the order of Source's fields
    "priority": _Key(lambda node: node.number(1e-9, 1e9), tidy),
    "uplink_reliability": _Key(parse_loss_model, _document),
    "downlink_reliability": _Key(parse_loss_model, _document),
    "delay": _Key(parse_delay, delay_document),
    "feedback_delay": _Key(_feedback_delay, delay_document),
    "feedback_reliability": _Key(lambda node: node.number(limits.LEAST_PROBABILITY, 1), tidy),
    "generation": _Key(parse_generation, _document),
    "penalty": _Key(parse_penalty, _document),
    "queue": _Key(parse_queue, _document),
}
KEYS = ("sources", "channels", "grant_lead", *_KEYS, "transmission_cost")

# Keys that later releases added are not written at these defaults, as the ids of stored results
# are digests of the document.
UNWRITTEN = {"grant_lead": 0, "penalty": "linear", "queue": "freshest", "transmission_cost": 0}


def parse_network(node: Node) -> Network:
    given = node.fields(KEYS, required=("sources", "channels", "generation"))
    count = given["sources"].integer(1, limits.SOURCES)
    channels = given["channels"].integer(1)
    if channels > count:
        raise given["channels"].error(
            f"is {channels}, but there are only {count} sources. Give at most {count}."
        )
    if "delay" in given:
        given.setdefault("feedback_delay", given["delay"])
    return _overlay(node, given, _blank(count, channels, _lead(given, count)))


@lru_cache(maxsize=16)
def _blank(sources: int, channels: int, lead: int) -> Network:
    return Network((Source(),) * sources, channels, lead)


def _lead(given: dict[str, Node], sources: int) -> int:
    node = given.get("grant_lead")
    if node is None or node.is_none:
        return 0
    if node.is_list:
        raise node.wrong("one number of slots for the whole network")
    lead = node.integer(0, limits.GRANT_LEAD)
    if lead * sources > limits.GRANTED_AHEAD:
        raise node.error(
            f"is {lead} for {sources:,} sources; their product may be at most "
            f"{limits.GRANTED_AHEAD:,}. Give a shorter lead."
        )
    return lead


def _cost(node: Node) -> float:
    if node.is_list:
        raise node.wrong("one price of a grant for the whole network")
    return 0.0 if node.is_none else node.number(0, 1e100)


def parse_assumed(node: Node, true_node: Node, network: Network) -> Network:
    """What the scheduler believes: `network`, but for the keys in `node`."""
    given = node.fields(KEYS)
    shared = {
        "sources": len(network.sources),
        "channels": network.channels,
        "grant_lead": network.grant_lead,
    }
    for key, value in shared.items():
        if key in given and given[key].integer() != value:
            raise given[key].error(f"differs from network.{key}, which is {value}. Remove it.")
    if "delay" in given and "feedback_delay" not in true_node.fields(KEYS):
        given.setdefault("feedback_delay", given["delay"])
    return _overlay(node, given, network)


def _overlay(node: Node, given: dict[str, Node], base: Network) -> Network:
    columns = [
        given[key].per_source(len(column), _KEYS[key].read) if key in given else column
        for key, column in zip(_KEYS, base.columns, strict=True)
    ]
    cost = given.get("transmission_cost")
    network = Network.of_columns(
        columns, base.channels, base.grant_lead, _cost(cost) if cost else base.transmission_cost
    )
    if "queue" in given:
        check_queues(given["queue"], network.queues, network.grant_lead)
        loads = [source.load for source in network.sources]
        note_overload(given["queue"], network.queues, loads, network.channels)
    _check_size(network, given.get("delay", node), given.get("generation", node))
    return network


def _check_size(network: Network, delay: Node, generation: Node) -> None:
    if network.most_in_flight > limits.IN_FLIGHT:
        raise delay.error(
            f"lets {network.most_in_flight:,} packets be in flight (channels × round trip); the "
            f"limit is {limits.IN_FLIGHT:,}. Give fewer channels or shorter delays."
        )
    spread = _extent(network.columns.delay, network.columns.feedback_delay)[1]
    if spread > limits.DELAY_RANGES:
        raise delay.error(
            f"has ranges that add up to {spread:,} slots over all distinct laws; the limit is "
            f"{limits.DELAY_RANGES:,}. Give narrower ranges, or let sources share a law."
        )
    laws = network.columns.generation
    for which, total, limit in (
        ("sources", sum(each(_tabled_period, laws)), limits.BELIEF),
        ("distinct laws", sum(map(_tabled_period, set(laws))), limits.DISTINCT_BELIEF),
    ):
        if total > limit:
            raise generation.error(
                f"has longest periods that add up to {total:,} over all {which}; the limit is "
                f"{limit:,}. Give shorter periods, or periodic or Bernoulli sources."
            )


def _tabled_period(law: Law) -> int:
    return 0 if isinstance(law, Bernoulli) or is_fixed(law) else law.high


@lru_cache(maxsize=16)
def _extent(delays: tuple[Delay, ...], returns: tuple[Delay | None, ...]) -> tuple[int, int]:
    """The longest round trip, and the sum of the ranges of the distinct ones with feedback."""
    trips = set(zip(delays, returns, strict=True))
    return (
        max(there.high + (back.high if back else 0) for there, back in trips),
        sum(there.high - there.low + back.high - back.low for there, back in trips if back),
    )
