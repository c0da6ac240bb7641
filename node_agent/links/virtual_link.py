"""The link through GNU Radio modems and the virtual channel."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, get_args

from aoi_core.backend import Fate
from flowgraphs.modem.band_plan import PEAK
from flowgraphs.modem.transceiver import Receiver, Transmitter
from flowgraphs.toolkit import require_gnuradio
from flowgraphs.virtual.channel import VirtualChannel
from flowgraphs.virtual.virtual_front_end import VirtualFrontEnd
from node_agent.links.interface import Hop, Link, LinkSetup, Packet, Sent
from node_agent.links.modem_setup import capture_for, frames_for, plan_for


class VirtualLink:
    """Samples travel as the bursts of the agents' protocol, so no slot ever waits for a clock."""

    def __init__(self, setup: LinkSetup, options: Mapping[str, str]) -> None:
        plan = plan_for(setup.sources, setup.channels, setup.radio.payload_bytes)
        self._capture = capture_for(options, setup, plan, "virtual channel")
        # A random token in the frames would change which of them the seeded noise destroys.
        # It labels the sample messages instead.
        self._run = zlib.crc32(f"{setup.seed} {setup.run}".encode())
        self._fronts: dict[Hop, VirtualFrontEnd] = {}
        for hop in get_args(Hop):
            channel = VirtualChannel(setup.radio, plan, hop, setup.seed, setup.run)
            channel.compile()
            self._fronts[hop] = VirtualFrontEnd(channel, PEAK / plan.channels, setup.token)
        self._counts = Counter(sent=0, decoded=0, foreign=0)
        with ExitStack() as stack:
            if setup.is_base or setup.hosted_sources:
                self._transmitter = stack.enter_context(Transmitter(plan))
            if setup.is_base or setup.hosted_destinations:
                self._receiver = stack.enter_context(Receiver(plan))
            self._flowgraphs = stack.pop_all()

    def send(self, hop: Hop, slot: int, packets: Sequence[Packet]) -> Sent:
        if not packets:
            return Sent()
        front, frames = self._fronts[hop], frames_for(self._run, slot, packets)
        for frame, burst in zip(frames.values(), self._transmitter.bursts(frames), strict=True):
            front.select(slot, frame.source)
            front.transmit(burst)
        self._counts["sent"] += len(frames)
        return Sent(front.radiate())

    def receive(
        self,
        hop: Hop,
        slot: int,
        expected: Sequence[tuple[int, int]],
        bursts: Sequence[bytes],
        wait: float,
    ) -> list[bytes | Fate]:
        capture = self._capture if self._capture and self._capture.wants(slot) else None
        if not expected and not capture:
            return []
        front = self._fronts[hop]
        front.absorb(slot, bursts)
        samples, first = front.receive(), self._receiver.samples_fed
        found = self._receiver.feed(samples)
        ours = [detection for detection in found if detection.frame.belongs_to(self._run, slot)]
        self._counts.update(decoded=len(ours), foreign=len(found) - len(ours))
        payloads = {(d.subchannel, d.frame.source): d.frame.payload for d in ours}
        if capture:
            decoded = [detection._replace(start=detection.start - first) for detection in found]
            capture.save(hop, slot, samples, decoded, [g for g in expected if g not in payloads])
        return [payloads.get(grant, Fate.RADIO) for grant in expected]

    def counters(self) -> dict[str, Any]:
        return {**self._counts, "refused": sum(front.refused for front in self._fronts.values())}

    def close(self) -> None:
        self._flowgraphs.close()


class VirtualEquipment:
    def __init__(self, options: Mapping[str, str]) -> None:
        self._options = options

    def open(self, setup: LinkSetup) -> Link:
        return VirtualLink(setup, self._options)

    def describe(self, transmit: bool = False) -> dict[str, Any]:
        return {"gnuradio": require_gnuradio()}
