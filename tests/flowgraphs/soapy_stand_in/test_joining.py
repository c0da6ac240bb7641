"""A stand-in USRP and a stand-in Pluto in one air."""

import time

import numpy as np
import pytest

from flowgraphs.radios.pluto.stand_in import air as pluto
from flowgraphs.radios.soapy_stand_in.joining import joined

COUNT = 3000


def tone(turns):
    return (0.5 * np.exp(2j * np.pi * turns * np.arange(COUNT))).astype(np.complex64)


def strength(samples, turns):
    """Of a tone, in the middle of a burst that fills `samples`."""
    return abs(np.mean((samples * tone(-turns) * 2)[200:-200]))


def test_bursts_cross_both_ways_with_their_time_frequency_and_level(air, open_soapy):
    usrp, plutos = open_soapy(stand_in := air.add("a")), pluto.Air(40)
    usrp.set_gains(tx=79.75, rx=20)  # 0 dBm
    tuning, block = pluto.Tuning(915.05e6, 1e6), np.zeros(COUNT, np.complex64)
    moment = time.monotonic() + 0.15
    later_ns = stand_in.clock_ns(moment + 0.01) // 1000 * 1000
    with joined(air, plutos):
        usrp.send(tone(0.1), stand_in.clock_ns(moment))
        usrp.listen(later_ns, COUNT)
        plutos.emit(pluto.Emission(tuning, 3 * tone(-0.2), moment + 0.01))
        plutos.neighbour.add_to(block, moment, tuning)
        assert strength(block, 0.05) == pytest.approx(0.5 * 0.01, rel=0.01)
        assert strength(usrp.record(later_ns, COUNT), -0.15) == pytest.approx(1.5 * 0.1, rel=0.01)

        # A Pluto's thread that was held up must not write into the past, which has been read.
        plutos.emit(stale := pluto.Emission(tuning, tone(0), moment - 1))
        assert stale.start > moment
    assert plutos.neighbour is None
