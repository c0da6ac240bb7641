"""The whole `reproduce` beside that of release 0.1.0, each from an empty cache, with its report.

A shared host changes its pace within minutes. So the two take turns of a few seconds with the whole
machine, and each one's time is the sum of its turns by the wall clock.
"""

from __future__ import annotations

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from against_release import ROOT, environment_of, released_checkout, report

REPRODUCTION = [sys.executable, "-m", "aoi_testbed", "reproduce", "--json"]
TURN_SECONDS = 6, 3  # of the release and of ours, so that both end at about the same time


class Turns:
    """A command that starts in its first turn. Between turns it is stopped, with its children."""

    def __init__(self, words: list[str], folder: str, environment: dict[str, str]) -> None:
        self.seconds, self.is_running = 0.0, True
        self._words, self._where = words, {"cwd": folder, "env": environment}
        self._out, self._errors = tempfile.TemporaryFile(), tempfile.TemporaryFile()  # noqa: SIM115
        self._process: Any = None

    def go_on(self, seconds: float) -> None:
        if not self.is_running:
            return
        began = time.perf_counter()
        self._process = self._process or subprocess.Popen(
            self._words,
            stdout=self._out,
            stderr=self._errors,
            start_new_session=True,
            **self._where,
        )
        self._signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        self._signal(signal.SIGSTOP)
        self.seconds += time.perf_counter() - began
        self.is_running = self._process.returncode is None

    def output(self) -> bytes:
        self._out.seek(0)
        self._errors.seek(0)
        if self._process.returncode:
            raise SystemExit(self._errors.read().decode(errors="replace"))
        return self._out.read()

    def close(self) -> None:
        if self._process:
            self._signal(signal.SIGKILL)
            self._process.wait()
        self._out.close()
        self._errors.close()

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, number)


def compare(checkouts: list[Path], count: int) -> None:
    times, figures = [], set()
    for _ in range(count):
        with ExitStack() as stack:
            folders = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in checkouts]
            commands = [
                stack.enter_context(closing(Turns(REPRODUCTION, folder, environment_of(c, folder))))
                for c, folder in zip(checkouts, folders, strict=True)
            ]
            while any(command.is_running for command in commands):
                for command, seconds in zip(commands, TURN_SECONDS, strict=True):
                    command.go_on(seconds)
            times.append(tuple(command.seconds for command in commands))
            for printed in (json.loads(command.output())["figures"] for command in commands):
                figures.add(tuple(row["ewsaoi"] for each in printed.values() for row in each))
    remark = "the same" if len(figures) == 1 else "NOT the same"
    report("reproduce", times, f"{len(figures.pop())} results, {remark}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="each takes over ten minutes")
    rounds = parser.parse_args().rounds
    with released_checkout() as release:
        compare([release, ROOT], rounds)
