"""`--backend gnuradio` from end to end, with real agent processes."""

import os

import pytest
from polars.testing import assert_frame_equal

from aoi_core.errors import InputError
from aoi_testbed import load, open_results, run
from tests.support.agents import QUICKSTART, cli, cli_json

pytestmark = pytest.mark.gnuradio
GNURADIO = ("--backend", "gnuradio")


def flags(**settings):
    pairs = ({"runs": 1, "policies": "mw-e"} | settings).items()
    return [word for key, value in pairs for word in ("--set", f"{key.replace('__', '.')}={value}")]


def total(entry, column):
    return sum(source[column] for source in entry["sources"])


def test_a_clean_channel_gives_the_simulations_trace(tmp_path):
    settings = flags(slots=2000)
    for backend in ("sim", "gnuradio"):
        out = tmp_path / backend
        cli_json("run", QUICKSTART, *settings, "--backend", backend, "--trace", "--out", out)
    simulated, radio = (open_results(tmp_path / b).trace().collect() for b in ("sim", "gnuradio"))
    assert len(radio) == 2000 * 8
    assert_frame_equal(radio, simulated, check_exact=True)


@pytest.mark.slow
def test_so_does_an_impaired_channel_that_loses_nothing_for_any_k(tmp_path):
    radio = {"snr_db": 30, "carrier_offset": 46e3, "clock_offset_ppm": -50, "dc_offset": 0.05}
    changes = {"slots": 100, "runs": 1, "policies": ["mw-e"], "sweep.network.channels": [1, 3, 8]}
    experiment = load(QUICKSTART, changes | {"radio": radio | {"timing_jitter": "200us"}})
    both = [run(experiment, backend=b, out=tmp_path / b, trace=True) for b in ("sim", "gnuradio")]
    for point in range(3):
        assert_frame_equal(*(each.trace(point=point).collect() for each in both), check_exact=True)


@pytest.mark.slow
def test_a_lossy_radio_agrees_with_the_simulation_at_its_calibrated_reliabilities(tmp_path):
    network = {"network__sources": 2, "network__priority": 1, "network__uplink_reliability": 0.8}
    lossy = flags(slots=1500, radio__snr_db=12.4, **network)
    cli_json("calibrate", QUICKSTART, *GNURADIO, *lossy, "--probes", 1500, "--out", tmp_path / "c")
    calibrated = tmp_path / "c" / "calibrated.yaml"
    (radio,) = cli_json("run", calibrated, *GNURADIO, cwd=tmp_path)["results"]
    (twin,) = cli_json("run", calibrated, "--set", "runs=10", cwd=tmp_path)["results"]
    (naive,) = cli_json("run", QUICKSTART, *lossy, cwd=tmp_path)["results"]

    erased, lost = (total(radio, f"uplink_lost_{cause}") for cause in ("channel", "radio"))
    assert erased / 3000 == pytest.approx(0.2, abs=0.02)  # as imposed, and not as calibrated
    assert lost / (3000 - erased) == pytest.approx(1 / 3, abs=0.04)
    assert total(radio, "downlink_lost_radio") > 300
    assert abs(radio["ewsaoi"] - twin["ewsaoi"]) < radio["ci95"] + twin["ci95"]
    assert radio["ewsaoi"] - naive["ewsaoi"] > 3 * radio["ci95"]
    assert radio["lower_bound"] == twin["lower_bound"] > naive["lower_bound"]


@pytest.mark.slow
def test_captures_are_filed_by_run_and_decode_to_the_granted_packets(tmp_path):
    settings = flags(slots=12, runs=2, radio__snr_db=30)
    cli_json(
        "run", QUICKSTART, *GNURADIO, *settings, "--capture", "3-4,12", "--trace", "--out", tmp_path
    )
    folders = sorted((tmp_path / "captures").iterdir())
    assert ["mw-e" in folder.name for folder in folders] == [True, True]
    recordings = cli_json("decode", folders[1])["recordings"]
    assert len(recordings) == 6
    trace = open_results(tmp_path).trace(run=1).collect()
    first_source = trace["source"].min()
    rows = [row for row in trace.to_dicts() if row["granted"] and row["slot"] in (3, 4, 12)]
    forwarded = [row for row in rows if row["uplink"] == "ok"]
    for hop, sent in (("uplink", rows), ("downlink", forwarded)):
        frames = [
            f for r in recordings if r["file"].endswith(f"{hop}.sigmf-meta") for f in r["frames"]
        ]
        assert {
            (f["slot"], f["source"] - 1, f["subchannel"], int(f["payload"][8:], 16)) for f in frames
        } == {
            (r["slot"], r["source"] - first_source, r["channel"], r["source_timestamp"])
            for r in sent
        }


@pytest.mark.parametrize(
    ("changes", "capture", "message"),
    [
        ({"slots": 10}, "5,11", "names slot 11"),
        ({}, "first", "--capture 1-5,100"),
        ({"sweep.radio.payload_bytes": [20, 4]}, None, "payload_bytes is 4"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(changes, capture, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(load(QUICKSTART, changes), backend="gnuradio", capture=capture, out=tmp_path)


@pytest.mark.slow
def test_a_missing_gnuradio_ends_the_run_with_the_remedy(tmp_path):
    (tmp_path / "gnuradio.py").touch()  # shadows the package, so that none of its modules exist
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = cli("run", QUICKSTART, *GNURADIO, "--out", tmp_path / "out", env=environment)
    assert done.returncode == 1
    assert "make radio" in done.stderr
    assert "Traceback" not in done.stderr


STOP_A_RECEIVER = """
import sys
if "node_agent" in sys.orig_argv and sys.orig_argv[-1] == "base":
    import os, flowgraphs.modem.transceiver as modem
    feed = modem.Receiver.feed
    def sabotaged(self, samples):
        if self.samples_fed > 20_000:
            {sabotage}
        return feed(self, samples)
    modem.Receiver.feed = sabotaged
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "message"),
    [("self.close()", "receiver has been closed"), ("os.abort()", "signal 6")],
)
def test_a_receiver_that_fails_or_crashes_mid_run_is_reported(sabotage, message, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(STOP_A_RECEIVER.format(sabotage=sabotage))
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = cli("run", QUICKSTART, *GNURADIO, *flags(slots=50), cwd=tmp_path, env=environment)
    assert message in done.stderr
