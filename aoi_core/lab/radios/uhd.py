"""`driver: uhd` in a lab file: a USRP."""

from __future__ import annotations

from dataclasses import dataclass

from aoi_core.lab.sdr_arguments import check_for_uhd
from aoi_core.lab.sdr_settings import SdrSettings


@dataclass(frozen=True, kw_only=True)
class UhdSettings(SdrSettings):
    driver = "uhd"
    noun = "USRP"
    tuning_range = (1e6, 8e9)
    tuning_hint = "a B210 tunes from 70 to 6000 MHz"

    check_arguments = staticmethod(check_for_uhd)

    @property
    def soapy_module(self) -> str | None:
        arguments = self.arguments
        return arguments["driver"] if arguments["type"] == "soapy" else None


SETTINGS = UhdSettings
