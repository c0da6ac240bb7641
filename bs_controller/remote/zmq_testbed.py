"""A lab's running agents as a `Testbed`: leased once, and used for run after run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from aoi_core.errors import InputError
from aoi_core.lab.layout import Lab
from aoi_core.model.scenario import Scenario
from aoi_core.protocol.wire import printable
from bs_controller.remote.agent_backend import AgentBackend
from bs_controller.remote.backlogs import hosts_queue
from bs_controller.remote.briefing import Briefing
from bs_controller.remote.connections.leases import Leases, hold
from bs_controller.remote.connections.peer import Peer, connect
from bs_controller.remote.pipeline.pipelined import PipelinedBackend
from bs_controller.remote.run_start import RunStarter
from bs_controller.remote.stepwise import StepwiseBackend


class ZmqTestbed:
    def __init__(
        self, lab: Lab, peers: Mapping[str, Peer], leases: Leases, warn: Callable[[str], None]
    ) -> None:
        self.lab = lab
        self.statuses = leases.statuses  # renewed twice a second
        self.labels: list[str] = []  # of the runs so far, by serial number
        self.corrections: dict[str, float] = {}  # by agent: `Start.correction_ppm`
        self.starter = RunStarter(lab.timeout, leases.heard_at, warn)
        self.post_mortem: Callable[[str], str | None] = lambda agent: None  # how it died, if known
        self._peers, self._leases, self._warn = peers, leases, warn

    @contextmanager
    def open(self, scenario: Scenario, run: int, label: str) -> Iterator[AgentBackend]:
        """Raises RunError if an agent that the run needs does not join it."""
        self.check(scenario)
        if self.lab.link != "simulated":
            scenario = replace(scenario, network=scenario.radio.erasures_for(scenario.network))
        serial, claim = len(self.labels), self._leases.claim
        briefing = Briefing(scenario, run, serial, self.lab.link, claim, self.corrections)
        self.labels.append(label)
        kind = PipelinedBackend if self._is_pipelined(scenario) else StepwiseBackend
        backend = kind(briefing, self.lab, self._peers, self.statuses, self._warn)
        backend.roster.post_mortem = self.post_mortem
        self._connect_only({member.name for member in backend.roster.members})
        try:
            self.starter.start(backend.roster)
            yield backend
        finally:
            backend.stop()
            self.starter.note_end(backend.roster)

    def check(self, scenario: Scenario) -> None:
        """Raises InputError if an agent that `scenario` needs is too old for it."""
        for name, duties in self.lab.duties(len(scenario.network.sources)).items():
            status = self.statuses[name]
            if scenario.network.grant_lead and "pipeline" not in status.features:
                raise InputError(
                    f"Agent {name} runs version {printable(status.version)}, which cannot play a "
                    "grant lead. Upgrade it with `aoi-testbed deploy`, or set network.grant_lead=0."
                )
            if hosts_queue(scenario.network, duties) and "queues" not in status.features:
                raise InputError(
                    f"Agent {name} runs version {printable(status.version)}, whose sources keep "
                    "only their freshest packet. Upgrade it with `aoi-testbed deploy`, or set "
                    "network.queue=freshest."
                )

    def _is_pipelined(self, scenario: Scenario) -> bool:
        """Without a clock, radios can keep their slots apart only by playing one at a time."""
        has_order = self.lab.link != "radio" or scenario.slot_duration is not None
        return scenario.network.grant_lead > 0 and has_order

    def _connect_only(self, needed: set[str]) -> None:
        """Nothing would read the events of a spare agent's connection, and they would pile up."""
        for name, peer in self._peers.items():
            peer.ignored.clear()
            if name not in needed:
                peer.close()
            elif peer.is_closed:
                peer.redial()


@contextmanager
def open_lab(lab: Lab, warn: Callable[[str], None]) -> Iterator[ZmqTestbed]:
    """Raises RunError, naming them, if agents are missing or held by another controller."""
    with connect(lab) as peers, hold(lab, warn) as leases:
        yield ZmqTestbed(lab, peers, leases, warn)
