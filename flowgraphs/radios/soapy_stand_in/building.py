"""Compiling the module, once for each version of its source and of SoapySDR."""

from __future__ import annotations

import ctypes.util
import hashlib
import os
import platform
import shlex
import subprocess
from pathlib import Path

from filelock import FileLock

from aoi_core.notes import note
from flowgraphs.frontend import RadioError

SOURCE = Path(__file__).with_name("module")

# Not -ffast-math: a library linked with it changes how the whole process rounds.
_FLAGS = (
    *("-std=c++17", "-O2", "-fopenmp-simd", "-fno-trapping-math", "-fno-math-errno"),
    *("-fcx-limited-range", "-fvisibility=hidden", "-fPIC", "-shared", "-pthread"),
)
_REMEDY = (
    "It needs Linux, g++ and SoapySDR's headers. Run `make radio`, or "
    "`sudo apt install --no-install-recommends g++ libsoapysdr-dev`."
)


def built_module() -> Path:
    """The module in the user's cache. It is compiled first if it is not there."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    build = _fingerprint()
    module = home / "aoi-testbed" / "soapy-stand-in" / f"{build}.so"
    if module.exists():
        return module
    try:
        module.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(module.with_suffix(".lock")):
            if not module.exists():
                _compile(module, build)
    except OSError as error:
        raise RadioError(
            f"The stand-in radio cannot be built in {module.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you may write to."
        ) from None
    return module


def _fingerprint() -> str:
    soapy = ctypes.util.find_library("SoapySDR")  # its name holds the ABI's version
    digest = hashlib.sha256(repr((_FLAGS, soapy, platform.machine())).encode())
    for path in sorted(SOURCE.glob("*.[ch]pp")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _compile(module: Path, build: str) -> None:
    note("stand-in", "compiling its SoapySDR module, which is needed only once.")
    unfinished = module.with_suffix(".part")
    compiler = shlex.split(os.environ.get("CXX") or "g++")
    command = [*compiler, *_FLAGS, f'-DSTAND_IN_BUILD="{build}"', str(SOURCE / "module.cpp")]
    try:
        done = subprocess.run(
            [*command, "-lSoapySDR", "-o", str(unfinished)], capture_output=True, text=True
        )
    except OSError as error:
        cause = f"{compiler[0]}: {error.strerror}"
    else:
        if done.returncode == 0:
            unfinished.replace(module)
            return
        lines = done.stderr.splitlines() or [f"{compiler[0]} failed"]
        cause = next((line for line in lines if "error" in line), lines[-1])
    raise RadioError(f"The stand-in radio cannot be built ({cause}). {_REMEDY}")
