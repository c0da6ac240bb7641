#!/usr/bin/python3
"""Brings a host's agents to a release and configuration: all of them, or none.

This is one module, and not a list of tasks, so that the host finishes or undoes the switch by
itself even if the controller's connection breaks halfway.
"""

from __future__ import annotations

import base64
import os
import pwd
import shutil
import signal
import stat
import time
from pathlib import Path
from typing import Any, NamedTuple

from ansible.module_utils.aoi_common import (
    COMPLETE,
    CONFIGURATION,
    CURRENT,
    HOME,
    LIBRARIES,
    RELEASES,
    HostError,
    has_systemd,
    installed_agents,
    is_running,
    refuse_if_leased,
    require,
    run,
    serve,
    unit_of,
    unit_property,
)
from ansible.module_utils.basic import AnsibleModule

ARGUMENTS = {
    # Both map an agent's name to its files, each in base64 under its path in the agent's folder.
    "files": {"type": "dict", "required": True},
    "secrets": {"type": "dict", "required": True, "no_log": True},
    "unit": {},
    "release": {},
    "user": {},
    "force": {"type": "bool", "default": False},
}
UNIT = Path("/etc/systemd/system/aoi-agent@.service")
WANTS = UNIT.parent / "multi-user.target.wants"
CACHE = Path("/var/cache/aoi-testbed")
COMMAND = Path("/usr/local/bin/aoi-testbed")
COMMAND_TARGET = CURRENT / "bin" / "aoi-testbed"
NO_SYSTEMD = "systemd is not running here, so the agents are installed but were not started."


class File(NamedTuple):
    content: bytes
    owner: int = 0
    mode: int = 0o644


class Setup(NamedTuple):
    """All that decides how a host's agents behave."""

    release: str | None
    unit: str | None
    agents: dict[str, dict[str, File]]


def converge(module: AnsibleModule) -> dict[str, Any]:
    old, new = read_setup(), wanted_setup(module.params)
    steps = plan(old, new)
    if not module.params["force"]:
        refuse_if_leased(steps)
    if steps and not module.check_mode:
        switch(old, new, list(steps))
    changes = [*steps.values()]
    changes += finish(new, module.check_mode) if new.agents else clear_out(module.check_mode)
    return {"changes": changes, "notes": [] if has_systemd() or not new.agents else [NO_SYSTEMD]}


def read_setup() -> Setup:
    return Setup(
        current_release(),
        UNIT.read_text() if UNIT.exists() else None,
        {name: read_folder(CONFIGURATION / name) for name in installed_agents()},
    )


def current_release() -> str | None:
    return CURRENT.readlink().name if CURRENT.is_symlink() else None


def read_folder(folder: Path) -> dict[str, File]:
    return {
        str(path.relative_to(folder)): File(
            path.read_bytes(), path.stat().st_uid, stat.S_IMODE(path.stat().st_mode)
        )
        for path in folder.rglob("*")
        if path.is_file()
    }


def wanted_setup(given: dict[str, Any]) -> Setup:
    # The user is missing only in check mode.
    user = next((entry.pw_uid for entry in pwd.getpwall() if entry.pw_name == given["user"]), 0)
    agents = {
        name: {path: File(base64.b64decode(text)) for path, text in files.items()}
        for name, files in given["files"].items()
    }
    for name, files in given["secrets"].items():
        for path, text in files.items():
            agents[name][path] = File(base64.b64decode(text), user, 0o400)
    return Setup(given["release"], given["unit"], agents)


def plan(old: Setup, new: Setup) -> dict[str, str]:
    """What must happen to each agent that is not as it should be."""
    steps = {name: f"remove agent {name}" for name in old.agents if name not in new.agents}
    for name in new.agents:
        if name not in old.agents:
            steps[name] = f"add agent {name}"
        elif news := differences(old, new, name):
            steps[name] = f"restart agent {name} (new {', '.join(news)})"
        elif has_systemd() and not is_running(name):
            steps[name] = f"start agent {name}"
    return steps


def differences(old: Setup, new: Setup, name: str) -> list[str]:
    before, after = dict(old.agents[name]), dict(new.agents[name])
    differs = {
        "release": old.release != new.release,
        "unit": old.unit != new.unit,
        "lab file": before.pop("lab.yaml") != after.pop("lab.yaml"),
        "keys": before != after,
    }
    return [part for part, is_new in differs.items() if is_new]


def switch(old: Setup, new: Setup, names: list[str]) -> None:
    if new.release and not (RELEASES / new.release / COMPLETE).exists():
        raise HostError("Another deployment has removed the new release. Deploy again.")
    for ending in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.SIG_IGN)  # halfway is the one place not to stop
    states = {name: unit_property(name, "ActiveState") for name in names}
    were_running = [name for name in names if states[name] == "active"]
    try:
        put_in_place(new, names)
        start([name for name in names if name in new.agents])
    except (HostError, OSError) as error:
        try:
            put_in_place(old, names)
            if were_trying := [unit_of(name) for name in names if states[name] == "activating"]:
                systemctl("start", "--no-block", *were_trying)
            start(were_running)
        except (HostError, OSError) as second:
            raise HostError(f"{error}\nGoing back failed too. {second}") from None
        again = f", and these run again: {', '.join(were_running)}" if were_running else ""
        raise HostError(f"{error}\nThe agents were put back as they were{again}.") from None


def put_in_place(setup: Setup, names: list[str]) -> None:
    # Stopping comes first: the stop hook must silence the radio of the old lab file.
    if has_systemd() and UNIT.exists():
        systemctl("daemon-reload")
        systemctl("stop", *map(unit_of, names))
        run("systemctl", "reset-failed", *map(unit_of, names))
    for name in names:
        delete(CONFIGURATION / name)
        delete(WANTS / unit_of(name))
        if name not in setup.agents or setup.release != current_release():
            delete(CACHE / name)
        for path, file in setup.agents.get(name, {}).items():
            write(CONFIGURATION / name / path, file)
    delete(CURRENT)
    if setup.release is not None:
        CURRENT.symlink_to(RELEASES / setup.release)
    delete(UNIT)
    if setup.unit is not None:
        write(UNIT, File(setup.unit.encode()))
    if kept := [unit_of(name) for name in names if name in setup.agents and setup.unit]:
        systemctl("enable", "--no-reload", *kept)
    if has_systemd():
        systemctl("daemon-reload")


def start(names: list[str]) -> None:
    """Returns when each agent has told systemd that it listens."""
    if not names or not has_systemd():
        return
    since = time.time()
    run("systemctl", "start", *map(unit_of, names))
    if failures := [why_failed(name, since) for name in names if not is_running(name)]:
        raise HostError("\n".join(failures))


def why_failed(name: str, since: float) -> str:
    run("journalctl", "--sync")
    which = (f"--identifier=aoi-agent-{name}", f"--since=@{since:.6f}")
    log = run("journalctl", "--quiet", "--output=cat", *which)
    lines = log.stdout.splitlines()[-10:] or [f"systemd says: {unit_property(name, 'Result')}"]
    return "\n".join([f"Agent {name} did not start:", *(f"  {line}" for line in lines)])


def finish(setup: Setup, only_tell: bool) -> list[str]:
    """What needs no restart. Old releases go only now, when the new one is known to run."""
    changes = []
    for name in setup.agents:
        if (CONFIGURATION / name).exists() and not (WANTS / unit_of(name)).is_symlink():
            changes.append(f"start agent {name} at boot")
            if not only_tell:
                systemctl("enable", unit_of(name))
    if not os.path.lexists(COMMAND):  # one that somebody else installed stays
        changes.append(f"link {COMMAND}")
        if not only_tell:
            COMMAND.symlink_to(COMMAND_TARGET)
    if not only_tell:
        used = {setup.release, (CURRENT / COMPLETE).read_text()}
        for folder in (*RELEASES.iterdir(), *LIBRARIES.iterdir()):
            if folder.name not in used:
                delete(folder)
    return changes


def clear_out(only_tell: bool) -> list[str]:
    paths = [path for path in (HOME, CONFIGURATION, CACHE, UNIT) if path.exists()]
    if COMMAND.is_symlink() and COMMAND.readlink() == COMMAND_TARGET:
        paths.append(COMMAND)
    if not only_tell:
        for path in paths:
            delete(path)
    return ["remove aoi-testbed and its libraries"] if paths else []


def systemctl(verb: str, *arguments: str) -> None:
    require(f"have systemd {verb} the agents", "systemctl", verb, *arguments)


def write(path: Path, file: File) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, file.mode), "wb") as opened:
        os.fchown(opened.fileno(), file.owner, 0)
        opened.write(file.content)


def delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


if __name__ == "__main__":
    serve(AnsibleModule(ARGUMENTS, supports_check_mode=True), converge)
