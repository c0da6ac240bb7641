"""A log's figures, against closed forms and against the age sampled over time."""

import doctest

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from aoi_testbed import InputError, measure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def measured(sent, got, unit="s", **columns):
    log = {"sent": sent, "got": got, **columns}
    return measure(log, generated="sent", received="got", unit=unit, **{k: k for k in columns})


def only(*arguments, **keywords):
    (entry,) = measured(*arguments, **keywords).to_dict()["sources"]
    return entry


def test_the_docstring_example():
    example = doctest.DocTestParser().get_doctest(measure.__doc__, {"measure": measure}, "", "", 0)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 3)


def test_d_d_1():
    sent = np.arange(1000) * 500
    result = measured(sent, sent + 65, "ms")
    expected = {"age": 315, "peak_age": 565, "max_age": 565, "age_p50": 315, "age_p99": 560}
    for key, value in (expected | {"delay": 65, "period": 500}).items():
        assert result.table()[f"{key}_seconds"].item() == pytest.approx(value / 1000, rel=1e-12)
    assert result.warnings == []


@pytest.mark.parametrize("load", [0.3, 0.53])
def test_m_m_1(load):
    rng = np.random.default_rng(1)
    sent, service = rng.exponential(1 / load, 100_000).cumsum(), rng.exponential(1, 100_000)
    work = service.cumsum()
    entry = only(sent, work + np.maximum.accumulate(sent - work + service))  # Lindley's recursion
    assert entry["age_seconds"] == pytest.approx(1 + 1 / load + load**2 / (1 - load), rel=0.02)
    assert entry["peak_age_seconds"] == pytest.approx(1 / load + 1 / (1 - load), rel=0.02)
    assert entry["delay_seconds"] == pytest.approx(1 / (1 - load), rel=0.03)


@given(st.lists(st.tuples(st.integers(0, 40), st.none() | st.integers(-3, 25)), min_size=2))
def test_any_log_against_a_brute_force_integral(rows):
    arrivals = [(sent, sent + delay) for sent, delay in rows if delay is not None]
    assume(arrivals)

    def newest(now):
        return max(sent for sent, got in arrivals if got <= now)

    start = min(got for _, got in arrivals)
    end = min(got for sent, got in arrivals if sent == max(arrivals)[0])
    assume(start < end)
    ages = [t + (k + 0.5) / 200 - newest(t) for t in range(start, end) for k in range(200)]
    peaks = [t - newest(t - 1) for t in range(start + 1, end + 1) if newest(t) > newest(t - 1)]

    log = {"a": [sent for sent, _ in rows], "b": [None if d is None else s + d for s, d in rows]}
    result = measure(log, generated="a", received="b", unit="s", lost="none")
    (entry,) = result.to_dict()["sources"]
    assert entry["age_seconds"] == pytest.approx(np.mean(ages), abs=1e-9)
    assert entry["peak_age_seconds"] == pytest.approx(np.mean(peaks))
    for share in (50, 90, 95, 99):
        sampled = np.quantile(ages, share / 100, method="inverted_cdf")
        assert entry[f"age_p{share}_seconds"] == pytest.approx(sampled, abs=0.006)
    assert entry["packets"] == len({sent for sent, _ in rows})
    assert entry["updates"] + entry["overtaken"] + entry["repeated"] == len(arrivals)
    times, heights = result.sawtooth().select("time_seconds", "age_seconds").to_numpy().T
    area = (np.diff(times) * (heights[1:] + heights[:-1]) / 2).sum()
    assert area == pytest.approx(np.sum(ages) / 200, abs=1e-6)


def test_each_fate_is_counted():
    entry = only(
        [0, 10, 20, 20, 30, 60, 60],
        [1, 25, 22, 23, None, None, 61],
        sequence=[0, 1, 2, 2, 3, 6, 6],
    )
    counts = {"packets": 7, "updates": 3, "overtaken": 1, "lost": 3, "repeated": 1}
    assert {key: entry[key] for key in counts} == counts
    assert (entry["period_seconds"], entry["delay_seconds"]) == (10, (1 + 15 + 2 + 1) / 4)


def test_a_counter_that_wraps_is_no_loss():
    result = measured([0, 1, 2, 3], [1, 2, 3, 4], sequence=[254, 255, 0, 1])
    assert result.table()["lost"].item() == 0
    assert "wrapped" in result.warnings[0]


def test_packet_numbers_may_have_exponents():
    assert only([0, 1, 3], [1, 2, 4], sequence=["0E+00", "1.0", "3.000e+00"])["lost"] == 1


def test_names_that_look_alike():
    result = measured([0, 1, 0, 1], [1, 2, 1, 2], source=["tür", "tu\u0308r\0", "TÜR", "TÜR"])
    assert result.table().select("source", "packets").rows() == [("TÜR", 2), ("tür", 2)]
    assert ["two sources" in warning for warning in result.warnings] == [True]


def test_a_row_of_totals_is_warned_of():
    sent = np.arange(20) * 10
    result = measured([*sent, sum(sent)], [*(sent + 1), sum(sent + 1)])
    assert ["one gap" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize(
    ("sent", "got"),
    [
        (np.arange(200) // 10, np.arange(200) / 10 + 0.02),
        (np.tile(np.arange(30), 2), np.append(np.arange(30) + 0.4, np.arange(30) + 0.02)),
    ],
    ids=["a coarse clock", "a restarted one"],
)
def test_packets_that_pass_for_repeats_are_warned_of(sent, got):
    assert ["count as repeats" in warning for warning in measured(sent, got).warnings] == [True]


def test_a_source_without_an_age_has_none():
    result = measured([0, 2, 0, 0], [1, 3, 1, None], source=["n10", "n10", "n2", "n3"])
    rows = result.table().select("source", "age_seconds").rows()
    assert rows == [("n2", None), ("n3", None), ("n10", 2)]
    assert len(result.warnings) == 2
    assert result.sawtooth()["source"].to_list() == ["n2", "n10", "n10", "n10"]
    with pytest.raises(InputError, match="has no age"):
        measured([0], [1])


@pytest.mark.parametrize(
    ("offset", "words"),
    [
        (lambda t: 0 * t, None),
        (lambda t: -60, "received before they were generated"),
        (lambda t: 3_600_000, "no packet took less than 3,600"),
        (lambda t: 17_000, "no packet took less than 17"),
        (lambda t: t * 50e-6, "least delay moves"),
        (lambda t: 400 * (t > 300_000), "least delay moves"),
    ],
)
def test_clocks_that_disagree(offset, words):
    sent = np.arange(2000) * 500.0
    got = sent + 50 + np.random.default_rng(1).exponential(20, 2000) + offset(sent)
    warnings = measured(sent, got, "ms").warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_the_figure_of_a_long_log_keeps_its_highest_peak():
    sent = np.delete(np.arange(50_000), [31_001, 31_002])
    (axes,) = measured(sent, sent + 1).figure().axes
    ages = axes.lines[0].get_ydata()
    assert (ages.min(), ages.max()) == (1, 4)
    assert len(ages) < 10_000
