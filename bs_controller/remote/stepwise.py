"""One run over agents, a slot at a time. Each slot is three steps: transmit, relay, deliver.

Before the last, agents with a FIFO queue are told which of their packets the base radio received.
"""

from __future__ import annotations

import time
from collections.abc import Iterable

from aoi_core.arrays import Ints
from aoi_core.backend import Fate
from aoi_core.protocol.messages import (
    Deliver,
    Delivered,
    Dequeue,
    Dequeued,
    Grant,
    Relay,
    Relayed,
    Transmit,
    Transmitted,
)
from bs_controller.remote.agent_backend import AgentBackend, given
from bs_controller.remote.backlogs import used
from bs_controller.remote.connections.roster import Member

# How much of what is left of a paced slot each step may take, so that one silent agent leaves
# time for the others. A radio listens for a little less, to leave time for its answer.
_TRANSMIT_SHARE, _RELAY_SHARE, _DEQUEUE_SHARE = 0.5, 0.7, 0.4
_UPLINK_SHARE, _DOWNLINK_SHARE = 0.55, 0.8


class StepwiseBackend(AgentBackend):
    """For runs without a grant lead, and for radios in lockstep, where no clock parts the slots."""

    def announce(self, slot: int, grants: Ints) -> None:
        """The agents hear of a slot when it is played."""

    def exchange(self, slot: int, grants: Ints) -> None:
        roster = self.roster
        roster.slot = slot
        if roster.down:
            roster.readmit()
        if played := self._clock.begin(slot):
            self._play(slot, given(grants))
        else:
            self._begin_outcome(slot)
            self._skip(given(grants))
        self._backlogs.end_slot(grants, self.observation.heard)
        self._clock.finish(played, late=not played or roster.last_late == slot)
        if self._briefing.live:
            self._live_ages.end_slot(self.truth, time.monotonic())
        if slot == self._briefing.scenario.last_slot:
            roster.await_the_late()
            self.stop()

    def _play(self, slot: int, granted: list[Grant]) -> None:
        """Each step's answers are noted while the agents of the next are at work."""
        roster, base = self.roster, self._base
        sent, bursts, answers = self._transmit(slot, granted)
        deadline = self._clock.share(_RELAY_SHARE)
        asked = roster.ask(base, Relay(self._token, slot, sent, bursts, self._wait(_UPLINK_SHARE)))
        for member, (answer, came, sending) in answers.items():
            self._note_sources(member, answer, came)
            self._note_sent(member, answer, sending)
        relayed = roster.answer(base, Relayed, deadline) if asked else None
        if relayed is not None and not len(relayed.fates) == len(relayed.first_heard) == len(sent):
            roster.reject(base)
        if relayed is None or base.outage is not None:
            self._lose_uplink(sent, base.absence)
            relayed, forwarded, bursts = None, [], []
        else:
            forwarded = [sent[k] for k, fate in enumerate(relayed.fates) if fate == Fate.OK]
            bursts = [relayed.burst] if relayed.burst else []
        if self._backlogs.fifo_hosts:
            self._dequeue(slot, forwarded, answers)
        delivering = self._ask_to_deliver(slot, forwarded, bursts)
        if relayed is not None:
            self._note_uplink(relayed, sent, sent)
        for member, due, asked in delivering:
            self._await_delivery(slot, member, due, asked)

    def _transmit(
        self, slot: int, granted: list[Grant]
    ) -> tuple[list[Grant], list[bytes], dict[Member, tuple[Transmitted, float, list[Grant]]]]:
        """The grants that were used, their bursts, and each answer with its time and its grants."""
        roster, asking = self.roster, []
        deadline = self._clock.share(_TRANSMIT_SHARE)
        for member, grants in self._by_sender(granted).items():
            asking.append((member, grants, roster.ask(member, Transmit(self._token, slot, grants))))
        self._begin_outcome(slot)
        sent, bursts, answers = [], [], {}
        for member, grants, asked in asking:
            answer = roster.answer(member, Transmitted, deadline) if asked else None
            if answer is not None and not self._are_sound_sources(member, answer, slot):
                roster.reject(member)
            if answer is None or member.outage is not None:
                self._lose_uplink(grants, member.absence)
                continue
            sent += (sending := used(grants, answer.backlog))
            answers[member] = answer, time.monotonic(), sending
            if answer.burst:
                bursts.append(answer.burst)
        sent.sort()
        return sent, bursts, answers

    def _dequeue(self, slot: int, received: list[Grant], senders: Iterable[Member]) -> None:
        """An agent that is not told sends the same packets again, and they count as repeats."""
        roster, backlogs, own = self.roster, self._backlogs, self._by_sender(received)
        deadline = self._clock.share(_DEQUEUE_SHARE)
        hosts = (member for member in senders if member in backlogs.fifo_hosts)
        for member in [m for m in hosts if roster.ask(m, Dequeue(self._token, slot, own[m]))]:
            if (answer := roster.answer(member, Dequeued, deadline)) is None:
                continue
            if self._are_sound_timestamps(member, answer, slot):
                self.truth.source_timestamp[self._senders[member]] = answer.timestamps
                backlogs.note(member, answer.backlog)
            else:
                roster.reject(member)

    def _ask_to_deliver(
        self, slot: int, forwarded: list[Grant], bursts: list[bytes]
    ) -> list[tuple[Member, list[Grant], bool]]:
        """Each agent of destinations, with its packets and whether it could be asked."""
        wait, asking = self._wait(_DOWNLINK_SHARE), []
        for member, due in self._by_receiver(forwarded).items():
            request = Deliver(self._token, slot, due, bursts if due else [], wait, member.confirmed)
            asking.append((member, due, self.roster.ask(member, request)))
        return asking

    def _await_delivery(self, slot: int, member: Member, due: list[Grant], asked: bool) -> None:
        answer = self.roster.answer(member, Delivered, self._clock.end_of_slot) if asked else None
        if answer is not None and not self._is_sound(member, answer, len(due), slot):
            self.roster.reject(member)
        if answer is None or member.outage is not None:
            self._lose_downlink(due, member.absence)
        else:
            self._note_downlink(member, due, answer.fates)
            self._note_destinations(member, answer, slot)

    def _is_sound(self, member: Member, answer: Delivered, expected: int, slot: int) -> bool:
        """Compiled code will use these numbers as indices, and checks none of them."""
        round_trip = self._briefing.scenario.network.round_trip
        for source, forwarded, timestamp in answer.acks:
            if self._receiver_of.get(source) is not member or not (
                1 <= timestamp <= forwarded <= slot <= forwarded + round_trip
            ):
                return False
        return (
            len(answer.fates) == expected
            and len(answer.timestamps) == len(answer.inbound) == len(member.duties.destinations)
            and max(answer.timestamps) <= slot >= max(answer.inbound)
            and len(answer.acks) + self.observation.ack_count.item(0) <= len(self.observation.acks)
        )

    def _note_destinations(self, member: Member, answer: Delivered, slot: int) -> None:
        truth, observation, index = self.truth, self.observation, self._receivers[member]
        member.confirmed, member.delayed = slot, answer.delayed
        truth.destination_timestamp[index] = answer.timestamps
        truth.inbound_timestamp[index] = answer.inbound
        if answer.acks:
            count = observation.ack_count.item(0)
            for place, ack in enumerate(answer.acks, count):
                observation.acks[place] = ack
            observation.ack_count[0] = count + len(answer.acks)

    def _skip(self, granted: list[Grant]) -> None:
        """The controller itself overslept. Playing the slot now would make the next one late."""
        for grant in granted:
            is_up = self._sender_of[grant[1]].outage is None and self._base.outage is None
            self._lose_uplink([grant], Fate.LATE if is_up else Fate.NODE_DOWN)

    def _wait(self, share: float) -> float:
        left = self._clock.end_of_slot - time.monotonic()
        return max(min(share * left, self._longest_wait), 0.0)
