"""The yardstick: Max-Weight with exact estimation, as a plain per-slot NumPy loop.

It shares no code with the product, so the tests also use it as an independent estimator.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def next_slot(belief: Array, hazard: Array) -> Array:
    """belief[..., moment, half, z] holds P(z) and E[τD; z]; half 1 has a packet not yet heard."""
    later = np.zeros_like(belief)
    later[..., 1:] = (belief * (1 - hazard))[..., :-1]
    later[..., 1, 0] = (belief @ hazard).sum(axis=-1)
    return later


def heard(belief: Array, slot: int, repeated: bool, delivery: float) -> Array:
    kept = belief[:, 0 if repeated else 1]
    chance, destination = kept / kept[0].sum()
    source = chance * (slot - np.arange(len(chance)))
    after = np.zeros_like(belief)
    after[:, 0] = chance, delivery * source + (1 - delivery) * destination
    return after


def simulate(
    slots: int,
    priority: Array,
    uplink: Array,
    downlink: float,
    delay: int,
    period: tuple[int, int],
    channels: int,
    feedback: bool,
) -> float:
    """The weighted-sum AoI of mw-e, or without `feedback` of mw-enf."""
    rng, count, (low, high) = np.random.default_rng(1), len(priority), period
    ages = np.arange(high)
    hazard = np.where(ages + 1 >= low, 1 / (high - ages), 0.0)
    share = np.sqrt(priority / uplink)
    scale = priority / (channels * share / share.sum())
    belief = np.zeros((count, 2, 2, high))
    belief[:, 0, 1, 0] = 1
    settled = belief.copy()  # the belief of one round trip ago
    source, destination = np.ones(count, int), np.zeros(count, int)
    last_heard, next_packet = np.zeros(count, int), np.ones(count, int)
    landing, receptions, acks = defaultdict(list), defaultdict(dict), {}
    total = 0.0
    for slot in range(1, slots + 1):
        new = next_packet == slot
        source[new] = slot
        next_packet[new] += rng.integers(low, high + 1, new.sum())
        total += priority @ (slot - destination)
        chance = belief[:, 0].sum(axis=1)
        weights = scale * (chance @ (slot - ages) - belief[:, 1].sum(axis=(1, 2)))
        for i in np.argsort(-weights, kind="stable")[:channels]:
            if rng.random() < uplink[i]:
                repeated, last_heard[i] = source[i] == last_heard[i], source[i]
                belief[i] = heard(belief[i], slot, repeated, downlink)
                if feedback:
                    receptions[slot][i] = repeated
                if rng.random() < downlink:
                    landing[slot + delay].append((i, source[i]))
        for i, timestamp in landing.pop(slot, ()):
            destination[i] = timestamp
            if feedback:
                acks[i, slot - delay] = timestamp
        if feedback and (sent := slot - 2 * delay) >= 1:
            for i, repeated in receptions.pop(sent, {}).items():
                settled[i] = heard(settled[i], sent, repeated, 0.0)
                if (timestamp := acks.pop((i, sent), None)) is not None:
                    settled[i] = 0
                    settled[i, :, 0, sent - timestamp] = 1, timestamp
                replayed = settled[i]
                for later in range(sent + 1, slot + 1):
                    replayed = next_slot(replayed, hazard)
                    if i in receptions[later]:
                        replayed = heard(replayed, later, receptions[later][i], downlink)
                belief[i] = replayed
            settled = next_slot(settled, hazard)
        belief = next_slot(belief, hazard)
    return total / (slots * count)
