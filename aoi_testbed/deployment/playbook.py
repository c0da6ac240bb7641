"""Runs deploy/site.yml, and passes on what happens to each host."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from aoi_core.errors import RunError
from aoi_testbed.shipped_files import shipped

# Hosts are worked on side by side, so ssh may ask nothing, and an unknown host key is refused.
_SSH_OPTIONS = (
    "StrictHostKeyChecking=yes",
    "BatchMode=yes",
    "ControlMaster=auto",
    "ControlPersist=15s",
    "ServerAliveInterval=10",
)


class Event(msgspec.Struct):
    """A line from deploy/callback_plugins/aoi_events.py."""

    event: str  # started, ok, changed, failed, leased, unreachable or finished
    host: str = ""
    task: str = ""
    message: str = ""
    changes: list[str] = []
    notes: list[str] = []
    missing: list[str] = []  # system packages, which are installed next


def run_playbook(inventory: Path, flags: Sequence[str], tell: Callable[[Event], None]) -> None:
    """Ansible's own files go into the folder of `inventory`."""
    command = [sys.executable, "-m", "ansible.cli.playbook", "--inventory", str(inventory), *flags]
    command.append(str(shipped("deploy") / "site.yml"))
    folder, finished = inventory.parent, False
    with (
        (folder / "ansible.log").open("w+", encoding="utf-8", errors="replace") as log,
        subprocess.Popen(
            command, cwd=folder, env=_environment(folder), stdout=subprocess.PIPE, stderr=log
        ) as ansible,
    ):
        try:
            for line in ansible.stdout or ():
                if line.startswith(b'{"event": "finished"'):
                    finished = True
                elif line.startswith(b'{"event"'):
                    tell(msgspec.json.decode(line, type=Event))
        except BaseException:
            ansible.terminate()
            raise
        if not finished:
            log.seek(0)
            raise RunError(f"Ansible ended early, with status {ansible.wait()}:\n{log.read()}")


def _environment(folder: Path) -> dict[str, str]:
    """Settings meant for the user's other playbooks could switch off checks or log keys."""
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("ANSIBLE_")}
    return inherited | {
        "ANSIBLE_CONFIG": str(shipped("deploy") / "ansible.cfg"),
        "ANSIBLE_HOME": str(folder / "ansible"),
        "ANSIBLE_STDOUT_CALLBACK": "aoi_events",
        "ANSIBLE_SSH_ARGS": " ".join(f"-o {option}" for option in _SSH_OPTIONS),
        "ANSIBLE_SSH_CONTROL_PATH_DIR": str(folder),
        "LC_ALL": "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8",  # it insists on UTF-8
    }
