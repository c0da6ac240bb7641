"""The `radio:` section of an experiment: the frame size, and the virtual channel's impairments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from aoi_core.files.document import Node, one_or_each, tidy
from aoi_core.model.loss_models import LossModel, parse_loss_model
from aoi_core.model.network import Network

_DEFAULT_PAYLOAD = 20
_PER_SOURCE = (
    "snr_db",
    "downlink_snr_db",
    "carrier_offset",
    "clock_offset_ppm",
    "timing_jitter",
    "fading",
)
KEYS = (*_PER_SOURCE, "fading_slots", "dc_offset", "adc_bits", "payload_bytes", "imposed")
_IMPOSED = ("uplink_reliability", "downlink_reliability")


@dataclass(frozen=True)
class RadioSettings:
    """Tuples have one value for each source. Real radios use only the last two fields."""

    snr_db: tuple[float, ...] | None  # Eb/N0 of the uplinks; None: no noise
    downlink_snr_db: tuple[float, ...] | None
    carrier_offset: tuple[float, ...]  # Hz above the base radio
    clock_offset_ppm: tuple[float, ...]  # faster than the base radio
    timing_jitter: tuple[float, ...]  # seconds: the latest that a burst starts
    fading: tuple[float | None, ...]  # the Rician K-factor, 0 being Rayleigh; None: no fading
    fading_slots: int  # how long a fade lasts
    dc_offset: float  # of the receiver's full scale
    adc_bits: int | None  # None: no quantisation
    payload_bytes: int
    # The uplink and downlink erasures to lay on top of a modem, if not those of `network`.
    imposed: tuple[tuple[LossModel, ...], tuple[LossModel, ...]] | None

    def erasures_for(self, network: Network) -> Network:
        """The network whose seeded erasures are laid on top of a modem."""
        if self.imposed is None:
            return network
        return with_links(network, *self.imposed)

    def to_document(self) -> dict[str, Any]:
        """Plain data that `parse_radio` reads back equal."""
        document = {
            "snr_db": _each(self.snr_db, tidy),
            "downlink_snr_db": _each(self.downlink_snr_db, tidy),
            "carrier_offset": _each(self.carrier_offset, tidy),
            "clock_offset_ppm": _each(self.clock_offset_ppm, tidy),
            "timing_jitter": _each(self.timing_jitter, lambda seconds: f"{tidy(seconds)}s"),
            "fading": _each(self.fading, _fading_document),
            "fading_slots": self.fading_slots,
            "dc_offset": tidy(self.dc_offset),
            "adc_bits": self.adc_bits or "none",
            "payload_bytes": self.payload_bytes,
            "imposed": _imposed_document(self.imposed),
        }
        if self.downlink_snr_db == self.snr_db:  # so that it still follows a change of `snr_db`
            del document["downlink_snr_db"]
        return document


def with_links(
    network: Network, uplinks: Sequence[LossModel], downlinks: Sequence[LossModel]
) -> Network:
    links = zip(network.sources, uplinks, downlinks, strict=True)
    sources = (source._replace(uplink=up, downlink=down) for source, up, down in links)
    return replace(network, sources=tuple(sources))


def parse_radio(node: Node | None, sources: int) -> RadioSettings:
    """Read the section. Without one, the channel is clean."""
    return _clean(sources) if node is None or node.is_none else _read(node.fields(KEYS), sources)


@lru_cache(maxsize=16)
def _clean(sources: int) -> RadioSettings:
    return _read({}, sources)


def _read(given: dict[str, Node], sources: int) -> RadioSettings:
    def each(key: str, read: Callable[[Node], Any], default: Any) -> tuple[Any, ...]:
        return given[key].per_source(sources, read) if key in given else (default,) * sources

    def one(key: str, read: Callable[[Node], Any], default: Any) -> Any:
        return read(given[key]) if key in given else default

    def snr(node: Node) -> tuple[float, ...] | None:
        if node.is_infinite:
            raise node.wrong("a number of dB, or `none` for no noise")
        # An empty value is more likely forgotten than meant as "no noise".
        return None if node.is_none and node.value else node.per_source(sources, _decibels)

    uplink_snr = one("snr_db", snr, None)
    return RadioSettings(
        snr_db=uplink_snr,
        downlink_snr_db=one("downlink_snr_db", snr, uplink_snr),
        carrier_offset=each("carrier_offset", _hertz, 0.0),
        clock_offset_ppm=each("clock_offset_ppm", _ppm, 0.0),
        timing_jitter=each("timing_jitter", _jitter, 0.0),
        fading=each("fading", _fading, None),
        fading_slots=one("fading_slots", lambda n: n.integer(1, 10**9), 1),
        dc_offset=one("dc_offset", lambda n: n.number(0, 0.5), 0.0),
        adc_bits=one("adc_bits", lambda n: None if n.is_none else n.integer(2, 16), 12),
        payload_bytes=one("payload_bytes", lambda n: n.integer(1, 1024), _DEFAULT_PAYLOAD),
        imposed=one("imposed", lambda n: _imposed(n, sources), None),
    )


def _imposed(node: Node, sources: int) -> tuple[tuple[LossModel, ...], ...] | None:
    if node.is_none:
        return None
    given = node.fields(_IMPOSED, required=_IMPOSED)
    return tuple(given[key].per_source(sources, parse_loss_model) for key in _IMPOSED)


def _imposed_document(imposed: tuple[tuple[LossModel, ...], ...] | None) -> Any:
    if imposed is None:
        return "none"
    return {
        key: _each(channels, lambda channel: channel.to_document())
        for key, channels in zip(_IMPOSED, imposed, strict=True)
    }


def _in_units(node: Node, units: dict[str, int], limit: float, example: str) -> float:
    if node.doubtful:
        node.number()  # explains the decimal comma
    return node.quantity(units, -limit, limit, example)


def _decibels(node: Node) -> float:
    return _in_units(node, {"": 1, "db": 1}, 100, "15 or 15 dB")


def _hertz(node: Node) -> float:
    return _in_units(node, {"": 1, "hz": 1, "khz": 1000}, 250_000, "20 kHz")


def _ppm(node: Node) -> float:
    return _in_units(node, {"": 1, "ppm": 1}, 1000, "25 or 25 ppm")


def _jitter(node: Node) -> float:
    return 0.0 if node.is_none or node.value == "0" else node.seconds(0, 0.01)


def _fading(node: Node) -> float | None:
    if node.is_mapping:
        return node.fields(["rician"], required=["rician"])["rician"].number(0, 10**6)
    if node.is_none:
        return None
    if node.is_list or node.text().lower() != "rayleigh":
        raise node.wrong("none, rayleigh, or a K-factor as in {rician: 4}")
    return 0.0


def _fading_document(factor: float | None) -> Any:
    if factor is None:
        return "none"
    return {"rician": tidy(factor)} if factor else "rayleigh"


def _each(values: tuple[Any, ...] | None, write: Callable[[Any], Any]) -> Any:
    return "none" if values is None else one_or_each([write(value) for value in values])
