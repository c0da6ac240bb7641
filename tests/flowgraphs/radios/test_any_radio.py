"""What every driver must do. On stand-ins, or on exactly the radios named with `--radio`."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from aoi_core.errors import InputError
from flowgraphs.frontend import RadioError, SwitchedOffError, await_outcome
from flowgraphs.radios import soapy_stand_in
from flowgraphs.radios.clock import Stamp, ticks
from flowgraphs.radios.driver import load_driver
from flowgraphs.radios.pluto import stand_in as pluto_stand_in
from tests.deadlines import on_time
from tests.support.loopback_only import loopback_only  # noqa: F401
from tests.support.plutos import (
    BURST,
    RATE,
    WAVEFORM,
    frequency_of,
    listen,
    reads_silent,
    settings_for,
    the_burst,
    tone,
)
from tests.support.sdrs import is_off, listen_until, named_radios, opened, own, settings_of

CLOCKED = ["uhd b210", "soapy n210"]
KINDS = [pytest.param("pluto", marks=pytest.mark.iio), *CLOCKED, "soapy clockless"]

OWNER = """
import gc, json, sys
from aoi_core.files.document import Node
from aoi_core.lab.radio_section import parse_radio
from flowgraphs.radios.driver import load_driver
from flowgraphs.frontend import Waveform
import numpy as np

def use():
    settings = parse_radio(Node.of(json.loads(sys.argv[1]), "test"))
    radio = load_driver(settings.driver).own(settings, True)
    front_end = radio.open("node", Waveform(1_000_000, 810_000, 1600))
    front_end.transmit(np.full(1600, 0.5, np.complex64))
    front_end.receive()
    front_end.cycle = front_end

use()
gc.collect()
print("open", flush=True)
exec(sys.stdin.readline())
"""


class Bench(NamedTuple):
    radios: list  # their settings
    is_silent: Callable  # of the first, as seen from outside the driver


def pytest_generate_tests(metafunc):
    if "bench" in metafunc.fixturenames:
        stand_ins = CLOCKED if "with_clocks" in metafunc.function.__name__ else KINDS
        kinds = ["named"] if metafunc.config.getoption("--radio") else stand_ins
        metafunc.parametrize("bench", kinds, indirect=True)


@pytest.fixture
def bench(request):
    with ExitStack() as stack:
        if request.param == "named":
            radios = named_radios(request.config)
            yield Bench(radios, lambda: _reads_silent(radios[0]))
        elif request.param == "pluto":
            air = pluto_stand_in.Air(loss_db=40, seed=1)
            plutos = [pluto_stand_in.StandInPluto(air, f"at{ppm}", ppm=ppm) for ppm in (20, -20)]
            radios = [settings_for(stack.enter_context(pluto)) for pluto in plutos]
            yield Bench(radios, lambda: plutos[0].chip.silent)
        else:
            request.getfixturevalue("loopback_only")
            driver, model = request.param.split()
            air = stack.enter_context(soapy_stand_in.Air(loss_db=40))
            sdrs = [air.add(f"at{ppm}", model, ppm=ppm) for ppm in (20, -20)]
            yield Bench([settings_of(driver, sdr) for sdr in sdrs], lambda: is_off(sdrs[0]))


def _reads_silent(settings):
    if settings.driver != "pluto":
        pytest.skip("passed up to the look at its transmitter, which opening it would reset")
    return reads_silent(settings.name.uri)


@pytest.fixture
def radio(bench):
    return bench.radios[0]


@pytest.fixture
def pair(bench):
    if len(bench.radios) < 2:
        pytest.skip("needs a second --radio, in range of the first")
    return bench.radios[:2]


@pytest.fixture
def owner(radio, pytestconfig):
    """A careless process that has the radio open, never closes it, and runs one line of input."""
    command = [sys.executable, "-c", OWNER, json.dumps(radio.to_document())]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, text=True, **pipes) as process:
        assert process.stdout.readline() == "open\n"
        yield process
        process.kill()


def test_it_says_who_it_is(radio):
    with own(radio) as owned:
        facts = owned.describe()
    assert "error" not in facts
    assert facts["model"]
    assert json.loads(json.dumps(facts)) == facts


def test_a_frequency_beyond_it_is_refused_with_its_own_range(bench, radio):
    refused = pytest.raises(InputError, match=r"receive frequency 7900 MHz.*from \d.* to \d+.* MHz")
    with own(replace(radio, uplink=7_900_000_000)) as owned, refused:
        owned.open("base", WAVEFORM)
    assert bench.is_silent()


def test_silent_after_a_run(bench, radio):
    with own(radio) as owned:
        front_end = owned.open("node", WAVEFORM)
        front_end.transmit(tone())
        front_end.close()
        front_end.close()
        with pytest.raises(RadioError, match="is closed"):
            front_end.transmit(tone())
        assert bench.is_silent()


def test_silent_after_an_exception(bench, radio):
    with pytest.raises(ValueError, match="at most 1600 fit"), own(radio) as owned:
        owned.open("node", WAVEFORM).transmit(tone(samples=BURST + 1))
    assert bench.is_silent()


@pytest.mark.parametrize(
    ("line", "status"), [pytest.param("pass", 0, marks=pytest.mark.slow), ("1 / 0", 1)]
)
def test_silent_and_no_crash_when_python_ends_with_it_open(bench, owner, line, status):
    owner.communicate(line + "\n", timeout=60)
    assert owner.returncode == status
    assert bench.is_silent()


@pytest.mark.slow
def test_a_living_owner_keeps_it_and_a_killed_one_frees_it(bench, radio, owner):
    with own(radio) as rival, pytest.raises(RadioError, match="is in use"):
        rival.open("base", WAVEFORM)
    owner.kill()
    owner.wait()
    load_driver(radio.driver).silence(radio, False)
    with opened(radio, "base") as front_end:
        assert len(front_end.receive())
    assert bench.is_silent()


@pytest.mark.slow
def test_under_a_run_only_force_silences_it(bench, radio):
    silence = load_driver(radio.driver).silence
    if radio.driver == "pluto" and radio.name.address is None:
        pytest.skip("USB takes one program at a time")
    with opened(radio) as front_end:
        with pytest.raises(RadioError, match=r"NOT silenced.*add --force"):
            silence(radio, False)
        front_end.transmit(tone())
        silence(radio, True)
        with pytest.raises(SwitchedOffError, match="stays off until the next run"):
            front_end.verify("transmit")
        assert bench.is_silent()


@pytest.mark.realtime
@pytest.mark.parametrize("rate", [RATE, pytest.param(3 * RATE, marks=pytest.mark.slow)])
def test_reception_is_continuous_and_at_the_modems_rate(radio, rate):
    with opened(radio, "base", replace(WAVEFORM, sample_rate=rate)) as front_end:
        began = time.monotonic()
        samples = listen(front_end.receive, 0.6 * rate / RATE)
        took, faults = time.monotonic() - began, front_end.faults()
    assert samples.dtype == np.complex64
    assert 0 < np.abs(samples.view(np.float32)).max() <= 1
    on_time(0.55 < took < 0.7 and not faults.overflows, f"0.6 s took {took:.2f} s, with {faults}")


@pytest.mark.realtime
def test_bursts_of_any_length_arrive_whole_in_both_directions(pair):
    with own(pair[0]) as first, own(pair[1]) as second:
        for sides in (("node", "base"), ("base", "node")):
            sender, receiver = first.open(sides[0], WAVEFORM), second.open(sides[1], WAVEFORM)
            for length, frequency in ((1000, 250e3), (BURST, -250e3), (300, 250e3)):
                sender.transmit(tone(frequency, samples=length))
                burst = the_burst(listen(receiver.receive, 0.1), receiver)
                assert len(burst) == pytest.approx(length, abs=64)
                assert frequency_of(burst) == pytest.approx(frequency, abs=51e-6 * pair[0].downlink)


@pytest.mark.realtime
def test_with_clocks_bursts_arrive_as_far_apart_as_their_ticks(pair):
    with opened(pair[0], "node") as sender, opened(pair[1], "base") as receiver:
        if not all(getattr(end, "clock", None) for end in (sender, receiver)):
            pytest.skip("one of the radios has no clock")
        first, apart = Stamp(sender.clock, sender.clock.now()).after(0.05), 0.012_345
        receipts = [sender.send(tone(), at) for at in (first, first.after(apart))]
        late = sender.send(tone(samples=100), first)
        samples, _ = listen_until(receiver, receiver.clock.now() + ticks(0.1), RATE)
        outcomes = [await_outcome(receipt) for receipt in (*receipts, late)]
        faults = sender.faults()
    assert outcomes[2] == "late"
    on_time(outcomes[:2] == ["sent", "sent"], "the host took 50 ms to hand over two bursts")
    assert (faults.late_bursts, faults.underruns) == (1, 0)
    loud = np.flatnonzero(np.abs(samples) > np.abs(samples).max() / 2)
    second = loud[np.diff(loud).argmax() + 1]
    assert second - loud[0] == pytest.approx(apart * RATE, abs=2)
