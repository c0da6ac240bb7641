"""The exact mean age, in slots, of a source that has a channel to itself."""

from __future__ import annotations

import numpy as np

from aoi_core.model.laws import Delay, survival


def _source_age(generation: Delay) -> float:
    """E[z] = E[X²]/(2·E[X]) − 1/2."""
    return generation.mean_square / (2 * generation.mean) - 0.5


def age_when_resending(generation: Delay, delay: Delay, reliability: float) -> float:
    """The queue `freshest`: the newest packet is sent in every slot, each time with new draws.

    E[h] = 1 + E[z] + Σₐ Πᵢ≤ₐ (1 − p·P(θ ≤ i))

    The product is the chance that nothing sent in the last a + 1 slots has arrived.
    """
    none_arrived = np.cumprod(1 - reliability * (1 - survival(delay.pmf())))
    tail = none_arrived[-1] * (1 - reliability) / reliability
    return float(1 + _source_age(generation) + none_arrived.sum() + tail)


def age_when_sending_once(generation: Delay, delay: Delay, reliability: float) -> float:
    """Any other queue: each packet is sent only in the slot of its generation.

    E[h] = 1 + E[z] + E[X]·E[M], by Wald's identity, where M counts the newest packets, back to the
    last that has arrived.
    """
    pmf = generation.pmf()
    periods = np.flatnonzero(pmf)
    chances = pmf[periods]
    has_arrived = reliability * (1 - survival(delay.pmf()))
    newest = np.zeros(len(has_arrived))  # P(z = j)
    newest[: len(pmf)] = survival(pmf)[: len(newest)] / generation.mean
    # missing[j]: the chance that a packet is j slots old, and neither it nor a newer has arrived.
    # The zeros at its end are what negative indices find.
    missing, found = np.zeros(len(newest) + len(pmf)), 0.0
    for j, arrived in enumerate(has_arrived):
        reached = newest[j] + missing[j - periods] @ chances
        missing[j] = reached * (1 - arrived)
        found += reached * arrived
    count = missing.sum() + (1 - found) * (1 - reliability) / reliability
    return float(1 + _source_age(generation) + generation.mean * count)
