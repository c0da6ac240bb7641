"""The resampler against tones, whose values are known at any time."""

from fractions import Fraction

import numpy as np
import pytest

from flowgraphs.modem.band_plan import Plan
from flowgraphs.radios.sdr.resampling import Resampler

# K, and the rate of an N210, an X310 at 184.32 MHz, and radios with a few fixed rates.
RATES = [(4, 3_125_000), (6, Fraction(10**8, 24)), (2, 1_024_000), (2, 2_500_000), (2, 8_000_000)]


def tone(frequency, rate, count):
    return np.exp(2j * np.pi * frequency / float(rate) * np.arange(count)).astype(np.complex64)


@pytest.mark.parametrize(("channels", "device"), RATES)
def test_a_burst_keeps_its_time_and_its_level_up_to_the_bands_edge(channels, device):
    plan = Plan(channels, 32)
    ratio, modem = Fraction(device) / plan.sample_rate, plan.sample_rate
    out = Resampler(ratio, modem, plan.waveform).whole(tone(-plan.edge, modem, 2000))
    assert len(out) == np.ceil(2000 * ratio)
    assert np.abs(out - tone(-plan.edge, device, len(out)))[400:-400].max() < 0.005


@pytest.mark.parametrize(("channels", "device"), RATES)
def test_a_stream_in_any_pieces_keeps_its_time(channels, device):
    plan, rng = Plan(channels, 32), np.random.default_rng(channels)
    ratio = plan.sample_rate / Fraction(device)
    resampler, fed, outs = Resampler(ratio, float(device), plan.waveform), 0, []
    for piece in np.split(tone(plan.edge, device, 20_000), np.sort(rng.integers(0, 20_000, 60))):
        outs.append(resampler.stream(piece))
        fed += len(piece)
        assert sum(map(len, outs)) == (fed - resampler.held_back) * ratio
    out = np.concatenate(outs)
    assert np.abs(out - tone(plan.edge, plan.sample_rate, len(out)))[100:].max() < 0.005
    assert resampler.held_back / device < 300e-6


def test_what_would_fold_into_the_band_is_rejected():
    plan = Plan(2, 32)
    folding = tone(plan.sample_rate - plan.edge, 2_500_000, 5000)
    out = Resampler(Fraction(2, 5), 2_500_000, plan.waveform).stream(folding)
    assert np.abs(out[100:]).max() < 0.002
