"""Prints each task's outcome as one line of JSON, which `aoi-testbed deploy` reads."""

from __future__ import annotations

import json
from typing import Any

from ansible.plugins.callback import CallbackBase

DOCUMENTATION = """
name: aoi_events
type: stdout
short_description: One line of JSON for each outcome
description: Only messages are passed on, and never a task's arguments.
"""


class CallbackModule(CallbackBase):
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "stdout"
    CALLBACK_NAME = "aoi_events"

    def v2_runner_on_start(self, host: Any, task: Any) -> None:
        _emit("started", host, task, {})

    def v2_runner_on_ok(self, result: Any) -> None:
        _emit("changed" if result.is_changed() else "ok", *_parts(result))

    def v2_runner_on_failed(self, result: Any, ignore_errors: bool = False) -> None:
        host, task, values = _parts(result)
        _emit("leased" if values.get("leased") else "failed", host, task, values)

    def v2_runner_on_unreachable(self, result: Any) -> None:
        _emit("unreachable", *_parts(result))

    def v2_playbook_on_stats(self, stats: Any) -> None:
        print(json.dumps({"event": "finished"}), flush=True)


def _parts(result: Any) -> tuple[Any, Any, dict[str, Any]]:
    if hasattr(result, "result"):  # public since ansible-core 2.19
        return result.host, result.task, result.result
    return result._host, result._task, result._result


def _emit(event: str, host: Any, task: Any, values: dict[str, Any]) -> None:
    texts = [values.get(key) for key in ("msg", "module_stdout", "module_stderr")]
    line = {
        "event": event,
        "host": host.get_name(),
        "task": task.name,
        "message": "\n".join(str(text).strip() for text in texts if text),
        "changes": values.get("changes", []),
        "notes": values.get("notes", []),
        "missing": values.get("missing", []),
    }
    print(json.dumps(line), flush=True)
