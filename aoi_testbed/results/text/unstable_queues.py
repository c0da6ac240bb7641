"""The warning that an unbounded queue grew through a run, so that its age has no steady value."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from aoi_core.files.labels import describe
from aoi_testbed.results.statistics import Dataset, Summary
from aoi_testbed.results.text.wording import counted

_FEW = 10  # packets that any queue may hold by chance


class _Backlog(NamedTuple):
    packets: int
    source: int  # from 1


def unstable_queue_notes(results: Dataset) -> list[str]:
    longest = [(max(found), s) for s in results.summaries if (found := list(_long_backlogs(s)))]
    if not longest:
        return []
    backlog, summary = max(longest, key=lambda entry: entry[0])
    place = f" at {describe(summary.point.values)}" if summary.point.values else ""
    more = f" So it is in {counted(len(longest) - 1, 'other row')}." * (len(longest) > 1)
    return [
        f"A FIFO queue is unstable, or too near that for runs of this length. Under "
        f"{summary.policy}{place}, source {backlog.source} ended a run with {backlog.packets:,} "
        f"packets waiting, and its age grows with the number of slots.{more} Generate less often, "
        "or bound the queue, as in {fifo: 10}."
    ]


def has_unstable_queue(summary: Summary) -> bool:
    return any(_long_backlogs(summary))


def _long_backlogs(summary: Summary) -> Iterator[_Backlog]:
    """A queue of mean length q takes about 4q² packets to settle, and one at its limit holds √n."""
    written = summary.point.scenario["network"].get("queue")
    for run in summary.runs if written else ():
        for source, queued in enumerate(run.sources.get("queued", ())):
            queue = written[source] if isinstance(written, list) else written
            if queue == "fifo" and queued > _FEW + math.sqrt(run.sources["receptions"][source]) / 2:
                yield _Backlog(queued, source + 1)
