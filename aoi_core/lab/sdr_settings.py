"""What `driver: uhd` and `driver: soapy` share in a lab file."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.lab.device import DECIBELS, DeviceSettings
from aoi_core.lab.sdr_arguments import (
    NAMING_KEYS,
    Arguments,
    ArgumentsError,
    format_arguments,
    parse_arguments,
)

REFERENCES = ("internal", "external", "gpsdo")
_GAINS = (-100, 150)  # dB. The range of the radio at hand is read from it when it is opened.


@dataclass(frozen=True, kw_only=True)
class SdrSettings(DeviceSettings):
    """No instance can exist whose `args` would make its library search."""

    args: str
    channel: int = 0  # of a radio with several
    tx_gain: float | None = None  # dB, as the device counts them; None: its lowest
    rx_gain: float | None = None  # None: the middle of its range
    tx_antenna: str | None = None  # None: TX/RX, or else the device's own choice
    rx_antenna: str | None = None  # None: RX2, likewise
    reference: str = "internal"  # one of REFERENCES, for both the 10 MHz and the PPS

    own_keys = ("args", "channel")
    shared_keys = ("tx_gain", "rx_gain", "tx_antenna", "rx_antenna", "reference")

    def __post_init__(self) -> None:
        try:
            self.check_arguments(self.arguments)
        except ArgumentsError as error:
            raise InputError(f"The radio's arguments {self.args!r} {error}") from None

    @staticmethod
    @abstractmethod
    def check_arguments(arguments: Arguments) -> None:
        """Raises ArgumentsError."""

    @property
    @abstractmethod
    def soapy_module(self) -> str | None:
        """The SoapySDR module that drives it, if any."""

    @property
    def arguments(self) -> dict[str, str]:
        return parse_arguments(self.args)

    @property
    def usrp_type(self) -> str | None:
        """Such as "b200", if it is a USRP on this host, through either library."""
        return self.arguments["type"] if self.soapy_module in (None, "uhd") else None

    @property
    def names(self) -> list[str]:
        """Each tells this radio from all others that its host can reach, through either library."""
        family, arguments = "usrp" if self.usrp_type else self.soapy_module, self.arguments
        own = [key for key in NAMING_KEYS if key in arguments]
        if self.soapy_module == "remote":  # one server may have several radios
            return [f"{family} {format_arguments(dict(sorted(arguments.items())))}"]
        return [f"{family} {key}={arguments[key].lower()}" for key in own or ["remote"]]

    @property
    def label(self) -> str:
        return f"{self.noun} {self.args}"

    def identities(self, host: str) -> list[Hashable]:
        """A serial is the same radio anywhere. An address may be on a link private to its host."""
        return [name if " serial=" in name else (host, name) for name in self.names]

    @classmethod
    def read_keys(cls, radio: Node, given: Mapping[str, Node]) -> dict[str, Any]:
        if "args" not in given:
            raise radio.error(
                "does not say which radio it is. Add its `args`, in quotes, as in "
                f'`args: "{"type=b200" if cls.driver == "uhd" else "driver=lime"},serial=31A7F2"`.'
            )
        fields: dict[str, Any] = {"args": cls._read_arguments(given["args"])}
        for key, node in given.items():
            if key in ("tx_gain", "rx_gain"):
                fields[key] = node.quantity(DECIBELS, *_GAINS, "30 dB")
            elif key in ("tx_antenna", "rx_antenna"):
                fields[key] = node.text()
            elif key == "reference":
                fields[key] = node.choice(REFERENCES)
            elif key == "channel":
                fields[key] = node.integer(0, 63)
        return fields

    @classmethod
    def _read_arguments(cls, node: Node) -> str:
        if node.is_mapping:
            text = format_arguments({key: each.text() for key, each in node.entries().items()})
        else:
            text = "" if node.value == "" or node.is_none else node.text()
        try:
            cls.check_arguments(arguments := parse_arguments(text))
        except ArgumentsError as error:
            raise node.error(str(error)) from None
        return format_arguments(arguments)
