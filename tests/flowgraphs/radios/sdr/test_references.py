"""Radios on an external 10 MHz and PPS."""

import time
from dataclasses import replace

import pytest

from flowgraphs.frontend import RadioError
from flowgraphs.radios.clock import TICKS_PER_SECOND
from tests.support.loopback_only import NEEDS_SDR, loopback_only  # noqa: F401
from tests.support.plutos import RATE, WAVEFORM
from tests.support.sdrs import opened, own, receive_for, settings_of

pytestmark = NEEDS_SDR


def test_a_reference_that_is_not_there_is_an_error(air, driver):
    with own(settings_of(driver, air.add("r", "n210"), reference="external")) as owned:
        facts = owned.describe()
        with pytest.raises(RadioError, match="not locked to its external 10 MHz"):
            owned.open("base", WAVEFORM)
    assert (facts["reference_locked"], "not locked" in facts["error"]) == (False, True)


@pytest.mark.slow
def test_a_pps_that_is_not_there_is_an_error(air, driver):
    radio = air.add("r", reference=True)
    with own(settings_of(driver, radio, reference="external")) as owned:
        assert "sees no pulse at its external PPS input" in owned.describe()["error"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["external", "gpsdo"])
def test_radios_on_one_reference_find_the_same_edge_and_notice_its_loss(air, driver, source):
    wired = {"reference": True, "pps": True, "gpsdo": True}
    radios = [air.add("a", "b210", ppm=9, **wired), air.add("b", "n210", ppm=-9, **wired)]
    one, other = (settings_of(driver, radio, reference=source) for radio in radios)
    at_3_megasamples = replace(WAVEFORM, sample_rate=3 * RATE, listens=False)
    with opened(one, "node", at_3_megasamples) as first, opened(other) as second:
        now = time.monotonic()
        since = [
            r.clock_ns(now) - e.clock.pps_edge for r, e in zip(radios, (first, second), strict=True)
        ]
        assert (since[0] - since[1] + 100) % TICKS_PER_SECOND < 200
        if source == "external":
            radios[0].change(reference=False)
            with pytest.raises(RadioError, match="not locked"):
                receive_for(first, 10)
