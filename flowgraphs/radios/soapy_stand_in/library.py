"""The compiled module as Python sees it. The structures repeat those of its C++."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from ctypes import (
    POINTER,
    c_bool,
    c_char_p,
    c_double,
    c_int,
    c_int32,
    c_int64,
    c_size_t,
    c_uint64,
    c_void_p,
)
from functools import cache
from typing import Any

from flowgraphs.frontend import RadioError
from flowgraphs.radios.soapy_stand_in.building import built_module

DRIVER_KEY = "aoi_stand_in"
"""The module's `driver=` among a device's arguments."""


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Conditions(ctypes.Structure):
    _fields_ = (
        *_fields(c_double, "ppm carrier_ppm gain_db noise_figure_db transmit_delay stalled_until"),
        *_fields(c_int32, "reference pps gpsdo"),
    )


class Emission(ctypes.Structure):
    _fields_ = (
        *_fields(c_double, "start frequency rate level latest_end"),
        *_fields(c_uint64, "position"),
        *_fields(c_int64, "count signal_from signal_to"),
        *_fields(c_int32, "begins_burst timed"),
    )


class State(ctypes.Structure):
    """What a radio is set to, and what it has counted since it was made."""

    _fields_ = (
        *_fields(c_double, "master_clock rx_frequency tx_frequency"),
        *_fields(c_double, "rx_rate tx_rate rx_gain tx_gain"),
        *_fields(c_uint64, "late_packets underflows overflows emitted"),
        *_fields(c_int32, "plugged_in is_open has_tx_stream is_silent"),
    )


_RADIO = (c_void_p, c_int)  # its air, and its number there
_BLOCK = (c_void_p, c_void_p, c_size_t)  # the air, samples, and their count
_SIGNATURES: dict[str, tuple[Any, tuple[Any, ...]]] = {
    "air_error": (c_char_p, ()),
    "air_open": (c_void_p, (c_double,)),
    "air_close": (None, (c_void_p,)),
    "air_epoch_ns": (c_int64, (c_void_p,)),
    "air_add": (c_int, (c_void_p, c_char_p, c_char_p, POINTER(Conditions), c_double)),
    "air_emit": (c_double, (*_BLOCK, c_double, c_double, c_double, c_double)),
    "air_pick_up": (None, (*_BLOCK, c_double, c_double, c_double)),
    "radio_plug_in": (None, _RADIO),
    "radio_unplug": (None, _RADIO),
    "radio_set_conditions": (None, (*_RADIO, POINTER(Conditions))),
    "radio_time_ns": (c_int64, (*_RADIO, c_double)),
    "radio_state": (None, (*_RADIO, POINTER(State))),
    "radio_emissions": (c_bool, (*_RADIO, c_uint64, c_size_t, POINTER(Emission))),
    "radio_samples": (c_bool, (*_RADIO, c_uint64, c_size_t, c_void_p)),
}


@cache
def load() -> ctypes.CDLL:
    """Build the module if need be, and load it, which makes it known to SoapySDR."""
    module = built_module()
    try:
        library = ctypes.CDLL(str(module))
    except OSError as error:
        raise RadioError(
            f"The stand-in radio cannot be loaded: {error}. Delete {module} to have it built anew."
        ) from None
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def load_if_named(args: Mapping[str, str]) -> None:
    """A driver calls this before it opens a device. It does nothing for a real one."""
    if args.get("driver") == DRIVER_KEY:
        load()
