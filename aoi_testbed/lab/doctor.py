"""A lab's health: each agent up or down, and what to mend."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from aoi_core import __version__
from aoi_core.lab.layout import Lab
from aoi_core.protocol.messages import Status
from aoi_core.protocol.wire import printable
from aoi_testbed.lab.findings import Finding
from aoi_testbed.lab.latency import Latency
from aoi_testbed.lab.pacing import Pace
from aoi_testbed.lab.radio_checks import equipment_findings, try_the_air
from bs_controller.remote.connections.health import Probe, probe_lab

_SLOW_ROUND_TRIP = 0.02  # seconds; a slot takes three


@dataclass
class Diagnosis:
    lab: Lab
    probes: list[Probe]
    findings: list[Finding] = field(default_factory=list)
    latency: Latency | None = None  # of the radios, if packets were sent
    pace: Pace | None = None  # that they hold with a grant lead

    @property
    def is_sound(self) -> bool:
        return all(finding.level != "error" for finding in self.findings)

    def to_document(self) -> dict[str, Any]:
        return {
            "format": 1,
            "ok": self.is_sound,
            "agents": [_document(probe) for probe in self.probes],
            "findings": [finding._asdict() for finding in self.findings],
            "latency": None if self.latency is None else self.latency.to_document(),
            "pace": None if self.pace is None else self.pace.to_document(),
        }

    def lines(self) -> list[str]:
        rows = [("agent", "address", "state", "version", "round trip", "lease", "radio")]
        rows += [_row(probe) for probe in self.probes]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        advice = [f"{level}: {text} {remedy}".rstrip() for level, text, remedy in self.findings]
        return [printable(line) for line in (*table, "", *(advice or ["Nothing to mend."]))]


def diagnose(lab: Lab, transmit: bool = True, channels: int = 2) -> Diagnosis:
    """With `transmit`, a sound and idle lab of radios is tried on the air, at K = `channels`."""
    diagnosis = Diagnosis(lab, probe_lab(lab, survey=True, transmit=transmit))
    for probe in diagnosis.probes:
        diagnosis.findings += _findings(probe)
    diagnosis.findings += equipment_findings(diagnosis.probes)
    is_idle = all(probe.status and probe.status.holder is None for probe in diagnosis.probes)
    if transmit and lab.link == "radio" and is_idle and diagnosis.is_sound:
        found, diagnosis.latency, diagnosis.pace = try_the_air(lab, channels)
        diagnosis.findings += found
    return diagnosis


def _findings(probe: Probe) -> list[Finding]:
    name, status = probe.agent.name, probe.status
    found = []

    def add(level: Any, text: str, remedy: str) -> None:
        found.append(Finding(level, f"Agent {name} {text}.", remedy))

    if probe.problem is not None:
        add("error", *probe.problem)
    if status is None:
        return found
    if status.version != __version__:
        add(
            "warning",
            f"is release {status.version}, and this controller {__version__}",
            "Install the same release on both machines.",
        )
    if status.name != name:
        add("warning", f"calls itself {status.name}", "Check its address and port in the lab file.")
    if status.holder is not None:
        add(
            "note",
            f"is held by {status.holder}",
            f"If that controller has died, the lease ends in {status.expires_in:.0f} s.",
        )
    if (probe.round_trip or 0) > _SLOW_ROUND_TRIP:
        add("warning", "is slow to answer", "Use a wired network, and check the host's load.")
    if status.refused:
        counts = ", ".join(f"{reason} {count}" for reason, count in sorted(status.refused.items()))
        add("note", f"has refused messages since it started: {counts}", "Its log has examples.")
    return found


def _document(probe: Probe) -> dict[str, Any]:
    document = {
        "name": probe.agent.name,
        "address": str(probe.agent.address),
        "roles": list(probe.agent.roles),
        "up": probe.status is not None,
    }
    if (status := probe.status) is None:
        return document
    lease = {"holder": status.holder, "expires_in": status.expires_in, "slot": status.slot}
    return document | {
        "version": status.version,
        "round_trip_ms": None if probe.round_trip is None else probe.round_trip * 1000,
        "lease": None if status.holder is None else lease,
        "link": status.link,
        "radio": status.equipment,
        "refused": status.refused,
    }


def _row(probe: Probe) -> tuple[str, str, str, str, str, str, str]:
    name, address, status = probe.agent.name, str(probe.agent.address), probe.status
    if status is None:
        return name, address, "down", "-", "-", "-", "-"
    round_trip = "-" if probe.round_trip is None else f"{probe.round_trip * 1000:.2f} ms"
    lease = "free" if status.holder is None else status.holder.partition(" (")[0]
    return name, address, "up", status.version, round_trip, lease, _radio(probe, status)


def _radio(probe: Probe, status: Status) -> str:
    if status.link == "radio" and probe.agent.radio is not None:
        return probe.agent.radio.label
    return {"simulated": "none (simulated link)", "gnuradio": "virtual channel"}.get(
        status.link, status.link
    )
