#!/usr/bin/python3
"""Checks that a host can serve, and finds what it lacks. It changes nothing."""

from __future__ import annotations

import grp
import platform
import shutil
import sys

from ansible.module_utils.aoi_common import SYSCTLS, package_version
from ansible.module_utils.basic import AnsibleModule

SUPPORTED = {("debian", "12"), ("debian", "13"), ("ubuntu", "22.04"), ("ubuntu", "24.04")}
OLDEST_PYTHON = (3, 10)
NAMES = "Debian 12 and 13 and Ubuntu 22.04 and 24.04"


def main() -> None:
    arguments = {"packages": {"type": "list", "elements": "str", "required": True}}
    module = AnsibleModule(arguments, supports_check_mode=True)
    if sys.version_info < OLDEST_PYTHON:
        module.fail_json(msg=f"Its Python is older than 3.10. Deployment is for {NAMES}.")
    if not (shutil.which("apt-get") and shutil.which("systemctl")):
        module.fail_json(msg=f"It lacks apt or systemd. Deployment is for {NAMES}.")
    system = platform.freedesktop_os_release()
    notes = []
    if (system["ID"], system.get("VERSION_ID")) not in SUPPORTED:
        notes.append(f"It runs {system['PRETTY_NAME']}, and deployment was written for {NAMES}.")
        module.warn(notes[0])
    missing = [name for name in module.params["packages"] if package_version(name) is None]
    # In check mode apt's own module would fail on a host that has not yet fetched its lists.
    foreseen = [f"install {', '.join(missing)}"] if missing and module.check_mode else []
    module.exit_json(
        changed=bool(foreseen),
        changes=foreseen,
        notes=notes,
        missing=missing,
        has_plugdev=any(group.gr_name == "plugdev" for group in grp.getgrall()),
        has_sysctls=SYSCTLS.exists(),
    )


if __name__ == "__main__":
    main()
