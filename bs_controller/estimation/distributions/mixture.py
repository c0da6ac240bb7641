"""The distributions of τS(t) and τD(t+θ), of which the tracker keeps only the means.

τD is the timestamp of the latest forwarded packet that got through. Whether a packet gets through
is independent of its timestamp, so τD is a mixture, over the receptions, of the timestamp that each
bore. Those come from a forward and a backward pass over the receptions since the last
acknowledged one. Under a grant lead, the grants that are not played yet join the mixture.

Only so many receptions are kept. The older ones, which matter only if all those were lost, count
as one timestamp: their mean.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Ints, record
from aoi_core.backend import Heard
from aoi_core.compiling.kernels import at, inner
from aoi_core.model.network import Network, Source
from bs_controller.estimation.beliefs import Record
from bs_controller.estimation.distributions import atom_lists
from bs_controller.estimation.distributions.atom_lists import (
    Atoms,
    copied,
    most_timestamps,
    put,
    stepped,
)
from bs_controller.estimation.history import ACKNOWLEDGED, History
from bs_controller.estimation.tracker import NONE, Tracker, delivery_chance

_UNLIKELY = 1e-9  # that all the receptions which are kept were lost
_MOST_RECEPTIONS = 512

_RECEPTION = record(
    [
        ("slot", "i8"),
        ("start", "i8"),  # of the atoms of its timestamp
        ("count", "i8"),
        ("previous", "i4"),  # its neighbours in the source's ring
        ("next", "i4"),
        ("repeated", "?"),
        ("odd", "?"),  # whether the law ruled it out
    ]
)
_SOURCE = record(
    [
        ("oldest", "i8"),  # of its receptions; there is always one
        ("newest", "i8"),
        ("filtered", "i8"),  # the last of them whose atoms are up to date
        ("changed", "?"),  # whether anything was heard since the backward pass
        ("older", "f8"),  # E[τD] if none of them got through
        ("slot", "i8"),  # the slot of the atoms of the packet that it holds
        ("start", "i8"),
        ("count", "i8"),
        ("reliability", "f8"),  # p
    ]
)


class Distributions(NamedTuple):
    sources: np.ndarray  # (N,) of _SOURCE
    receptions: np.ndarray  # a ring of _RECEPTION for each source
    atoms: np.ndarray  # of atom_lists.ATOM; it starts with room for `distributions_of`
    mixture_start: int
    laws: np.ndarray  # (N,) of atom_lists.LAW
    hazards: Floats
    likelihood: Floats  # scratch
    paths: np.ndarray  # the tracker's, only read
    returned: Floats  # likewise
    granted: np.ndarray  # (L, N) of bool, a ring over the slots that are not played yet

    @classmethod
    def of(cls, network: Network, tracker: Tracker) -> Distributions:
        layout = _Layout.of(network)
        kept, width = layout.receptions, layout.timestamps
        first = np.cumsum(kept) - kept
        start = layout.scratch + np.cumsum(layout.own) - layout.own

        sources = np.zeros(len(kept), _SOURCE)
        sources["oldest"] = sources["newest"] = sources["filtered"] = first
        sources["start"], sources["changed"] = start, True
        sources["reliability"] = [source.reliability for source in network.sources]

        owner = np.repeat(np.arange(len(kept)), kept)
        place = np.arange(len(owner)) - first[owner]
        receptions = np.zeros(len(owner), _RECEPTION)
        receptions["start"] = start[owner] + (2 + place) * width[owner]
        receptions["previous"] = first[owner] + (place - 1) % kept[owner]
        receptions["next"] = first[owner] + (place + 1) % kept[owner]

        # Each ring starts with a reception in slot 0 that delivers nothing: slot 1's packet.
        atoms = np.zeros(layout.atoms, atom_lists.ATOM)
        receptions["count"][first] = 1
        for field in ("timestamp", "chance", "smoothed"):
            atoms[field][receptions["start"][first]] = 1

        laws, hazards = atom_lists.law_table([source.generation for source in network.sources])
        return cls(
            sources=sources,
            receptions=receptions,
            atoms=atoms,
            mixture_start=2 * int(width.max()),
            laws=laws,
            hazards=hazards,
            likelihood=np.zeros(int(laws["last"].max()) + 2),
            paths=tracker.paths,
            returned=tracker.returned,
            granted=np.zeros((network.grant_lead, len(kept)), np.bool_),
        )


class _Layout(NamedTuple):
    receptions: Ints  # (N,) how many are kept
    timestamps: Ints  # (N,) atoms for each of them
    own: Ints  # (N,) all of a source's atoms
    scratch: int

    @property
    def atoms(self) -> int:
        return self.scratch + int(self.own.sum())

    @classmethod
    def of(cls, network: Network) -> _Layout:
        kept = np.array([_receptions_to_keep(source) for source in network.sources])
        width = np.array([most_timestamps(source.generation) for source in network.sources])
        mixture = int(((kept + 2 * network.grant_lead) * width).max()) + 1
        return cls(kept, width, (kept + 2) * width, 2 * int(width.max()) + mixture)


def _receptions_to_keep(source: Source) -> int:
    loss = 1 - source.downlink.reliability
    losses = math.ceil(math.log(_UNLIKELY) / math.log(loss)) if 0 < loss < 1 else 1
    awaited = source.round_trip if source.feedback_delay else 0
    return min(losses + awaited + 1, _MOST_RECEPTIONS)


def bytes_needed(network: Network) -> int:
    layout = _Layout.of(network)
    receptions = int(layout.receptions.sum())
    return layout.atoms * atom_lists.ATOM.itemsize + receptions * _RECEPTION.itemsize


@inner
def take_in(state: Distributions, history: History, last_granted: Ints, slot: int) -> None:
    """Empty `history`, before `slot` is decided. Call it for every slot, in order."""
    for j in range(history.size[0]):
        event = history.events[j]
        own, path = state.sources[at(event.source)], state.paths[at(event.source)]
        if event.kind == ACKNOWLEDGED:
            if path.wait != NONE and 1 <= event.timestamp <= event.slot:
                _acknowledge(state.receptions, state.atoms, own, event.slot, event.timestamp)
        elif event.kind != Heard.NOTHING:
            if state.receptions[at(own.newest)].next == own.oldest:
                _forget_oldest(state, own, path, event.slot)
            own.newest, own.changed = state.receptions[at(own.newest)].next, True
            reception = state.receptions[at(own.newest)]
            reception.slot, reception.repeated = event.slot, event.kind == Heard.REPEAT
    history.size[0] = 0
    lead = len(state.granted)
    if lead:
        for source in range(len(last_granted)):
            state.granted[(slot - 1) % lead, source] = last_granted[source] == slot - 1


@inner
def _acknowledge(
    receptions: np.ndarray, atoms: np.ndarray, own: Record, forwarded: int, timestamp: int
) -> None:
    """It fixes the timestamp of one reception, so those before it no longer matter."""
    own.older, index = max(own.older, timestamp), own.oldest
    while index != own.newest and receptions[at(index)].slot < forwarded:
        index = receptions[at(index)].next
    reception = receptions[at(index)]
    if reception.slot == forwarded:
        put(atoms, reception.start, timestamp, 1.0)
        reception.count, own.older = 1, timestamp
        own.oldest, own.filtered, own.changed = index, index, True


@inner
def _forget_oldest(state: Distributions, own: Record, path: Record, slot: int) -> None:
    reception = state.receptions[at(own.oldest)]
    later = 0.0  # than `older`; summing timestamps themselves would lose precision
    for j in range(reception.count):
        atom = state.atoms[at(reception.start + j)]
        later += atom.smoothed * (atom.timestamp - own.older)
    own.older += _delivery(state, path, reception, slot + 1) * later
    own.oldest = reception.next


@inner
def _delivery(state: Distributions, path: Record, reception: Record, now: int) -> float:
    if reception.slot == 0:
        return 0.0
    return delivery_chance(state.returned, path, now - 1 - reception.slot)


@inner
def distributions_of(state: Distributions, source: int, slot: int) -> tuple[Atoms, Atoms]:
    """The `chance` of each τS(t) and each τD(t+θ) for t = `slot`, good until the next call.

    A timestamp may come more than once in the second list.
    """
    own, law = state.sources[at(source)], state.laws[at(source)]
    now = max(slot - len(state.granted), 1)  # the first slot that has not been observed
    if own.changed:
        _revise(state.receptions, state.atoms, state.hazards, state.likelihood, own, law)
    held = stepped(state.atoms, state.hazards, law, Atoms(own.start, own.count), own.slot, now)
    own.slot, own.count = now, held.count
    end, undelivered = state.mixture_start, 1.0
    if now < slot:
        held, end, undelivered = _mix_grants(state, source, copied(state.atoms, held, 0), now, slot)
    end = _mix_receptions(state, source, now, end, undelivered)
    return held, Atoms(state.mixture_start, end - state.mixture_start)


@inner
def _revise(
    receptions: np.ndarray,
    atoms: np.ndarray,
    hazards: Floats,
    likelihood: Floats,
    own: Record,
    law: Record,
) -> None:
    """The forward pass over the receptions that need it, and the backward pass over all."""
    while own.filtered != own.newest:
        earlier = receptions[at(own.filtered)]
        own.filtered = earlier.next
        _filter(atoms, hazards, law, earlier, receptions[at(own.filtered)], own.start)
    index = own.newest
    while law.has_memory and index != own.oldest:
        later = receptions[at(index)]
        index = later.previous
        earlier = receptions[at(index)]
        before, after = _atoms_of(earlier), _atoms_of(later)
        if later.repeated:
            atom_lists.smooth_same(atoms, before, after)
        elif later.odd or before.count == 1:
            copied(atoms, before, before.start)
        else:
            atom_lists.smooth_previous(
                atoms, hazards, law, before, earlier.slot, after, later.slot, likelihood
            )
    newest = receptions[at(own.newest)]
    own.count = copied(atoms, _atoms_of(newest), own.start).count
    own.slot, own.changed = max(newest.slot, 1), False


@inner
def _atoms_of(reception: Record) -> Atoms:
    return Atoms(reception.start, reception.count)


@inner
def _filter(
    atoms: np.ndarray, hazards: Floats, law: Record, earlier: Record, later: Record, scratch: int
) -> None:
    """If the law rules `later` out, the observation wins: a packet is overdue, or just came."""
    held = copied(atoms, _atoms_of(earlier), scratch)
    held = stepped(atoms, hazards, law, held, max(earlier.slot, 1), later.slot)
    later.count = atom_lists.selected(atoms, held, earlier.slot, later.repeated, later.start).count
    later.odd = later.count == 0
    if later.odd and later.repeated:
        later.count = copied(atoms, _atoms_of(earlier), later.start).count
    elif later.odd:
        put(atoms, later.start, later.slot, 1.0)
        later.count = 1


@inner
def _mix_grants(
    state: Distributions, source: int, held: Atoms, now: int, slot: int
) -> tuple[Atoms, int, float]:
    """Step `held` on to `slot`, adding what each pending grant would send to the mixture.

    Returns it, the end of the mixture, and the chance that none of those packets gets through.
    """
    law, p = state.laws[at(source)], state.sources[at(source)].reliability
    lead, end, pending = len(state.granted), state.mixture_start, 0
    for granted in range(now, slot):
        pending += state.granted[granted % lead, source]
    undelivered = (1 - p) ** float(pending)
    for granted in range(now, slot):
        if state.granted[granted % lead, source]:
            held, now = stepped(state.atoms, state.hazards, law, held, now, granted), granted
            pending -= 1
            end = _mix(state.atoms, held, p * (1 - p) ** float(pending), end)
    return stepped(state.atoms, state.hazards, law, held, now, slot), end, undelivered


@inner
def _mix_receptions(
    state: Distributions, source: int, now: int, end: int, undelivered: float
) -> int:
    own, path = state.sources[at(source)], state.paths[at(source)]
    index, share = own.newest, 0.0
    while True:
        reception = state.receptions[at(index)]
        delivery = _delivery(state, path, reception, now)
        share, undelivered = share + undelivered * delivery, undelivered * (1 - delivery)
        if index == own.oldest or not reception.repeated:  # a repeat's share goes to the original
            end, share = _mix(state.atoms, _atoms_of(reception), share, end), 0.0
        if index == own.oldest:
            break
        index = reception.previous
    put(state.atoms, end, int(own.older + 0.5), undelivered)
    return end + 1


@inner
def _mix(atoms: np.ndarray, part: Atoms, share: float, end: int) -> int:
    if share == 0:
        return end
    for j in range(part.count):
        atom = atoms[at(part.start + j)]
        put(atoms, end + j, atom.timestamp, share * atom.smoothed)
    return end + part.count
