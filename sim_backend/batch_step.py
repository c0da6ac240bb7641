"""The kernels that take each run of a `Batch` from one decision to the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import int64
from numpy.typing import NDArray

from aoi_core.arrays import Floats, Ints, varying
from aoi_core.compiling.calls import call
from aoi_core.compiling.kernels import apart, at, kernel
from aoi_core.compiling.tailoring.patterns import pattern_of, stacked_pattern
from aoi_core.compiling.tailoring.variants import Variant, variant_of
from bs_controller.policies import features
from bs_controller.policies.built_in.max_weight import max_weight
from bs_controller.policies.features import Features
from bs_controller.policies.selection import LARGEST
from bs_controller.recording.ages import count_noted
from bs_controller.recording.recorder import Recorder
from bs_controller.schedule import grants_of
from bs_controller.slot_loop import close_slot, open_turn
from bs_controller.station import Station, dice, grant, update_estimates
from bs_controller.stepper import Objective, energy_cost, slot_cost
from sim_backend.row_copies import copy_rows
from sim_backend.stacking import Rows, row_at
from sim_backend.world import World, exchange


class Run(NamedTuple):
    station: Station
    world: World
    objective: Objective  # the true one; the station has the assumed
    warmup: Ints  # (1,) so that a rehearsal can do without
    oracle: bool
    warming: Recorder  # the same as `counting`, if there is no warm-up
    counting: Recorder


@varying("addresses", "rewards", "is_over", "features")
class Table(NamedTuple):
    """Each array has a row for each run."""

    kind: Any  # of a reference to a Run
    addresses: Ints
    slots: Ints  # the next to decide; 0 before the first turn
    dice: Floats
    rewards: Floats
    is_over: NDArray[np.bool_]
    features: Features
    inputs: np.ndarray  # for `copy_rows`: the weights
    outputs: np.ndarray  # the features and the views
    is_traced: bool  # if not, the recorders count nothing
    tailored: Ints  # (1,) the address of a tailored `_advance_one`, or 0


def tailored_step(table: Any, rows: Rows) -> Variant:
    """The variant whose address goes into `Table.tailored`. `table` is a reference."""
    of_table = pattern_of([(table.kind, table.words.tolist())], copies=False)
    pattern = *of_table, stacked_pattern(rows.kind, rows.first_words, rows.steps)
    kinds, given = (table.kind, int64, rows.kind), (table.kind, None, rows.kind)
    return variant_of(_advance_one, kinds, given, pattern)


@kernel
def prepare(table: Table, weights: Floats, shown: Features, views: np.ndarray) -> bool:
    """Say where a step's rows come from and go to. False if a weight is not finite."""
    if weights.nbytes != len(table.rewards) * table.inputs[0].row_bytes:
        raise TypeError("Give one double for each source of each run.")
    finite = True
    for index in range(len(weights)):
        finite &= abs(weights[index]) <= LARGEST
    table.inputs[0].source = weights.ctypes.data
    table.outputs[0].target = shown.ctypes.data if len(shown) else 0
    table.outputs[1].target = views.ctypes.data if len(views) else 0
    return finite


@apart
def advance(table: Table, first: int, end: int) -> None:
    """The runs from `first` to before `end`."""
    copy_rows(table.inputs, first, end)
    for index in range(first, end):
        table.rewards[index] = 0.0
        if not table.is_over[index]:
            run = row_at(table.kind, table.addresses[index])
            if table.tailored[0]:
                call(table.tailored[0], (table, index, run))
            else:
                _advance_one(table, index, run)
        copy_rows(table.outputs, index, index + 1)


@apart
def _advance_one(table: Table, row: int, run: Run) -> None:
    index = at(row)
    station, world, schedule = run.station, run.world, run.station.schedule
    deciding, warmup, cost = table.slots[index], run.warmup[0], 0.0
    while True:  # more than once only through the warm-up, and through the last L slots
        if 1 <= deciding <= schedule.last_slot:
            if deciding <= warmup:
                max_weight(station.known, station.weights)
            grant(station, deciding)
        slot = deciding - schedule.lead
        if slot > warmup:
            cost += slot_cost(run.objective, world.truth.destination_timestamp, slot)
        if slot >= 1:
            recorder = run.warming if table.is_traced and slot <= warmup else run.counting
            exchange(world, slot, grants_of(schedule, slot))
            if run.objective.transmission_cost and slot > warmup:
                cost += energy_cost(run.objective, world.truth.uplink)
            close_slot(station, recorder, world.truth, world.observation, slot)
        deciding += 1
        if slot == schedule.last_slot:
            update_estimates(station, deciding)
            table.is_over[index] = True
            break
        recorder = run.warming if table.is_traced and slot < warmup else run.counting
        open_turn(station, recorder, world.truth, deciding)
        if warmup < deciding <= schedule.last_slot:
            break
    if table.is_traced:
        count_noted(run.counting.ages)
    table.slots[index], table.dice[index] = deciding, dice(station, deciding)
    table.rewards[index] = 0.0 - cost
    features.describe_estimates(station.known, deciding, table.features[index])
    if run.oracle:
        features.describe_truth(station.known, world.truth, deciding, table.features[index])
