"""What the tests need of the machine. A missing thing skips them, except in CI, where it fails."""

import os
import shutil
import subprocess
import sys
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

_TAILORS = "from aoi_core.compiling.tailoring.linking import IS_POSSIBLE; assert IS_POSSIBLE"
NEEDS = {
    "gnuradio": ([sys.executable, "-c", "import gnuradio.gr"], "GNU Radio is not installed"),
    "tailoring": ([sys.executable, "-c", _TAILORS], "this llvmlite is too old to tailor kernels"),
    "iio": ([sys.executable, "-c", "import adi, iio"], "libiio or pyadi-iio is not installed"),
    "netns": (["unshare", "--net", "ip", "link"], "network namespaces need root and iproute2"),
}


def pytest_addoption(parser):
    parser.addoption(
        "--radio",
        action="append",
        default=[],
        metavar="RADIO",
        help="Also test this real radio: a Pluto's URI, uhd:ARGS or soapy:ARGS. It transmits.",
    )


@cache
def _works(marker):
    command = NEEDS[marker][0]
    if not shutil.which(command[0]):
        return False
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for marker, (_, reason) in NEEDS.items():
        if item.get_closest_marker(marker) and not _works(marker):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
