"""Finds a sample rate that a device really makes, at the modem's or a little above it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

from aoi_core.errors import InputError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import DIRECTIONS
from flowgraphs.modem.band_plan import LOWEST_SAMPLE_RATE
from flowgraphs.radios.sdr.hardware import Hardware, doing

_TOLERANCE = 1e-6  # synthesisers are fractional. Timestamps place the samples, whatever this leaves
_LARGEST_DENOMINATOR = 1024  # of the resampler's ratio, which its filter's length grows with
_MOST_DIVIDERS = 16  # tried of the master clock
_MOST_OVERSAMPLING = 16
_FACTORS = (1.25, 1.5, 2, 3, 4, 5, 8)


class Rate(NamedTuple):
    modem: int  # samples a second
    device: float
    ratio: Fraction  # device to modem


def set_rate(hardware: Hardware, settings: SdrSettings, modem: int) -> Rate:
    """Both directions get the same. Each try is read back, since devices round with no error."""
    with doing(settings.label, "set its sample rate"):
        if hardware.identity.get("model", "").startswith("B2") and modem != LOWEST_SAMPLE_RATE:
            # Its master clock must suit both directions, of which one still has the old rate.
            _try(hardware, LOWEST_SAMPLE_RATE)
        for wanted in _candidates(hardware, modem):
            actual = _try(hardware, wanted)
            ratio = Fraction(actual / modem).limit_denominator(_LARGEST_DENOMINATOR)
            is_exact = abs(ratio * modem - actual) <= _TOLERANCE * actual
            if is_exact and 1 <= ratio <= _MOST_OVERSAMPLING and _is_flat(hardware, actual):
                return Rate(modem, actual, ratio)
        span = hardware.span("receive", "rate")
    offer = f", and offers {span.low / 1e6:g} to {span.high / 1e6:g} MS/s" if span else ""
    raise InputError(
        f"The modem needs {modem / 1e6:g} MS/s. {settings.label} makes neither that nor a higher "
        f"rate that can be resampled to it{offer}. Change network.channels."
    )


def _candidates(hardware: Hardware, modem: int) -> Iterator[float]:
    yield modem
    master = hardware.master_clock()
    dividers = range(int(master / modem) // 2 * 2, 0, -2)[:_MOST_DIVIDERS]
    rates = {*(master / n for n in dividers), *hardware.listed_rates()}
    rates.update(modem * factor for factor in _FACTORS)
    if span := hardware.span("receive", "rate"):
        rates.add(span.low)
    yield from sorted(rate for rate in rates if modem < rate <= _MOST_OVERSAMPLING * modem)


def _try(hardware: Hardware, rate: float) -> float:
    """The rate that both directions then have, or 0."""
    with suppress(RuntimeError, ValueError):  # some modules refuse where others round
        for direction in DIRECTIONS:
            hardware.set(direction, "rate", rate)
    one, other = (hardware.get(direction, "rate") for direction in DIRECTIONS)
    return other if abs(one - other) <= _TOLERANCE * other else 0.0


def _is_flat(hardware: Hardware, rate: float) -> bool:
    """An odd divider leaves a USRP only its CIC filter, which droops by 7 dB at the band's edge."""
    divider = hardware.master_clock() / rate
    return not (divider > 2 and abs(divider % 2 - 1) < _TOLERANCE * divider)
