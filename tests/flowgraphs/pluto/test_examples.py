"""The example labs, and what the commands refuse. Nothing here loads libiio."""

import pytest

from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load
from aoi_testbed.lab.latency import Latency, sources_for_all
from aoi_testbed.lab.radio_checks import equipment_findings
from bs_controller.remote.connections.health import Probe
from tests.support.agents import cli
from tests.support.paths import ROOT

LABS = ROOT / "experiments" / "labs"


@pytest.mark.parametrize("name", ["two-plutos", "radio-per-node", "stand-ins"])
def test_each_example_lab_can_run_the_first_experiment(name):
    lab = read_lab(LABS / f"{name}.yaml")
    network = load(ROOT / "experiments" / "over-the-air.yaml").points[0].scenario.network
    everyone = {agent.name for agent in lab.agents}
    assert lab.link == "radio"
    assert set(lab.duties(len(network.sources))) == everyone
    assert set(lab.duties(sources_for_all(lab, 2))) == everyone


def test_stand_ins_need_loopback_uris():
    done = cli("stand-in", LABS / "two-plutos.yaml")
    assert (done.returncode, "agent base has no radio on loopback" in done.stderr) == (2, True)


@pytest.mark.parametrize("words", [[], [LABS / "stand-ins.yaml"], ["--agent", "base"]])
def test_silence_never_guesses_the_radio(words):
    done = cli("silence", *words)
    assert (done.returncode, "Say which radio" in done.stderr) == (2, True)


def test_the_stop_hook_of_an_agent_without_a_radio_succeeds(tmp_path):
    (path := tmp_path / "lab.yaml").write_text("agents: {a: {roles: [source, base, destination]}}")
    assert cli("silence", path, "--agent", "a").returncode == 0


def test_the_recommended_slot_is_twice_the_99th_percentile_rounded_up():
    latency = Latency(2, [0.001 * ms for ms in range(101)])
    assert (latency.recommended_slot, latency.shortest_slot) == pytest.approx((0.2, 0.135))


def test_a_broken_installation_and_a_radio_reached_twice_are_errors():
    class Status:
        link = "radio"

        def __init__(self, **equipment):
            self.equipment = {"radio": {"serial": "abc"}, **equipment}

    base, nodes = read_lab(LABS / "stand-ins.yaml").agents
    statuses = {base: Status(problems=["GNU Radio is not installed."]), nodes: Status(software=7)}
    found = equipment_findings([Probe(a, status, 0, None) for a, status in statuses.items()])
    assert [finding.text for finding in found if finding.level == "error"] == [
        "Agent base, on localhost: GNU Radio is not installed.",
        "Agents base and nodes both reach the Pluto abc.",
    ]
