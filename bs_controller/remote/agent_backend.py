"""What every run on agents does, step by step or pipelined: their answers become its outcome.

The controller carries each burst from sender to receiver without looking into it, so agents
never connect to each other. On real radios the bursts are empty, and the packets go by air.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import IDLE, Fate, Heard, Observation, Truth
from aoi_core.lab.layout import Lab
from aoi_core.model.draws import Draws, Erasures, passes
from aoi_core.protocol.messages import (
    Dequeued,
    Grant,
    Relayed,
    SendReport,
    Start,
    Status,
    Stop,
    Transmitted,
)
from bs_controller.remote.backlogs import Backlogs
from bs_controller.remote.briefing import Briefing
from bs_controller.remote.connections.peer import Peer, ask_all
from bs_controller.remote.connections.roster import Member, Roster
from bs_controller.remote.live_ages import LiveAges
from bs_controller.remote.slot_clock import SlotClock

# As plain integers, which are quicker to compare and to store.
_OK, _RADIO, _NOT_SENT = int(Fate.OK), int(Fate.RADIO), int(Fate.NOT_SENT)
_CHANNEL, _FAULT = int(Fate.CHANNEL), int(Fate.FAULT)
_NOTHING, _NEW, _REPEAT = map(int, Heard)


class AgentBackend(ABC):
    def __init__(
        self,
        briefing: Briefing,
        lab: Lab,
        peers: Mapping[str, Peer],
        statuses: Mapping[str, Status],
        warn: Callable[[str], None],
    ) -> None:
        scenario = briefing.scenario
        network = scenario.network
        self.observation = Observation.blank(network)
        self.truth = Truth.initial(network)
        duties = lab.duties(len(network.sources))
        members = [Member(peers[name], duty) for name, duty in duties.items()]
        self.roster = Roster(members, self._start_of, lab.timeout, warn)
        self._briefing, self._token, self._statuses = briefing, briefing.token, statuses
        self._final: dict[str, Status] | None = None
        self._clock = SlotClock(scenario.slot_duration)
        self._longest_wait = min(1.0, lab.timeout / 2)
        self._draws = Draws.of(network, scenario.seed, briefing.run)
        passes(self._draws.feedback, 0, 1)  # compiled now, not in the first slot with a fault
        self._base = next(member for member in members if member.duties.is_base)
        self._senders = {m: _index(m.duties.sources) for m in members if m.duties.sources}
        self._receivers = {
            m: _index(m.duties.destinations) for m in members if m.duties.destinations
        }
        self._sender_of = {s: m for m in members for s in m.duties.sources}
        self._receiver_of = {s: m for m in members for s in m.duties.destinations}
        self._live_on = {m: [s for s in m.duties.sources if s in briefing.live] for m in members}
        self._live_ages = LiveAges(briefing.live)
        self._backlogs = Backlogs(network, self.truth, members)
        self._last_heard = [0] * len(network.sources)
        self._slot = 0  # whose outcome is being filled in
        # By channel: what a loss on this hop is due to, if its sender owned up to something.
        self._suspect: dict[int, Fate] = {}

    @abstractmethod
    def announce(self, slot: int, grants: Ints) -> None: ...

    @abstractmethod
    def exchange(self, slot: int, grants: Ints) -> None: ...

    def stop(self) -> None:
        """End the run on every agent that is up, and keep their last counters."""
        if self._final is None:
            self._final = {}
            up = {m.name: m.peer for m in self.roster.members if m.is_in_run}
            answers = ask_all(up, Stop(self._token), 0, 2 * self._longest_wait)
            self._final = {n: a for n, a in answers.items() if isinstance(a, Status)}

    def details(self) -> dict[str, Any]:
        statuses = {**self._statuses, **(self._final or {})}
        details = self._briefing.details(self.roster, statuses, self._live_ages)
        return details | {"timing": self._clock.details()}

    def _start_of(self, member: Member, slot: int) -> Start:
        held = self.truth.destination_timestamp[list(member.duties.destinations)]
        return self._briefing.start(member, slot, held.tolist())

    def _begin_outcome(self, slot: int) -> None:
        self._slot = slot
        self.observation.heard[:] = _NOTHING
        self.observation.ack_count[0] = 0
        self.truth.uplink[:] = self.truth.downlink[:] = _NOT_SENT
        self._suspect.clear()

    def _by_sender(self, grants: Sequence[Grant]) -> dict[Member, list[Grant]]:
        return _shares(grants, self._senders, self._sender_of)

    def _by_receiver(self, grants: Sequence[Grant]) -> dict[Member, list[Grant]]:
        return _shares(grants, self._receivers, self._receiver_of)

    def _are_sound_sources(
        self, member: Member, answer: Transmitted | SendReport, slot: int
    ) -> bool:
        has_all_live = len(answer.waited) == len(self._live_on[member])
        return has_all_live and self._are_sound_timestamps(member, answer, slot)

    def _are_sound_timestamps(
        self, member: Member, answer: Transmitted | SendReport | Dequeued, slot: int
    ) -> bool:
        return (
            len(answer.timestamps) == len(member.duties.sources)
            and max(answer.timestamps) <= slot + 1
            and self._backlogs.is_sound(member, answer.backlog, slot)
        )

    def _note_sources(self, member: Member, answer: Transmitted | SendReport, now: float) -> None:
        """`now` is when the answer came."""
        self.truth.source_timestamp[self._senders[member]] = answer.timestamps
        if answer.backlog is not None:
            self._backlogs.note(member, answer.backlog)
        for source, waited in zip(self._live_on[member], answer.waited, strict=True):
            self._live_ages.source_holds(source, now - waited)

    def _note_sent(
        self, member: Member, answer: Transmitted | SendReport, grants: Sequence[Grant]
    ) -> None:
        if grants:
            member.note_radio("send", answer.fault, self._slot)
        if answer.fault:
            self._suspect.update((channel, Fate.FAULT) for channel, _ in grants)

    def _note_uplink(
        self, answer: Relayed, expected: Sequence[Grant], sent: Sequence[Grant]
    ) -> list[Grant]:
        """`answer` covers `expected`, of which `sent` were sent. Returns those forwarded."""
        slot, forwarded, fates = self._slot, [], []
        for grant, fate, first in zip(expected, answer.fates, answer.first_heard, strict=True):
            if len(sent) < len(expected) and grant not in sent:
                continue
            channel, source = grant
            fates.append(fate)
            self.truth.uplink[channel] = self._blame(channel) if fate == _RADIO else fate
            if fate == _OK:
                # A packet is new to the scheduler too if it only came in slots that were late.
                is_new = first > self._last_heard[source]
                self.observation.heard[channel] = _NEW if is_new else _REPEAT
                self._last_heard[source] = slot
                forwarded.append(grant)
                if channel in self._suspect:  # it arrived all the same
                    self._sender_of[source].note_radio("send", False, slot)
        self._note_reception(self._base, fates)
        if forwarded:
            self._base.note_radio("send", answer.fault, slot)
        self._suspect = {channel: Fate.FAULT for channel, _ in forwarded} if answer.fault else {}
        return forwarded

    def _note_downlink(self, member: Member, due: Sequence[Grant], fates: Sequence[int]) -> None:
        self._note_reception(member, fates)
        for (channel, _), fate in zip(due, fates, strict=True):
            self.truth.downlink[channel] = self._blame(channel) if fate == _RADIO else fate
            if channel in self._suspect and fate == _OK:
                self._base.note_radio("send", False, self._slot)

    def _note_reception(self, member: Member, fates: Sequence[int]) -> None:
        """A packet that the model erased says nothing about the radio."""
        if (member.faults or _FAULT in fates) and (telling := set(fates) - {_CHANNEL}):
            member.note_radio("receive", telling == {_FAULT}, self._slot)

    def _lose_uplink(self, grants: Sequence[Grant], fate: Fate) -> None:
        self._lose(self.truth.uplink, self._draws.uplink, grants, fate)

    def _lose_downlink(self, grants: Sequence[Grant], fate: Fate) -> None:
        self._lose(self.truth.downlink, self._draws.downlink, grants, fate)

    def _lose(self, fates: Ints, link: Erasures, grants: Sequence[Grant], fate: Fate) -> None:
        """What the model would have erased anyway is the channel's loss."""
        for channel, source in grants:
            fates[channel] = fate if passes(link, source, self._slot) else Fate.CHANNEL

    def _blame(self, channel: int) -> Fate:
        return self._suspect.get(channel, Fate.RADIO)


def given(grants: Ints) -> list[Grant]:
    """Agents are not told of a channel that is idle."""
    return [grant for grant in enumerate(grants.tolist()) if grant[1] != IDLE]


def _shares(
    grants: Sequence[Grant], members: Mapping[Member, object], owner: Mapping[int, Member]
) -> dict[Member, list[Grant]]:
    own: dict[Member, list[Grant]] = {member: [] for member in members}
    for grant in grants:
        own[owner[grant[1]]].append(grant)
    return own


def _index(sources: tuple[int, ...]) -> slice | Ints:
    """Where `sources` lie in an array. A slice is several times quicker to assign to."""
    step = sources[1] - sources[0] if len(sources) > 1 else 1
    evenly = range(sources[0], sources[-1] + 1, step)
    return slice(evenly.start, evenly.stop, step) if tuple(evenly) == sources else np.array(sources)
