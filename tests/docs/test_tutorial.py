"""docs/tutorial.md, followed as it is written. Only the two steps that install are left out."""

import json
import os
import shlex
import signal
import subprocess
import sys

import pytest
import yaml

from aoi_testbed import open_results
from tests.deadlines import on_time
from tests.support.agents import free_port
from tests.support.docs import blocks
from tests.support.paths import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900), pytest.mark.xdist_group("tutorial")]

PAGE = "tutorial.md"
TEXT = (ROOT / "docs" / PAGE).read_text("utf-8")
ACTIVATED = os.environ | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}


def shell(commands, folder):
    done = subprocess.run(
        ["sh", "-ec", commands], cwd=folder, env=ACTIVATED, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def follow(heading, folder):
    """Run a section's commands, and hold the output that it shows to the real one."""
    printed = shell("".join(blocks(PAGE, heading, "sh")), folder)
    lines = [line.split() for line in printed.splitlines()]
    for shown in "".join(blocks(PAGE, heading, "text")).splitlines():
        assert shown.split() in lines, printed


def write_files(folder):
    (folder / "stalest.py").write_text(*blocks(PAGE, "Write a policy"))
    (folder / "study.yaml").write_text(*blocks(PAGE, "Write a policy", "yaml"))


def add_sweep(folder):
    with (folder / "study.yaml").open("a") as file:
        file.write(*blocks(PAGE, "Sweep and plot", "yaml"))


def test_from_the_quickstart_to_the_figure(tmp_path):
    follow("Run the quickstart", tmp_path)
    folder = tmp_path / "tutorial"
    write_files(folder)
    follow("Write a policy", folder)
    add_sweep(folder)
    follow("Sweep and plot", folder)

    results = folder / "results" / "periods"
    figures = ["report/study-aoi.pdf", "report/study-aoi.png"]
    for name in ["summary.csv", "results.csv", "report/index.html", *figures]:
        assert name.split("/")[-1] in TEXT
        assert (results / name).stat().st_size
    points = open_results(results).summary().partition_by("network.generation.periodic")
    ranked = [point.sort("ewsaoi")["policy"].to_list() for point in points]
    assert ranked == [["mw-e", "stalest", "randomized"]] * 5

    follow("Sweep your parameter", folder)
    swept = open_results(folder / "results" / "discount").summary().filter(policy="stalest")
    assert swept.sort("ewsaoi")["policies.stalest.params.discount"][0] == 1


def move_to_free_ports(path):
    """The example's own ports may belong to a dry run of the user's."""
    lab = yaml.safe_load(path.read_text("utf-8"))
    for agent in lab["agents"].values():
        agent["port"], agent["radio"]["uri"] = free_port(), f"ip:127.0.0.1:{free_port()}"
    path.write_text(yaml.safe_dump(lab), "utf-8")


@pytest.mark.slow
@pytest.mark.gnuradio
@pytest.mark.iio
@pytest.mark.realtime
def test_the_same_file_on_stand_in_radios(tmp_path):
    shell("aoi-testbed examples tutorial", tmp_path)
    folder = tmp_path / "tutorial"
    write_files(folder)
    add_sweep(folder)
    move_to_free_ports(folder / "labs" / "stand-ins.yaml")
    first_terminal, second_terminal = blocks(PAGE, "Run it on stand-in radios", "sh")
    # In a script's background, a child would inherit that Ctrl-C is ignored.
    command = ["env", "--default-signal=INT", *shlex.split(first_terminal)]
    with subprocess.Popen(
        command, cwd=folder, env=ACTIVATED, stdout=subprocess.PIPE, text=True
    ) as stand_ins:
        try:
            assert any(line.startswith("Ready") for line in stand_ins.stdout)
            printed = shell(second_terminal, folder)
        finally:
            stand_ins.send_signal(signal.SIGINT)
            stand_ins.communicate()
    assert stand_ins.returncode == 0

    (simulated,) = open_results(folder / "results" / "simulated").to_dict()["results"]
    on_radios = json.loads((folder / "results" / "radios" / "runs.jsonl").read_text("utf-8"))
    assert (on_radios["details"]["link"], on_radios["slots"]) == ("radio", 200)
    if divergence := on_radios["twin"]["parting"]:  # as the page says of a busy machine
        assert f"in slot {divergence['slot']}." in printed
        assert on_radios["twin"]["simulated"]["ewsaoi"] == simulated["ewsaoi"]
    else:
        assert TEXT.split("\n> ")[1].splitlines()[0] in printed
        assert on_radios["ewsaoi"] == simulated["ewsaoi"]
    expected = sum(source["deliveries"] for source in simulated["sources"])
    delivered = sum(on_radios["sources"]["deliveries"])
    on_time(delivered > expected / 2, f"the stand-ins delivered {delivered} of {expected} packets")
