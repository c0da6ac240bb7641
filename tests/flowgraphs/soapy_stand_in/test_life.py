"""Building the module, finding a radio, claiming it, and losing it."""

import ctypes
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from aoi_core.errors import InputError
from flowgraphs.frontend import RadioError
from flowgraphs.radios.soapy_stand_in import Air, building
from tests.support.agents import until
from tests.support.loopback_only import own_network
from tests.support.paths import ROOT

BURST = np.full(100, 0.5, np.complex64)
SENDER = """
import numpy as np, SoapySDR
from flowgraphs.radios.soapy_stand_in import load_if_named
load_if_named(args := {"driver": "aoi_stand_in", "serial": "far"})
device = SoapySDR.Device("driver=aoi_stand_in,serial=far")
device.setSampleRate(SoapySDR.SOAPY_SDR_TX, 0, 1e6)
device.setFrequency(SoapySDR.SOAPY_SDR_TX, 0, 915e6)
device.setGain(SoapySDR.SOAPY_SDR_TX, 0, 89.75)
stream = device.setupStream(SoapySDR.SOAPY_SDR_TX, "CF32")
print("ready", flush=True)
input()
device.writeStream(stream, [np.full(100, 0.5, np.complex64)], 100, SoapySDR.SOAPY_SDR_END_BURST)
input()
"""
SERVER = """
from flowgraphs.radios.soapy_stand_in import Air
(air := Air()).add("far")
print("ready", flush=True)
input()
"""
DECOY = """
#include <SoapySDR/Registry.hpp>
static int searches;
extern "C" int count() { return searches; }
static SoapySDR::KwargsList find(const SoapySDR::Kwargs &) { searches++; return {}; }
static SoapySDR::Device *make(const SoapySDR::Kwargs &) { return nullptr; }
static SoapySDR::Registry decoy("decoy", &find, &make, SOAPY_SDR_ABI_VERSION);
"""


@contextmanager
def running(script):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield process
        finally:
            process.kill()


def test_these_tests_have_no_network_but_loopback(loopback_only):
    assert [name for _, name in socket.if_nameindex() if is_up(name)] == ["lo"]
    with socket.create_server(("127.0.0.1", 0)) as server:
        socket.create_connection(server.getsockname()).close()


def is_up(name):
    return "UP" in subprocess.check_output(["ip", "-brief", "link", "show", name], text=True)


def test_a_radio_is_heard_across_processes_and_has_one_owner_until_that_dies(air, open_radio):
    far, near = air.add("far"), open_radio(air.add("near"))
    near.set_gains(rx=20)
    with running(SENDER) as sender:
        with pytest.raises((RuntimeError, LookupError), match="No devices found"):
            open_radio(far)
        assert far.transmitter_state() == "sends bursts at 915 MHz, gain 89.75 dB"
        near.listen()
        sender.stdin.write(b"\n")
        until(lambda: np.abs(near.read(100_000).samples).max() > 0.1)
    assert far.transmitter_state() == "silent"
    assert open_radio(far).send(BURST) == len(BURST)


@pytest.mark.parametrize("model", ["b210", "n210"])
def test_an_unplugged_radio_must_be_opened_anew(air, open_radio, model):
    radio = open_radio(stand_in := air.add("a", model, clock_reading=9000))
    radio.listen()
    radio.send(BURST, radio.now_ns() + 10**11)
    stand_in.unplug()
    assert stand_in.is_silent()
    stand_in.plug_in()
    with pytest.raises(RuntimeError, match=r"NO_DEVICE|link dead"):
        radio.now_ns()
    if model == "b210":
        with pytest.raises(RuntimeError, match="NO_DEVICE"):
            radio.read(10)
    else:
        assert (radio.read(10, 0.01).error, radio.send(BURST, timeout=0.01)) == ("timeout", 0)
    radio.close()
    stand_in.unplug()
    with pytest.raises((RuntimeError, LookupError), match="No devices found"):
        open_radio(stand_in)
    stand_in.plug_in()
    assert open_radio(stand_in).now_ns() < 60e9


def test_a_radio_goes_with_the_process_that_serves_it(air):
    import SoapySDR

    with running(SERVER):
        device = SoapySDR.Device("driver=aoi_stand_in,serial=far")
        assert device.getHardwareTime() > 0

    def is_gone():
        try:
            device.getHardwareTime()
        except RuntimeError:
            return True

    until(is_gone)
    device.close()


def test_only_a_radio_that_is_named_is_found_and_only_in_its_own_network(air):
    import SoapySDR

    def found(more):
        return [args["serial"] for args in SoapySDR.Device.enumerate(f"driver=aoi_stand_in{more}")]

    air.add("a")
    assert (found(",serial=a"), found(",serial=b"), found("")) == (["a"], [], [])
    with own_network():
        assert found(",serial=a") == []


def test_opening_a_stand_in_runs_no_other_modules_finder(air, open_soapy, open_uhd, tmp_path):
    import SoapySDR

    module = tmp_path / "decoy.so"
    flags = ("-shared", "-fPIC", "-x", "c++", "-", "-lSoapySDR")
    subprocess.run(["g++", *flags, "-o", module], input=DECOY, text=True, check=True)
    decoy = ctypes.CDLL(str(module))
    open_soapy(air.add("a"))
    open_uhd(air.add("b"))
    assert decoy.count() == 0
    SoapySDR.Device.enumerate("driver=decoy")
    assert decoy.count() == 1


def test_bad_orders_are_refused(air):
    air.add("a")
    with Air() as other, pytest.raises(RadioError, match="serial a is being served already"):
        other.add("a")
    with pytest.raises(RadioError, match="closed"):
        other.add("b")
    with pytest.raises(InputError, match="Use one of b210, n210"):
        air.add("b", "x310")
    with pytest.raises(InputError, match="cannot have the serial"):
        air.add("b" * 100)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_failed_build_names_the_remedy_and_leaves_no_module(tmp_path, monkeypatch, compiler):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", compiler)
    with pytest.raises(RadioError, match=rf"{compiler}.*g\+\+ libsoapysdr-dev"):
        building.built_module()
    assert not list(tmp_path.rglob("*.so"))


def test_a_change_of_any_source_file_makes_a_new_module(tmp_path, monkeypatch):
    """The compiler here only writes its output file, which is its last argument."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", """sh -c 'for last; do :; done; echo > "$last"' sh""")
    monkeypatch.setattr(building, "SOURCE", tmp_path)
    (tmp_path / "part.hpp").write_text("old")
    old = building.built_module()
    assert building.built_module() == old
    (tmp_path / "part.hpp").write_text("new")
    assert building.built_module() != old
