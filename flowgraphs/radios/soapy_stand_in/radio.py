"""A stand-in radio from outside: its cables, and the truth about what it sends."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from flowgraphs.frontend import RadioError, Samples
from flowgraphs.radios.soapy_stand_in.library import DRIVER_KEY, Conditions, Emission, State

if TYPE_CHECKING:
    from flowgraphs.radios.soapy_stand_in.air import Air


@dataclass(frozen=True, kw_only=True)
class Burst:
    """Samples that left an antenna without a break. Times are those of `time.monotonic`."""

    start: float  # of its first sample that is not zero
    end: float  # of its last such sample
    frequency: float  # Hz, with the crystal's error, as is the next
    sample_rate: float
    power_dbm: float  # of a full-scale sample
    timed: bool
    positions: range  # of those samples, among all that the radio has sent


class StandInRadio:
    """Made by `Air.add`."""

    def __init__(
        self, air: Air, number: int, serial: str, model: str, conditions: Conditions
    ) -> None:
        self.serial, self.model = serial, model
        self.uri = self.soapy_args = f"driver={DRIVER_KEY},serial={serial}"
        self.uhd_args = f"type=soapy,{self.soapy_args}"
        self.air, self._number, self._conditions = air, number, conditions

    def unplug(self) -> None:
        """Cut its power. Whoever has it open must open it anew after `plug_in`."""
        self._call("radio_unplug")

    def plug_in(self) -> None:
        """Its clock starts again from zero."""
        self._call("radio_plug_in")

    def stall(self, seconds: float) -> None:
        """Let no sample cross its cable for so long: bursts come late, and the buffer overflows."""
        self.change(stalled_until=time.monotonic() + seconds - self.air.epoch)

    def change(self, **conditions: float) -> None:
        """Give new values to keywords of `Air.add`, such as `ppm=3` or `reference=False`."""
        for name, value in conditions.items():
            getattr(self._conditions, name)  # a structure would take any name
            setattr(self._conditions, name, value)
        self._call("radio_set_conditions", self._conditions)

    def state(self) -> State:
        self._call("radio_state", state := State())
        return state

    def is_silent(self) -> bool:
        """Whether it sends nothing now, and has nothing queued that it would send."""
        return bool(self.state().is_silent)

    def transmitter_state(self) -> str:
        state = self.state()
        if state.is_silent and not state.has_tx_stream:
            return "silent"
        return f"sends bursts at {state.tx_frequency / 1e6:.6g} MHz, gain {state.tx_gain:g} dB"

    def clock_ns(self, at: float) -> int:
        """What its clock showed at that time of `time.monotonic`, or will show if left alone."""
        return int(self._call("radio_time_ns", at - self.air.epoch))

    def bursts(self) -> list[Burst]:
        """All that it has sent or has queued, in order. Late packets never get here."""
        emissions = (Emission * self.state().emitted)()
        if not self._call("radio_emissions", 0, len(emissions), emissions):
            raise RadioError(f"The stand-in {self.serial} has sent more bursts than it keeps.")
        groups: list[list[Emission]] = []
        for emission in emissions:
            if emission.begins_burst:
                groups.append([])
            groups[-1].append(emission)
        return [burst for group in groups if (burst := self._burst(group))]

    def samples(self, burst: Burst) -> Samples:
        """As the host gave them. The latest four million are kept."""
        samples = np.empty(len(burst.positions), np.complex64)
        if not self._call("radio_samples", burst.positions[0], len(samples), samples.ctypes.data):
            raise RadioError(f"The stand-in {self.serial} no longer has that burst's samples.")
        return samples

    def _burst(self, emissions: Sequence[Emission]) -> Burst | None:
        with_signal = [each for each in emissions if each.signal_from < each.signal_to]
        if not with_signal:
            return None
        first, last = with_signal[0], with_signal[-1]
        return Burst(
            start=self.air.epoch + first.start + first.signal_from / first.rate,
            end=self.air.epoch + last.start + last.signal_to / last.rate,
            frequency=first.frequency,
            sample_rate=first.rate,
            power_dbm=20 * math.log10(first.level),
            timed=bool(emissions[0].timed),
            positions=range(first.position + first.signal_from, last.position + last.signal_to),
        )

    def _call(self, function: str, *arguments: Any) -> Any:
        return self.air.call(function, self._number, *arguments)
