"""A network namespace with only loopback, for the tests that load UHD or SoapySDR.

    from tests.support.loopback_only import NEEDS_SDR, loopback_only  # noqa: F401
    pytestmark = NEEDS_SDR

Both libraries can search a network for radios, so a mistake must have no network to reach. The
namespace holds for the test's thread, and for every thread and process that it starts. Import
the libraries inside tests, so that collecting them loads nothing.
"""

import ctypes
import fcntl
import importlib.util
import os
import shutil
import socket
import struct
from contextlib import contextmanager

import pytest

NEEDS_SDR = [pytest.mark.usefixtures("loopback_only")]

_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1


def _libc(function, *arguments):
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(number := ctypes.get_errno(), f"{function}: {os.strerror(number)}")


@contextmanager
def own_network():
    with open("/proc/thread-self/ns/net") as before:
        _libc("setns", before.fileno(), _CLONE_NEWNET)  # fails now, if there is no way back
        _libc("unshare", _CLONE_NEWNET)
        try:
            with socket.socket() as any_socket:
                fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
            yield
        finally:
            _libc("setns", before.fileno(), _CLONE_NEWNET)


def _lacking():
    if not all(map(importlib.util.find_spec, ("uhd", "SoapySDR"))) or not shutil.which("g++"):
        return "UHD, SoapySDR or g++ is not installed"
    try:
        with own_network():
            return None
    except OSError:
        return "tests of UHD and SoapySDR need root for a network namespace, or `unshare -rn`"


@pytest.fixture(scope="module")
def loopback_only():
    """For a whole module, so that its wider fixtures are inside too if they ask for this one."""
    if reason := _lacking():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    with own_network():
        yield
