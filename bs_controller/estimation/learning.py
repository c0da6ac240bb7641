"""`mw-learn`: at fixed slots, replace the network that the station assumes by the one it has seen.

No source can starve on a bad estimate: its weight still grows with every slot unheard.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_core import limits
from aoi_core.arrays import Floats
from aoi_core.backend import Heard
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Network, Source
from bs_controller.estimation.history import ACKNOWLEDGED, EVENT, LONGEST
from bs_controller.estimation.law_learning import LawLearner
from bs_controller.estimation.tracker import Tracker, with_sources
from bs_controller.policies.view import View
from bs_controller.station import Station

MEMORY = 10_000  # slots over which old evidence fades by a factor of e
_FIRST_REVIEW = 32
_CHANGE = 10.0  # a log-likelihood ratio that chance reaches about once in 100,000 reviews


class Learner:
    """It reads only priorities and delays from `told`, and pD of a source without feedback."""

    def __init__(self, told: Network) -> None:
        self._told, count = told, len(told.sources)
        self._wait = np.array([s.round_trip if s.feedback_delay else 0 for s in told.sources])
        self._waiting = np.zeros(0, EVENT)  # events whose acknowledgement may yet come
        self._outcomes = np.zeros((count, 2, 2))  # [source][uplink, downlink][through, lost]
        self._laws = [LawLearner() for _ in told.sources]
        self._reviewed, self.next_review = 0, _FIRST_REVIEW
        self.network = self._learnt()

    def review(self, station: Station) -> Station:
        """The station to go on with after slot `next_review`."""
        slot = self.next_review
        events = np.concatenate([self._waiting, station.history.take()])
        ripe = events["slot"] + self._wait[events["source"]] <= slot
        self._waiting, events = events[~ripe], events[ripe]
        self._learn_links(events, slot)
        self._learn_laws(events, slot)
        self._reviewed, self.next_review = slot, slot + min(LONGEST, max(16, slot // 4))
        self.network = self._learnt()
        return station._replace(
            known=View.of(self.network)._replace(acknowledged=station.known.acknowledged),
            tracker=with_sources(station.tracker, self.network.sources),
        )

    def rehearse(self) -> None:
        """Call every kernel of a review, on a copy that is thrown away."""
        LawLearner().learn(self._waiting, 2, MEMORY)
        sources = self.network.sources[:1]
        with_sources(Tracker.of(sources, 1, feedback=True), sources)

    def columns(self) -> dict[str, list[Any]]:
        sources = self.network.sources
        return {
            "learnt_uplink_reliability": [s.uplink.reliability for s in sources],
            "learnt_downlink_reliability": [
                s.downlink.reliability if s.feedback_delay else None for s in sources
            ],
            "learnt_mean_period": [s.generation.mean for s in sources],
        }

    def findings(self) -> dict[str, Any]:
        laws = [source.generation.to_document() for source in self.network.sources]
        if all(source.feedback_delay for source in self._told.sources):
            return {"learnt_generation": laws}
        note = "Without feedback mw-learn cannot learn the downlink: it used the assumed value."
        return {"learnt_generation": laws, "notes": [note]}

    def _learn_links(self, events: np.ndarray, slot: int) -> None:
        counts = np.zeros((ACKNOWLEDGED + 1, len(self._laws)))
        np.add.at(counts, (events["kind"], events["source"]), 1)
        heard = counts[Heard.NEW] + counts[Heard.REPEAT]
        acked = np.minimum(counts[ACKNOWLEDGED], heard)
        new = np.array([[heard, counts[Heard.NOTHING]], [acked, heard - acked]]).transpose(2, 0, 1)
        old = self._outcomes * math.exp((self._reviewed - slot) / MEMORY)
        # A link thought dead is tried so seldom that its old failures would outweigh its recovery
        # for ever. So evidence that the latest outcomes plainly contradict is dropped.
        old[_fit(old) + _fit(new) - _fit(old + new) > _CHANGE] = 0
        self._outcomes = old + new

    def _learn_laws(self, events: np.ndarray, slot: int) -> None:
        memory = min(MEMORY, slot / 2)  # early counts were made under a poor law
        events = events[np.argsort(events["source"], kind="stable")]
        starts = np.searchsorted(events["source"], np.arange(1, len(self._laws)))
        for law, own, wait in zip(self._laws, np.split(events, starts), self._wait, strict=True):
            law.learn(own, slot - int(wait), memory)

    def _learnt(self) -> Network:
        longest = min(limits.PERIOD, limits.DISTINCT_BELIEF // len(self._laws))
        sources = []
        # Laplace's rule, which never concludes that a link always or never works.
        links = ((self._outcomes[..., 0] + 1) / (self._outcomes.sum(axis=-1) + 2)).tolist()
        for told, (uplink, downlink), law in zip(
            self._told.sources, links, self._laws, strict=True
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


def _fit(outcomes: Floats) -> Floats:
    """The log-likelihood of each pair of counts, at the reliability that suits it best."""
    shares = outcomes / np.maximum(outcomes.sum(axis=-1, keepdims=True), 1e-300)
    return (outcomes * np.log(np.maximum(shares, 1e-300))).sum(axis=-1)
