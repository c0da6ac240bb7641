"""One point of an experiment, with every default filled in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from aoi_core import limits
from aoi_core.files.document import Node
from aoi_core.files.policies.policy_choice import PolicyChoice, parse_policies
from aoi_core.lab.traffic import Route, parse_traffic, traffic_document
from aoi_core.model.network import Network, parse_assumed, parse_network
from aoi_core.model.queues import check_live
from aoi_core.model.radio_settings import RadioSettings, parse_radio

KEYS = (
    "seed",
    "slots",
    "warmup",
    "runs",
    "policies",
    "network",
    "assumed",
    "slot_duration",
    "radio",
    "traffic",
)


@dataclass(frozen=True)
class Scenario:
    seed: int
    slots: int  # that are counted
    runs: int
    policies: tuple[PolicyChoice, ...]
    network: Network  # what is true
    assumed: Network  # what the scheduler is told
    slot_duration: float | None  # seconds; None: lockstep
    radio: RadioSettings
    traffic: tuple[Route, ...] = ()  # sources that take their packets from an application
    warmup: int = 0  # slots played first, and not counted

    @property
    def last_slot(self) -> int:
        return self.warmup + self.slots

    @property
    def networks(self) -> tuple[Network, ...]:
        """The true one, the assumed one, and that whose erasures are laid on a modem."""
        return self.network, self.assumed, self.radio.erasures_for(self.network)

    def to_document(self) -> dict[str, Any]:
        """Plain data that `parse_scenario` reads back equal."""
        document = {
            "seed": self.seed,
            "slots": self.slots,
            "runs": self.runs,
            "policies": [choice.to_document() for choice in self.policies],
            "network": self.network.to_document(),
        }
        # A key that a later release added is written only if it is used: ids are digests of this.
        if self.warmup:
            document["warmup"] = self.warmup
        if self.assumed != self.network:
            document["assumed"] = self.assumed.differences_from(self.network)
        if self.slot_duration is not None:
            document["slot_duration"] = f"{self.slot_duration!r}s"
        if self.radio != parse_radio(None, len(self.network.sources)):
            document["radio"] = self.radio.to_document()
        if self.traffic:
            document["traffic"] = traffic_document(self.traffic)
        return document


def parse_scenario(node: Node) -> Scenario:
    given = node.fields(KEYS, required=("slots", "network"))
    network = assumed = parse_network(given["network"])
    if "assumed" in given and not given["assumed"].is_none:
        assumed = parse_assumed(given["assumed"], given["network"], network)
    duration = given.get("slot_duration")
    slots, warmup = given["slots"].integer(1, limits.SLOTS), given.get("warmup")
    traffic = parse_traffic(given.get("traffic"), len(network.sources))
    for route in traffic:
        check_live(given["traffic"], route.source, network.sources[route.source].queue)
    return Scenario(
        seed=given["seed"].integer() if "seed" in given else 1,
        slots=slots,
        warmup=0 if warmup is None or warmup.is_none else warmup.integer(0, limits.SLOTS - slots),
        runs=given["runs"].integer(1, limits.RUNS) if "runs" in given else 1,
        policies=given.get("policies", Node("mw-e", node.where)).read_by(parse_policies),
        network=network,
        assumed=assumed,
        slot_duration=None if duration is None or duration.is_none else duration.seconds(1e-5, 60),
        radio=parse_radio(given.get("radio"), len(network.sources)),
        traffic=traffic,
    )
