"""What agents are told about a run, and what is kept of their reports on it."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from typing import Any

import msgspec

from aoi_core.lab.layout import LinkKind
from aoi_core.model.scenario import Scenario
from aoi_core.protocol.messages import Claim, Start, Status
from bs_controller.remote.backlogs import hosts_queue
from bs_controller.remote.connections.roster import Member, Roster
from bs_controller.remote.live_ages import LiveAges
from bs_controller.remote.radio_notes import radio_notes

_COUNTS = ("received", "oversized", "empty", "generated", "delivered", "undeliverable")


class Briefing:
    """Policies and addresses are left out on purpose: agents need neither code nor file names."""

    def __init__(
        self,
        scenario: Scenario,
        run: int,
        serial: int,
        link: LinkKind,
        claim: Claim,
        corrections: Mapping[str, float],
    ) -> None:
        self.scenario, self.run, self.serial = scenario, run, serial
        self.token = secrets.randbits(63)
        self.live = frozenset(route.source for route in scenario.traffic)
        self._link, self._claim, self._corrections = link, claim, dict(corrections)
        self._network = scenario.network.without_objective().to_document()
        # For the agents that host no queue, which may be too old to know that key.
        self._without_queues = {k: v for k, v in self._network.items() if k != "queue"}
        self._radio = scenario.radio.to_document()

    def start(self, member: Member, slot: int, held: list[int]) -> Start:
        duties = member.duties
        return Start(
            claim=self._claim,
            token=self.token,
            serial=self.serial,
            link=self._link,
            seed=self.scenario.seed,
            run=self.run,
            slot=slot,
            slot_duration=self.scenario.slot_duration,
            network=self._network
            if hosts_queue(self.scenario.network, duties)
            else self._without_queues,
            radio=self._radio,
            sources=list(duties.sources),
            is_base=duties.is_base,
            destinations=list(duties.destinations),
            held=held,
            live=sorted(self.live),
            correction_ppm=self._corrections.get(member.name, 0.0),
        )

    def details(
        self, roster: Roster, statuses: Mapping[str, Status], ages: LiveAges
    ) -> dict[str, Any]:
        agents = {m.name: self._agent(m, statuses[m.name], roster.timeout) for m in roster.members}
        traffic = {
            str(s + 1): dict.fromkeys(_COUNTS, 0) | ages.details(s) for s in sorted(self.live)
        }
        for agent in agents.values():
            reported = agent.pop("traffic", None)
            for number, counts in reported.items() if isinstance(reported, dict) else ():
                if number in traffic and isinstance(counts, dict):
                    traffic[number] |= {key: counts[key] for key in _COUNTS if key in counts}
        details = {
            "link": self._link,
            "serial": self.serial,
            "agents": agents,
            "outages": [dict(outage) for outage in roster.outages],
            "outage_count": roster.outage_count,
            "notes": radio_notes(agents),
        }
        return details | {"traffic": traffic} if traffic else details

    def _agent(self, member: Member, status: Status, timeout: float) -> dict[str, Any]:
        report = status.report if status.token == self.token % 2**32 else {}
        return _plain(report) | {
            "version": status.version,
            "correction_ppm": self._corrections.get(member.name),
            "up": member.outage is None,
            "radio_down_from": _radio_down_from(member, report, timeout),
            "late_slots": member.late_slots,
            "refused": status.refused,
            "answers_ignored": dict(member.peer.ignored),
            "equipment": _plain(status.equipment),
        }


def _radio_down_from(member: Member, report: dict[str, Any], timeout: float) -> int | None:
    """The slot since which its radio has not worked. A passing overflow does not count."""
    link = report.get("link")
    has_failed = isinstance(link, dict) and link.get("error")
    lasting = (s for s in member.faults.values() if has_failed or s.seconds > timeout)
    return min((streak.first_slot for streak in lasting), default=None)


def _plain(facts: dict[str, Any]) -> dict[str, Any]:
    """MessagePack can hold what JSON cannot, and results are JSON."""
    try:
        return msgspec.json.decode(msgspec.json.encode(facts))
    except (TypeError, ValueError, RecursionError):
        return {}
