"""Max-Weight for age penalties: one step of policy improvement on the best randomized policy."""

from __future__ import annotations

from typing import NamedTuple

from aoi_core.arrays import Floats
from aoi_core.compiling.kernels import at, inner
from aoi_core.model.network import Network
from bs_controller.estimation.distributions import mixture
from bs_controller.estimation.distributions.atom_lists import Atoms
from bs_controller.estimation.distributions.mixture import Distributions, distributions_of, take_in
from bs_controller.estimation.history import History
from bs_controller.policies.lookahead import values
from bs_controller.policies.lookahead.values import Lookahead, lookahead_of, value_at
from bs_controller.policies.policy import Policy
from bs_controller.policies.view import View
from bs_controller.station import Station

_MOST_BYTES = 10**9
_TIE = 1e-280  # below any gain that matters


class PenaltyState(NamedTuple):
    history: History  # the station's
    distributions: Distributions
    lookahead: Lookahead


def penalty_state(assumed: Network, station: Station) -> PenaltyState:
    return PenaltyState(
        history=station.history,
        distributions=Distributions.of(assumed, station.tracker),
        lookahead=lookahead_of(assumed),
    )


def refusal(assumed: Network) -> str | None:
    if assumed.has_queues:
        return (
            "works from the age distribution of a source that holds its freshest packet, and a "
            "source here has another queue. Give `queue: freshest`, or use mw-e."
        )
    beliefs, tables = mixture.bytes_needed(assumed), values.bytes_needed(assumed)
    if beliefs + tables <= _MOST_BYTES:
        return None
    remedy = (
        "fewer sources, shorter periods or a shorter grant lead"
        if beliefs > tables
        else "fewer sources that differ"
    )
    return (
        f"would need {(beliefs + tables) / 1e9:.1f} GB for this network's age distributions and "
        f"penalties; the limit is {_MOST_BYTES / 1e9:g} GB. Give {remedy}, or use mw-e."
    )


@inner
def max_weight_penalty(view: View, state: PenaltyState, weights: Floats) -> None:
    """α·p·E[W(t − τD(t+θ)) − W(t − τS(t))], less the cost of a grant. `values` defines W."""
    take_in(state.distributions, state.history, view.last_granted, view.slot)
    for i in range(len(weights)):
        held, delivered = distributions_of(state.distributions, i, view.slot)
        gain = judged = _gain(state, i, held, delivered, view.slot)
        if view.transmission_cost:
            if state.lookahead.is_periodic[i]:
                generated = state.distributions.atoms[held.start].timestamp
                judged = _gain(state, i, held, delivered, generated)
            is_due = judged >= state.lookahead.least_gain[i]
            weights[i] = gain - view.transmission_cost if is_due else 0.0
        else:  # a free channel is never left idle, and the ages decide where the penalties do not
            lag = max(view.destination_age[i] - view.source_age[i], 0.0)
            weights[i] = max(gain, _TIE * (1 + view.scale[i] * lag))


@inner
def _gain(state: PenaltyState, source: int, held: Atoms, delivered: Atoms, slot: int) -> float:
    return _mean_value(state, source, delivered, slot) - _mean_value(state, source, held, slot)


@inner
def _mean_value(state: PenaltyState, source: int, timestamps: Atoms, slot: int) -> float:
    total = 0.0
    for j in range(timestamps.count):
        atom = state.distributions.atoms[at(timestamps.start + j)]
        total += atom.chance * value_at(state.lookahead, source, slot - atom.timestamp)
    return total


POLICIES = {
    "mw-penalty": Policy(
        max_weight_penalty, state=penalty_state, reads_history=True, refusal=refusal, idle=True
    )
}
