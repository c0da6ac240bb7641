"""What a kind of radio gives the rest of the testbed. docs/adding-a-radio.md has the recipe."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from aoi_core.errors import InputError
from aoi_core.lab.device import DeviceSettings, megahertz
from flowgraphs.frontend import Radio, Side, Waveform

Settings = TypeVar("Settings", bound=DeviceSettings)


class OwnedRadio(Radio, Protocol):
    """A radio that an agent holds for its whole life. It is silent unless a run has it open."""

    def describe(self) -> dict[str, Any]:
        """JSON-ready facts for `doctor`, found without emitting anything. All are optional.

        "model", "serial" and "firmware" are shown. "error" says why the radio cannot be used,
        and "warnings" lists what would make it work badly, each with its remedy.
        """


@runtime_checkable
class SelfTesting(Protocol):
    """What an `OwnedRadio` adds if it has checks that need its transmitter."""

    def self_test(self) -> dict[str, Any]:
        """As `describe`, with what those checks find."""


class StandIn(Protocol):
    """What `aoi-testbed stand-in` shows of a radio that software plays."""

    @property
    def uri(self) -> str:
        """Where a driver reaches it."""

    def transmitter_state(self) -> str:
        """Such as "silent", or "on at 915 MHz"."""


@dataclass(frozen=True, kw_only=True)
class StandInOrder(Generic[Settings]):
    """One radio to play."""

    agent: str
    settings: Settings
    crystal_error_ppm: float  # how fast its crystal is to run


ServeStandIns = Callable[
    [Sequence[StandInOrder[Settings]], float], AbstractContextManager[Sequence[StandIn]]
]
"""Serves a stand-in for each order, in one air that loses so many dB between any two."""


@dataclass(frozen=True, kw_only=True)
class Driver(Generic[Settings]):
    """`DRIVER` of `flowgraphs.radios.NAME`, which must import without the radio's libraries."""

    own: Callable[[Settings, bool], AbstractContextManager[OwnedRadio]]
    """Takes charge of a radio, which may be absent for now. The flag: whether it ever transmits."""

    silence: Callable[[Settings, bool], None]
    """Switches its transmitter off, or raises RadioError. The flag: even if it is in use."""

    libraries: Mapping[str, Callable[[], str]] = field(default_factory=dict)
    """By name: loads it and returns its version, or raises RadioError with the remedy."""

    list_attached: Callable[[], Sequence[str]] = tuple
    """The lines of `aoi-testbed radios`. It must open no radio, and search no network."""

    stand_ins: ServeStandIns[Settings] | None = None
    """Kinds that give the same function share one air."""

    apt_packages: tuple[str, ...] = ()
    """What `deploy` installs on a host with such a radio."""

    packages: Callable[[Settings], Sequence[str]] = lambda settings: ()
    """Likewise: those that only some radios of the kind need."""

    downloads: Callable[[Settings], Mapping[str, Sequence[str]]] = lambda settings: {}
    """Likewise: files that are in no package, each with the command that fetches it."""

    udev_rules: str = ""
    """Likewise: the lines that let the group plugdev open it."""

    sysctls: Callable[[Settings], Mapping[str, int]] = lambda settings: {}
    """Likewise: the least values of kernel settings, such as "net.core.rmem_max"."""


def load_driver(name: str) -> Driver[Any]:
    """The driver of the kind whose `DeviceSettings.driver` is `name`."""
    driver: Driver[Any] = importlib.import_module(f"flowgraphs.radios.{name}").DRIVER
    return driver


def check_separation(settings: DeviceSettings, waveform: Waveform) -> None:
    if abs(settings.uplink - settings.downlink) < (rate := waveform.sample_rate):
        raise InputError(
            f"The links are {megahertz(rate)} wide, so the uplink at {megahertz(settings.uplink)} "
            f"overlaps the downlink at {megahertz(settings.downlink)}. Move them apart in the "
            "lab file, or lower network.channels."
        )


class Oscillators(NamedTuple):
    """What to ask of a radio's two synthesisers, in Hz."""

    receive: int
    transmit: int


def oscillators(settings: DeviceSettings, side: Side, correction_ppm: float = 0.0) -> Oscillators:
    """Tuned lower by as much as the crystal runs fast: `crystal_ppm`, plus the run's correction."""
    crystal = 1 + (settings.crystal_ppm + correction_ppm) * 1e-6
    uplink, downlink = round(settings.uplink / crystal), round(settings.downlink / crystal)
    if side == "base":
        return Oscillators(receive=uplink, transmit=downlink)
    return Oscillators(receive=downlink, transmit=uplink)
