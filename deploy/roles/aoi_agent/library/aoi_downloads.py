#!/usr/bin/python3
"""Fetches the files that a host's radios need and no package has, such as a B210's images.

A host without the Internet is deployed to all the same, and its owner is told what it lacks.
"""

from __future__ import annotations

import os
import shlex
import subprocess

from ansible.module_utils.basic import AnsibleModule

PATIENCE = 600  # seconds


def main() -> None:
    arguments = {"commands": {"type": "dict", "required": True}}
    module = AnsibleModule(arguments, supports_check_mode=True)
    os.umask(0o022)  # root's own may keep the agents' user from reading
    changes, notes = [], []
    for path, command in module.params["commands"].items():
        if os.path.exists(path):
            continue
        cause = "" if module.check_mode else run(command)
        if module.check_mode or os.path.exists(path):
            changes.append(f"run `{shlex.join(command)}`")
        else:
            notes.append(
                f"`{shlex.join(command)}` did not fetch {path}: {cause}. Run it on a machine "
                f"with the Internet, and copy {os.path.dirname(path)} from there."
            )
            module.warn(notes[-1])
    module.exit_json(changed=bool(changes), changes=changes, notes=notes)


def run(command: list[str]) -> str:
    """Its last words."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=PATIENCE,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return (done.stdout.strip().splitlines() or ["it said nothing"])[-1].rstrip(".")


if __name__ == "__main__":
    main()
