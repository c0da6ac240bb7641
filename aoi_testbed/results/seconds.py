"""Ages in seconds, which only a run that followed the wall clock has."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from aoi_testbed.results.schema import Run


def slot_seconds(run: Run) -> float | None:
    """How long its slots lasted; None unless it was paced. A simulation ignores `slot_duration`."""
    return run.details.get("timing", {}).get("slot_seconds")


def in_seconds(slots: float | None, duration: float | None) -> float | None:
    return None if slots is None or duration is None else slots * duration


def source_measures(run: Run) -> dict[str, list[Any]]:
    """The stored measures of each source, and those that follow from them. A policy's come last."""
    duration, stored, ages = slot_seconds(run), run.sources, run.sources["aoi"]
    blank = [None] * len(ages)
    added: dict[str, list[Any]] = {  # the last four are stored where a run has other values
        "aoi_seconds": [in_seconds(age, duration) for age in ages] if duration else blank,
        "aoi_penalty": ages,
        "wasted_grants": [0] * len(ages),
        "drops": blank.copy(),
        "queued": blank.copy(),
    }
    measures = stored | added
    for name in (*added, *_learnt(tuple(stored))):  # to the end
        measures[name] = stored.get(name, measures.pop(name))
    return measures


@lru_cache(maxsize=64)
def _learnt(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name.startswith("learnt_")]
