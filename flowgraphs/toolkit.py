"""Loads GNU Radio, or says which command mends the installation."""

from __future__ import annotations

import importlib
import os
import shlex
import sys
from importlib import metadata
from pathlib import Path

from flowgraphs.frontend import RadioError

_SYSTEM_PYTHON = "/usr/bin/python3"
_MODULES = ("gr", "analog", "blocks", "digital", "filter")


def require_gnuradio() -> str:
    """Import GNU Radio and return its version, or raise RadioError with the remedy."""
    # GNU Radio logs to standard output unless told otherwise, which would spoil --json.
    os.environ.setdefault("GR_CONF_LOG_LOG_FILE", "stderr")
    os.environ.setdefault("GR_CONF_LOG_LOG_LEVEL", "warn")
    try:
        gr, *_ = [importlib.import_module(f"gnuradio.{name}") for name in _MODULES]
    except (ImportError, AttributeError, ValueError, RuntimeError) as error:
        raise RadioError(_remedy(error)) from error
    return str(gr.version())


def _remedy(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and (error.name or "").startswith("gnuradio"):
        return _missing()
    if any(word in str(error).lower() for word in ("numpy", "_array_api", "multiarray")):
        return _wrong_numpy()
    return (
        f"GNU Radio is installed but does not load: {error}. "
        "Reinstall it: sudo apt-get install --reinstall gnuradio"
    )


def _missing() -> str:
    environment = (
        f"{_SYSTEM_PYTHON} -m venv --clear --system-site-packages .venv && "
        ".venv/bin/pip install -e '.[radio]'"
    )
    if Path("/usr/lib/python3/dist-packages/gnuradio").is_dir():
        return (
            f"GNU Radio is installed, but {sys.executable} cannot see it. In the checkout, run "
            f"`make radio`, or: {environment}"
        )
    return (
        "GNU Radio is not installed, and pip cannot install it. In the checkout, run `make radio`, "
        f"or: sudo apt-get install --no-install-recommends gnuradio && {environment}"
    )


def _wrong_numpy() -> str:
    version = metadata.version("numpy")
    wanted = "numpy>=2" if version.startswith("1.") else "numpy<2"
    command = shlex.join([sys.executable, "-m", "pip", "install", wanted])
    return f"This GNU Radio was not built for NumPy {version}. Run: {command}"
