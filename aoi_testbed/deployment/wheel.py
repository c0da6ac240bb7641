"""The wheel that hosts get: the code that is running now, from a checkout or an installation.

The same code always gives the same bytes, which is how a host knows that it is up to date.
"""

from __future__ import annotations

import base64
import csv
import hashlib
import io
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path, PurePosixPath

from aoi_core.errors import RunError

_ROOT = Path(__file__).parents[2]  # the checkout, or site-packages
_METADATA = ("METADATA", "entry_points.txt")
_WHEEL = b"Wheel-Version: 1.0\nGenerator: aoi-testbed\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def is_checkout() -> bool:
    return not (_ROOT / "aoi_testbed" / "shipped").is_dir()


def build_wheel(folder: Path) -> Path:
    found = _checkout_files() if is_checkout() else _installed_files()
    files = {name: content for name, content in found if _is_for_hosts(PurePosixPath(name))}
    [info] = [name.removesuffix("/METADATA") for name in files if name.endswith("-info/METADATA")]
    # The README comes after the blank line, and an edit of it is no reason to restart agents.
    files[f"{info}/METADATA"] = files[f"{info}/METADATA"].partition(b"\n\n")[0] + b"\n"
    files[f"{info}/WHEEL"] = _WHEEL
    files[f"{info}/RECORD"] = _record(files, f"{info}/RECORD")
    wheel = folder / f"{info.removesuffix('.dist-info')}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for name in sorted(files):
            entry = zipfile.ZipInfo(name)  # dated 1980, and not compressed: zlibs differ
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, files[name])
    return wheel


def _is_for_hosts(path: PurePosixPath) -> bool:
    """Examples stay here: people edit them, and keep their labs' private keys beside them."""
    if path.parts[0].endswith(".dist-info"):
        return path.name in _METADATA or "licenses" in path.parts
    return not (
        path.parts[0] == ".."
        or path.parts[:2] == ("aoi_testbed", "shipped")
        or path.suffix in (".pyc", ".key_secret")
    )


def _checkout_files() -> Iterator[tuple[str, bytes]]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
        done = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True, check=False)
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2]
            raise RunError(f"{_ROOT}: no wheel could be built: {cause}. Check pyproject.toml.")
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as archive:
            for name in archive.namelist():
                yield name, archive.read(name)


def _installed_files() -> Iterator[tuple[str, bytes]]:
    installed = next(iter(metadata.distributions(name="aoi-testbed", path=[str(_ROOT)])), None)
    if installed is None or not installed.files:
        raise RunError(f"{_ROOT} has no record of aoi-testbed's files. Install it again with pip.")
    for path in installed.files:
        if _is_for_hosts(path):
            yield str(path), path.read_binary()


def _record(files: dict[str, bytes], own_name: str) -> bytes:
    text = io.StringIO()
    rows = csv.writer(text, lineterminator="\n")
    for name, content in sorted(files.items()):
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
        rows.writerow((name, f"sha256={digest}", len(content)))
    rows.writerow((own_name, "", ""))
    return text.getvalue().encode()
