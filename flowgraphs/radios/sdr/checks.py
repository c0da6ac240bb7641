"""What `doctor` is told of a radio, and what is refused before its library sees it."""

from __future__ import annotations

import socket
from contextlib import suppress
from typing import Any

import numpy as np

from aoi_core.errors import InputError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import Waveform, await_outcome
from flowgraphs.modem.band_plan import LOWEST_SAMPLE_RATE
from flowgraphs.radios.clock import Stamp, ticks
from flowgraphs.radios.driver import oscillators
from flowgraphs.radios.sdr import reference
from flowgraphs.radios.sdr.connection import Connection
from flowgraphs.radios.sdr.front_end import SdrFrontEnd

# Short enough for one packet, since an X310 sends the tail of a longer late burst.
PROBE = Waveform(LOWEST_SAMPLE_RATE, LOWEST_SAMPLE_RATE // 2, burst_samples=16, listens=False)
_PROBE_LATENESS = 0.005  # seconds
_USRP_PORT = 49152


def refuse_broadcast(settings: SdrSettings) -> None:
    """Only this host knows its subnets. Connecting a datagram socket sends nothing."""
    if settings.usrp_type is None or "addr" not in settings.arguments:
        return
    with socket.socket(type=socket.SOCK_DGRAM) as unused, suppress(OSError):
        try:
            unused.connect((address := settings.arguments["addr"], _USRP_PORT))
        except PermissionError:
            raise InputError(
                f"{address} is a broadcast address on this host, so UHD would search the network. "
                "Give the radio's own `addr`."
            ) from None


def survey(connection: Connection, facts: dict[str, Any]) -> None:
    """Adds to `facts` as it goes, so that they are kept when it raises. It emits nothing."""
    hardware, settings = connection.hardware, connection.settings
    facts |= hardware.identity | {"clock": hardware.has_clock}
    connection.tuner.check(oscillators(settings, "base"))
    connection.tuner.check(oscillators(settings, "node"))
    connection.select_reference()
    facts["reference_locked"] = reference.is_locked(hardware, settings, reference.LOCK_SECONDS)
    reference.require_lock(hardware, settings)
    if reference.lacks_gps_fix(hardware, settings):
        facts["warnings"].append(
            f"The GPSDO of {settings.label} has no fix, so it follows the base radio's timing "
            "reports alone. Give its antenna a view of the sky, and some minutes."
        )
    if connection.clock_runs():
        connection.pps_edge()


def send_late_burst(front_end: SdrFrontEnd, settings: SdrSettings, facts: dict[str, Any]) -> None:
    """A radio that kept quiet about late bursts would have them blamed on the air."""
    if (clock := front_end.clock) is None:
        facts["clock"] = False  # it claims one, but stamps no samples
        return
    # A radio's time has no sign, so one before 0 would lie centuries ahead.
    past = Stamp(clock, max(clock.now() - ticks(_PROBE_LATENESS), ticks(_PROBE_LATENESS) // 10))
    outcome = await_outcome(front_end.send(np.zeros(PROBE.burst_samples, np.complex64), past))
    facts["late_burst_reported"] = outcome == "late"
    if not facts["late_burst_reported"]:
        facts["warnings"].append(
            f"{settings.label} did not report a burst that was late on purpose, so such losses "
            "may count as `radio`. Update its driver, or keep its host idle during runs."
        )
