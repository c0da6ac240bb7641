"""The estimator of the sources with a queue, for which a grant that brings nothing is news too.

It works like `tracker`. A grant's outcome waits in a log until no acknowledgement can change what
it and those before it mean. Then it joins the SETTLED belief, from which LATEST is made again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record, row
from aoi_core.backend import IDLE, Heard, Observation
from aoi_core.compiling.kernels import apart, at, inner
from aoi_core.compiling.layouts import constant
from aoi_core.errors import InputError
from aoi_core.model.laws import Bernoulli, Law
from aoi_core.model.network import Source
from aoi_core.model.queues import Discipline
from bs_controller.estimation.beliefs import LATEST, OUTLOOK, SETTLED, Record
from bs_controller.estimation.prediction import END, Pending
from bs_controller.estimation.queues import next_packet
from bs_controller.estimation.queues.next_packet import CELL, PERIODS, WINDOW, Periods
from bs_controller.estimation.tracker import NONE, Tracker, delivery_chance

_MOST_PERIODS = 2_000  # that a law may have: each reception costs up to their square
_MOST_CELLS = 2**24  # in one belief of every source, together with the logs: about 1 GB in all
_USUAL_WINDOW, _USUAL_CELLS = 2048, 2**20  # slots for each source, if all then fit into so many

_SOURCE = record(
    [
        ("discipline", "i8"),
        ("uplink", "f8"),  # pS
        ("capacity", "i8"),  # of a bounded FIFO queue, and of its ring in `departures`
        ("departures", "i8"),  # where that starts
        ("received", "i8"),  # new packets so far
        ("log", "i8"),  # where its ring in the log starts
        ("log_size", "i8"),
        ("settled", "i8"),  # how many outcomes SETTLED has taken in
        ("applied", "i8"),  # likewise LATEST; NONE if that must be made again
        ("logged", "i8"),
    ]
)
_OUTCOME = record(
    [
        ("slot", "i8"),
        ("full_until", "i8"),  # no packet that follows the one received is from this slot or before
        ("heard", "i1"),
        ("odd", "?"),  # it was counted as impossible
    ]
)


class QueueTracker(NamedTuple):
    sources: np.ndarray  # (N,) of _SOURCE; empty if none has a queue
    laws: np.ndarray  # (N,) of PERIODS
    periods: Periods
    windows: np.ndarray  # (N, 3) of WINDOW: SETTLED, LATEST, and OUTLOOK under a grant lead
    cells: np.ndarray
    log: np.ndarray  # of _OUTCOME
    departures: Ints  # the slots of each bounded queue's last receptions
    ready: Floats  # (N,) the chance of a packet to send, in the first slot not yet observed

    @classmethod
    def of(cls, sources: Sequence[Source]) -> QueueTracker:
        """Raises InputError if `why_too_large` has a reason."""
        if reason := why_too_large(sources):
            raise InputError(f"The policy {reason}")
        queued = np.array([not source.queue.is_freshest for source in sources], bool)
        spans = _spans([source for source in sources if not source.queue.is_freshest])
        sizes = queued * np.array([spans.get(s.generation, 0) for s in sources], np.int64)
        table = np.zeros(len(sources), _SOURCE)
        table["discipline"] = [source.queue.discipline for source in sources]
        table["uplink"] = [source.uplink.reliability for source in sources]
        table["capacity"] = [source.queue.capacity for source in sources]
        table["log_size"] = queued * np.array([source.round_trip + 2 for source in sources])
        table["departures"], table["log"] = _starts(table["capacity"]), _starts(table["log_size"])
        table["applied"] = NONE
        windows = np.zeros((len(sources), 3), WINDOW)
        windows["span"], windows["low"], windows["high"] = sizes[:, np.newaxis], 1, 1
        windows["total"] = 1
        windows["start"] = _starts(np.repeat(sizes, 3)).reshape(-1, 3)
        cells = np.zeros(3 * sizes.sum(), CELL)
        first = windows["start"][queued, SETTLED] + 1  # slot 1 has a packet, and τD is 0
        cells["weight"][first] = cells["gain"][first] = 1
        rows, periods = _law_tables(spans)
        return cls(
            sources=table,
            laws=np.array([rows.get(s.generation, row(PERIODS)) for s in sources], PERIODS),
            periods=periods,
            windows=windows,
            cells=cells,
            log=np.zeros(table["log_size"].sum(), _OUTCOME),
            departures=np.zeros(table["capacity"].sum(), np.int64),
            ready=np.ones(len(sources)),
        )


def _starts(sizes: Ints) -> Ints:
    return np.cumsum(sizes) - sizes


def why_too_large(sources: Sequence[Source]) -> str | None:
    """Why a policy cannot estimate these sources' queues, as the end of a sentence; or None."""
    queued = [source for source in sources if not source.queue.is_freshest]
    spans = _spans(queued)
    otherwise = "or let it ignore the queues with `assumed: {queue: freshest}`."
    periods = max((len(next_packet.support_of(law)[0]) for law in spans), default=0)
    if periods > _MOST_PERIODS:
        return (
            f"follows a queue only if its source has at most {_MOST_PERIODS:,} possible periods, "
            f"and one has {periods:,}. Give a narrower generation law, {otherwise}"
        )
    cells = sum(spans[source.generation] + source.round_trip for source in queued)
    if cells > _MOST_CELLS:
        return (
            f"would follow the sources' queues over {cells:,} slots in all; the limit is "
            f"{_MOST_CELLS:,}. Give fewer sources, or shorter periods and delays, {otherwise}"
        )
    return None


def _spans(queued: Sequence[Source]) -> dict[Law, int]:
    """How many slots a window can span under each of their laws: a power of two."""
    least = min(_USUAL_WINDOW, _USUAL_CELLS // max(len(queued), 1))
    needed = {
        law: round(64 / law.rate) if isinstance(law, Bernoulli) else 8 * law.high
        for law in dict.fromkeys(source.generation for source in queued)
    }
    return {law: 1 << (max(slots, least) - 1).bit_length() for law, slots in needed.items()}


def _law_tables(spans: dict[Law, int]) -> tuple[dict[Law, tuple[float, ...]], Periods]:
    rows, first, start = {}, 0, 0
    parts = [Periods(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    for law, span in spans.items():
        values, chances = next_packet.support_of(law)
        rows[law] = row(
            PERIODS,
            rate=law.rate if isinstance(law, Bernoulli) else 0,
            first=first,
            count=len(values),
            longest=values.max(initial=1),
            ages=start,
            horizon=span,
            steady_age=(law.mean_square / law.mean - 1) / 2,
        )
        parts.append(Periods(values, chances, next_packet.mean_ages_of(law, span)))
        first, start = first + len(values), start + span
    return rows, Periods(*map(np.concatenate, zip(*parts, strict=True)))


NO_QUEUES = constant(QueueTracker.of(()))


@inner
def is_queued(state: QueueTracker, source: int) -> bool:
    return len(state.sources) > 0 and state.sources[at(source)].discipline != Discipline.FRESHEST


@inner
def _outcome(state: QueueTracker, own: Record, number: int) -> Record:
    return state.log[at(own.log + number % own.log_size)]


@apart
def observe(
    state: QueueTracker, paths: np.ndarray, observation: Observation, grants: Ints, slot: int
) -> None:
    """Take in what `slot` brought. `paths` are the `Tracker`'s."""
    for k in range(len(grants)):
        if grants[k] != IDLE and is_queued(state, grants[k]):
            _log(state, state.sources[grants[k]], slot, observation.heard[k])
    for j in range(observation.ack_count[0]):
        ack = observation.acks[j]
        if is_queued(state, ack.source) and paths[ack.source].wait != NONE:
            _acknowledge(state, paths[ack.source], ack.source, ack.forwarded, ack.timestamp)


@inner
def _log(state: QueueTracker, own: Record, slot: int, heard: int) -> None:
    outcome = _outcome(state, own, own.logged)
    outcome.slot, outcome.heard, outcome.odd, outcome.full_until = slot, heard, False, 0
    own.logged += 1
    if own.capacity and heard == Heard.NEW:
        # Packet n + 1 found room only after packet n + 1 − capacity had left.
        state.departures[own.departures + own.received % own.capacity] = slot
        own.received += 1
        outcome.full_until = state.departures[own.departures + own.received % own.capacity]


@inner
def _acknowledge(
    state: QueueTracker, path: Record, source: int, forwarded: int, timestamp: int
) -> None:
    """The packet that came in slot `forwarded` is known now, so nothing before it matters."""
    own, law, settled = state.sources[source], state.laws[source], state.windows[source, SETTLED]
    number = own.settled
    while number < own.logged and _outcome(state, own, number).slot < forwarded:
        number += 1
    outcome = _outcome(state, own, number)
    if number == own.logged or outcome.slot != forwarded or not 1 <= timestamp <= forwarded:
        path.impossible += timestamp > path.acknowledged  # or it was only overtaken
        if path.acknowledged < timestamp <= forwarded:  # late: the packet was given up for lost
            next_packet.skip(state.cells, state.periods, law, settled, timestamp)
            next_packet.raise_delivered(state.cells, settled, timestamp)
            own.applied, path.acknowledged = NONE, timestamp
        return
    for earlier in range(own.settled, number):
        _apply(state, path, source, settled, _outcome(state, own, earlier), 1.0)
    _reach(state, source, settled, forwarded)
    is_possible = settled.low <= timestamp <= settled.high and (
        next_packet.cell_of(state.cells, settled, timestamp).weight > 0
    )
    path.impossible += not (is_possible or outcome.odd)
    next_packet.pin(state.cells, settled, timestamp, 0.0)
    next_packet.renew(state.cells, state.periods, law, settled, outcome.full_until)
    own.settled, own.applied, path.acknowledged = number + 1, NONE, timestamp


@inner
def _reach(state: QueueTracker, source: int, window: Record, slot: int) -> None:
    """Bring `window` to the start of `slot`, with nothing seen on the way."""
    law = state.laws[source]
    if state.sources[source].discipline == Discipline.NONE:
        next_packet.skip(state.cells, state.periods, law, window, slot - 1)
    next_packet.unfold(state.cells, law, window, slot)


@inner
def _apply(
    state: QueueTracker, path: Record, source: int, window: Record, outcome: Record, delivery: float
) -> None:
    cells, slot = state.cells, outcome.slot
    _reach(state, source, window, slot)
    is_possible = False  # of a repeat: its source was not told in time that the packet had come
    if outcome.heard == Heard.NOTHING:
        is_possible = next_packet.miss(cells, window, slot, state.sources[source].uplink)
    elif outcome.heard == Heard.NEW:
        is_possible = next_packet.receive(cells, window, slot, delivery)
        next_packet.renew(cells, state.periods, state.laws[source], window, outcome.full_until)
    if not (is_possible or outcome.odd):
        path.impossible += 1
        outcome.odd = True


@apart
def estimate(
    state: QueueTracker, tracker: Tracker, slot: int, source_age: Floats, lag: Floats
) -> None:
    """As `tracker.estimate`, after it, for the sources with a queue."""
    now = max(slot - tracker.pending.lead, 1)  # the first slot that has not been observed
    for source in range(len(state.sources)):
        if not is_queued(state, source):
            continue
        window = state.windows[source, _update(state, tracker, source, now)]
        _reach(state, source, window, now)
        state.ready[source] = next_packet.chance_by(state.cells, window, now)
        if now < slot:
            next_packet.copy(state.cells, window, state.windows[source, OUTLOOK])
            window = state.windows[source, OUTLOOK]
            _predict(state, tracker.pending, source, window, slot)
        law = state.laws[source]
        lag[source] = next_packet.mean_lag(window, slot)
        gain = next_packet.mean_gain(state.cells, state.periods, law, window, slot)
        source_age[source] = lag[source] - gain


@inner
def _update(state: QueueTracker, tracker: Tracker, source: int, now: int) -> int:
    """Apply the log as it stands before slot `now`. Returns which belief then has all of it."""
    own, path = state.sources[source], tracker.paths[source]
    settled, latest = state.windows[source, SETTLED], state.windows[source, LATEST]
    while own.settled < own.logged:
        outcome = _outcome(state, own, own.settled)
        waited = now - 1 - outcome.slot
        if waited >= path.soonest and path.downlink < 1:
            own.applied = NONE  # every slot of silence now makes a loss likelier
        if outcome.heard != Heard.NOTHING and waited < path.wait:
            break
        _apply(
            state, path, source, settled, outcome, delivery_chance(tracker.returned, path, waited)
        )
        own.settled, own.applied = own.settled + 1, NONE
    if own.settled == own.logged:
        own.applied = NONE
        return SETTLED
    if own.applied == NONE:
        next_packet.copy(state.cells, settled, latest)
        own.applied = own.settled
    for number in range(own.applied, own.logged):
        outcome = _outcome(state, own, number)
        delivery = delivery_chance(tracker.returned, path, now - 1 - outcome.slot)
        _apply(state, path, source, latest, outcome, delivery)
    own.applied = own.logged
    return LATEST


@inner
def _predict(state: QueueTracker, pending: Pending, source: int, window: Record, slot: int) -> None:
    """Step a source with the queue `none` on to `slot`, past the grants that are not yet played."""
    index = pending.queues[source].first
    while index != END:
        grant = pending.grants[at(index)]
        _reach(state, source, window, grant.slot)
        next_packet.deliver(state.cells, window, grant.slot, pending.queues[source].reliability)
        index = grant.next
    _reach(state, source, window, slot)
