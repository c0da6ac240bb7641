"""One small log, as people save it. Each spelling gives the same age, or a refusal."""

import gzip
import json

import numpy as np
import polars as pl
import pytest

from aoi_testbed import InputError, measure
from aoi_testbed.logs import log_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = [(0, 250), (1000, 1500), (1500, None), (2000, 2250)]  # in ms
AGE = (1.25 * 0.875 + 0.75 * 0.875) / 2
EPOCH = 1_767_225_600


def text(spell=str, delimiter=",", lost="", heading="sent,got"):
    rows = (f"{spell(a)}{delimiter}{lost if b is None else spell(b)}\n" for a, b in ROWS)
    return heading.replace(",", delimiter) + "\n" * bool(heading) + "".join(rows)


def date(form):
    return lambda ms: form.format(f"{ms // 1000:02}.{ms % 1000:03}")


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return measure(path, **{"generated": "sent", "received": "got"} | keywords)

    return read


MS = {"unit": "ms"}
SPELLINGS = {
    "plain": (text(), MS),
    "utf-16": (text(delimiter="\t").replace("\n", "\r\n").encode("utf-16"), MS),
    "mark and case": ("\ufeff" + text(heading=' Sent ,"GOT"'), MS),
    "gzip": (gzip.compress(text().encode()), MS),
    "title": ("Times sent and got\n\n" + text() + ",\n\n# the end\n", MS),
    "joined": (text().replace("1000,", "sent,got\n1000,"), MS),
    "short row": (text().replace("1500,\n", "1500\n"), MS),
    "no heading": (text(heading=""), MS | {"generated": 1, "received": 2}),
    "savetxt": ("# " + text(lambda t: f"{t / 1000:.18e}", " ", "nan"), {"unit": "s"}),
    "decimal comma": (text(lambda t: f"{t / 1000:.2f}".replace(".", ","), ";"), {"unit": "s"}),
    "thousands": (text(lambda t: f'"{t + 10**6:,}"'), MS),
    "said mark": (text(lambda t: f"{t:,}".replace(",", "."), ";"), MS | {"decimal": ","}),
    "negative": (text(lambda t: (t - 1250) / 1000), {"unit": "seconds"}),
    "placeholder": (text(lost="-1"), MS | {"lost": -1}),
    "zones": (
        text(date("2026-01-01T01:00:{}+0100")).replace("T01:00:01.500+0100", "T00:00:01.5Z"),
        {},
    ),
    "local dates": (text(date("2026-01-01 00:00:{}"), lost="NaT"), {}),
    "two-line cell": (text(heading="sent,got,note").replace("250\n", '250,"a\nb"\n'), MS),
    "json lines": (
        "".join(json.dumps({"sent": a, "at": {"got": b or np.nan}}) + "\n" for a, b in ROWS),
        MS | {"received": "at.got"},
    ),
    "fenced": (
        "```json\n" + "".join(json.dumps({"sent": a, "got": b}) + "\n" for a, b in ROWS) + "```",
        MS,
    ),
    "json array": (json.dumps([{"sent": a} | ({"got": b} if b else {}) for a, b in ROWS]), MS),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gives_the_age(read, name):
    content, keywords = SPELLINGS[name]
    result = read(content, **keywords)
    assert result.table().select("age_seconds", "packets", "lost").row(0) == (AGE, 4, 1)
    assert result.warnings == []


def test_among_spaces_a_row_may_end_at_its_mark_of_loss(read):
    rows = "".join(f"{sent} {got} -70\n" if got else f"{sent} -\n" for sent, got in ROWS)
    assert read("sent got rssi\n" + rows, **MS).to_dict() == read(text(), **MS).to_dict()


def test_a_file_may_be_larger_than_an_experiment_file(read, monkeypatch):
    monkeypatch.setattr(log_table, "MAX_BYTES", 10)
    assert read(SPELLINGS["utf-16"][0], **MS).table()["age_seconds"].item() == AGE


@pytest.mark.parametrize(
    "dtype", [pl.Datetime("ms"), pl.Datetime("ms", "Asia/Tokyo"), pl.Duration("ms"), pl.Float64]
)
def test_typed_columns(tmp_path, dtype):
    frame = pl.DataFrame(ROWS, ["sent", "got"], orient="row").cast(dtype)
    frame.write_parquet(tmp_path / "log")
    arrays = {column.name: column.to_numpy() for column in frame}
    for log in (frame, frame.lazy(), tmp_path / "log", arrays):
        ages = measure(log, generated="sent", received="got", **MS).table()
        assert ages["age_seconds"].item() == AGE


@pytest.mark.parametrize(
    ("spell", "unit"),
    [
        (lambda ns: EPOCH * 10**9 + ns, "ns"),
        (lambda ns: f"{EPOCH}.{ns:09}", "s"),
        (lambda ns: f"1.{str(EPOCH)[1:]}{ns:09}e9", "s"),
        (lambda ns: f'"2026-01-01T00:00:00.{ns:09}Z"', None),
    ],
)
def test_no_nanosecond_is_lost(read, spell, unit):
    lines = "".join(f'{{"sent": {spell(a)}, "got": {spell(b or 1501)}}}\n' for a, b in ROWS[:2])
    for content in (text(spell), lines):
        corners = read(content, unit=unit).sawtooth()["time_ns"] - EPOCH * 10**9
        assert corners.to_list()[:3] == [250, 1500, 1500]


@pytest.mark.parametrize(
    ("content", "keywords", "words"),
    [
        (text(lambda t: EPOCH * 1000 + t), {}, "sent is read in ms, because that makes it a date"),
        (text(heading="tx_ms,rx (ms)"), {"generated": 1, "received": 2}, "its heading says so"),
        (text(heading="tx_us,rx"), MS | {"generated": 1, "received": 2}, "heading suggests us"),
        (text(heading="sent,got,Device"), MS, "If 'Device' parts them"),
        (text(date("2026-01-01 00:00:{}")).replace("0,", "0Z,"), {}, "got names no time zone"),
    ],
)
def test_a_guess_is_told(read, content, keywords, words):
    with pytest.warns(UserWarning, match=words):
        result = read(content, **keywords)
    assert result.table()["age_seconds"].item() == AGE


@pytest.mark.parametrize(
    ("content", "keywords", "words"),
    [
        (text(), {}, "unit is not clear. Give --unit"),
        (text(), {"unit": "min"}, "Give s, ms, us or ns"),
        (text(lambda t: EPOCH * 10**9 + t), MS, "over 146 years"),
        (text(lambda t: f'"{t:,}"'), MS, r"log:3: sent is '1,000', where .* --decimal"),
        (text(lambda t: f"{t:,}".replace(",", "."), "\t"), MS, "--decimal"),
        (text(lambda t: f"{t},5"), MS, "log:2: has more cells"),
        ("sent got bytes\n0 5 99\n9     99\n20 25 99\n", MS, "log:3: has fewer cells"),
        ("note sent got\na 0 5\n  9 12\nb 20 25\n", MS, "log:3: has fewer cells .* Put -"),
        (text(lambda t: "1.76723E+12"), MS, "lost its last digits"),
        (text(lost="-1"), MS, "log:4: .* --lost=-1"),
        (text(lost="0"), MS, "--lost=0"),
        (text(lost="timeout"), MS, "log:4: got is 'timeout'"),
        (text(date("01/02/2026 00:00:{}")), {}, "log:2: .* no ISO date"),
        (text(date("2026-02-30 00:00:{}")), {}, "log:2: .* no ISO date"),
        (text()[:-3], MS, "log:5: got is '22', which looks cut short"),
        (text() + ",3000\n", MS, "log:6: sent is '', but it was received"),
        (text() + '"3000,\n', MS, "log:6: a quote"),
        (text(), MS | {"received": "rx"}, "no column 'rx'. Give --received one of 'sent', 'got'"),
        (text(), MS | {"received": "sent"}, "name one column"),
        (text(heading="sent,got,got"), MS, "2 columns 'got'"),
        (text(heading="sent,got,id"), MS | {"source": "id"}, "log:2: .* has no source"),
        ('{"sent": 1, "got": 2}\n{"sent": 2, "g', MS, "log:2: this is not JSON"),
        ("sent,got\n", MS, "no row has a time"),
        ("", MS, "holds no table"),
        (b"PAR1 and no more", MS, "no sound table"),
        (b"PK\x03\x04", MS, "workbook"),
    ],
)
def test_a_doubtful_log_is_refused(read, content, keywords, words):
    with pytest.raises(InputError, match=words):
        read(content, **keywords)
