"""The controller's half of the module aoi_agents: it reads the lab file and the keys.

They go to the host as bytes and never become variables, so Ansible neither expands nor logs them.
"""

from __future__ import annotations

import base64
import re
from pathlib import Path
from typing import Any

from ansible.errors import AnsibleActionFail
from ansible.plugins.action import ActionBase

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}")


class ActionModule(ActionBase):
    def run(self, tmp: None = None, task_vars: Any = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        given = dict(self._task.args)
        names, lab_file, keys = given.pop("names"), given.pop("lab_file", ""), given.pop("keys", "")
        if not isinstance(names, list) or not all(_NAME.fullmatch(str(name)) for name in names):
            raise AnsibleActionFail(f"aoi_agents is {names!r}. Give a list of agents' names.")
        files = {str(name): {"lab.yaml": _encoded(Path(lab_file))} for name in names}
        secrets = {}
        for name in files if keys else ():
            files[name] |= _allow_list(Path(keys))
            own = f"agents/{name}.key_secret"
            secrets[name] = {f"keys/{own}": _encoded(Path(keys, own))}
        arguments = given | {"files": files, "secrets": secrets}
        result = self._execute_module(module_args=arguments, task_vars=task_vars)
        result.pop("invocation", None)
        self._remove_tmp_path(self._connection._shell.tmpdir)
        return result


def _allow_list(keys: Path) -> dict[str, str]:
    paths = sorted((keys.expanduser() / "controllers").glob("*.key"))
    if not paths:
        raise AnsibleActionFail(f"{keys} holds no controller's key. Run `aoi-testbed keygen`.")
    return {f"keys/controllers/{path.name}": _encoded(path) for path in paths}


def _encoded(path: Path) -> str:
    try:
        return base64.b64encode(path.expanduser().read_bytes()).decode()
    except OSError as error:
        raise AnsibleActionFail(
            f"{path} cannot be read: {error.strerror}. Check aoi_lab_file, aoi_keys and aoi_agents."
        ) from None
