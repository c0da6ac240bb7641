"""Long-running flowgraphs that are called like functions: frames to samples, and back.

Samples enter and leave through pipes. A Python source would either sleep a quarter of a second
when it had nothing to give, or hang the shutdown by waiting.
"""

from __future__ import annotations

import os
import select
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from flowgraphs import frame
from flowgraphs.blocks import BurstModulator, BurstReceiver, Detection, blocks, gr
from flowgraphs.frame import Frame
from flowgraphs.frontend import RadioError, Samples
from flowgraphs.plan import PEAK, Plan

STALL_SECONDS = 4.0
_TICK = 0.1
_Self = TypeVar("_Self", bound="_Flowgraph")


class _Flowgraph:
    """A top block that is fed through a pipe, and reports a stall instead of hanging."""

    def __init__(self, name: str, item_size: int, stages: Sequence[Any]) -> None:
        self.top = gr.top_block(name)
        self._name = name
        outlet, self._inlet = os.pipe()
        os.set_blocking(self._inlet, False)
        self._source = blocks.file_descriptor_source(item_size, outlet)  # it closes `outlet`
        self._stages = [self._source, *stages]
        self._closed = False

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        os.close(self._inlet)  # wakes the source, which waits in read()
        self.top.stop()
        # A block that is stuck never lets wait() return.
        waiter = threading.Thread(target=self.top.wait, daemon=True)
        waiter.start()
        waiter.join(1)

    def _write(self, data: memoryview) -> None:
        if self._closed:
            raise RadioError(f"The {self._name} flowgraph has been closed.")
        while data:
            try:
                data = data[os.write(self._inlet, data) :]
            except BlockingIOError:
                self._wait(lambda: _ready(self._inlet, select.POLLOUT))

    def _wait(self, done_within_tick: Callable[[], bool]) -> None:
        # Ticks, not the clock: a process that was suspended has not stalled.
        for _ in range(round(STALL_SECONDS / _TICK)):
            done = done_within_tick()
            self._raise_failure()
            if done:
                return
        counts = ", ".join(f"{stage.name()} {stage.nitems_written(0)}" for stage in self._stages)
        raise RadioError(
            f"The {self._name} flowgraph stalled: nothing came out for {STALL_SECONDS:g} s. "
            f"Items written by each block: {counts}. "
            "GNU Radio's own message, if it gave one, is on standard error."
        )

    def _raise_failure(self) -> None:
        """Raise RadioError if a block is known to have died."""


def _ready(descriptor: int, event: int) -> bool:
    poller = select.poll()
    poller.register(descriptor, event)
    return bool(poller.poll(1000 * _TICK))


class Transmitter(_Flowgraph):
    """Modulates up to `at_once` frames a slot (by default K), each on its own subchannel."""

    def __init__(self, plan: Plan, at_once: int | None = None) -> None:
        self.plan = plan
        self._at_once = min(at_once or plan.channels, plan.channels)
        # Fixed shares, so that a link's power does not depend on who else is granted.
        self.amplitude = PEAK / self._at_once
        self._modulator = BurstModulator(plan, range(plan.channels))
        super().__init__("transmitter", gr.sizeof_char, self._modulator.stages)
        self._outlet, inlet = os.pipe()
        self._sink = blocks.file_descriptor_sink(gr.sizeof_gr_complex, inlet)
        self.top.connect(self._source, self._modulator, self._sink)
        self.top.start()

    def bursts(self, frames: Mapping[int, Frame]) -> Samples:
        """One row of samples for each frame, in order. The keys are subchannels."""
        plan = self.plan
        if len(frames) > self._at_once or not all(0 <= k < plan.channels for k in frames):
            raise ValueError(f"Cannot send on subchannels {list(frames)} at once.")
        idle = bytes(frame.frame_bytes(plan.payload_bytes))
        encoded = [
            frame.encode(frames[k], plan.payload_bytes) if k in frames else idle
            for k in range(plan.channels)
        ]
        self._write(memoryview(b"".join(encoded)))
        rows = np.empty((plan.channels, plan.burst_samples), np.complex64)
        unfilled = rows.data.cast("B")
        while unfilled:
            self._wait(lambda: _ready(self._outlet, select.POLLIN))
            unfilled = unfilled[os.readv(self._outlet, [unfilled]) :]
        return rows[list(frames)] * np.float32(self.amplitude)

    def modulate(self, frames: Mapping[int, Frame]) -> Samples:
        """The sum of the frames' bursts, which never exceeds 0.9 of full scale."""
        return self.bursts(frames).sum(axis=0)

    def close(self) -> None:
        if not self._closed:
            os.close(self._outlet)  # wakes the sink, should it be waiting in write()
        super().close()


class Receiver(_Flowgraph):
    """Decodes all K subchannels of a continuous stream, in which bursts may come at any time."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.samples_fed = 0
        self._detections: deque[Detection] = deque()
        self._receiver = BurstReceiver(plan, self._detections.append)
        super().__init__("receiver", gr.sizeof_gr_complex, self._receiver.stages)
        self.top.connect(self._source, self._receiver)
        self.top.start()

    def feed(self, samples: Samples) -> list[Detection]:
        """Take the next samples, and return the frames that they complete, earliest first.

        A frame is complete 30 µs after its burst has ended.
        """
        sink = self._receiver.sink
        self.samples_fed += len(samples)
        sink.awaited = self.samples_fed // self.plan.decimation
        self._write(np.ascontiguousarray(samples, np.complex64).view(np.uint8).data)
        self._wait(self._caught_up)
        found = [self._detections.popleft() for _ in range(len(self._detections))]
        return sorted(found, key=lambda detection: (detection.start, detection.subchannel))

    def _caught_up(self) -> bool:
        sink = self._receiver.sink
        with sink.progress:
            return sink.progress.wait_for(
                lambda: sink.count >= sink.awaited or sink.failure is not None, _TICK
            )

    def _raise_failure(self) -> None:
        if error := self._receiver.sink.failure:
            raise RadioError(
                f"The receiver flowgraph died: {type(error).__name__}: {error}"
            ) from error
