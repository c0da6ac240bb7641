"""A radio's 10 MHz and PPS. Its time is never set: the tick of a PPS edge says as much."""

from __future__ import annotations

import time
from collections.abc import Callable

from aoi_core.errors import InputError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import RadioError
from flowgraphs.radios.sdr.hardware import Hardware, Source, doing

LOCK_SECONDS = 2.0
_PPS_SECONDS = 1.2
_CHECK_REFERENCE = "Check the reference and its cables, or leave out `reference`."
_INPUTS: dict[Source, str] = {"clock": "10 MHz", "time": "PPS"}


def select_reference(hardware: Hardware, settings: SdrSettings) -> None:
    """Raises InputError if the radio has no such input."""
    wanted, label = settings.reference, settings.label
    with doing(label, f"select its {wanted} reference", _CHECK_REFERENCE):
        # Nothing uses the internal PPS, and an N210 has none.
        for kind in list(_INPUTS)[: 1 if wanted == "internal" else 2]:
            offered = hardware.sources(kind)
            if wanted not in offered:
                if wanted == "internal":
                    continue
                raise InputError(
                    f"{label} cannot take its {_INPUTS[kind]} from `{wanted}`; it offers "
                    f"{', '.join(offered) or 'no choice'}. Leave out `reference`, and the base "
                    "radio's timing reports will do."
                )
            if hardware.source(kind) != wanted:
                hardware.set_source(kind, wanted)
            if (actual := hardware.source(kind)) != wanted:
                raise RadioError(
                    f"{label} reads back {actual} as the source of its {_INPUTS[kind]}, which was "
                    f"set to {wanted}. {_CHECK_REFERENCE}"
                )


def is_locked(hardware: Hardware, settings: SdrSettings, patience: float = 0.0) -> bool | None:
    """None if it cannot say, and on the internal reference, where the sensor means nothing."""
    if settings.reference == "internal":
        return None
    with doing(settings.label, "report its reference lock"):
        wait_for(lambda: hardware.sensor("ref_locked") is not False, patience)
        return hardware.sensor("ref_locked")


def require_lock(hardware: Hardware, settings: SdrSettings, patience: float = 0.0) -> None:
    if is_locked(hardware, settings, patience) is False:
        raise RadioError(
            f"{settings.label} is not locked to its {settings.reference} 10 MHz reference. "
            f"{_CHECK_REFERENCE}"
        )


def lacks_gps_fix(hardware: Hardware, settings: SdrSettings) -> bool:
    """Such a GPSDO still gives a PPS, but not the one that other radios see."""
    with doing(settings.label, "report its GPS lock"):
        return settings.reference == "gpsdo" and hardware.sensor("gps_locked") is False


def pps_edge(hardware: Hardware, settings: SdrSettings) -> int:
    """The tick of the next edge. The last may be from before a change of the master clock, which
    rescales a radio's time, and which a B200 may make whenever a stream is opened.
    """
    with doing(settings.label, "report its PPS", _CHECK_REFERENCE):
        last = hardware.last_pps()
        if wait_for(lambda: hardware.last_pps() != last, _PPS_SECONDS):
            return hardware.last_pps()
    raise RadioError(
        f"{settings.label} sees no pulse at its {settings.reference} PPS input. {_CHECK_REFERENCE}"
    )


def wait_for(condition: Callable[[], bool], seconds: float) -> bool:
    """The libraries' own waits would hold the interpreter's lock throughout."""
    deadline = time.monotonic() + seconds
    while True:
        is_last = time.monotonic() >= deadline
        if (holds := condition()) or is_last:
            return holds
        time.sleep(0.01)
