"""Calls any policy in the same way, so that the slot loop is compiled once for all of them.

A policy's arguments are laid out in memory once. Its *entry*, a small function compiled for it
alone, takes their address and the slot.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from numba import int64

from aoi_core.backend import Truth
from aoi_core.compiling.caching import is_cached
from aoi_core.compiling.calls import address_of
from aoi_core.compiling.kernels import INTERPRETED, instance_of
from aoi_core.compiling.references import Reference, reference_at, value_of
from aoi_core.model.streams import uniform
from bs_controller.policies.policy import CompiledState, Policy
from bs_controller.policies.view import View
from bs_controller.station import Station

weigh: Any = None  # each entry has its own pair of these
kind: Any = None


def _entry(address: int, slot: int) -> None:
    dice_key, view, rest = value_of(reference_at(kind, address))
    weigh(View(slot, uniform(dice_key[0], slot), *view[2:]), *rest)  # unread dice are not drawn


@lru_cache(maxsize=64)
def _entry_of(function: Callable[..., None], arguments: Any) -> tuple[Any, int, Any]:
    entry = instance_of(_entry, function, arguments, weigh=function, kind=arguments)
    signature = int64, int64
    compiled, address = entry.compile(signature), address_of(entry, signature)
    return compiled, address, entry.overloads[signature] if is_cached(entry) else None


class BoundPolicy:
    """A policy with the arrays of one run. Calling it fills the station's `weights`."""

    def __init__(self, policy: Policy, station: Station, truth: Truth, state: Any) -> None:
        """The truth stops here unless the policy is an oracle."""
        view, weights = station.known, station.weights
        self._weigh, self._fields = policy.weigh, view[2:]
        has_state = policy.state is not None
        if isinstance(state, CompiledState):
            self._weigh, state, has_state = state.weigh, state.values, bool(state.values)
        self._rest = (*[truth] * policy.oracle, *[state] * has_state, weights)
        self.arguments = station.dice_key, view, self._rest  # of the entry
        self._entry = None
        self.linkable = None  # the compiled entry, if it is all ours: a tailored loop may inline it
        self.addresses = 0, 0  # of the entry and of its arguments, for `calls.call`
        if policy.compiled and not INTERPRETED:
            self.reference = Reference(self.arguments)
            self._entry, address, self.linkable = _entry_of(self._weigh, self.reference.kind)
            self.addresses = address, self.reference.address

    def __call__(self, slot: int, dice: float) -> None:
        if self._entry is None:
            self._weigh(View(slot, dice, *self._fields), *self._rest)
        else:
            self._entry(self.reference.address, slot)
