"""What the agents' radios reported of a run, in sentences for its summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aoi_core.protocol.wire import printable

_COUNTS = {
    "overflows": "receive overflows",
    "stale": "stale buffers",
    "underruns": "transmit underruns",
    "late_bursts": "bursts that reached it after their time",
    "late": "packets decoded after their slot",
}


def radio_notes(agents: Mapping[str, Mapping[str, Any]]) -> list[str]:
    notes = []
    for name, agent in agents.items():
        if not isinstance(link := agent.get("link"), dict):
            continue
        if link.get("error"):
            notes.append(f"The radio of {name} failed during the run: {link['error']}")
        if counts := [f"{what} {link[key]}" for key, what in _COUNTS.items() if link.get(key)]:
            notes.append(f"The radio of {name} counted: {', '.join(counts)}.")
    return [printable(note) for note in notes]
