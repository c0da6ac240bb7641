"""The estimator of all sources: receptions, acknowledgements and silences become ẑ and ĥ.

A reception waits in a log until its acknowledgement comes or is overdue. Either changes the
SETTLED belief, and the receptions that still wait are then applied to it again. Under a grant lead
L, the estimates are those for a slot L beyond the first that has not been observed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index, Ints, copy_of, few_remembered, record, row, varying
from aoi_core.compiling.branches import choose, seldom
from aoi_core.compiling.kernels import apart, at, inner, kernel
from aoi_core.compiling.lanes import Where, four, lowest_bit
from aoi_core.compiling.prefetching import AHEAD, prefetch
from aoi_core.compiling.references import by_reference
from aoi_core.model.laws import Delay
from aoi_core.model.network import Source, columns_of
from bs_controller.estimation import beliefs, prediction
from bs_controller.estimation.beliefs import (
    FORECAST_SLOTS,
    LATEST,
    OUTLOOK,
    SETTLED,
    Beliefs,
    Record,
)
from bs_controller.estimation.prediction import Pending

NONE = -1  # the end of a list in the log, or the wait of a source without feedback
_BITS = 62  # so many sources can be marked in one number
_CACHED_SOURCES = 512  # about so many fit in a core's own cache

PATH = record(
    [
        ("oldest", "i4"),  # its waiting receptions: a list in the log
        ("newest", "i4"),
        ("unapplied", "i4"),  # the first of them that LATEST lacks
        ("replay", "i4"),  # whether SETTLED has changed since LATEST was made
        ("soonest", "i4"),  # the shortest round trip
        ("wait", "i4"),  # the longest
        ("returned", "i8"),  # where its round trip's distribution starts in `Tracker.returned`
        ("acknowledged", "i8"),  # the largest timestamp that the destination reported
        ("impossible", "i8"),  # observations that the model ruled out
        ("downlink", "f8"),  # pD
        ("feedback", "f8"),  # the chance that an acknowledgement gets back
    ]
)
RECEPTION = record([("slot", "i8"), ("next", "i4"), ("repeated", "?"), ("odd", "?")])


@varying("log", "returned")
class Tracker(NamedTuple):
    beliefs: Beliefs
    paths: np.ndarray  # (N,) of PATH
    log: np.ndarray  # a ring of RECEPTION
    cursor: np.ndarray  # (1,) the ring's next free entry
    returned: Floats  # P(round trip ≤ soonest + j), for the round trips that vary
    forecasts: Floats  # (FORECAST_SLOTS, N) ẑ, a ring over the coming slots
    lags: Floats  # (N,) after each LATEST belief and pending grant, and the slot of the last
    lag_slots: Ints
    due: Ints  # (N,) the next slot to be estimated for which `_update` has work to do
    listed: Ints  # (N,) scratch
    pending: Pending
    listens: bool  # whether any source has feedback

    @classmethod
    def of(
        cls, sources: Sequence[Source], channels: int, *, feedback: bool, lead: int = 0
    ) -> Tracker:
        count, of = len(sources), columns_of(sources)
        returns = of.feedback_delay if feedback else (None,) * count
        blank, returned, wait = _paths(of.delay, returns, of.feedback_reliability)
        paths = copy_of(blank)
        paths["downlink"] = [link.reliability for link in of.downlink]
        return cls(
            beliefs=Beliefs.initial(of.generation),
            paths=paths,
            log=np.zeros(channels * (wait + 3), RECEPTION),
            cursor=np.zeros(1, np.int64),
            returned=returned,
            forecasts=np.zeros((FORECAST_SLOTS, count)),
            lags=np.zeros(count),
            lag_slots=np.zeros(count, np.int64),
            due=np.zeros(count, np.int64),
            listed=np.zeros(count, np.int64),
            pending=Pending.of(sources, channels, lead),
            listens=wait != NONE,
        )


@few_remembered
def _paths(
    delays: tuple[Delay, ...], returns: tuple[Delay | None, ...], reliabilities: tuple[float, ...]
) -> tuple[np.ndarray, Floats, int]:
    """`paths` without their downlinks, `returned`, and the longest wait."""
    pairs, returned, size = list(zip(delays, returns, strict=True)), [np.zeros(0)], 0
    trips: dict[tuple[Delay, Delay | None], tuple[float, ...]] = {}
    blank = partial(row, PATH, oldest=NONE, newest=NONE, unapplied=NONE)
    for there, back in dict.fromkeys(pairs):
        if back is None:
            trips[there, back] = blank(wait=NONE)
            continue
        soonest, wait = there.low + back.low, there.high + back.high
        trips[there, back] = blank(soonest=soonest, wait=wait, returned=size)
        if soonest < wait:
            returned.append(_distribution_of_sum(there, back))
            size += len(returned[-1])
    paths = np.array([trips[pair] for pair in pairs], PATH)
    paths["feedback"] = reliabilities
    return paths, np.concatenate(returned), int(paths["wait"].max())


def with_sources(tracker: Tracker, sources: Sequence[Source]) -> Tracker:
    """Go on under other generation laws and reliabilities, from the means believed so far."""
    state = Beliefs.initial([source.generation for source in sources])
    tracker.paths["downlink"] = [source.downlink.reliability for source in sources]
    tracker.pending.assume(sources)
    tracker.due[:] = 0
    _carry_over(by_reference(tracker.beliefs), by_reference(state), tracker.paths)
    return tracker._replace(beliefs=state)


@kernel
def _carry_over(old: Beliefs, state: Beliefs, paths: np.ndarray) -> None:
    for source in range(len(paths)):
        path = paths[source]
        path.replay = path.wait != NONE
        which = SETTLED if path.replay else LATEST
        was, belief = old.beliefs[source, which], state.beliefs[source, which]
        if was.slot:
            age = round(beliefs.age_of(old, old.laws[source], was))
            beliefs.pin(state, state.laws[source], belief, was.slot, age, was.lag)


def _distribution_of_sum(first: Delay, second: Delay) -> Floats:
    left, right = first.pmf()[first.low :], second.pmf()[second.low :]
    size = len(left) + len(right) - 1
    pmf = np.fft.irfft(np.fft.rfft(left, size) * np.fft.rfft(right, size), size)
    return np.clip(np.cumsum(pmf), 0, 1 - 1e-12)


@inner
def _has_feedback(tracker: Tracker, path: Record) -> bool:
    return tracker.listens and path.wait != NONE


@inner
def expect(tracker: Tracker, source: int, slot: int) -> None:
    """`source` is granted `slot`, which was just estimated, and whose outcome will come later."""
    which = at(source)
    age = tracker.forecasts[beliefs.ring_row(slot), which]
    prediction.add(tracker.pending, which, slot, age)
    lag = tracker.lags[which] + (slot - tracker.lag_slots[which])
    tracker.lags[which] = prediction.lag_after(lag, age, tracker.pending.queues[which].reliability)
    tracker.lag_slots[which] = slot


@inner
def resolve(tracker: Tracker, source: int) -> None:
    """The oldest expected grant of `source` has been played. If its packet came, `hear` it."""
    prediction.remove_first(tracker.pending, at(source))
    tracker.due[at(source)] = 0


@kernel
def hear(tracker: Tracker, source: int, slot: int, repeated: bool) -> None:
    """A packet came from `source` in `slot`. Tell a slot's receptions before its acks."""
    path, index = tracker.paths[at(source)], tracker.cursor[0]
    tracker.cursor[0] = index + 1 if index + 1 < len(tracker.log) else 0
    is_first = path.oldest == NONE
    tracker.log[at(choose(is_first, index, path.newest))].next = index
    entry = tracker.log[at(index)]
    entry.slot, entry.next, entry.repeated, entry.odd = slot, NONE, repeated, False
    path.oldest = choose(is_first, index, path.oldest)
    path.newest, path.unapplied, tracker.due[at(source)] = index, index, 0


@kernel
def acknowledge(tracker: Tracker, source: int, slot: int, forwarded: int, timestamp: int) -> None:
    """Word came in `slot` that the packet forwarded in `forwarded` bore `timestamp`."""
    state, path = tracker.beliefs, tracker.paths[at(source)]
    law, settled = beliefs.law_of(state, at(source)), state.beliefs[at(source), SETTLED]
    if not _has_feedback(tracker, path):
        return
    if seldom(not max(1, path.acknowledged) <= timestamp <= forwarded <= slot):
        overtaken = 1 <= timestamp <= forwarded <= settled.slot and path.soonest < path.wait
        path.impossible += not overtaken
        return
    if seldom(forwarded <= settled.slot):
        if timestamp != path.acknowledged:
            _acknowledge_late(tracker, source, timestamp)
        return
    possible, odd, age = slot - forwarded >= path.soonest, False, forwarded - timestamp
    while path.oldest != NONE and tracker.log[at(path.oldest)].slot <= forwarded:
        entry = tracker.log[at(path.oldest)]
        odd |= entry.odd
        path.oldest = entry.next
        if entry.slot == forwarded and beliefs.foresees(state, law, settled, entry, age):
            break  # what `receive` would work out is about to be overwritten
        possible &= beliefs.receive(state, law, settled, entry.slot, entry.repeated, 1.0)
    else:
        possible &= settled.slot == forwarded and beliefs.allows(state, law, settled, age)
    path.impossible += not (possible or odd)
    beliefs.pin(state, law, settled, forwarded, age, float(age))
    path.acknowledged, path.replay, tracker.due[at(source)] = timestamp, True, 0


@inner
def _acknowledge_late(tracker: Tracker, source: int, timestamp: int) -> None:
    """The packet was given up for lost, or a later one is confirmed: only τD can still be news."""
    state, path = tracker.beliefs, tracker.paths[source]
    settled = state.beliefs[source, SETTLED]
    path.impossible += 1
    path.acknowledged, path.replay, tracker.due[source] = timestamp, True, 0
    settled.lag = min(settled.lag, settled.slot - timestamp)
    if beliefs.law_of(state, source).kind == beliefs.RENEWAL:
        for j in range(settled.start, settled.start + settled.count):
            state.cells.lag[j] = state.cells.weight[j] * settled.lag


@kernel
def estimate(tracker: Tracker, slot: int, source_age: Floats, lag: Floats) -> None:
    """Write t − τ̂S(t) and t − τ̂D(t+θ) of every source. Call it for every slot t, in order."""
    count, place = len(lag), 0
    is_few = count <= _BITS
    # Either has one unpredictable branch, not one for each source.
    left = _bits_due(tracker, slot) if is_few else _list_due(tracker, slot)
    while left:
        if is_few:
            source, left = lowest_bit(left), left & (left - 1)
        else:
            if count > _CACHED_SOURCES:
                prefetch_ahead(tracker, tracker.listed, place, place + left)
            source, place, left = tracker.listed[at(place)], place + 1, left - 1
        _update(tracker, at(source), slot)
    ahead, source = tracker.forecasts[beliefs.ring_row(slot)], 0
    while source + 4 <= count:
        _read_off(tracker, ahead, slot, source_age, lag, four(source))
        source += 4
    while source < count:
        _read_off(tracker, ahead, slot, source_age, lag, at(source))
        source += 1


@inner
def _bits_due(tracker: Tracker, slot: int) -> int:
    bits, last = 0, len(tracker.due) - 1
    for source in range(last + 1):
        bits = 2 * bits + int(at(tracker.due[at(last - source)]) <= at(slot))
    return bits


@inner
def _list_due(tracker: Tracker, slot: int) -> int:
    """Returns how many sources it put in `listed`."""
    size = 0
    for source in range(len(tracker.due)):
        tracker.listed[at(size)] = source
        size += tracker.due[source] <= slot
    return size


@inner
def prefetch_ahead(tracker: Tracker, sources: Ints, place: int, size: int) -> None:
    """For the sources after `place` in a list: first their records, and then what those name."""
    state = tracker.beliefs
    far = sources[at(min(place + AHEAD, size - 1))]
    near = at(sources[at(min(place + AHEAD // 2, size - 1))])
    prefetch(tracker.paths, far, 1)
    prefetch(state.laws, far, 1)
    prefetch(state.beliefs, far, 3)
    prefetch(tracker.log, tracker.paths[near].oldest, 1)
    prefetch(state.cells.weight, state.beliefs[near, SETTLED].start, 8)  # and those of LATEST
    prefetch(state.cells.lag, state.beliefs[near, SETTLED].start, 8)


@inner
def _read_off(
    tracker: Tracker, ahead: Floats, slot: int, source_age: Floats, lag: Floats, sources: Where
) -> None:
    source_age[sources] = ahead[sources]
    lag[sources] = tracker.lags[sources] + (slot - tracker.lag_slots[sources])


@inner
def _update(tracker: Tracker, source: Index, slot: int) -> None:
    state, path = tracker.beliefs, tracker.paths[source]
    law, latest = beliefs.law_of(state, source), state.beliefs[source, LATEST]
    lead = tracker.pending.lead
    now = slot - lead  # the first slot that has not been observed
    if _has_feedback(tracker, path):
        _give_up_overdue(tracker, source, now)
    replay = tracker.listens and path.replay != 0
    if replay or path.unapplied != NONE:
        state.beliefs[source, OUTLOOK].count = 0
    index = path.unapplied
    if replay:
        beliefs.copy(state, law, state.beliefs[source, SETTLED], latest)
        index = path.oldest
    while index != NONE:
        entry = tracker.log[at(index)]
        delivery = delivery_chance(tracker.returned, path, now - 1 - entry.slot)
        if seldom(not beliefs.receive(state, law, latest, entry.slot, entry.repeated, delivery)):
            path.impossible += not entry.odd
            entry.odd = True
        index = entry.next
    tracker.lags[source], tracker.lag_slots[source] = latest.lag, latest.slot
    if lead:
        _predict_lag(tracker, source)
    beliefs.forecast(state, source, slot, tracker.forecasts)
    path.unapplied, path.replay, due = NONE, False, slot + FORECAST_SLOTS
    if not _has_feedback(tracker, path):
        path.oldest = NONE
    elif path.oldest != NONE:
        due = min(due, tracker.log[at(path.oldest)].slot + path.soonest + 1 + lead)
    tracker.due[source] = due


@apart
def _predict_lag(tracker: Tracker, source: Index) -> None:
    lag, slot = prediction.predicted_lag(tracker.pending, tracker.beliefs, source)
    tracker.lags[source], tracker.lag_slots[source] = lag, slot


@inner
def _give_up_overdue(tracker: Tracker, source: Index, slot: int) -> None:
    state, path = tracker.beliefs, tracker.paths[source]
    while path.oldest != NONE:
        entry = tracker.log[at(path.oldest)]
        waited = slot - 1 - entry.slot
        if waited < path.soonest:
            return
        path.replay = True  # every slot of silence now makes a loss likelier
        if waited < path.wait:
            return
        law, settled = beliefs.law_of(state, source), state.beliefs[source, SETTLED]
        delivery = delivery_chance(tracker.returned, path, waited)
        possible = beliefs.receive(state, law, settled, entry.slot, entry.repeated, delivery)
        path.impossible += (not (possible or entry.odd)) + (path.downlink * path.feedback == 1)
        path.oldest = entry.next


@inner
def delivery_chance(returned: Floats, path: Record, waited: int) -> float:
    """P(a packet gets to the destination | no acknowledgement came within `waited` slots)."""
    if path.wait == NONE or waited < path.soonest:
        return path.downlink
    heard = path.feedback
    if len(returned) and waited < path.wait:
        heard *= returned[at(path.returned + waited - path.soonest)]
    return 0.0 if heard == 1 else path.downlink * (1 - heard) / (1 - path.downlink * heard)
