"""The trace in memory: a ring over slots, with a row for each source."""

from __future__ import annotations

import numpy as np

from aoi_core.arrays import Ints, record
from aoi_core.backend import Observation, Truth
from aoi_core.compiling.kernels import apart
from bs_controller.schedule import estimates_of
from bs_controller.station import Station

ROW = record(
    [
        ("source_timestamp", "i8"),
        ("destination_timestamp", "i8"),
        ("inbound_timestamp", "i8"),
        ("source_estimate", "f8"),
        ("destination_estimate", "f8"),
        ("acknowledged", "i8"),
        ("channel", "i4"),  # −1 without a grant, and then the next three mean nothing
        ("heard", "i1"),
        ("uplink", "i1"),
        ("downlink", "i1"),
    ]
)


@apart
def trace_outcomes(
    trace: np.ndarray, truth: Truth, observation: Observation, grants: Ints, slot: int
) -> None:
    for k in range(len(grants)):
        if grants[k] >= 0:
            row = trace[(slot - 1) % len(trace), grants[k]]
            row.channel, row.heard = k, observation.heard[k]
            row.uplink, row.downlink = truth.uplink[k], truth.downlink[k]


@apart
def trace_ages(trace: np.ndarray, truth: Truth, station: Station, slot: int) -> None:
    source_age, destination_age, acknowledged = estimates_of(station.schedule, station.known, slot)
    rows = trace[(slot - 1) % len(trace)]
    for source in range(len(rows)):
        row = rows[source]
        row.source_timestamp = truth.source_timestamp[source]
        row.destination_timestamp = truth.destination_timestamp[source]
        row.inbound_timestamp = truth.inbound_timestamp[source]
        row.source_estimate = slot - source_age[source]
        row.destination_estimate = slot - destination_age[source]
        row.acknowledged, row.channel = acknowledged[source], -1
