"""What the role's modules share: where things lie on a host, and how systemd is asked."""

from __future__ import annotations

import fcntl
import os
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

HOME = Path("/opt/aoi-testbed")
LIBRARIES = HOME / "libraries"
RELEASES = HOME / "releases"
CURRENT = HOME / "current"
CONFIGURATION = Path("/etc/aoi-testbed")
# Before the 99-sysctl.conf of the host, whose own values therefore win.
SYSCTLS = Path("/etc/sysctl.d/60-aoi-testbed.conf")
# Written last, so a folder without it was left by an interrupted installation.
# That of a release names its libraries.
COMPLETE = "complete"

_LOCK = "/run/aoi-testbed-deploy.lock"
_LEASED = "Leased to "  # how node_agent/systemd.py begins the status of an agent in use


class HostError(Exception):
    """Its text gives the cause and the remedy."""


class LeasedError(HostError):
    pass


def serve(module: AnsibleModule, work: Callable[[AnsibleModule], dict[str, Any]]) -> None:
    """Report what `work` returns. Its `changes` say in words what it did, or would do."""
    os.umask(0o022)  # root's own may keep the agents' user from reading
    try:
        result = work(module) if module.check_mode else _alone(lambda: work(module))
    except (HostError, OSError) as error:
        module.fail_json(msg=str(error), leased=isinstance(error, LeasedError))
    for note in result.get("notes", ()):
        module.warn(note)
    module.exit_json(changed=bool(result["changes"]), **result)


def _alone(work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    with open(_LOCK, "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HostError("Another deployment is at work here. Try again after it.") from None
        return work()


def run(*command: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [str(word) for word in command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        cwd="/",
        check=False,
    )


def require(purpose: str, *command: object, remedy: str = "") -> None:
    if (done := run(*command)).returncode:
        last_lines = "\n".join(done.stdout.strip().splitlines()[-12:])
        raise HostError(f"Could not {purpose}:\n{last_lines}\n{remedy}".strip())


def package_version(name: str) -> str | None:
    done = run("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}\n", name)
    state, _, version = done.stdout.partition("\n")[0].partition(" ")
    return version if state == "installed" else None


def has_systemd() -> bool:
    return Path("/run/systemd/system").is_dir()


def unit_of(agent: str) -> str:
    return f"aoi-agent@{agent}.service"


def unit_property(agent: str, name: str) -> str:
    if not has_systemd():
        return ""
    return run("systemctl", "show", "--value", "--property", name, unit_of(agent)).stdout.strip()


def is_running(agent: str) -> bool:
    return unit_property(agent, "ActiveState") == "active"


def installed_agents() -> list[str]:
    return sorted(path.parent.name for path in CONFIGURATION.glob("*/lab.yaml"))


def refuse_if_leased(agents: Iterable[str]) -> None:
    statuses = {agent: unit_property(agent, "StatusText") for agent in agents}
    held = [
        f"Agent {agent} is leased to {status.removeprefix(_LEASED)}."
        for agent, status in statuses.items()
        if status.startswith(_LEASED) and is_running(agent)  # the status outlives a killed agent
    ]
    if held:
        raise LeasedError("\n".join(held))
