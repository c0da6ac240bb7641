"""What the slot loop needs to know of a policy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_core.files.policies.policy_choice import PolicyChoice
from aoi_core.model.network import Network
from bs_controller.estimation.queues.queue_tracker import why_too_large


class CompiledState(NamedTuple):
    """A state that brings its own `weigh`, since that is compiled for the types of its values."""

    weigh: Callable[..., None]
    values: tuple[Any, ...]  # if there are none, `weigh` takes no state


class Policy(NamedTuple):
    """A rule that writes one weight for each source. The K largest transmit.

    `weigh` is called in every slot as `weigh(view, weights)`. An oracle gets `truth` after
    `view`, and a policy with `state` gets its state before `weights`.
    """

    weigh: Callable[..., None]
    # Makes one run's state from the assumed network: arrays and numbers, or a NamedTuple of them.
    state: Callable[..., Any] | None = None
    estimates: bool = True  # whether it reads the estimator
    feedback: bool = True  # whether it listens to acknowledgements
    needs_feedback: bool = False
    oracle: bool = False  # whether it is shown the truth
    learns: bool = False  # whether it replaces the assumed network by what it observes
    compiled: bool = True  # whether Numba can compile `weigh`
    # Whether `state` gets the station too, whose `history` the policy must then empty each slot.
    reads_history: bool = False
    # Why it cannot schedule a network, with the remedy, as the end of a sentence; or None.
    refusal: Callable[[Network], str | None] | None = None
    idle: bool = False  # whether a source whose weight is 0 or less goes without a grant

    def with_options_of(self, choice: PolicyChoice) -> Policy:
        """A user's policy, as the experiment declares it."""
        return self._replace(feedback=choice.feedback, oracle=choice.oracle, idle=choice.idle)

    def why_unfit_for(self, assumed: Network) -> str | None:
        """Its own `refusal` of the network, or else its estimator's."""
        if self.refusal and (reason := self.refusal(assumed)):
            return reason
        if self.learns and assumed.has_queues:
            return (
                "learns from which packets are repeats, and takes every silent grant for a loss. "
                "Neither works behind a queue. Use mw-e, or give `queue: freshest` under both "
                "`network` and `assumed`."
            )
        return why_too_large(assumed.sources) if self.estimates and assumed.has_queues else None
