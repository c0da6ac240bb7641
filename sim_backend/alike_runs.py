"""Runs that differ only in their draws, priorities and reliabilities, set up as copies of one.

Making a run's hundred arrays, and the references to them, takes as long as 500 of its slots. Here
that is done once. Each run gets a row of stacked copies, and then its own view and draws.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.model.draws import Draws
from aoi_core.model.loss_models import Memoryless
from aoi_core.model.network import Network
from aoi_core.model.scenario import Scenario
from bs_controller.controller import Controller
from bs_controller.policies.policy import Policy
from bs_controller.policies.view import View
from bs_controller.recording.recorder import Recorder
from bs_controller.station import Station, dice_key
from sim_backend.compiled_loop import joint_call, tailored_loop
from sim_backend.stacking import Rows, arrays_in, each_row, put_rows, stacked_copies
from sim_backend.world import World

_MOST_BYTES = 1 << 20  # of one run. Copying a larger one gains nothing, and a batch fills memory
_VIEW_RUN = 1, View._fields.index("run")  # within `BoundPolicy.arguments`


def likeness(scenario: Scenario) -> Hashable:
    """Runs of one policy are alike if their scenarios have this in common."""
    return scenario.slots, scenario.warmup, _shape(scenario.network), _shape(scenario.assumed)


def _shape(network: Network) -> Hashable:
    """Only in the plain model may priorities and reliabilities differ: the rest builds on them."""
    of = network.columns
    has_memory = set(map(type, of.uplink + of.downlink)) != {Memoryless}
    if has_memory or network.has_queues or network.has_penalty or network.grant_lead:
        return network
    rest = of._replace(priority=None, uplink=None, downlink=None)
    return rest, network.channels, network.transmission_cost


class _Run(NamedTuple):
    station: Station
    world: World
    arguments: tuple[Any, ...]  # the policy's
    recorders: tuple[Recorder, ...]  # one for each stretch


class AlikeRuns:
    """Each of `runs` is a scenario and a run's number. They have one `likeness`.

    `policy` is compiled, keeps no state and does not learn.
    """

    def __init__(self, policy: Policy, runs: Sequence[tuple[Scenario, int]]) -> None:
        self._runs, (scenario, run) = runs, runs[0]
        controller = Controller(scenario, policy, run)
        world = World.of(scenario.network, scenario.seed, run, feedback=policy.feedback)
        bound = controller.bound_policy(world.truth)
        plan = [(each, controller.recorder) for each in controller.stretches(scenario.last_slot)]
        self._stretches, recorders = zip(*plan, strict=True)
        self._first = _Run(controller.station, world, bound.arguments, recorders)
        self._entry, self._linkable = bound.addresses[0], bound.linkable

    @property
    def is_small(self) -> bool:
        return sum(array.nbytes for array in arrays_in(self._first)) <= _MOST_BYTES

    def set_up(self) -> Callable[[], None]:
        """Returns the compiled call that plays them all. It needs this object to stay alive."""
        count, first = len(self._runs), self._first
        stacks = self._stacks = stacked_copies(first, count, [first.station.tracker.beliefs.tables])
        self._tell_apart(stacks)
        station, world, arguments, *recorders = self._rows = [
            Rows(part, count) for part in (*stacks[:3], *stacks.recorders)
        ]
        arguments.put_numbers(_VIEW_RUN, [run for _, run in self._runs])
        calls = []
        for recorder, (first_slot, last) in zip(recorders, self._stretches, strict=True):
            parts, table = (station, recorder, world, arguments), np.zeros((count, 7), np.int64)
            table[:, :3].T[:] = station.addresses, recorder.addresses, world.addresses
            table[:, 3], table[:, 4] = self._entry, arguments.addresses
            table[:, 5:] = first_slot, last
            variant = tailored_loop([(p.kind, p.first_words) for p in parts], self._linkable)
            call = joint_call((station.kind, recorder.kind, world.kind), table, variant.address)
            calls.append((call, variant, count * (last - first_slot + 1)))

        def play() -> None:
            for call, variant, slots in calls:
                call()
                variant.played(slots)

        return play

    def _tell_apart(self, stacks: _Run) -> None:
        """Write all that `likeness` leaves open."""
        runs, station = self._runs, stacks.station
        if any(scenario.assumed != runs[0][0].assumed for scenario, _ in runs):
            views = View.of_alike([scenario.assumed for scenario, _ in runs])
            for stack, rows in zip(station.known, views, strict=True):
                if isinstance(stack, np.ndarray):
                    stack[:] = rows
        put_rows(stacks.world.draws, [Draws.of(s.network, s.seed, run) for s, run in runs])
        station.dice_key[:] = [dice_key(scenario.seed, run) for scenario, run in runs]
        paths = station.tracker.paths
        paths["downlink"] = station.known.downlink_reliability[:, : paths.shape[1]]
        for recorder in stacks.recorders:
            recorder.ages.priority[:] = [s.network.columns.priority for s, _ in runs]

    def outcomes(self) -> Iterator[tuple[Recorder, Ints]]:
        """For each run, the recorder of its counted slots, and its impossible observations."""
        impossible = self._stacks.station.tracker.paths["impossible"]
        return zip(each_row(self._stacks.recorders[-1], len(self._runs)), impossible, strict=True)
