"""`mw-learn`: at fixed slots, replace the network that the station assumes by the one it has seen.

No source can starve on a bad estimate: its weight still grows with every slot unheard.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from aoi_core import limits
from aoi_core.arrays import Floats, Ints
from aoi_core.backend import Heard
from aoi_core.compiling.kernels import inner, kernel
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Network, Source
from bs_controller.estimation.history import ACKNOWLEDGED, EVENT, LONGEST, History
from bs_controller.estimation.learning.law_learning import LawLearner
from bs_controller.estimation.tracker import with_sources
from bs_controller.policies.view import View
from bs_controller.station import Station

MEMORY = 10_000  # slots over which old evidence fades by a factor of e
FIRST_REVIEW = 32
_CHANGE = 10.0  # a log-likelihood ratio that chance reaches about once in 100,000 reviews
_DRIFT = 0.1  # a reliability or a period that moves by this share is put to use at once


class Learner:
    """It reads only priorities and delays from `told`, and pD of a source without feedback."""

    def __init__(self, told: Network) -> None:
        self._told, count = told, len(told.sources)
        self._wait = np.array([s.round_trip if s.feedback_delay else 0 for s in told.sources])
        self._waiting = np.zeros(0, EVENT)  # events whose acknowledgement may yet come
        self._outcomes = np.zeros((count, 2, 2))  # [source][uplink, downlink][through, lost]
        self._laws = [LawLearner() for _ in told.sources]
        # Each source's latest pS, pD and mean period.
        self._figures = np.array([(0.5, 0.5, law.mean_period) for law in self._laws])
        self._reviewed, self.next_review = 0, FIRST_REVIEW
        self._adopt(0)

    def review(self, station: Station) -> Station:
        """The station to go on with after slot `next_review`."""
        slot = self.next_review
        counts, by_source = self._ripe_events(station.history, slot)
        fading = math.exp((self._reviewed - slot) / MEMORY)
        _learn_links(counts, fading, self._outcomes, self._figures)
        memory = min(MEMORY, slot / 2)  # early counts were made under a poor law
        for law, events, wait in zip(self._laws, by_source, self._wait.tolist(), strict=True):
            law.learn(events, slot - wait, memory)
        self._figures[:, 2] = [law.mean_period for law in self._laws]
        self._reviewed, self.next_review = slot, slot + min(LONGEST, max(16, slot // 4))
        # To change the station's model costs as much as thousands of slots.
        is_recent = slot - self._adopted < min(self._adopted, 2 * MEMORY)
        if is_recent and np.abs(self._figures / self._in_use - 1).max() < _DRIFT:
            return station
        self._adopt(slot)
        return station._replace(
            known=View.of(self.network).continuing(station.known),
            tracker=with_sources(station.tracker, self.network.sources),
        )

    def columns(self) -> dict[str, list[Any]]:
        sources = self._learnt().sources
        return {
            "learnt_uplink_reliability": [s.uplink.reliability for s in sources],
            "learnt_downlink_reliability": [
                s.downlink.reliability if s.feedback_delay else None for s in sources
            ],
            "learnt_mean_period": [s.generation.mean for s in sources],
        }

    def findings(self) -> dict[str, Any]:
        laws = [source.generation.to_document() for source in self._learnt().sources]
        if all(source.feedback_delay for source in self._told.sources):
            return {"learnt_generation": laws}
        note = "Without feedback mw-learn cannot learn the downlink: it used the assumed value."
        return {"learnt_generation": laws, "notes": [note]}

    def _ripe_events(self, history: History, slot: int) -> tuple[Ints, list[np.ndarray]]:
        """The events that no acknowledgement can still add to: [kind][source] counts, and lists."""
        events = np.empty(len(self._waiting) + history.size[0], EVENT)
        counts = np.zeros((ACKNOWLEDGED + 1, len(self._laws)), np.int64)
        ends, new = np.zeros(len(self._laws) + 1, np.int64), history.events[: history.size[0]]
        _sort(self._waiting, new, slot - self._wait, counts, ends, events)
        history.size[0], self._waiting = 0, events[ends[-2] :]
        return counts, [events[a:b] for a, b in pairwise([0, *ends[:-1].tolist()])]

    def _adopt(self, slot: int) -> None:
        self._adopted, self._in_use, self.network = slot, self._figures.copy(), self._learnt()

    def _learnt(self) -> Network:
        longest = min(limits.PERIOD, limits.DISTINCT_BELIEF // len(self._laws))
        sources = []
        for told, (uplink, downlink, _), law in zip(
            self._told.sources, self._figures.tolist(), self._laws, strict=True
        ):
            sources.append(
                Source(
                    priority=told.priority,
                    uplink=Memoryless(uplink),
                    downlink=Memoryless(downlink) if told.feedback_delay else told.downlink,
                    delay=told.delay,
                    feedback_delay=told.feedback_delay,
                    generation=law.law(longest),
                    penalty=told.penalty,
                )
            )
        return replace(self._told, sources=tuple(sources))


@kernel
def _sort(
    old: np.ndarray, new: np.ndarray, ripe: Ints, counts: Ints, ends: Ints, events: np.ndarray
) -> None:
    """Into `events`, in their order: each source's up to its `ripe` slot, and then all the rest."""
    rest = len(ripe)
    for given in (old, new):
        for event in given:
            is_ripe = event.slot <= ripe[event.source]
            counts[event.kind, event.source] += is_ripe
            ends[event.source if is_ripe else rest] += 1
    start = 0
    for group in range(len(ends)):
        start, ends[group] = start + ends[group], start
    for given in (old, new):
        for event in given:
            group = event.source if event.slot <= ripe[event.source] else rest
            events[ends[group]] = event
            ends[group] += 1


@kernel
def _learn_links(counts: Ints, fading: float, outcomes: Floats, reliabilities: Floats) -> None:
    for source in range(len(outcomes)):
        heard = counts[Heard.NEW.value, source] + counts[Heard.REPEAT.value, source]
        acked = min(counts[ACKNOWLEDGED, source], heard)
        news = (heard, counts[Heard.NOTHING.value, source]), (acked, heard - acked)
        for link, (through, lost) in enumerate(news):
            a, b = fading * outcomes[source, link, 0], fading * outcomes[source, link, 1]
            # A link thought dead is tried so seldom that its old failures would outweigh its
            # recovery for ever. So evidence that the latest outcomes plainly contradict is dropped.
            if _fit(a, b) + _fit(1.0 * through, 1.0 * lost) - _fit(a + through, b + lost) > _CHANGE:
                a = b = 0.0
            outcomes[source, link, 0], outcomes[source, link, 1] = a + through, b + lost
            # Laplace's rule, which never concludes that a link always or never works.
            reliabilities[source, link] = (a + through + 1) / (a + through + b + lost + 2)


@inner
def _fit(through: float, lost: float) -> float:
    """The log-likelihood of these counts, at the reliability that suits them best."""
    share = through / max(through + lost, 1e-300)
    return through * math.log(max(share, 1e-300)) + lost * math.log(max(1 - share, 1e-300))
