"""An open device, and what is known of its state from one run to the next."""

from __future__ import annotations

import time

from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import RadioError
from flowgraphs.radios.clock import ticks
from flowgraphs.radios.sdr import reference
from flowgraphs.radios.sdr.hardware import Hardware, doing
from flowgraphs.radios.sdr.rates import Rate, set_rate
from flowgraphs.radios.sdr.tuning import Tuner

_GLANCE = 0.002  # seconds


class Connection:
    """It takes over `hardware`, and first of all lowers its transmit gain."""

    def __init__(self, hardware: Hardware, settings: SdrSettings) -> None:
        self.hardware, self.settings = hardware, settings
        self.tuner = Tuner(hardware, settings)
        self._rate: Rate | None = None
        self._has_reference = False
        try:
            self._check_serial()
            self.tuner.lower_tx_gain()
        except BaseException:
            hardware.close()
            raise

    def select_reference(self) -> None:
        if not self._has_reference:
            reference.select_reference(self.hardware, self.settings)
            self._has_reference = True

    def set_rate(self, modem: int) -> Rate:
        """An unchanged rate is left alone, since a B200 calibrates itself for each new one."""
        if self._rate is None or self._rate.modem != modem:
            self._rate = None  # if this fails
            self._rate = set_rate(self.hardware, self.settings, modem)
        return self._rate

    def pps_edge(self) -> int | None:
        """The tick of a PPS edge that the lab's other radios see too, if there is one."""
        hardware, settings = self.hardware, self.settings
        if settings.reference == "internal" or reference.lacks_gps_fix(hardware, settings):
            return None
        return reference.pps_edge(hardware, settings)

    def clock_runs(self) -> bool:
        """Some radios' time is only the count of the samples that they have received."""
        if not self.hardware.has_clock:
            return False
        with doing(self.settings.label, "tell its time"):
            before = self.hardware.now()
            time.sleep(_GLANCE)
            return self.hardware.now() - before > ticks(_GLANCE / 2)

    def answers(self) -> bool:
        """A radio that was unplugged since its last use needs a new connection."""
        try:
            self.tuner.lower_tx_gain()
            self.clock_runs()
        except RadioError:
            return False
        return True

    def _check_serial(self) -> None:
        wanted, actual = self.settings.arguments.get("serial"), self.hardware.identity.get("serial")
        # Some modules take a part of a serial, or print it with zeros before it.
        if wanted and actual and wanted.lower().lstrip("0") not in actual.lower():
            raise RadioError(
                f"{self.settings.label} leads to the radio with the serial {actual}, not "
                f"{wanted}. Correct its `args`."
            )
