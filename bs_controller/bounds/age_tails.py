"""How fast long ages get rare, and so whether a penalty has a finite mean."""

from __future__ import annotations

import numpy as np

from aoi_core.model.laws import Bernoulli
from aoi_core.model.loss_models import LossModel, Memoryless, Replay, as_two_states
from aoi_core.model.network import Source


def outgrown_decay(source: Source, share: float = 1.0, *, is_live: bool = False) -> float | None:
    """The limit of P(h > a + 1)/P(h > a), if the source's penalty grows too fast to have a mean.

    `share` is its chance of a grant in a slot. With live traffic its generation law is ignored.
    """
    if source.penalty.growth <= 1:
        return None
    decay = max(_loss_decay(source, share), 0 if is_live else _wait_decay(source))
    return decay if source.penalty.growth * decay >= 1 - 1e-12 else None


def _wait_decay(source: Source) -> float:
    """The limit of P(z > a + 1)/P(z > a) for the age z of the source's freshest packet."""
    return 1 - source.generation.rate if isinstance(source.generation, Bernoulli) else 0.0


def _loss_decay(source: Source, share: float) -> float:
    """The same for the wait until a packet crosses both links, if it is granted with `share`.

    It is the largest eigenvalue of the links' joint chain, with each state's chance of failing.
    """
    if isinstance(source.uplink, Memoryless) and isinstance(source.downlink, Memoryless):
        return 1 - share * source.reliability  # spares a large network its eigenvalues
    (up_moves, up), (down_moves, down) = _chain(source.uplink), _chain(source.downlink)
    failing = np.kron(up_moves, down_moves) * (1 - share * np.kron(up, down))
    return float(np.abs(np.linalg.eigvals(failing)).max())


def _chain(link: LossModel) -> tuple[list[list[float]], list[float]]:
    """Its transition matrix and each state's reliability. A recording's outages are bounded."""
    chain = as_two_states(Memoryless(1.0) if isinstance(link, Replay) else link)
    moves = [[1 - chain.to_bad, chain.to_bad], [chain.to_good, 1 - chain.to_good]]
    return moves, [chain.good, chain.bad]
