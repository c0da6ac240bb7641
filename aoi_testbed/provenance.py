"""What made a result: enough to make it again."""

from __future__ import annotations

import platform
import subprocess
import sys
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec

import aoi_core
from aoi_core.experiment import Experiment


def provenance(experiment: Experiment) -> dict[str, Any]:
    libraries = ("numpy", "numba", "scipy", "polars", "zmq")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "versions": {"aoi-testbed": aoi_core.__version__, "python": platform.python_version()}
        | loaded,
        "platform": f"{platform.system()} {platform.release()} {platform.machine()}",
        "seeds": sorted({point.scenario.seed for point in experiment.points}),
        **_commit(),
    }


def _commit() -> dict[str, Any]:
    """Of the checkout, or of the git URL that was installed. A dirty tree is noted, not refused."""
    root = Path(aoi_core.__file__).parent.parent
    try:
        if (root / ".git").exists():
            changes = _git(root, "--no-optional-locks", "status", "--porcelain", "-uno")
            return {"commit": _git(root, "rev-parse", "HEAD"), "dirty": bool(changes)}
        origin = metadata.distribution("aoi-testbed").read_text("direct_url.json") or "{}"
        commit = msgspec.json.decode(origin).get("vcs_info", {}).get("commit_id")
        return {"commit": commit, "dirty": False if commit else None}
    except (OSError, subprocess.SubprocessError, metadata.PackageNotFoundError):
        return {"commit": None, "dirty": None}


def _git(root: Path, *arguments: str) -> str:
    command = ["git", "-C", str(root), *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=10
    ).stdout.strip()
