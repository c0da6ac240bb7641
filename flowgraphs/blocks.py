"""The modem as GNU Radio blocks. The agents and the .grc files use the same ones."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from flowgraphs.detector import SYNC_BITS, Detector, Found
from flowgraphs.frame import PREAMBLE, Frame
from flowgraphs.plan import GAUSSIAN_BT, HALF_WIDTH, SAMPLES_PER_BIT, Plan
from flowgraphs.toolkit import require_gnuradio

require_gnuradio()

from gnuradio import analog, blocks, digital, gr  # noqa: E402
from gnuradio.filter import firdes, freq_xlating_fir_filter_ccf  # noqa: E402

WORK_DONE = -1
_TRANSITION = 60_000  # Hz


class Detection(NamedTuple):
    """A frame that passed its CRC, and where it was found."""

    frame: Frame
    subchannel: int
    start: int  # the burst's first sample, counted from the first that the receiver was given
    carrier_offset: float  # Hz


class BurstModulator(gr.hier_block2):
    """Encoded frames in, GMSK bursts of amplitude 1 out. Bursts take `subchannels` in turn."""

    def __init__(self, plan: Plan, subchannels: Sequence[int]) -> None:
        super().__init__(
            "aoi_burst_modulator",
            gr.io_signature(1, 1, gr.sizeof_char),
            gr.io_signature(1, 1, gr.sizeof_gr_complex),
        )
        gmsk = digital.gmsk_mod(plan.samples_per_bit, GAUSSIAN_BT)
        carriers = np.concatenate([plan.carrier(subchannel) for subchannel in subchannels])
        tones = blocks.vector_source_c(carriers.tolist(), repeat=True)
        mixer = blocks.multiply_cc()
        self.connect(self, gmsk, mixer, self)
        self.connect(tones, (mixer, 1))
        self.stages = [gmsk.unpack, gmsk.nrz, gmsk.gaussian_filter, gmsk.fmmod, mixer]


class SubchannelDemodulator(gr.hier_block2):
    """The whole band in, one subchannel's instantaneous frequency out, averaged over a bit."""

    def __init__(self, plan: Plan, subchannel: int) -> None:
        super().__init__(
            "aoi_subchannel_demodulator",
            gr.io_signature(1, 1, gr.sizeof_gr_complex),
            gr.io_signature(1, 1, gr.sizeof_float),
        )
        taps = firdes.low_pass(1, plan.sample_rate, HALF_WIDTH, _TRANSITION)
        self.stages = [
            freq_xlating_fir_filter_ccf(
                plan.decimation, taps, plan.frequency(subchannel), plan.sample_rate
            ),
            analog.quadrature_demod_cf(SAMPLES_PER_BIT / (math.pi / 2)),
            blocks.moving_average_ff(SAMPLES_PER_BIT, 1 / SAMPLES_PER_BIT),
        ]
        self.connect(self, *self.stages, self)
        self.delay = len(taps) // 2  # in input samples


class FrameSink(gr.sync_block):
    """Decodes every subchannel inside `work`, so a sample counts only once its frames are out.

    A message port could not promise that: its messages race the sample count.
    """

    def __init__(self, plan: Plan, deliver: Callable[[int, Found], None]) -> None:
        super().__init__("aoi_frame_sink", [np.float32] * plan.channels, None)
        self._detectors = [Detector(plan.payload_bytes) for _ in range(plan.channels)]
        self._deliver = deliver
        self.progress = threading.Condition()
        self.count = 0  # samples of each subchannel that have been searched
        self.awaited = 0  # `progress` is notified once `count` reaches this
        self.failure: Exception | None = None

    def work(self, inputs: Sequence[Any], _outputs: Sequence[Any]) -> int:
        try:
            for subchannel, detector in enumerate(self._detectors):
                for found in detector.push(inputs[subchannel]):
                    self._deliver(subchannel, found)
        except Exception as error:  # GNU Radio would only log it, and leave the graph hanging
            self.failure = error
        with self.progress:
            self.count += len(inputs[0])
            if self.failure or self.count >= self.awaited:
                self.progress.notify_all()
        return WORK_DONE if self.failure else len(inputs[0])


class BurstReceiver(gr.hier_block2):
    """Separates the K subchannels of one stream, and calls `deliver` with each good frame."""

    def __init__(self, plan: Plan, deliver: Callable[[Detection], None]) -> None:
        super().__init__(
            "aoi_burst_receiver",
            gr.io_signature(1, 1, gr.sizeof_gr_complex),
            gr.io_signature(0, 0, 0),
        )
        # GNU Radio keeps no reference to a Python block, and crashes if nobody else does.
        self.branches = [SubchannelDemodulator(plan, k) for k in range(plan.channels)]
        # A bit is sliced where its pulse peaks, three bits after the modulator took it in.
        lag = (8 * len(PREAMBLE) - SYNC_BITS + 3) * plan.samples_per_bit + self.branches[0].delay

        def locate(subchannel: int, found: Found) -> None:
            start = found.position * plan.decimation - lag
            deliver(Detection(found.frame, subchannel, start, found.carrier_offset))

        self.sink = FrameSink(plan, locate)
        for subchannel, branch in enumerate(self.branches):
            self.connect(self, branch, (self.sink, subchannel))
        self.stages = [stage for branch in self.branches for stage in branch.stages]
