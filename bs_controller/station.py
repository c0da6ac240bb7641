"""What the base station knows: observations go in, a `View` comes out. It never sees the truth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, Keys, record
from aoi_core.backend import IDLE, Heard, Observation
from aoi_core.compiling.branches import choose
from aoi_core.compiling.kernels import apart, at, inner, kernel
from aoi_core.compiling.prefetching import AHEAD, prefetch
from aoi_core.model.loss_models import GilbertElliott, as_two_states
from aoi_core.model.network import Network, Source
from aoi_core.model.streams import Purpose, stream_keys, uniform
from bs_controller.estimation import prediction, tracker
from bs_controller.estimation.beliefs import LATEST
from bs_controller.estimation.history import NO_HISTORY, History, remember
from bs_controller.estimation.queues import queue_tracker
from bs_controller.estimation.queues.queue_tracker import NO_QUEUES, QueueTracker, is_queued
from bs_controller.estimation.tracker import Tracker
from bs_controller.policies.policy import Policy
from bs_controller.policies.selection import leave_idle, select
from bs_controller.policies.view import View
from bs_controller.schedule import Schedule, grants_of, keep_view

_UPLINK = record([(name, "f8") for name in ("good", "bad", "to_bad", "to_good", "chance_good")])


class Station(NamedTuple):
    known: View  # its slot and dice are not kept up
    tracker: Tracker
    queues: QueueTracker  # takes over from `tracker` for the sources with a queue
    uplinks: np.ndarray  # (N,) of _UPLINK; empty if none is bursty
    history: History  # empty unless the policy learns, or reads it
    weights: Floats  # (N,)
    schedule: Schedule
    scratch: Floats  # (N,)
    dice_key: np.ndarray  # (1,)
    estimates: bool
    listens: bool
    idles: bool

    @classmethod
    def of(cls, assumed: Network, policy: Policy, seed: int, run: int, last_slot: int) -> Station:
        sources, channels = assumed.sources, assumed.channels
        modelled = sources if policy.estimates else (Source(),)  # so one loop fits all laws
        return cls(
            known=View.of(assumed, run),
            tracker=Tracker.of(
                modelled, channels, feedback=policy.feedback, lead=assumed.grant_lead
            ),
            queues=QueueTracker.of(sources)
            if policy.estimates and assumed.has_queues
            else NO_QUEUES,
            uplinks=_bursty_uplinks(assumed),
            history=History.of(assumed) if policy.learns or policy.reads_history else NO_HISTORY,
            weights=np.zeros(len(sources)),
            schedule=Schedule.of(assumed, last_slot),
            scratch=np.zeros(len(sources)),
            dice_key=dice_key(seed, run),
            estimates=policy.estimates,
            listens=policy.feedback and any(assumed.columns.feedback_delay),
            idles=policy.idle,
        )


def dice_key(seed: int, run: int) -> Keys:
    return stream_keys(seed, run, Purpose.POLICY, 1)


def _bursty_uplinks(assumed: Network) -> np.ndarray:
    if GilbertElliott not in map(type, assumed.columns.uplink):
        return np.zeros(0, _UPLINK)
    chains = map(as_two_states, assumed.columns.uplink)
    return np.array([(c.good, c.bad, c.to_bad, c.to_good, c.share_good) for c in chains], _UPLINK)


@inner
def update_estimates(station: Station, slot: int) -> None:
    """Bring the view's estimates to the start of `slot`, which is about to be decided."""
    if station.estimates:
        estimate(station, slot)
    if station.schedule.lead and len(station.uplinks):
        _predict_uplinks(station, slot)
    if len(station.queues.sources):
        view = station.known
        queue_tracker.estimate(
            station.queues, station.tracker, slot, view.source_age, view.destination_age
        )


@apart
def estimate(station: Station, slot: int) -> None:
    view = station.known
    tracker.estimate(station.tracker, slot, view.source_age, view.destination_age)


@kernel
def grant(station: Station, slot: int) -> None:
    """Give `slot` to the sources with the K largest `weights`: if it `idles`, only those over 0."""
    grants = grants_of(station.schedule, slot)
    select(station.weights, grants, station.scratch)
    if station.idles:
        leave_idle(station.weights, grants)
    for k in range(len(grants)):
        if grants[k] != IDLE:
            station.known.last_granted[at(grants[k])] = slot
    if station.schedule.lead:
        _grant_ahead(station, slot)


@apart
def _grant_ahead(station: Station, slot: int) -> None:
    keep_view(station.schedule, station.known, slot)
    for source in grants_of(station.schedule, slot):
        if station.estimates and source != IDLE:
            tracker.expect(station.tracker, source, slot)


@inner
def dice(station: Station, slot: int) -> float:
    return uniform(station.dice_key[0], slot)


@inner
def observe(station: Station, observation: Observation, slot: int) -> None:
    """Take in what `slot` brought."""
    view, grants = station.known, grants_of(station.schedule, slot)
    for k in range(len(grants)):  # without a branch, which a lossy link makes unpredictable
        through = observation.heard[k] != Heard.NOTHING
        source = at(max(grants[k], 0))  # an idle channel leaves source 0 as it is
        view.last_heard[source] = choose(through, slot, view.last_heard[source])
    if station.listens:
        for j in range(observation.ack_count[0]):
            ack, acknowledged = observation.acks[j], view.acknowledged
            if view.feedback_delay[at(ack.source)] < np.inf:
                acknowledged[at(ack.source)] = max(acknowledged[at(ack.source)], ack.timestamp)
    if station.estimates:
        tell_tracker(station, observation, slot)
    if len(station.queues.sources):
        queue_tracker.observe(station.queues, station.tracker.paths, observation, grants, slot)
    if len(station.uplinks):
        ready, chances = station.queues.ready, view.uplink_now
        _follow_uplinks(station.uplinks, grants, observation.heard, ready, chances)
    if len(station.history.events):
        remember(station.history, grants, observation, slot)


@apart
def tell_tracker(station: Station, observation: Observation, slot: int) -> None:
    grants = grants_of(station.schedule, slot)
    for k in range(len(grants)):
        if k + AHEAD < len(grants):
            prefetch(station.tracker.paths, grants[k + AHEAD], 1)
        if station.schedule.lead and grants[k] != IDLE:
            tracker.resolve(station.tracker, grants[k])
        heard = observation.heard[k]
        if heard != Heard.NOTHING and not is_queued(station.queues, grants[k]):
            tracker.hear(station.tracker, grants[k], slot, heard == Heard.REPEAT)
    count = observation.ack_count[0] * station.listens
    for j in range(count):
        if count > AHEAD:
            tracker.prefetch_ahead(station.tracker, observation.acks["source"], j, count)
        ack = observation.acks[j]
        if not is_queued(station.queues, ack.source):
            tracker.acknowledge(station.tracker, ack.source, slot, ack.forwarded, ack.timestamp)


@apart
def _follow_uplinks(
    uplinks: np.ndarray, grants: Ints, heard: Ints, ready: Floats, chances: Floats
) -> None:
    """The Bayes filter of each Gilbert-Elliott uplink: weigh in the outcomes, then step.

    `ready` is the chance that each source had a packet to send; empty, all had one.
    """
    for k in range(len(grants)):
        if grants[k] == IDLE:
            continue
        link, through = uplinks[grants[k]], heard[k] != Heard.NOTHING
        sent = ready[grants[k]] if len(ready) else 1.0
        good = link.chance_good * (link.good if through else 1 - sent * link.good)
        bad = (1 - link.chance_good) * (link.bad if through else 1 - sent * link.bad)
        if good + bad > 0:
            link.chance_good = good / (good + bad)
    for source in range(len(uplinks)):
        link = uplinks[source]
        link.chance_good += link.to_good - link.chance_good * (link.to_good + link.to_bad)
        chances[source] = link.bad + link.chance_good * (link.good - link.bad)


@apart
def _predict_uplinks(station: Station, slot: int) -> None:
    """Under a grant lead: step each Gilbert-Elliott uplink on to `slot`, past its grants."""
    view, state = station.known, station.tracker
    for source in range(len(station.uplinks)):
        link = station.uplinks[source]
        share = link.to_good / (link.to_good + link.to_bad)
        memory = (1 - link.to_good - link.to_bad) ** station.schedule.lead
        chance_good = share + (link.chance_good - share) * memory
        view.uplink_now[source] = link.bad + chance_good * (link.good - link.bad)
        if station.estimates and link.good != link.bad:
            latest, downlink = state.beliefs.beliefs[source, LATEST], state.paths[source].downlink
            lag = prediction.bursty_lag(state.pending, latest, source, link, downlink, slot)
            view.destination_age[source] = lag
