"""What decides the numbers besides the experiment file is recorded, and --resume checks it."""

import json
import shutil
import subprocess
import sys

import pytest

from aoi_core.fingerprint import BUILT_ON
from aoi_testbed import InputError, load, run
from aoi_testbed.cli.commands.report import command as report
from aoi_testbed.results.schema import FORMAT, Manifest
from aoi_testbed.running.resume import conditions, finished_runs
from tests.aoi_testbed.results.test_format import STORED
from tests.support.paths import EXPERIMENTS, ROOT
from tests.support.sweeps import contents, policy_file, small, write


@pytest.mark.slow
def test_an_edited_built_in_policy_is_noticed(tmp_path):
    out = run(small(slots=20), out=tmp_path / "out").directory
    before, checkout = contents(out), tmp_path / "checkout"
    for package in BUILT_ON:
        shutil.copytree(ROOT / package, checkout / package, ignore=shutil.ignore_patterns("*.pyc"))

    def resume():
        command = [sys.executable, "-m", "aoi_testbed", "run", out / "experiment.yaml"]
        return subprocess.run(
            [*command, "--out", out, "--resume"], cwd=checkout, capture_output=True, text=True
        )

    rule = "view.scale[i] * (view.destination_age[i] - view.source_age[i])"
    (path,) = (p for p in checkout.rglob("*.py") if rule in p.read_text())
    original = path.read_text()
    path.write_text(original.replace(rule, f"-{rule}"))
    refused = resume()
    assert refused.returncode == 2
    assert "own code in bs_controller was edited" in refused.stderr
    assert contents(out) == before
    path.write_text(original)
    assert resume().returncode == 0


def lab_results(tmp_path, stored_conditions=None):
    """The stored runs of release 0.1.0 on GNU Radio, as if they had come from a lab."""
    out = shutil.copytree(STORED, tmp_path / "out")
    manifest = json.loads((out / "manifest.json").read_text()) | {"backend": "lab"}
    manifest |= {"conditions": stored_conditions} if stored_conditions else {}
    (out / "manifest.json").write_text(json.dumps(manifest))
    return out


def test_a_lab_with_another_link_is_refused(tmp_path):
    out = lab_results(tmp_path)
    lab = EXPERIMENTS / "labs" / "loopback.yaml"
    with pytest.raises(InputError, match="its link was gnuradio, and is simulated"):
        run(load(out / "experiment.yaml"), lab=lab, trace=True, out=out, resume=True)


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("tx_gain: -30", "tx_gain: -20", r"tx_gain was -30, and is -20"),
        ("serial: aaa", "serial: ccc", r"base.serial was aaa, and is ccc"),
        ("usb:1.2.5", "usb:1.9.5", "is now left out"),  # the lab passes; no run is asked for
    ],
)
def test_other_radios_are_refused_but_not_other_addresses(tmp_path, old, new, why):
    lab = tmp_path / "lab.yaml"
    text = """
        radio: {uplink: 915 MHz, downlink: 925 MHz, tx_gain: -30}
        agents:
          base: {roles: base, radio: {serial: aaa, uri: "usb:1.2.5"}}
          nodes: {roles: [source, destination], radio: {serial: bbb}}
    """
    lab.write_text(text)
    out = lab_results(tmp_path, conditions("lab", lab))
    journal = out / "runs.jsonl"
    journal.write_text(journal.read_text().replace('"link":"gnuradio"', '"link":"radio"'))
    lab.write_text(text.replace(old, new))
    manifest = Manifest(FORMAT, "again", "lab", trace=True, conditions=conditions("lab", lab))
    with pytest.raises(InputError, match=why):
        finished_runs(out, manifest, [])


def test_results_of_an_earlier_release_resume_with_a_warning(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out")
    for _ in range(2):
        with pytest.warns(UserWarning, match="from aoi-testbed 0.1.0"):
            run(load(out / "experiment.yaml"), backend="gnuradio", trace=True, out=out, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("own_file", [False, True])
def test_overwriting_removes_the_old_report_and_no_other_file(tmp_path, own_file):
    run(small(slots=20, sweep="none", policies="mw-e"), out=tmp_path)
    report([tmp_path])
    kept = [tmp_path / "report" / "caption.txt"] * own_file
    for path in kept:
        path.write_text("mine")
    run(small(slots=30), out=tmp_path, overwrite=True)
    assert list(tmp_path.glob("report/[!.]*")) == kept


def test_provenance_has_the_commit_of_the_users_repository(tmp_path):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        command = ["git", "-C", tmp_path / "mine", *identity, *arguments]
        return subprocess.check_output(command, text=True).strip()

    def recorded():
        run(load(file), out=tmp_path / "out", overwrite=True, workers=1)
        (entry,) = json.loads((tmp_path / "out" / "manifest.json").read_text())["provenance"]
        return entry["repositories"]

    policy_file(tmp_path / "mine")
    file = write(tmp_path / "mine", slots=20, policies=["own.py"])
    git("init", "-q")
    assert recorded() == []
    git("add", file.name)
    git("commit", "-qm", "Add the experiment")
    folder = str((tmp_path / "mine").resolve())
    assert recorded() == [{"folder": folder, "commit": git("rev-parse", "HEAD"), "dirty": True}]
    git("add", "own.py")
    git("commit", "-qm", "Add the policy")
    assert recorded() == [{"folder": folder, "commit": git("rev-parse", "HEAD"), "dirty": False}]
