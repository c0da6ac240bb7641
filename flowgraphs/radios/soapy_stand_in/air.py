"""The air between stand-in radios, on the host's monotonic clock."""

from __future__ import annotations

import re
import zlib
from typing import Any

from aoi_core.errors import InputError
from flowgraphs.frontend import RadioError
from flowgraphs.radios.soapy_stand_in.library import Conditions, load
from flowgraphs.radios.soapy_stand_in.radio import StandInRadio

MODELS = ("b210", "n210", "clockless", "half-duplex", "receive-only")

_SERIAL_IS_TAKEN = -1


class Air:
    """Every radio hears every transmitter, its own too, `loss_db` weaker.

    Its radios can be opened from any process of this user in this network namespace, until
    `close`.
    """

    def __init__(self, loss_db: float = 40.0) -> None:
        self._library = load()
        self._host = self._library.air_open(loss_db)
        if not self._host:
            raise self._failure()
        self.epoch: float = self.call("air_epoch_ns") / 1e9  # the module's times count from here

    def add(
        self,
        serial: str,
        model: str = "b210",
        *,
        ppm: float = 0.0,
        carrier_ppm: float = 0.0,
        clock_reading: float | None = None,
        gain_db: float = 0.0,
        noise_figure_db: float = 8.0,
        transmit_delay: float = 0.0,
        reference: bool = False,
        pps: bool = False,
        gpsdo: bool = False,
    ) -> StandInRadio:
        """A radio, plugged in.

        Its crystal runs `ppm` fast, which moves its clock, its rates and its carriers alike;
        `carrier_ppm` moves only the carriers. Its clock starts from `clock_reading` seconds, by
        default a number that its serial decides; a B210's does so again whenever it is opened.
        `gain_db` adds to what it sends and hears. Its samples reach the antenna `transmit_delay`
        seconds after their time. `reference` and `pps` connect the lab's 10 MHz and its pulse,
        and `gpsdo` fits one.
        """
        if not re.fullmatch(r"[\w.-]{1,60}", serial, re.ASCII):
            raise InputError(
                f"a stand-in cannot have the serial {serial!r}. Use up to 60 letters and digits."
            )
        if model not in MODELS:
            raise InputError(f"there is no stand-in {model!r}. Use one of {', '.join(MODELS)}.")
        if clock_reading is None:
            clock_reading = zlib.crc32(serial.encode()) % 10**9 / 1e6
        conditions = Conditions(
            ppm=ppm,
            carrier_ppm=carrier_ppm,
            gain_db=gain_db,
            noise_figure_db=noise_figure_db,
            transmit_delay=transmit_delay,
            reference=reference,
            pps=pps,
            gpsdo=gpsdo,
        )
        number = self.call("air_add", serial.encode(), model.encode(), conditions, clock_reading)
        if number == _SERIAL_IS_TAKEN:
            raise RadioError(
                f"A stand-in with the serial {serial} is being served already. Stop that "
                "`aoi-testbed stand-in`, or give this radio another serial."
            )
        if number < 0:
            raise self._failure()
        return StandInRadio(self, number, serial, model, conditions)

    def call(self, function: str, *arguments: Any) -> Any:
        """One of the module's functions, on this air."""
        if not self._host:
            raise RadioError("The stand-ins' air is closed.")
        return getattr(self._library, function)(self._host, *arguments)

    def close(self) -> None:
        """Unplug every radio."""
        host, self._host = self._host, None
        if host:
            self._library.air_close(host)

    def __enter__(self) -> Air:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _failure(self) -> RadioError:
        cause = self._library.air_error().decode(errors="replace")
        return RadioError(f"The stand-in radios cannot be served: {cause}.")
