"""The simulation that a run on agents or radios should equal, and where the two diverge."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Ints
from aoi_core.backend import Backend, Fate, Heard
from aoi_core.errors import AoiError
from aoi_core.model.scenario import Scenario
from aoi_testbed.results.schema import Divergence, SimulatedRun, Twin
from aoi_testbed.running.tasks import Task
from bs_controller.controller import Controller
from bs_controller.policies.policy import Policy
from bs_controller.policies.user.loading import loaded
from bs_controller.slot_loop import SlotLoop
from sim_backend.simulated import SimulatedBackend

_SLOTS_BEFORE, _SLOTS_AFTER = 30, 70  # the ages are kept for so long around a divergence
_LOSSES = {
    Fate.CHANNEL: "was erased",
    Fate.RADIO: "was not decoded by the radio",
    Fate.LATE: "missed the slot's deadline",
    Fate.NODE_DOWN: "was lost because an agent on its way was down",
    Fate.FAULT: "was lost to a fault of the radio",
}


class _Difference(NamedTuple):
    source: int  # from 0
    cause: str  # as in `Divergence`
    what: str


def load_kernels(scenario: Scenario) -> None:
    """Compile the simulated network before a backend's leases and clock are running."""
    SimulatedBackend(scenario, 0).exchange(1, np.arange(scenario.network.channels, dtype=np.int64))


class ShadowedBackend:
    """A backend, beside a simulated network that gets the same grants until the two differ.

    The scheduler acts only on what the network shows it. So up to that slot the run is its own
    simulation, and no trace is needed to find it.
    """

    def __init__(self, backend: Backend, task: Task) -> None:
        self.observation, self.truth = backend.observation, backend.truth
        self.details, self.announce = backend.details, backend.announce
        self._backend, self._task, self._scenario = backend, task, task.scenario
        radio = task.scenario.radio
        if radio.imposed is not None and backend.details().get("link") != "simulated":
            # A calibrated experiment's `network` includes the radio's own losses.
            network = radio.erasures_for(task.scenario.network)
            self._scenario = replace(task.scenario, network=network)
        self._shadow = SimulatedBackend(self._scenario, task.run)
        self._divergence: Divergence | None = None
        self._run_ages: list[int] = []  # of the source concerned, after the divergence

    def exchange(self, slot: int, grants: Ints) -> None:
        """Play the slot on the backend and, until the two have diverged, on the simulation."""
        self._backend.exchange(slot, grants)
        if self._divergence is None:
            self._shadow.exchange(slot, grants)
            if _state(self._backend) == _state(self._shadow):
                return
            self._divergence = _find_divergence(self._backend, self._shadow, slot, grants)
        if self._divergence is not None and len(self._run_ages) < _SLOTS_AFTER:
            self._run_ages.append(_age(self._backend, self._divergence.source, slot + 1))

    def twin_so_far(self) -> Twin:
        """What is known while the run goes on."""
        return Twin(divergence=self._divergence)

    def simulated_twin(self, slots: int) -> Twin:
        """With the numbers of the simulation's first `slots` slots, if those are not the run's."""
        if self._divergence is None:
            return Twin()
        try:
            with loaded(self._task.policy, self._scenario.seed, self._task.run) as fresh:
                simulated = self._simulate(fresh.policy, self._divergence, slots)
                return Twin(divergence=self._divergence, simulated=simulated)
        except AoiError:  # the user's policy fails in the simulation, which is not this run's fault
            return self.twin_so_far()

    def _simulate(self, policy: Policy, divergence: Divergence, slots: int) -> SimulatedRun:
        controller = Controller(self._scenario, policy, self._task.run)
        backend = SimulatedBackend(self._scenario, self._task.run)
        loop, ages = SlotLoop(backend), []
        window = range(
            max(divergence.slot - _SLOTS_BEFORE, 1), min(divergence.slot + _SLOTS_AFTER, slots) + 1
        )
        for slot in window:
            if slot > 1:
                controller.play(loop, slot - 1)
            ages.append(_age(backend, divergence.source, slot))
        controller.play(loop, slots)
        shared = ages[: divergence.slot - window.start + 1]
        return SimulatedRun(
            ewsaoi=controller.recorder.ewsaoi(controller.recorded),
            batch_means=controller.recorder.batch_means(controller.recorded),
            aoi=controller.columns()["aoi"],
            first_slot=window.start,
            ages=ages,
            run_ages=(shared + self._run_ages)[: len(ages)],
        )


def _age(backend: Backend, source: int, slot: int) -> int:
    return slot - int(backend.truth.destination_timestamp[source - 1])


def _state(backend: Backend) -> tuple[Any, ...]:
    truth = backend.truth
    return (
        backend.observation.heard.tobytes(),
        truth.downlink.tobytes(),
        truth.source_timestamp.tobytes(),
        truth.destination_timestamp.tobytes(),
        truth.queued.tobytes(),
        _acks(backend),
    )


def _acks(backend: Backend) -> list[tuple[int, int, int]]:
    observation = backend.observation
    count = observation.ack_count[0]
    return sorted(observation.acks[:count].tolist()) if count else []


def _find_divergence(real: Backend, shadow: Backend, slot: int, grants: Ints) -> Divergence | None:
    """None if the two only give different causes for one loss."""
    found = _different_packet(real, shadow, grants) or _different_state(real, shadow)
    if found is None:
        return None
    source, cause, what = found
    for outage in real.details().get("outages", ()):
        if outage["last_slot"] is None or outage["last_slot"] >= slot:
            cause = Fate.NODE_DOWN.name.lower() if cause == "state" else cause
            what += f" Agent {outage['agent']} was down from slot {outage['first_slot']:,}."
    return Divergence(slot=slot, source=source + 1, cause=cause, what=what)


def _different_packet(real: Backend, shadow: Backend, grants: Ints) -> _Difference | None:
    for link in ("uplink", "downlink"):
        fates = (getattr(backend.truth, link).tolist() for backend in (real, shadow))
        for source, fate, expected in zip(grants.tolist(), *fates, strict=True):
            packet = f"The {link} packet of source {source + 1}"
            if fate != Fate.OK and expected == Fate.OK:
                what = f"{packet} {_LOSSES.get(fate, 'was lost')}; in the simulation it arrived."
                return _Difference(source, Fate(fate).name.lower(), what)
            if fate == Fate.OK and expected != Fate.OK:
                what = f"{packet} arrived; in the simulation it was erased."
                return _Difference(source, "state", what)
    for k in np.flatnonzero(real.observation.heard != shadow.observation.heard):
        taken, true = (Heard(b.observation.heard[k]).name.lower() for b in (real, shadow))
        what = f"The base radio took the packet of source {grants[k] + 1} for {taken}, not {true}."
        return _Difference(int(grants[k]), "state", what)
    return None


def _different_state(real: Backend, shadow: Backend) -> _Difference | None:
    for source in np.flatnonzero(real.truth.queued != shadow.truth.queued).tolist():
        length, simulated = real.truth.queued[source], shadow.truth.queued[source]
        what = (
            f"The queue of source {source + 1} was last known to have the length {length:,}; in "
            f"the simulation it had {simulated:,}."
        )
        return _Difference(source, "state", what)
    for holder in ("destination", "source"):
        held, expected = (getattr(b.truth, f"{holder}_timestamp") for b in (real, shadow))
        for source in np.flatnonzero(held != expected).tolist():
            what = (
                f"{holder.capitalize()} {source + 1} was last known to hold the packet of slot "
                f"{held[source]:,}; in the simulation it held that of slot {expected[source]:,}."
            )
            return _Difference(source, "state", what)
    came, due = set(_acks(real)), set(_acks(shadow))
    for source, _, _ in sorted(due - came):
        what = f"An acknowledgement for source {source + 1} did not come."
        return _Difference(source, "state", what)
    for source, _, _ in sorted(came - due):
        what = f"An acknowledgement for source {source + 1} came unexpectedly."
        return _Difference(source, "state", what)
    return None
