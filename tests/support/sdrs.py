"""What the tests of the UHD and SoapySDR drivers share."""

import os
import time
from contextlib import contextmanager

import numpy as np
import pytest

from aoi_core.files.document import Node
from aoi_core.lab.radio_section import parse_radio
from flowgraphs.radios.clock import Stamp, ticks
from flowgraphs.radios.driver import load_driver
from tests.support.plutos import DOWNLINK, UPLINK, WAVEFORM

LOUD_ENOUGH = {"n210": 5}  # dB, at the stand-ins' 40 dB of loss; for the other models, 60


def radio_keys(driver, serial, model="b210"):
    """An agent's `radio` in a lab file."""
    args = f"{'type=soapy,' * (driver == 'uhd')}driver=aoi_stand_in,serial={serial},model={model}"
    return {"driver": driver, "args": args, "tx_gain": LOUD_ENOUGH.get(model, 60)}


def settings_of(driver, stand_in, **changes):
    """A change to None leaves the key out."""
    keys = radio_keys(driver, stand_in.serial, stand_in.model)
    keys |= {"uplink": UPLINK, "downlink": DOWNLINK} | changes
    return parse_radio(Node.of({k: v for k, v in keys.items() if v is not None}, "test"))


def own(settings, transmits=True):
    return load_driver(settings.driver).own(settings, transmits)


@contextmanager
def opened(settings, side="node", waveform=WAVEFORM):
    with own(settings) as radio, radio.open(side, waveform) as front_end:
        yield front_end


def is_off(stand_in):
    state = stand_in.state()
    return bool(state.is_silent) and not state.has_tx_stream and state.tx_gain == 0


def listen_until(front_end, tick, rate):
    """The samples up to `tick`, and the tick of the first."""
    blocks = [front_end.receive()]
    while front_end.received_until.tick < tick:
        blocks.append(front_end.receive())
    samples = np.concatenate(blocks)
    return samples, front_end.received_until.tick - ticks(len(samples) / rate)


def named_radios(config):
    """The settings of each `--radio`: a Pluto's URI, `uhd:ARGS` or `soapy:ARGS`."""
    if not (names := config.getoption("--radio")):
        return []
    if hasattr(config, "workerinput"):
        pytest.fail("Real radios cannot be shared between workers. Leave out -n.", pytrace=False)
    keys = ("uplink", "downlink", "tx_gain", "rx_gain", "tx_antenna", "rx_antenna", "reference")
    tuning = {key: value for key in keys if (value := os.environ.get(f"AOI_{key.upper()}"))}
    if not {"uplink", "downlink"} <= set(tuning):
        pytest.fail(
            "These tests transmit. Set AOI_UPLINK and AOI_DOWNLINK to lawful frequencies.",
            pytrace=False,
        )
    radios = []
    for name in names:
        driver, _, args = name.partition(":")
        which = {"driver": driver, "args": args} if driver in ("uhd", "soapy") else {"uri": name}
        radios.append(parse_radio(Node.of(which | tuning, "--radio")))
    return radios


def soon(front_end, seconds=0.04):
    return Stamp(front_end.clock, front_end.clock.now()).after(seconds)


def receive_for(front_end, seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        front_end.receive()
