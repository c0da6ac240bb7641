"""An experiment with a log's laws, and how near its age comes to the log's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from aoi_core import limits
from aoi_core.arrays import Floats
from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.model.laws import Delay, is_fixed, tabulate
from aoi_core.model.network import parse_network
from aoi_testbed.logs.clock_checks import in_words
from aoi_testbed.logs.packet_log import Packets
from aoi_testbed.logs.sawtooth import Sawtooth
from aoi_testbed.logs.slotted_age import age_when_resending, age_when_sending_once
from aoi_testbed.logs.timestamps import Warn
from bs_controller.estimation.queues.queue_tracker import why_too_large

FITS = ("laws", "updates")
_FAR = 0.05
_MOST_SLOTS = 10_000_000
# A log's packets were each sent once. With a channel to itself a source does that under any queue
# but `freshest`. On a shared channel this one lets a packet wait for its grant, and stays stable.
_SEND_ONCE = {"fifo": 1}


class _Laws(NamedTuple):
    generation: Delay
    delay: Delay
    reliability: float


@dataclass(frozen=True)
class FittedExperiment:
    document: dict[str, Any]  # the experiment file's keys
    comparison: dict[str, Any]  # as in the JSON document

    def to_yaml(self) -> str:
        slot = f"{self.comparison['slot_seconds']:g} s"
        lines = [
            f"Written by aoi-testbed measure --fit {self.comparison['fit']}. A slot is {slot}.",
            f"An age of h slots is (h - 0.5) x {slot} on the log's clock.",
            *(
                f"Source {number} is {entry['source'] or 'the log'!a}, of age "
                f"{entry['log_age_seconds']:.4g} s in the log, {entry['age_seconds']:.4g} s here."
                for number, entry in enumerate(self.comparison["ages"], 1)
            ),
        ]
        body = yaml.safe_dump(self.document, sort_keys=False, default_flow_style=None, width=96)
        return "".join(f"# {line}\n" for line in lines) + body


def slot_seconds(slot: str | float) -> float:
    """Of a text with its unit, or of a number of seconds."""
    text = slot if isinstance(slot, str) else f"{slot}s"
    return Node(text, "measure", "--slot").seconds(1e-9, 1e6)


def fit_experiment(
    sources: Sequence[tuple[Packets, Sawtooth]], slot: float, fit: str, warn: Warn
) -> FittedExperiment:
    """Every source gets a channel of its own, so its age is the same under any policy."""
    kept = [(packets, teeth) for packets, teeth in sources if teeth.duration]
    if len(kept) < len(sources):
        warn("Sources that have no age are left out of the experiment.")
    laws = [_laws(packets, teeth, slot, fit, warn) for packets, teeth in kept]
    entries = [_compared(*source, each, slot) for source, each in zip(kept, laws, strict=True)]
    for (packets, _), entry in zip(kept, entries, strict=True):
        if abs(entry["difference"]) > _FAR:
            warn(_why_far(packets, entry, fit))
    network = {
        "sources": len(laws),
        "channels": len(laws),
        "downlink_reliability": [each.reliability for each in laws],
        "delay": [each.delay.low if is_fixed(each.delay) else _law(each.delay) for each in laws],
        "generation": [_law(each.generation) for each in laws],
    }
    if fit == "laws":  # the other has no loss and one delay, so resending changes nothing
        network["queue"] = dict(_SEND_ONCE)
    try:
        parsed = parse_network(Node.of(network, "the experiment", Path()))
    except InputError as error:
        raise InputError(f"{error} A longer --slot makes the laws shorter.") from None
    if why_too_large(parsed.sources):
        raise InputError(
            "The log's laws span too many slots for the scheduler to follow the sources' queues. "
            "Give a longer --slot, or --fit updates."
        )
    longest = max(each.generation.mean / each.reliability for each in laws)
    document = {
        "slots": min(max(10 ** math.ceil(math.log10(2000 * longest)), 100_000), _MOST_SLOTS),
        "warmup": 2 * max(each.generation.high + each.delay.high for each in laws),
        "runs": 5,
        "policies": ["mw-e", "round-robin", "randomized"],
        "network": network,
    }
    return FittedExperiment(document, {"slot_seconds": slot, "fit": fit, "ages": entries})


def _laws(packets: Packets, teeth: Sawtooth, slot: float, fit: str, warn: Warn) -> _Laws:
    if packets.delays.min() < 0:
        raise InputError(
            f"No experiment can have the negative delays of {packets.label}. "
            "Correct the offset between its clocks, or leave out --slot."
        )
    if fit == "laws":
        (periods, counts), delays = packets.periods, packets.delays.astype(np.float64)
        reliability = max(len(delays) / packets.total, limits.LEAST_PROBABILITY)
    else:
        periods = np.diff(teeth.generated).astype(np.float64)
        counts, reliability = np.ones(len(periods), np.int64), 1.0
        # An update's delay adds to the age for as long as the period before it.
        delay = np.average((teeth.received - teeth.generated)[1:], weights=periods)
        delays = np.array([round(delay / (slot * 1e9)) * slot * 1e9])
    for what, times, most in (("period", periods, limits.PERIOD), ("delay", delays, limits.DELAY)):
        if (longest := times.max() / 1e9) > most * slot:
            raise InputError(
                f"The longest {what} of {packets.label}, {in_words(longest)}, is over {most:,} "
                f"slots. Give a --slot of at least {1.01 * longest / most:.3g}s."
            )
    weights = _in_slots(periods, counts, slot)
    if (merged := weights[0] / weights.sum()) > _FAR:
        warn(
            f"{merged:.0%} of the packets of {packets.label} share a slot with another, and the "
            "experiment keeps one for each slot. A shorter --slot keeps more."
        )
    weights[0] = 0
    if not weights.any():
        weights[1] = 1
    spread = _in_slots(delays, np.ones(len(delays)), slot)
    return _Laws(_tabulated(weights), _tabulated(spread), float(f"{reliability:.6g}"))


def _in_slots(nanoseconds: Floats, counts: np.ndarray, slot: float) -> Floats:
    """The weight of 0, 1, … slots. A time is shared between its neighbours, to keep the mean."""
    slots = np.round(nanoseconds / (slot * 1e9), 6)
    below = slots.astype(np.int64)
    size, rest = below.max() + 2, slots - below
    lower = np.bincount(below, counts * (1 - rest), size)
    return (lower + np.bincount(below + 1, counts * rest, size)).astype(np.float64)


def _tabulated(weights: Floats) -> Delay:
    return tabulate(np.arange(len(weights)), weights)


def _law(law: Delay) -> dict[str, Any]:
    if is_fixed(law):
        return {"periodic": law.low}
    return {"pmf": {x: float(f"{p:.7g}") for x, p in enumerate(law.pmf()) if p}}


def _compared(packets: Packets, teeth: Sawtooth, laws: _Laws, slot: float) -> dict[str, Any]:
    """The model counts each slot's age at its end, half a slot above its mean within the slot."""
    slots, measured = age_when_sending_once(*laws), teeth.mean() / 1e9
    return {
        "source": packets.source,
        "age_slots": slots,
        "age_seconds": (slots - 0.5) * slot,
        "resending_age_seconds": (age_when_resending(*laws) - 0.5) * slot,
        "log_age_seconds": measured,
        "difference": (slots - 0.5) * slot / measured - 1,
    }


def _why_far(packets: Packets, entry: dict[str, Any], fit: str) -> str:
    text = f"The experiment's age for {packets.label} is {entry['difference']:+.0%} from the log's."
    if fit == "updates":
        return f"{text} Give a shorter --slot."
    return (
        f"{text} The log's periods, delays and losses depend on each other, or the slot is long. "
        "With --fit updates, the experiment starts from the log's age."
    )
