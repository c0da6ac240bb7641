"""One agent's part in one run: its roles, its link, and the checks on each slot's requests."""

from __future__ import annotations

import time
from collections.abc import Container, Sequence
from typing import Any, Literal

from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.lab.traffic import HEADER_BYTES, check_payload
from aoi_core.model.draws import Draws, Erasures, passes
from aoi_core.model.loss_models import GilbertElliott
from aoi_core.model.network import Network, Source, parse_network
from aoi_core.model.radio_settings import parse_radio
from aoi_core.protocol.messages import (
    MOST_STEPS,
    Answer,
    Batch,
    Dequeue,
    Grant,
    Marked,
    Relay,
    Send,
    SlotRequest,
    Start,
    Transmit,
)
from aoi_core.protocol.wire import RefusalError
from node_agent.config import AgentConfig
from node_agent.links.interface import Equipment, LinkSetup, StreamingLink
from node_agent.pipeline.player import StepPlayer
from node_agent.roles.base_radio import BaseRadio
from node_agent.roles.destination import Destinations
from node_agent.roles.live_traffic import Ports
from node_agent.roles.source import Sources

# Reaching a far slot means replaying the draws of all before it. These keep each request short.
_STRIDE = 10_000_000  # slots × sources
_CATCH_UP_SECONDS = 0.25

_Role = Literal["source", "base", "destination"]


class Session:
    def __init__(
        self, start: Start, config: AgentConfig, equipment: Equipment, ports: Ports
    ) -> None:
        network = parse_network(Node.of(start.network, "the run")._replace(name="network"))
        count = len(network.sources)
        radio = parse_radio(Node.of(start.radio, "the run")._replace(name="radio"), count)
        _check_duties(start, count)
        _check_queues(start, network)
        _check_fit(start, config, ports, radio.payload_bytes)
        draws = Draws.of(network, start.seed, start.run)
        live = set(start.live)
        self.token = start.token
        self._duties = start.sources, start.is_base, start.destinations
        self.slot = 0
        self._channels = network.channels
        self._stride = max(_STRIDE // count, 1)
        self._joined = start.slot  # that of the latest `Start`
        self._has_caught_up = False
        self._latest: dict[_Role, int] = {}  # the last slot of each role's step
        self._slot_duration = start.slot_duration
        self.player: StepPlayer | None = None  # once a batch has come
        self._bursty = _bursty_links(start, network, draws)
        self._feeds = ports.feeds(
            [source for source in start.sources if source in live],
            radio.payload_bytes - HEADER_BYTES,
        )
        self._outlets = ports.outlets(live.intersection(start.destinations))
        self._sources = Sources(start.sources, draws.period, network.queues, self._feeds)
        self._base = BaseRadio(draws.uplink)
        self._destinations = Destinations(start.destinations, start.held, draws, self._outlets)
        self._own: dict[_Role, Container[int]] = {  # the sources that each role deals with
            "source": self._sources.places,
            "base": range(count if start.is_base else 0),
            "destination": self._destinations.places,
        }
        self.link = equipment.open(
            LinkSetup(
                seed=start.seed,
                run=start.run,
                token=start.token % 2**32,
                serial=start.serial,
                sources=count,
                channels=network.channels,
                radio=radio,
                slot_duration=start.slot_duration,
                is_base=start.is_base,
                hosted_sources=tuple(start.sources),
                hosted_destinations=tuple(start.destinations),
                correction_ppm=start.correction_ppm,
            )
        )

    def catch_up(self, start: Start) -> None:
        """Work towards the slot for a moment. The controller asks again until it is reached."""
        if (start.sources, start.is_base, start.destinations) != self._duties:
            raise InputError("The lab file lists it twice, under two addresses. Keep one.")
        self._drop_player()  # the controller has given up on its steps
        self._joined = max(self._joined, start.slot)
        slot, deadline = start.slot, time.monotonic() + _CATCH_UP_SECONDS
        while self.slot < slot:
            if time.monotonic() > deadline:
                raise RefusalError("busy", f"it is catching up, at slot {self.slot} of {slot}")
            self.slot = min(self.slot + self._stride, slot)
            self._sources.catch_up(self.slot)
            for erasures, source in self._bursty:
                passes(erasures, source, self.slot)
        if not self._has_caught_up:
            self._has_caught_up = True
            self._sources.start_empty()

    def play(self, request: SlotRequest) -> Answer:
        if isinstance(request, Transmit):
            self._admit("source", request.slot, request.grants)
            return self._sources.play(self.link, request.slot, request.grants)
        if isinstance(request, Relay):
            self._admit("base", request.slot, request.expected)
            return self._base.play(self.link, request)
        if isinstance(request, Dequeue):
            self._check_dequeue(request)
            return self._sources.dequeue(request.received)
        self._admit("destination", request.slot, request.expected)
        return self._destinations.play(self.link, request)

    def mark(self, number: int) -> Marked:
        if self.player is None and isinstance(self.link, StreamingLink):
            return self.link.make_mark(number)
        return Marked(None)

    def take(self, batch: Batch) -> None:
        """Keep a batch's steps for `player` to play: all of them, or none if it is refused."""
        if self._sources.has_fifo:
            raise RefusalError("malformed", "a FIFO queue cannot be played in batches")
        _check_times(batch, is_paced=self._slot_duration is not None)
        if len(batch.steps) + (self.player.waiting if self.player else 0) > MOST_STEPS:
            raise RefusalError("ahead", f"over {MOST_STEPS} steps would be waiting")
        latest, reach = dict(self._latest), self.slot + max(self._stride, MOST_STEPS)
        for step in batch.steps:
            if step.slot < self._joined:  # left over from the connection before a rejoining
                raise RefusalError("stale", f"slot {step.slot} is before slot {self._joined}")
            role: _Role
            if isinstance(step, Send):
                role, grants = "source", step.grants
            else:
                role, grants = "base" if step.is_uplink else "destination", step.expected
            self._check_step(role, step.slot, grants, latest=latest.get(role, 0), reach=reach)
            latest[role] = step.slot
        self._latest, self.slot = latest, max([self.slot, *latest.values()])
        self.player = self.player or StepPlayer(
            self.link,
            self._slot_duration,
            sources=self._sources,
            base=self._base,
            destinations=self._destinations,
        )
        self.player.take(batch)

    def close(self) -> None:
        try:
            self.link.close()
        finally:
            self._drop_player()

    def report(self) -> dict[str, Any]:
        traffic: dict[str, dict[str, int]] = {}
        for ends in (self._feeds, self._outlets):
            for source, end in ends.items():
                traffic.setdefault(str(source + 1), {}).update(end.counts)
        return {
            "link": self.link.counters(),
            "acks_missed": self._destinations.acks_missed,
            "traffic": traffic,
            **(self.player.counters() if self.player else {}),
        }

    def _drop_player(self) -> None:
        if self.player is not None:
            self.player.close()
            self.player = None

    def _admit(self, role: _Role, slot: int, grants: Sequence[Grant]) -> None:
        latest = self._latest.get(role, 0)
        if slot < self.slot and slot != latest:
            raise RefusalError("stale", f"slot {slot} is over; this is slot {self.slot}")
        self._check_step(role, slot, grants, latest=latest, reach=self.slot + self._stride)
        self.slot = self._latest[role] = slot

    def _check_dequeue(self, request: Dequeue) -> None:
        slot, sources = request.slot, self._sources
        if not sources.has_fifo:
            raise RefusalError("malformed", "no source here has a FIFO queue")
        if slot != self._latest.get("source"):
            raise RefusalError("stale", f"slot {slot} is not the last in which it transmitted")
        if slot != sources.slot:
            raise RefusalError("duplicate", f"this step of slot {slot} has been played")
        self._check_step("source", slot, request.received, latest=0, reach=slot)

    def _check_step(
        self, role: _Role, slot: int, grants: Sequence[Grant], *, latest: int, reach: int
    ) -> None:
        if slot == latest:
            raise RefusalError("duplicate", f"this step of slot {slot} has been played")
        if slot < latest:
            raise RefusalError("stale", f"slot {slot} is over; this step is at slot {latest}")
        if slot > reach:
            raise RefusalError("ahead", f"slot {slot} is too far beyond slot {self.slot}")
        if not (own := self._own[role]):
            raise RefusalError("malformed", f"the step is for the role `{role}`, which is not held")
        previous = -1
        for channel, source in grants:
            if not previous < channel < self._channels or source not in own:
                raise RefusalError("malformed", f"source {source} on channel {channel} is no grant")
            previous = channel


def compile_kernels() -> None:
    """Compile now what would otherwise make the first slot late."""
    network = Network((Source(),), 1)
    draws = Draws.of(network, 0, 0)
    passes(draws.uplink, 0, 1)
    Destinations([0], [0], draws, {})
    Sources([0], draws.period, network.queues, {}).catch_up(1)


def _bursty_links(start: Start, network: Network, draws: Draws) -> list[tuple[Erasures, int]]:
    """The links that this agent erases on, whose state has to be walked slot by slot."""
    sources = network.sources
    heard = range(len(sources) if start.is_base else 0)
    return [(draws.uplink, s) for s in heard if isinstance(sources[s].uplink, GilbertElliott)] + [
        (draws.downlink, s)
        for s in start.destinations
        if isinstance(sources[s].downlink, GilbertElliott)
    ]


def _check_times(batch: Batch, *, is_paced: bool) -> None:
    times = [batch.now, *(step.until for step in batch.steps)]
    times += [step.sent_until for step in batch.steps if not isinstance(step, Send)]
    if any((seconds is not None) != is_paced for seconds in times):
        raise RefusalError("malformed", "a batch has its times if, and only if, the run is paced")


def _check_duties(start: Start, count: int) -> None:
    for hosted in (start.sources, start.destinations, start.live):
        if len(set(hosted)) != len(hosted) or max(hosted, default=0) >= count:
            raise RefusalError("malformed", "a source is listed twice, or is not in the network")
    if len(start.held) != len(start.destinations) or max(start.held, default=0) > start.slot:
        raise RefusalError("malformed", "`held` is not a past timestamp for each destination")


def _check_queues(start: Start, network: Network) -> None:
    if not all(network.sources[source].queue.is_freshest for source in start.live):
        raise RefusalError("malformed", "a live source has a queue other than `freshest`")


def _check_fit(start: Start, config: AgentConfig, ports: Ports, payload_bytes: int) -> None:
    restart = "Restart it with the controller's lab file."
    if start.link != config.link:
        raise InputError(f"Its link is {config.link}, but the lab's is {start.link}. {restart}")
    asked = {"source": start.sources, "base": start.is_base, "destination": start.destinations}
    for role, duty in asked.items():
        if duty and role not in config.roles:
            raise InputError(f"It was not started with the role `{role}`. {restart}")
    for source in sorted(set(start.live).intersection(start.sources)):
        if source not in ports.listening:
            raise InputError(
                f"Source {source + 1} is live, but the agent's own lab file has no "
                f"traffic.{source + 1}.listen. Add it there, and restart the agent."
            )
    check_payload(payload_bytes, live=bool(start.live))
