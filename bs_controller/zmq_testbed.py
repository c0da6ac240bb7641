"""A lab's running agents as a `Testbed`: leased once, and used for run after run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from aoi_core.lab import Lab
from aoi_core.scenario import Scenario
from bs_controller.leases import Leases, hold
from bs_controller.peer import Peer, connect
from bs_controller.run_plan import RunPlan
from bs_controller.zmq_backend import ZmqBackend


class ZmqTestbed:
    def __init__(
        self, lab: Lab, peers: Mapping[str, Peer], leases: Leases, warn: Callable[[str], None]
    ) -> None:
        self.lab = lab
        self.statuses = leases.statuses  # renewed twice a second
        self.labels: list[str] = []  # of the runs so far, by serial number
        self.before_run: Callable[[], None] = lambda: None
        self.post_mortem: Callable[[str], str | None] = lambda agent: None  # how it died, if known
        self._peers, self._leases, self._warn = peers, leases, warn

    @contextmanager
    def open(self, scenario: Scenario, run: int, label: str) -> Iterator[ZmqBackend]:
        self.before_run()
        if self.lab.link != "simulated":
            scenario = replace(scenario, network=scenario.radio.erasures_for(scenario.network))
        plan = RunPlan(scenario, run, len(self.labels), self.lab.link, self._leases.claim)
        self.labels.append(label)
        for peer in self._peers.values():
            peer.ignored.clear()
        backend = ZmqBackend(plan, self.lab, self._peers, self.statuses, self._warn)
        backend.roster.post_mortem = self.post_mortem
        try:
            # An agent lost in one run must not cost the user all the runs after it.
            backend.roster.start(needs_everyone=plan.serial == 0)
            yield backend
        finally:
            backend.stop()


@contextmanager
def open_lab(lab: Lab, warn: Callable[[str], None]) -> Iterator[ZmqTestbed]:
    """Raises RunError, naming them, if agents are missing or held by another controller."""
    with connect(lab) as peers, hold(lab, warn) as leases:
        yield ZmqTestbed(lab, peers, leases, warn)
