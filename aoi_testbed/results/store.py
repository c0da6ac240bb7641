"""A results directory on disk. Whenever its writer stops, what is there can be read."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

import filelock
import msgspec

from aoi_core.errors import InputError, RunError
from aoi_testbed.results.schema import FORMAT, Manifest, Run, RunKey, StoredPoint
from aoi_testbed.running.tasks import run_label

T = TypeVar("T")
_Points: Any = Annotated[list[StoredPoint], msgspec.Meta(min_length=1)]

MANIFEST, POINTS, JOURNAL, LOCK = "manifest.json", "points.json", "runs.jsonl", ".lock"
TABLES = ("results.csv", "results.parquet", "summary.csv")
REPORT_FILES = ".report.json"  # lists the files that the last report wrote
_FILES = (JOURNAL, POINTS, "experiment.yaml", *TABLES)
_FOLDERS = ("partial", "traces", "policies", "captures")
_RESUME = "run again with --resume: the finished runs are kept"


def read_manifest(directory: Path) -> Manifest:
    path = directory / MANIFEST
    if not path.is_file():
        raise InputError(f"{directory} has no {MANIFEST}. Give a directory that `run` wrote.")
    version = _decode(path, _read(path), dict).get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{directory} is in results format {version}; this release reads up to {FORMAT}. "
            "Upgrade aoi-testbed."
        )
    return _decode(path, _read(path), Manifest)


def results_within(folder: Path) -> list[Path]:
    """`folder` itself, or else the results directly inside it."""
    if (folder / MANIFEST).exists():
        return [folder]
    return sorted(path.parent for path in folder.glob(f"*/{MANIFEST}")) or [folder]


def read_points(directory: Path) -> list[StoredPoint]:
    path = directory / POINTS
    if not path.exists() and not (directory / JOURNAL).exists():
        raise InputError(f"{directory} holds no runs yet. Run the experiment with --resume.")
    return _decode(path, _read(path), _Points)


def read_runs(directory: Path) -> dict[RunKey, Run]:
    """The finished runs, and the last snapshot of each unfinished one."""
    runs, path = _snapshots(directory), directory / JOURNAL
    # What follows the last newline is a line that its writer did not live to finish.
    *lines, _ = (_read(path) if path.exists() else b"").split(b"\n")
    runs += [_decode(f"{path}:{n}", line, Run) for n, line in enumerate(lines, 1) if line.strip()]
    return {run.key: run for run in runs}


def _snapshots(directory: Path) -> list[Run]:
    runs = []
    for path in sorted(directory.glob("partial/*.json")):
        # Its run may have finished just now, or a power cut may have left the file empty.
        with suppress(FileNotFoundError, msgspec.DecodeError):
            runs.append(msgspec.json.decode(path.read_bytes(), type=Run))
    return runs


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Restore it.") from None


def _decode(where: Path | str, data: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(
            f"{where}: is damaged: {error}. Restore it; a damaged line of {JOURNAL} can instead "
            "be deleted and run again with --resume."
        ) from None


class DiskError(RunError):
    """No more can be saved, so the whole command stops."""


@contextmanager
def writing(path: Path, remedy: str = _RESUME) -> Iterator[None]:
    """Turn a failure to write `path` into a `DiskError`, whose message ends with `remedy`."""
    try:
        yield
    except OSError as error:
        raise DiskError(
            f"{path}: cannot be written: {error.strerror or error}. Make room or mend the "
            f"permissions, then {remedy}."
        ) from error


def write_whole(path: Path, data: bytes, *, durable: bool = False, remedy: str = _RESUME) -> None:
    """Readers see the old file or the new, never a part."""
    draft = path.with_name(f".{path.name}.tmp")
    with writing(path, remedy):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def snapshot_path(directory: Path, key: RunKey) -> Path:
    """Where an unfinished run's latest record is kept."""
    return directory / "partial" / f"{run_label(key)}.json"


def trace_folder(directory: Path, key: RunKey) -> Path:
    return directory / "traces" / run_label(key)


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Be the directory's only writer. The system frees the lock when its holder dies."""
    lock = filelock.FileLock(directory / LOCK, timeout=0)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another command is writing to {directory}. Wait for it, or give another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"{directory}: cannot be written: {error.strerror}. Give another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()


def holds_results(directory: Path) -> bool:
    """Refuses a directory that holds something else."""
    if (directory / MANIFEST).exists():
        return True
    if directory.is_dir() and any(not path.name.startswith(".") for path in directory.iterdir()):
        raise InputError(
            f"{directory} holds files that are not results. Give a new or empty --out."
        )
    return False


def clear(directory: Path) -> None:
    """Remove the results, and nothing that the user put beside them."""
    read_manifest(directory)
    with writing(directory):
        for name in _FILES:
            (directory / name).unlink(missing_ok=True)
        for name in _FOLDERS:
            shutil.rmtree(directory / name, ignore_errors=True)
    clear_report(directory)


def clear_report(directory: Path) -> None:
    """Remove the files that `report` wrote of the results that were here."""
    folder = directory / "report"
    try:
        written = msgspec.json.decode((folder / REPORT_FILES).read_bytes(), type=set[str])
    except (OSError, msgspec.DecodeError):
        return
    with writing(folder):
        for path in folder.iterdir():
            if path.name in written:
                path.unlink()
        if all(path.name in (REPORT_FILES, LOCK) for path in folder.iterdir()):
            shutil.rmtree(folder)


class Journal:
    """Appends a line for each finished run."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._path = directory, directory / JOURNAL
        self._snapshots = directory / "partial"
        self._synced = time.monotonic()

    def __enter__(self) -> Journal:
        with writing(self._path):
            self._file = self._path.open("a+b", buffering=0)
            self._file.seek(0)
            self._file.truncate(self._file.read().rfind(b"\n") + 1)
        return self

    def __exit__(self, *_: object) -> None:
        with writing(self._path), self._file:
            os.fsync(self._file.fileno())

    def drop_snapshots(self) -> None:
        """Unfinished runs start again. One that did finish is kept, if only its snapshot tells."""
        self.add([run for run in _snapshots(self._directory) if run.complete])
        shutil.rmtree(self._snapshots, ignore_errors=True)

    def add(self, runs: list[Run]) -> None:
        lines = msgspec.json.Encoder().encode_lines(runs)
        with writing(self._path):
            while lines:
                lines = lines[self._file.write(lines) :]
            # A killed process loses nothing either way; a power cut, a few seconds of runs.
            if time.monotonic() - self._synced > 5:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
            if os.path.isdir(self._snapshots):  # a sweep of short runs never makes it
                for run in runs:
                    snapshot_path(self._directory, run.key).unlink(missing_ok=True)
