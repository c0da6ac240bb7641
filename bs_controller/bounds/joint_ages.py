"""The Markov chain of all sources' ages together, with the ages cut off so that it is finite.

A source's state is (z, g): the age of its packet, and g = t − τD(t+θ), so that h(t+θ) = g + θ.
A delivery sets g to z, and then time steps both. Every g from the source's cap upwards is one
state. Nothing that happens next depends on how far beyond the cap g is, so the chain is exact:
only the costs of those states are too low.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from aoi_core.arrays import Floats, Ints
from aoi_core.model.laws import Bernoulli, Law, survival


def lattice(law: Law) -> int:
    """The largest number of slots that divides every period."""
    return 1 if isinstance(law, Bernoulli) else int(np.gcd.reduce(np.flatnonzero(law.pmf())))


def count_states(laws: Sequence[Law], caps: Sequence[int]) -> int:
    """About how many `JointAges.of` would make."""
    steps = [lattice(law) for law in laws]
    own = (int(_states_by_age(law, cap).sum()) for law, cap in zip(laws, caps, strict=True))
    return math.prod(own) * math.lcm(*steps) // math.prod(steps)


def _states_by_age(law: Law, cap: int) -> Ints:
    """For each z, how many g there are: g − z is a sum of periods, unless g is the cap."""
    ages = np.arange(cap + 1 if isinstance(law, Bernoulli) else law.high)
    return -(-np.maximum(cap - ages, 0) // lattice(law)) + 1


class _SourceAges(NamedTuple):
    """One source's chain. Each array has an entry for each state."""

    age: Ints  # z
    lag: Ints  # g
    hazard: Floats  # the chance of a new packet in the next slot
    renewed: Ints  # the next state if one comes
    aged: Ints  # and if none does
    delivered: Ints  # the state after a delivery, before time steps

    @classmethod
    def of(cls, law: Law, cap: int) -> _SourceAges:
        counts, step = _states_by_age(law, cap), lattice(law)
        first = np.cumsum(counts) - counts
        age = np.repeat(np.arange(len(counts)), counts)
        lag = np.minimum(age + step * (np.arange(len(age)) - first[age]), cap)
        if isinstance(law, Bernoulli):
            hazard = np.full(len(counts), law.rate)
        else:
            hazard = law.pmf()[1:] / survival(law.pmf())[:-1]

        def next_state(z: Ints) -> Ints:
            return first[z] - (-np.maximum(np.minimum(lag + 1, cap) - z, 0) // step)

        older = np.minimum(age + 1, len(counts) - 1)
        return cls(age, lag, hazard[age], next_state(0 * age), next_state(older), first[age])


class JointAges(NamedTuple):
    lags: list[Ints]  # for each source, its g in each state
    delivered: list[Ints]  # for each source, each state after a delivery of its packet
    step: csr_array  # the chances of going from a state, after the deliveries, to the next slot's

    @classmethod
    def of(cls, laws: Sequence[Law], caps: Sequence[int]) -> JointAges:
        chains = [_SourceAges.of(law, cap) for law, cap in zip(laws, caps, strict=True)]
        members = _in_phase(chains, [lattice(law) for law in laws])
        sizes = [len(chain.age) for chain in chains]
        strides = [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]
        keys = np.ravel_multi_index(members, sizes)  # rising
        rows, targets, chances = np.arange(len(keys)), np.zeros_like(keys), np.ones(len(keys))
        delivered = []
        for chain, member, stride in zip(chains, members, strides, strict=True):
            moved = keys + (chain.delivered[member] - member) * stride
            delivered.append(np.searchsorted(keys, moved))
            own = member[rows]
            following = np.concatenate([chain.renewed[own], chain.aged[own]])
            chances = np.tile(chances, 2) * np.append(chain.hazard[own], 1 - chain.hazard[own])
            rows, targets = np.tile(rows, 2), np.tile(targets, 2) + following * stride
            rows, targets, chances = rows[chances > 0], targets[chances > 0], chances[chances > 0]
        return cls(
            lags=[chain.lag[member] for chain, member in zip(chains, members, strict=True)],
            delivered=delivered,
            step=csr_array((chances, (rows, np.searchsorted(keys, targets))), (len(keys),) * 2),
        )

    def under(self, granted: Sequence[NDArray[np.bool_]], reliability: Floats) -> csr_array:
        """The chain's matrix, for a policy that has `granted` each source in these states."""
        rows = targets = np.arange(self.step.shape[0])
        chances = np.ones(len(rows))
        for sends, delivered, p in zip(granted, self.delivered, reliability, strict=True):
            sent = sends[rows]
            rows = np.append(rows, rows[sent])
            targets = np.append(targets, delivered[targets[sent]])
            chances = np.append(chances * (1 - p * sent), p * chances[sent])
        return csr_array((chances, (rows, targets)), self.step.shape) @ self.step


def _in_phase(chains: list[_SourceAges], steps: list[int]) -> list[Ints]:
    """Each source's own state, in every joint state that can occur.

    All sources generate in slot 1, so those whose periods share a divisor stay in step for ever.
    The other phases would have other optima.
    """
    members: list[Ints] = []
    for chain, step in zip(chains, steps, strict=True):
        fits = np.ones((len(members[0]) if members else 1, len(chain.age)), np.bool_)
        for earlier, member, earlier_step in zip(chains, members, steps, strict=False):
            if (shared := math.gcd(step, earlier_step)) > 1:
                fits &= (earlier.age[member] % shared)[:, None] == chain.age % shared
        so_far, own = np.nonzero(fits)
        members = [*(member[so_far] for member in members), own]
    return members
