"""Signs that a log's times are wrong: clocks that disagree, and stray rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from aoi_testbed.logs.packet_log import Packets
from aoi_testbed.logs.sawtooth import Sawtooth

_SECOND = 1e9
_HALF_HOUR = 1800 * _SECOND
_PARTS = 8
_LEAST_MOVE = 0.002 * _SECOND  # stamps that are rounded to milliseconds move by less


def in_words(seconds: float | None) -> str:
    """A time in the unit that suits it."""
    if seconds is None:
        return "-"
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if abs(seconds) >= size:
            return f"{seconds / size:,.{1 if abs(seconds) >= 100 * size else 2}f} {unit}"
    return "0"


def clock_warnings(packets: Packets) -> Iterator[str]:
    """A small constant offset looks just like delay, so no log can show it."""
    delays = packets.delays
    if not len(delays):
        return
    least = float(delays.min())
    shown = in_words(abs(least) / _SECOND)
    if least < 0:
        yield (
            f"The clocks of {packets.label} disagree: {(delays < 0).sum():,} of {len(delays):,} "
            f"packets were received before they were generated, by up to {shown}. Its ages are "
            "off by the clocks' offset. Correct it, or check that the columns are not swapped."
        )
    elif _is_offset(packets, least):
        yield (
            f"The clocks of {packets.label} may disagree: no packet took less than {shown}. "
            "Check their time zones, origins and units, since any offset is part of the age."
        )
    if len(delays) >= 20 * _PARTS:
        parts = np.array_split(delays, _PARTS)
        floors = np.array([part.min() for part in parts])
        jitter = np.median([np.median(part) - part.min() for part in parts])
        is_steady = abs(np.sign(np.diff(floors)).sum()) == _PARTS - 1
        if (moved := float(np.ptp(floors))) > max(_LEAST_MOVE, 0 if is_steady else 5 * jitter):
            yield (
                f"The clocks of {packets.label} may disagree: its least delay moves by "
                f"{in_words(moved / _SECOND)} over the log. A clock drifted or was set, unless "
                "the path changed or a queue grew."
            )


def gap_warnings(packets: Packets, teeth: Sawtooth) -> Iterator[str]:
    """One stray time, such as a row of totals, can make up nearly all of a mean age."""
    gaps = np.diff(teeth.received)
    if len(gaps) >= 10 and gaps.max() > teeth.duration / 2:
        yield (
            f"The age of {packets.label} rests on one gap of {in_words(gaps.max() / _SECOND)}, "
            "which is most of its time. Unless that was an outage, look for a stray row, or split "
            "the log there."
        )


def repeat_warnings(packets: Packets) -> Iterator[str]:
    """Packets that share a time and a number pass for one."""
    if packets.repeated >= max(10, len(packets.delays) / 2):
        yield (
            f"{packets.repeated:,} rows of {packets.label} count as repeats, against "
            f"{len(packets.delays):,} packets received. If they are packets of their own, the age "
            "is wrong: log generation with a finer clock, or split the log where that restarts."
        )


def _is_offset(packets: Packets, least: float) -> bool:
    """Whether the least delay is a time zone's, or dwarfs both the jitter and the period."""
    zones = round(least / _HALF_HOUR)
    if zones and abs(least - zones * _HALF_HOUR) < 60 * _SECOND:
        return True
    if least < _SECOND or len(packets.generated) < 2:
        return False
    jitter = np.median(packets.delays) - least
    return bool(least > 20 * jitter and least > 5 * np.median(np.diff(packets.generated)))
