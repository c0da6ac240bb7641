"""What outlasts an episode: the experiment, its right results, the agents and their stand-ins."""

from __future__ import annotations

import itertools
import socket
from contextlib import ExitStack
from pathlib import Path
from random import SystemRandom
from typing import NamedTuple

import yaml

from benchmarks.soak.plan import ROUND, Setting
from benchmarks.soak.processes import PATIENCE, Program, wait_for
from benchmarks.soak.results import Key, Record, finished_runs
from flowgraphs.radios.pluto.stand_in import Air, StandInPluto

TIMEOUT = 2  # seconds of silence after which an agent is down
LEASE = 3  # a dead controller's lasts for the timeout, and at least so long
WORKERS = 2
LEAD = 8  # slots, in the episodes that have a grant lead

_ROLES: dict[Setting, dict[str, list[str]]] = {
    "lab": {"sources": ["source"], "base": ["base"], "destinations": ["destination"]},
    "radio": {"base": ["base"], "nodes": ["source", "destination"]},
}
# Plain Python, so that a sweep has worker processes. It tells us when a run has finished.
_WITNESS = """\
import os


def weights(view):
    if view.slot == {slots} and "SOAK_WITNESS" in os.environ:
        with open(os.environ["SOAK_WITNESS"], "a") as file:
            file.write(".")
    return view.priority * (view.destination_age - view.source_age)
"""


class Workload(NamedTuple):
    """About two seconds of work for each command."""

    slots: int
    delays: tuple[int, ...]
    policies: tuple[str, ...]
    new_runs: int  # that each command is asked for, beyond those that have finished
    slot_duration: str = "10ms"  # in a paced episode


WORKLOADS: dict[Setting, Workload] = {
    "sweep": Workload(20_000, (1, 4), ("mw-e", "witness"), 3),
    "lab": Workload(300, (2,), ("mw-e",), 3),
    "local": Workload(300, (2,), ("mw-e",), 3),
    "radio": Workload(15, (2,), ("mw-e",), 2, slot_duration="100ms"),
}


class Agent:
    """A lab's agent, which the soak restarts as systemd would."""

    def __init__(self, name: str, lab: Path, radio: StandInPluto | None) -> None:
        self.name, self.lab, self.radio = name, lab, radio
        self.may_leak = False  # it was killed, and nothing has had the turn to silence its radio
        self._starts = itertools.count(1)
        self.start()

    def start(self) -> None:
        log = self.lab.with_name(f"{self.name}-{next(self._starts)}.out")
        self.program = Program(["agent", "--lab", self.lab, "--name", self.name], log)

    @property
    def listens(self) -> bool:
        return " listens on " in self.program.output

    def has_started(self) -> bool:
        """Or has failed to."""
        return self.listens or self.program.ended

    def is_disconnected(self) -> bool:
        return self.radio is None or not self.radio.connections

    def destroy(self) -> None:
        self.program.destroy()

    @property
    def transmitter(self) -> str:
        """By the stand-in's registers: "silent", "tone", or "on" with no signal of its own."""
        if self.radio is None:
            return "silent"
        with self.radio.air.lock:
            chip = self.radio.chip
            if chip.lo_on["tx"] and chip.tone_height:
                return "tone"
            return "silent" if chip.silent else "on"


class Bench(ExitStack):
    def __init__(self, setting: Setting, seed: int, folder: Path) -> None:
        super().__init__()
        self.setting, self.seed, self.folder = setting, seed, folder
        self.workload = WORKLOADS[setting]
        self.agents: list[Agent] = []
        self.references: dict[int, dict[Key, Record]] = {}  # by grant lead
        self.start_seconds = 4.0  # the shortest that a command has taken to begin its runs
        # Enough for one command after each event, and for some that end before theirs is due.
        self.most_runs = self.workload.new_runs * (ROUND[setting] + 4)

    def set_up(self) -> None:
        self.folder.mkdir(parents=True)
        self._write_experiment()
        for lead in (0,) if self.setting == "sweep" else (0, LEAD):
            self._run_undisturbed(f"reference-{lead}", self.most_runs, lead, ["--workers", 1])
            self.references[lead] = finished_runs(self.folder / f"reference-{lead}")
        if self.setting in _ROLES:
            self._start_lab()
        if self.setting != "sweep":  # so that no event finds the product compiling
            for lead in self.references:
                self._run_undisturbed(f"warm-up-{lead}", 1, lead, self.flags)

    @property
    def flags(self) -> list[object]:
        if self.setting in _ROLES:
            return ["--lab", self.folder / "lab.yaml"]
        return ["--workers", WORKERS] if self.setting == "sweep" else ["--backend", "agents"]

    def arguments(self, out: Path, runs: int, lead: int) -> list[object]:
        changes = ["--set", f"runs={runs}", "--set", f"network.grant_lead={lead}"]
        return ["run", self.folder / "soak.yaml", "--out", out, *changes]

    def keys(self, runs: int) -> list[Key]:
        grid = itertools.product(self.workload.delays, self.workload.policies, range(runs))
        return [Key(*values) for values in grid]

    @property
    def bursts_sent(self) -> int:
        return sum(agent.radio.board.blocks_sent for agent in self.agents if agent.radio)

    def _write_experiment(self) -> None:
        slots, policies = self.workload.slots, self.workload.policies
        network = {
            "sources": 4,
            "channels": 2,
            "priority": [4, 3, 2, 1],
            "uplink_reliability": 0.8,
            "downlink_reliability": 0.9,
            "generation": {"uniform": [2, 4]},
        }
        experiment = {
            "seed": self.seed,
            "slots": slots,
            "policies": [f"{name}.py" if name == "witness" else name for name in policies],
            "network": network,
            "sweep": {"network.delay": list(self.workload.delays)},
        }
        (self.folder / "soak.yaml").write_text(yaml.safe_dump(experiment))
        (self.folder / "witness.py").write_text(_WITNESS.format(slots=slots))

    def _run_undisturbed(self, name: str, runs: int, lead: int, flags: list[object]) -> None:
        arguments = [*self.arguments(self.folder / name, runs, lead), *flags]
        program = Program(arguments, self.folder / f"{name}.out")
        try:
            if not wait_for(lambda: program.ended, 2 * PATIENCE) or program.exit_code:
                raise RuntimeError(f"The {self.setting} {name} failed: {program.last_words}")
        finally:
            program.destroy()

    def _start_lab(self) -> None:
        roles, air, path = _ROLES[self.setting], Air(), self.folder / "lab.yaml"
        agents = {name: {"roles": roles[name], "port": _free_port()} for name in roles}
        lab: dict[str, object] = {"timeout": f"{TIMEOUT}s", "agents": agents}
        radios = {}
        if self.setting == "radio":
            lab["radio"] = {"uplink": "908 MHz", "downlink": "922 MHz"}
            for name, ppm in zip(roles, (20, -20), strict=True):
                radios[name] = self.enter_context(StandInPluto(air, f"soak-{name}", ppm))
                agents[name]["radio"] = {"uri": radios[name].uri}
        path.write_text(yaml.safe_dump(lab))
        for name in roles:
            self.agents.append(agent := Agent(name, path, radios.get(name)))
            self.callback(agent.destroy)
        for agent in self.agents:
            wait_for(agent.has_started, PATIENCE)
            if not agent.listens:
                raise RuntimeError(f"Agent {agent.name} did not start: {agent.program.last_words}")


def _free_port() -> int:
    """Below the kernel's own range, so that no connection takes it while its agent is down."""
    while True:
        port = SystemRandom().randrange(10_000, 30_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
