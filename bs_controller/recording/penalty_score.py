"""The recorder's count of the penalties. It is empty, and never called, where all are linear."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index, Ints, record
from aoi_core.compiling.kernels import apart
from aoi_core.compiling.layouts import constant
from aoi_core.model.network import Network
from aoi_core.model.penalty_kernel import ALL_LINEAR, Penalties, penalties_of, penalty_at

_TALLY = record(
    [
        ("priority", "f8"),
        ("total", "f8"),  # Σ f(h)
        ("held", "i8"),  # τD
        ("tooth", "f8"),  # Σ f(h) over the slots with this τD: one tooth of the sawtooth
        ("costliest", "f8"),  # the largest that `tooth` has been
    ]
)


class PenaltyScore(NamedTuple):
    tallies: np.ndarray  # (N,) of _TALLY, or empty
    penalties: Penalties

    @classmethod
    def of(cls, network: Network) -> PenaltyScore:
        if not network.has_penalty:
            return _NO_SCORE
        tallies = np.zeros(len(network.sources), _TALLY)
        tallies["priority"] = network.columns.priority
        return cls(tallies, penalties_of(network))

    def totals(self) -> Floats:
        """Each source's Σ f(h)."""
        return self.tallies["total"]

    def costliest_shares(self) -> Floats:
        """For each source, the share of the network's Σ α·f(h) that its costliest tooth holds."""
        priority = self.tallies["priority"]
        with np.errstate(all="ignore"):
            shares = priority * self.tallies["costliest"] / (priority * self.totals()).sum()
        return np.nan_to_num(shares)


_NO_SCORE = constant(PenaltyScore(np.zeros(0, _TALLY), ALL_LINEAR))


@apart
def add_penalties(
    score: PenaltyScore, destination_timestamp: Ints, slot: int, batches: Floats, batch: Index
) -> None:
    """Count the start of `slot`, and add its Σ α·f(h) to `batches[batch]`."""
    weighted = 0.0
    for source in range(len(score.tallies)):
        tally, held = score.tallies[source], destination_timestamp[source]
        penalty = penalty_at(score.penalties, source, slot - held)
        tally.total += penalty
        tally.tooth = penalty + (tally.tooth if held == tally.held else 0.0)
        tally.held, tally.costliest = held, max(tally.costliest, tally.tooth)
        weighted += tally.priority * penalty
    batches[batch] += weighted
