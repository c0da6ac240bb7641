#!/usr/bin/python3
"""Raises kernel settings to the least that a host's radios need, now and at every boot."""

from __future__ import annotations

import re
from pathlib import Path

from ansible.module_utils.aoi_common import SYSCTLS
from ansible.module_utils.basic import AnsibleModule

HEADER = "# Installed by aoi-testbed, which overwrites it: socket buffers for its radios.\n"


def main() -> None:
    module = AnsibleModule({"least": {"type": "dict", "required": True}}, supports_check_mode=True)
    changes, notes, lines = [], [], []
    for name, least in sorted(module.params["least"].items()):
        if not re.fullmatch(r"\w+(\.\w+)+", name) or not str(least).isdecimal():
            module.fail_json(msg=f"aoi_sysctls has {name}: {least}. Give a name and a number.")
        setting = Path("/proc/sys", *name.split("."))
        present = int(setting.read_text()) if setting.exists() else 0
        # Never less than it has, which something else on the host may need.
        lines.append(f"{name} = {max(present, int(least))}\n")
        if present < int(least):
            try:
                if not module.check_mode:
                    setting.write_text(str(least))
                changes.append(f"raise {name} from {present} to {least}")
            except OSError as error:
                notes.append(
                    f"{name} could not be raised to {least}: {error.strerror}. "
                    "If this is a container, raise it on the machine that runs it."
                )
                module.warn(notes[-1])
    wanted = HEADER + "".join(lines) if lines else None
    if wanted != (SYSCTLS.read_text() if SYSCTLS.exists() else None):
        changes.append(f"{'write' if wanted else 'remove'} {SYSCTLS}")
        if not module.check_mode:
            store(wanted)
    module.exit_json(changed=bool(changes), changes=changes, notes=notes)


def store(text: str | None) -> None:
    if text is None:
        SYSCTLS.unlink()
        return
    SYSCTLS.parent.mkdir(exist_ok=True)
    SYSCTLS.write_text(text)
    SYSCTLS.chmod(0o644)


if __name__ == "__main__":
    main()
