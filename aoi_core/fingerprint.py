"""Digests of this project's own source. The version alone would miss an edited checkout."""

from __future__ import annotations

import hashlib
import os
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parent.parent
"""The folder that holds the packages: a checkout, or site-packages."""

SIMULATING = ("aoi_core", "bs_controller", "sim_backend")
"""The packages whose code decides the numbers of a simulation."""

BUILT_ON = {
    "aoi_core": (),
    "bs_controller": ("aoi_core",),
    "flowgraphs": ("aoi_core",),
    "sim_backend": ("aoi_core", "bs_controller"),
    "node_agent": ("aoi_core", "flowgraphs"),
    "aoi_testbed": ("aoi_core", "bs_controller", "flowgraphs", "sim_backend", "node_agent"),
}
"""Each package, with all that it may import."""


def fingerprint(*packages: str) -> str:
    """Of every module of `packages`, in all their subfolders, whatever the line endings."""
    return hashlib.sha256(b"".join(map(_digest_of, packages))).hexdigest()[:16]


@cache
def _digest_of(package: str) -> bytes:
    digest = hashlib.sha256()
    for folder, subfolders, files in os.walk(ROOT / package):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for path in sorted(os.path.join(folder, name) for name in files if name.endswith(".py")):
            if os.path.isfile(path):  # an editor's lock file is a link to nothing
                with open(path, "rb") as file:
                    name = path[len(str(ROOT)) :].replace(os.sep, "/")
                    digest.update(name.encode() + file.read().replace(b"\r\n", b"\n"))
    return digest.digest()
