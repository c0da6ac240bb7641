"""The radio front end: what stands between a modem's samples and the air.

The virtual channel and the radios' drivers implement it. Nothing here needs GNU Radio.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from aoi_core.errors import RunError

Samples = NDArray[np.complex64]
"""Complex baseband. Full scale is ±1 on I and on Q, in both directions."""

Side = Literal["base", "node"]
"""The base radio receives the uplink and transmits the downlink. A node does the reverse."""


Direction = Literal["transmit", "receive"]
DIRECTIONS: tuple[Direction, ...] = ("transmit", "receive")

Outcome = Literal["sent", "late", "broken"]
"""What became of a burst at the radio that was to send it."""


class RadioError(RunError):
    """The radio, or the flowgraph behind it, has failed. The message gives the cause."""


class SwitchedOffError(RadioError):
    """Somebody has switched the transmitter off, so this run must not open it again."""


@dataclass(frozen=True)
class Waveform:
    """What a modem asks of a front end. It is the same in both directions, for a whole run.

    The modem keeps its own signal away from 0 Hz, so a front end tunes straight to the link's
    frequency and shifts nothing.
    """

    sample_rate: int  # samples per second
    bandwidth: int  # Hz, centred on the carrier, that must pass unharmed
    burst_samples: int  # no call of `transmit` is longer
    correction_ppm: float = 0.0  # tune this much lower: its crystal was found to run that fast
    listens: bool = True  # if not, `receive` is still called, and may return no samples


class Faults(NamedTuple):
    """How often the radio itself lost samples since it was opened. Counts never fall."""

    overflows: int = 0  # received samples dropped because the host was slow
    underruns: int = 0  # bursts that did not go out whole
    stale: int = 0  # received buffers thrown away because they dated from before a pause
    late_bursts: int = 0  # that reached the radio after their time


class Receipt(Protocol):
    """For a burst that was handed over, whose outcome is known only later."""

    @property
    def due(self) -> float:
        """From when it is worth asking, on the monotonic clock."""

    @property
    def presumed(self) -> Outcome:
        """What to assume if it is overdue, and there is no more time to wait."""

    def outcome(self) -> Outcome | None:
        """None: not yet known. It neither waits nor raises. Ask from the thread that transmits."""


def await_outcome(receipt: Receipt) -> Outcome:
    while (outcome := receipt.outcome()) is None:
        time.sleep(max(receipt.due - time.monotonic(), 0.001))
    return outcome


class FrontEnd(Protocol):
    """One open radio, with one transmit and one receive frequency.

    One thread may call `receive` while another calls `transmit` and `faults`.
    """

    def transmit(self, samples: Samples) -> None:
        """Send one burst as soon as possible, and silence after it. Returns once it is queued.

        Raises RadioError if the radio is gone.
        """

    def receive(self) -> Samples:
        """Wait for the next received samples: any number, following on from the last call.

        The array is the caller's to keep. A break in the stream is counted in `faults`.
        Raises RadioError within a few seconds if the radio is gone.
        """

    def faults(self) -> Faults:
        """The counts so far. Cheap: a link asks in every slot."""

    def close(self) -> None:
        """Silence the transmitter and release the radio. Safe to call twice, and after an error."""


@runtime_checkable
class Tuned(Protocol):
    """What a front end adds if it is real hardware, which other programs can reach too."""

    frequency: int  # Hz: the centre of what it receives

    def verify(self, direction: Direction) -> None:
        """Raise RadioError if that side of the radio is no longer set as it was when opened.

        It asks the radio, which takes time. Called from the thread that transmits.
        """


class Radio(Protocol):
    """A radio that an agent owns. It is opened for each run, and again after a RadioError."""

    def open(self, side: Side, waveform: Waveform) -> FrontEnd:
        """Tune and start. Raises InputError for a setting out of range, else RadioError."""
