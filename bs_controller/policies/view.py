"""All that a policy is shown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_method
from numpy.typing import ArrayLike

from aoi_core.arrays import Floats, Ints, varying
from aoi_core.model.laws import mean_of
from aoi_core.model.network import Network, each
from aoi_core.model.penalty_kernel import Penalties, fill_penalties, penalties_of
from bs_controller.bounds.closed_forms import Means, fair_shares
from bs_controller.policies.queue_scales import queue_scales


@varying("run")
class View(NamedTuple):
    """The station's knowledge of the slot that it grants. Each array has one entry per source."""

    slot: int  # t
    dice: float  # a seeded draw from [0, 1), new in every slot
    channels: int  # K

    priority: Floats  # α
    uplink_reliability: Floats  # pS, in the long run
    downlink_reliability: Floats  # pD
    delay: Floats  # θ, or its mean
    feedback_delay: Floats  # ω, or its mean; infinite without feedback
    generation_rate: Floats  # λ
    probability: Floats  # μ of the best randomized policy
    scale: Floats  # α/μ, or with queues its counterpart in `queue_scales`

    source_age: Floats  # ẑ = t − τ̂S(t)
    destination_age: Floats  # ĥ − θ = t − τ̂D(t+θ): it counts the packets on their way
    acknowledged: Ints  # the largest timestamp that the destination has reported, or 0
    uplink_now: Floats  # the chance that a transmission in this slot gets through
    grant_lead: int  # L: all this is predicted from what was seen before slot t − L
    run: int  # from 0
    last_granted: Ints  # the latest slot before t given to the source, played yet or not; or 0
    last_heard: Ints  # the latest slot before t − L in which its transmission got through; or 0
    rng: np.random.Generator | None  # seeded for each run; only a policy in plain Python has it
    transmission_cost: float  # the price of one grant, in the units of α·f(h)
    penalties: Penalties  # for `penalty`

    def penalty(self, ages: ArrayLike) -> Floats:
        """Each source's f at its entry of `ages`, without α; straight between whole ages."""
        out = np.empty(len(self.priority))
        out[:] = ages
        fill_penalties(self.penalties, out)
        return out

    def continuing(self, earlier: View) -> View:
        """This view of the network, with what the run has recorded in `earlier`."""
        kept = ("acknowledged", "run", "last_granted", "last_heard")
        return self._replace(**{name: getattr(earlier, name) for name in kept})

    @classmethod
    def of(cls, network: Network, run: int = 0) -> View:
        rows = cls.of_alike([network], run)
        return cls._make([field[0] if type(field) is np.ndarray else field for field in rows])

    @classmethod
    def of_alike(cls, networks: Sequence[Network], run: int = 0) -> View:
        """Its arrays have a row for each network. All else is as in the first of them."""
        first, means = networks[0], Means.of(networks)
        probability, shape = fair_shares(means), means.priority.shape
        return cls(
            slot=0,
            dice=0.0,
            channels=first.channels,
            priority=means.priority,
            uplink_reliability=means.uplink,
            downlink_reliability=means.downlink,
            delay=means.delay,
            feedback_delay=np.array([each(mean_of, n.columns.feedback_delay) for n in networks]),
            generation_rate=means.rate,
            probability=probability,
            scale=np.array([queue_scales(network) for network in networks])
            if first.has_queues
            else means.priority / probability,
            source_age=np.zeros(shape),
            destination_age=np.zeros(shape),
            acknowledged=np.zeros(shape, np.int64),
            uplink_now=means.uplink.copy(),
            grant_lead=first.grant_lead,
            run=run,
            last_granted=np.zeros(shape, np.int64),
            last_heard=np.zeros(shape, np.int64),
            rng=None,
            transmission_cost=float(first.transmission_cost),
            penalties=penalties_of(first, listed_ages=0),
        )


@overload_method(types.BaseNamedTuple, "penalty", strict=False)
def _compiled_penalty(view: Any, ages: ArrayLike) -> Any:
    """Numba knows a named tuple's fields, but not its methods."""
    return View.penalty if view.instance_class is View else None


_SLOT, _DICE, _RNG, _PENALTIES = map(View._fields.index, ("slot", "dice", "rng", "penalties"))


def kept_view(known: View, slot: int, chance: float, rng: np.random.Generator) -> View:
    """A station's view for `slot`, with arrays that the run will not rewrite."""
    fields = [field.copy() if type(field) is np.ndarray else field for field in known]
    fields[_SLOT], fields[_DICE], fields[_RNG] = slot, chance, rng
    if len(known.penalties.rows):
        fields[_PENALTIES] = Penalties(*(array.copy() for array in known.penalties))
    return View._make(fields)
