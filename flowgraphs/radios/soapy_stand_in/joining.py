"""One air for these stand-ins and the Pluto's, which live in this process."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from flowgraphs.frontend import Samples
from flowgraphs.radios.pluto.stand_in import air as pluto
from flowgraphs.radios.soapy_stand_in.air import Air


@contextmanager
def joined(air: Air, plutos: pluto.Air) -> Iterator[None]:
    """Bursts cross both ways meanwhile. A Pluto's leaking LO and its tones do not."""
    plutos.neighbour = crossing = _Crossing(air)
    try:
        yield
    finally:
        plutos.neighbour = None
        crossing.close()


class _Crossing:
    def __init__(self, air: Air) -> None:
        self._air: Air | None = air
        self._lock = threading.Lock()  # no Pluto's thread may be inside the air when it is freed

    def carry(self, emission: pluto.Emission) -> None:
        if not (peak := float(np.abs(emission.samples.view(np.float32)).max())):
            return
        samples, tuning = emission.samples / np.float32(peak), emission.tuning
        with self._lock:
            if air := self._air:
                block = (samples.ctypes.data, len(samples), emission.start - air.epoch)
                start = air.call("air_emit", *block, tuning.frequency, tuning.sample_rate, peak)
                emission.start = air.epoch + start

    def add_to(self, block: Samples, start: float, receiver: pluto.Tuning) -> None:
        with self._lock:
            if air := self._air:
                window = (block.ctypes.data, len(block), start - air.epoch)
                air.call("air_pick_up", *window, receiver.frequency, receiver.sample_rate)

    def close(self) -> None:
        with self._lock:
            self._air = None
