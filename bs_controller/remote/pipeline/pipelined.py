"""The backend for a grant lead: it hands out grants early, and gathers each slot's outcome.

The controller plays the model's delay line here, with the simulation's code. So a packet that
is recorded as late cannot lower an age afterwards, whatever its destination did with it.
"""

from __future__ import annotations

import gc
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import Fate, Observation, Truth
from aoi_core.compiling.dispatch import specialised
from aoi_core.compiling.kernels import kernel
from aoi_core.lab.layout import Lab
from aoi_core.model.delay_line import DelayLine, forward, land_linked
from aoi_core.model.draws import Draws, draw, passes
from aoi_core.protocol.messages import Grant, Report, SendReport, Status, UplinkReport
from bs_controller.remote.agent_backend import AgentBackend, given
from bs_controller.remote.backlogs import Foresight, used
from bs_controller.remote.briefing import Briefing
from bs_controller.remote.connections.peer import Peer
from bs_controller.remote.connections.roster import Member
from bs_controller.remote.pipeline.deadlines import MOST_AHEAD
from bs_controller.remote.pipeline.dispatcher import Dispatcher, SlotUnderWay
from bs_controller.remote.pipeline.exchanges import Exchanges, Ticket
from bs_controller.remote.slot_clock import Durations

_START_UP_SECONDS = 0.05  # for the first grants to reach the agents


class PipelinedBackend(AgentBackend):
    """Every slot must be announced before it is exchanged."""

    def __init__(
        self,
        briefing: Briefing,
        lab: Lab,
        peers: Mapping[str, Peer],
        statuses: Mapping[str, Status],
        warn: Callable[[str], None],
    ) -> None:
        super().__init__(briefing, lab, peers, statuses, warn)
        scenario, by_air = briefing.scenario, lab.link == "radio"
        network, self._duration = scenario.network, scenario.slot_duration
        self._exchanges = Exchanges(
            self.roster,
            self._token,
            self._is_sound,
            last_slot=scenario.last_slot,
            shares_air=by_air and len(self._senders) > 1,
            shortest_stall=self._duration / 2 if self._duration else math.inf,
        )
        self._exchanges.on_drop = self._note_drop
        # Draws of its own: it asks about later slots than the outcomes do.
        draws = Draws.of(network, scenario.seed, briefing.run)
        ahead, foresees = draws.uplink, by_air and network.has_queues
        self._dispatcher = Dispatcher(
            self._exchanges,
            self._base,
            by_sender=self._by_sender,
            by_receiver=self._by_receiver,
            survives_uplink=partial(specialised(passes, ahead, 0, 1), ahead) if by_air else None,
            has_packet=Foresight(network, draws.period).has_packet if foresees else None,
            slot_duration=self._duration,
            lead=network.grant_lead,
            # With no clock, only its steps tell a destination when to hand on a live packet.
            follow_every_slot={self._receiver_of[s] for s in briefing.live if not self._duration},
        )
        self._exchanges.first_to_come = self._dispatcher.first_to_come
        # In lockstep, half of the slots travel together while the other half are worked on.
        self._batch_slots = 1 if self._duration else min(network.grant_lead, MOST_AHEAD) // 2 + 1
        self._waiting: deque[SlotUnderWay] = deque()  # announced, and not yet given to the agents
        self._under_way: deque[SlotUnderWay] = deque()
        self._delay_line = DelayLine.of(network, linked=True)  # so that it can discard
        self._timestamps = np.zeros(network.channels, np.int64)  # of each channel's packet
        state = self._delay_line, self._draws, self.truth, self.observation, self._timestamps
        self._end_slot = partial(specialised(_end_slot, *state, self._timestamps, 1), *state)
        self._delay_of = partial(specialised(draw, self._draws.delay, 0, 1), self._draws.delay)
        self._lost_destinations: list[tuple[Member, dict[str, Any]]] = []  # with their outages
        self._latency, self._timing_error = Durations(), Durations()
        self._live_held: dict[int, float] = {}  # when live packets came, by the slot of landing
        self._has_frozen, self._by_air = False, by_air

    def announce(self, slot: int, grants: Ints) -> None:
        self._waiting.append(SlotUnderWay(slot, given(grants)))
        if self._clock.origin is not None and len(self._waiting) >= self._batch_slots:
            self._issue()

    def exchange(self, slot: int, grants: Ints) -> None:
        if self._clock.origin is None:
            self._start_clock()
        if self._duration or not self._under_way:
            self._issue()
        oldest = self._under_way[0]
        self._await(oldest)
        self._under_way.popleft()
        self._settle(oldest, grants)
        if slot == self._briefing.scenario.last_slot:
            while self._exchanges.are_owed:  # each reports within the timeout, or is down
                self._exchanges.collect(math.inf)
            self.stop()

    def stop(self) -> None:
        if self._has_frozen:
            self._has_frozen = False
            gc.unfreeze()
        super().stop()

    def details(self) -> dict[str, Any]:
        details = super().details()
        details["timing"]["grant_lead"] = self._briefing.scenario.network.grant_lead
        for name, durations in (("latency", self._latency), ("timing_error", self._timing_error)):
            if durations:
                details["timing"][f"{name}_ms"] = durations.in_milliseconds()
        return details

    def _start_clock(self) -> None:
        if self._by_air and self._duration:
            self._exchanges.base_clock.synchronise(self._base, self._senders)
        self._clock.origin = time.monotonic()
        if self._duration:
            self._clock.origin += _START_UP_SECONDS
            self._exchanges.origin = self._clock.origin
            self._exchanges.base_clock.set_origin(self._clock.origin)
            # Searching all of Numba's objects for garbage would take many slots.
            self._has_frozen = not gc.get_freeze_count()
            gc.freeze()

    def _issue(self) -> None:
        while self._waiting and len(self._under_way) <= MOST_AHEAD:
            slot = self._waiting.popleft()
            if self.roster.down:
                self._exchanges.readmit()
            self._dispatcher.issue(slot)
            self._under_way.append(slot)
            self.roster.slot = slot.number + 1
        self._exchanges.flush()

    def _await(self, slot: SlotUnderWay) -> None:
        """Until all its reports are in, or the next decision can wait no longer."""
        dispatcher, exchanges = self._dispatcher, self._exchanges
        wait_until = -math.inf  # the first look only carries on what has come already
        while not dispatcher.has_all_steps(slot) or any(t.is_open for t in slot.tickets):
            now = time.monotonic()  # before the last look, so that it sees all
            exchanges.collect(wait_until)
            dispatcher.carry_bursts()
            exchanges.flush()
            if now >= (deadline := dispatcher.overdue(slot)):
                for ticket in slot.tickets:
                    ticket.absence = Fate.LATE if ticket.is_open else ticket.absence
            wait_until = min(deadline, dispatcher.next_deadline())

    def _is_sound(self, ticket: Ticket, report: Report) -> bool:
        if isinstance(report, SendReport):
            return self._are_sound_sources(ticket.member, report, report.slot)
        count = len(ticket.step.expected)  # type: ignore[union-attr]
        if isinstance(report, UplinkReport):
            return (
                len(report.fates) == len(report.first_heard) == len(report.timing_errors) == count
            )
        if not len(report.fates) == len(report.timestamps) == len(report.held_at) == count:
            return False
        packets = zip(report.fates, report.timestamps, report.held_at, strict=True)
        return all(1 <= t <= report.slot and at is not None for f, t, at in packets if f == Fate.OK)

    def _note_drop(self, member: Member) -> None:
        if member.duties.destinations and member.outage is not None:
            self._lost_destinations.append((member, member.outage))

    def _settle(self, slot: SlotUnderWay, grants: Ints) -> None:
        """Fill in the observation and the truth from the slot's reports."""
        number = slot.number
        self._begin_outcome(number)
        sent = [grant for ticket in slot.sends for grant in self._settle_send(ticket)]
        forwarded = [g for ticket in slot.uplink for g in self._settle_uplink(ticket, sent)]
        for ticket in slot.downlinks:
            self._settle_downlink(ticket, forwarded)
        self._empty_lost_destinations(number)
        self._end_slot(grants, number)
        self._backlogs.end_slot(grants, self.observation.heard)
        start = self._dispatcher.start(number) if self._duration else slot.issued
        if self._duration and (early := start - time.monotonic()) > 0:
            time.sleep(early)  # with its agents down, a slot still takes its time
        late = {ticket.member for ticket in slot.tickets if ticket.is_agent_late}
        for member in late:
            member.late_slots += 1
        is_late = bool(self._duration) and (
            bool(late)
            or any(ticket.is_withheld for ticket in slot.tickets)
            or Fate.LATE in self.truth.uplink
            or Fate.LATE in self.truth.downlink
        )
        self._clock.note_outcome(start, late=is_late)
        if self._briefing.live:
            # A destination hands a packet on when its slot of landing starts, or when it comes.
            handed_on = max(start, self._live_held.pop(number, start))
            self._live_ages.end_slot(self.truth, handed_on if self._duration else time.monotonic())

    def _settle_send(self, ticket: Ticket) -> list[Grant]:
        """Returns the grants that were used."""
        member, report = ticket.member, ticket.report
        grants: list[Grant] = ticket.step.grants  # type: ignore[union-attr]
        if report is not None:
            self._note_sources(member, report, ticket.made)
            grants = used(grants, report.backlog)
            if self._duration:
                self._clock.note_jitter(report.behind)
        if report is None or report.skipped:
            self._lose_uplink(grants, ticket.absence or Fate.LATE)
            return []
        if report.overran:
            self._suspect.update((channel, Fate.LATE) for channel, _ in grants)
        self._note_sent(member, report, grants)
        return grants

    def _settle_uplink(self, ticket: Ticket, sent: list[Grant]) -> list[Grant]:
        """Returns the packets that were forwarded."""
        expected: list[Grant] = ticket.step.expected  # type: ignore[union-attr]
        if (report := ticket.report) is None:
            self._lose_uplink(sent, ticket.absence or Fate.LATE)
            return []
        if report.clock_lag is not None:
            self._exchanges.follow_base_radio(report.clock_lag)
        timed = zip(expected, report.timing_errors, strict=True)
        errors = {self._sender_of[g[1]]: error for g, error in timed if error is not None}
        for member, error in errors.items():
            self._timing_error.add(abs(error))
            self._exchanges.tell_timing(member, report.slot, error)
        forwarded = self._note_uplink(report, expected, sent)
        if report.overran and not report.fault:
            self._suspect.update((channel, Fate.LATE) for channel, _ in forwarded)
        return forwarded

    def _settle_downlink(self, ticket: Ticket, forwarded: list[Grant]) -> None:
        expected: list[Grant] = ticket.step.expected  # type: ignore[union-attr]
        places = [place for place, grant in enumerate(expected) if grant in forwarded]
        due = [expected[place] for place in places]
        if (report := ticket.report) is None:
            self._lose_downlink(due, ticket.absence or Fate.LATE)
            return
        fates = [report.fates[place] for place in places]
        for turn, (place, (channel, source)) in enumerate(zip(places, due, strict=True)):
            self._timestamps[channel] = report.timestamps[place]
            if fates[turn] == Fate.OK and not self._was_held_in_time(ticket, place, source):
                fates[turn] = Fate.LATE
        self._note_downlink(ticket.member, due, fates)

    def _was_held_in_time(self, ticket: Ticket, place: int, source: int) -> bool:
        """The real latency is part of θ: a packet counts only if it came within slot t + θ."""
        if not self._duration:
            return True
        slot, held_at = ticket.step.slot, ticket.report.held_at[place]
        held = min(self._exchanges.ours(ticket.member, held_at), ticket.made)
        self._latency.add(held - self._dispatcher.start(slot))
        lands = slot + self._delay_of(source, slot)
        is_in_time = held <= self._dispatcher.start(lands + 1)
        if is_in_time and source in self._briefing.live:
            self._live_held[lands] = max(held, self._live_held.get(lands, held))
        return is_in_time

    def _empty_lost_destinations(self, slot: int) -> None:
        """What an agent held back for its delay is lost with it."""
        for member, outage in list(self._lost_destinations):
            if outage["first_slot"] <= slot:
                self._lost_destinations.remove((member, outage))
                lost = self._delay_line.discard(set(member.duties.destinations))
                outage["lost_in_delay_line"] = lost
                index = self._receivers[member]
                self.truth.inbound_timestamp[index] = self.truth.destination_timestamp[index]


@kernel
def _end_slot(
    line: DelayLine,
    draws: Draws,
    truth: Truth,
    observation: Observation,
    timestamps: Ints,
    grants: Ints,
    slot: int,
) -> None:
    for k in range(len(grants)):
        if truth.downlink[k] == Fate.OK:
            # A restarted live source has nothing yet, and must not raise the age.
            timestamp = max(timestamps[k], truth.inbound_timestamp[grants[k]])
            forward(line, draws, truth, slot, k, grants[k], timestamp)
    land_linked(line, draws, truth, observation, slot)
