"""`driver: soapy` in a lab file: any full-duplex radio that has a SoapySDR module."""

from __future__ import annotations

from dataclasses import dataclass

from aoi_core.lab.sdr_arguments import check_for_soapy
from aoi_core.lab.sdr_settings import SdrSettings


@dataclass(frozen=True, kw_only=True)
class SoapySettings(SdrSettings):
    driver = "soapy"
    noun = "SoapySDR radio"

    check_arguments = staticmethod(check_for_soapy)

    @property
    def soapy_module(self) -> str:
        return self.arguments["driver"]


SETTINGS = SoapySettings
