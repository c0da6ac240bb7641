"""docs/adding-a-radio.md, followed as it is written: two new files, and no other edit."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import contextmanager

import pytest
import yaml

import aoi_core.lab.radios
import flowgraphs.radios
from aoi_core.errors import InputError
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, run
from aoi_testbed.deployment.targets import targets_of, write_inventory
from aoi_testbed.lab.host_needs import radio_variables
from aoi_testbed.lab.stand_ins import start_stand_ins
from aoi_testbed.running.resume import conditions
from node_agent.config import AgentConfig
from tests.support.agents import COMMAND, free_port
from tests.support.docs import blocks
from tests.support.paths import ROOT

PAGE = "adding-a-radio.md"
PACKAGES = {"The settings": aoi_core.lab.radios, "The driver": flowgraphs.radios}
LINKS = {"uplink": "908 MHz", "downlink": "922 MHz"}
WIRE, PLUTO = {"driver": "wire", "port": 30451}, {"uri": "ip:127.0.0.1:30441"}
# A second kind that reaches the same radios, as UHD and SoapySDR both reach a USRP.
CORD = {
    "The settings": "from aoi_core.lab.radios.wire import WireSettings\n"
    "class SETTINGS(WireSettings):\n    driver = 'cord'\n",
    "The driver": "from flowgraphs.radios.wire import DRIVER\n",
}


@pytest.fixture(autouse=True)
def new_kinds(tmp_path, monkeypatch):
    """The files lie beside the checkout, and every process takes them to be inside it."""
    startup = []
    for heading, package in PACKAGES.items():
        (folder := tmp_path / "new" / package.__name__).mkdir(parents=True)
        (folder / "wire.py").write_text(*blocks(PAGE, heading))
        (folder / "cord.py").write_text(CORD[heading])
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
        startup.append(f"import {package.__name__} as p; p.__path__.append({str(folder)!r})")
    (tmp_path / "new" / "sitecustomize.py").write_text("\n".join(startup))
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path / 'new'}{os.pathsep}{ROOT}")
    yield
    for package in PACKAGES.values():
        for name in ("wire", "cord"):
            sys.modules.pop(f"{package.__name__}.{name}", None)


def lab_of(folder, shared, base, nodes, hosts=("localhost", "localhost")):
    agents = {
        "base": {"roles": ["base"], "host": "a", "radio": base},
        "nodes": {"roles": ["source", "destination"], "host": "b", "radio": nodes},
    }
    document = {"radio": LINKS | shared, "hosts": dict(zip("ab", hosts, strict=True))}
    (path := folder / "lab.yaml").write_text(yaml.safe_dump(document | {"agents": agents}))
    return path


@contextmanager
def serving(words, folder):
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True) as served:
        try:
            assert "base: a stand-in wire radio is at udp:" in served.stdout.readline()
            assert any(line.startswith("Ready") for line in served.stdout)
            yield
        finally:
            served.terminate()
            served.stdout.read()


@pytest.mark.slow
@pytest.mark.gnuradio
def test_the_recipes_kind_carries_a_run_even_beside_another_kind(tmp_path):
    lab = yaml.safe_load(*blocks(PAGE, "Trying it", "yaml"))
    for agent in lab["agents"].values():
        agent["port"], agent["radio"]["port"] = free_port(), free_port()
    lab["agents"]["nodes"]["radio"]["driver"] = "cord"
    (tmp_path / "wire.yaml").write_text(yaml.safe_dump(lab))
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    (script,) = blocks(PAGE, "Trying it", "sh")
    commands = {w[1]: [*COMMAND, *w[1:]] for w in map(shlex.split, script.splitlines())}

    def said(name, *more):
        return subprocess.check_output([*commands[name], *more], cwd=tmp_path, text=True)

    with serving(commands["stand-in"], tmp_path):
        findings = said("doctor")
        (result,) = json.loads(said("run", "--json"))["results"]
        calibration = json.loads(said("calibrate", "--json"))
        assert said("silence").endswith(" is silent.\n")
    assert "warning: Agent base: It is a toy." in findings
    assert "sockets UDP, model wire." in findings
    assert "unlike this lab file" not in findings
    twin = run(load(ROOT / "experiments" / "over-the-air.yaml", {"slots": 40})).to_dict()
    assert result["ewsaoi"] == twin["results"][0]["ewsaoi"]
    assert result["details"][0]["agents"]["base"]["link"]["decoded"] >= 40
    assert all(source["uplink"]["reliability"] > 0 for source in calibration["sources"])


def test_the_labs_gains_are_for_its_own_kind_alone(tmp_path):
    """0 dB is the toy's least, and would be a Pluto's full power."""
    shared = {"driver": "wire", "tx_gain": 0}
    lab = read_lab(lab_of(tmp_path, shared, {"port": 1}, PLUTO | {"driver": "pluto"}))
    assert [(a.radio.driver, a.radio.tx_gain) for a in lab.agents] == [("wire", 0), ("pluto", -30)]
    lab = read_lab(lab_of(tmp_path, {"tx_gain": -10}, WIRE, PLUTO))
    assert [(a.radio.tx_gain, a.radio.uplink) for a in lab.agents] == [(20, 908e6), (-10, 908e6)]


@pytest.mark.parametrize(
    ("shared", "base", "nodes", "message"),
    [
        ({"tx_gain": 9}, WIRE, WIRE | {"port": 2}, "tx_gain is for .*pluto.* Add `driver: wire`"),
        ({}, WIRE | {"serial": "a"}, PLUTO, "base.radio.serial is not a known key"),
        ({"driver": "wire", "port": 1}, WIRE, WIRE, r"\d: radio.port is not a known key"),
        ({}, {"driver": "wire"}, PLUTO, "base.radio does not say which radio"),
        ({}, WIRE | {"driver": "wyre"}, PLUTO, "Did you mean `wire`"),
        ({}, WIRE | {"uplink": "909 MHz"}, PLUTO, "uplink is 909 MHz for agent base but 908"),
        ({}, WIRE | {"uplink": 909}, PLUTO, r"beyond any wire radio.*915 MHz\.$"),
    ],
)
def test_bad_settings_are_named(tmp_path, shared, base, nodes, message):
    with pytest.raises(InputError, match=message):
        read_lab(lab_of(tmp_path, shared, base, nodes))


def test_a_configuration_reaches_a_local_agent_whole(tmp_path):
    lab = read_lab(lab_of(tmp_path, {}, WIRE | {"crystal_ppm": 3}, PLUTO | {"serial": "0010"}))
    configs = [AgentConfig.from_lab(lab, agent.name) for agent in lab.agents]
    for config in [*configs, AgentConfig("plain", "127.0.0.1:0")]:
        assert AgentConfig.from_json(config.to_json()) == config


def test_resuming_depends_on_each_kinds_settings(tmp_path):
    def radios(base, nodes):
        return conditions("agents", lab_of(tmp_path, {}, base, nodes))["radios"]

    named = PLUTO | {"serial": "abc"}
    assert radios(WIRE, named) == radios(WIRE, named | {"uri": "usb:1.2.3"})
    assert radios(WIRE, named) != radios(WIRE | {"tx_gain": 21}, named)
    assert radios(WIRE, named) != radios(WIRE | {"driver": "cord"}, named)


def test_each_host_gets_what_its_own_radios_need(tmp_path):
    lab = read_lab(lab_of(tmp_path, {}, WIRE, PLUTO, hosts=("a.invalid", "b.invalid")))
    hosts = json.loads(write_inventory(tmp_path, targets_of(lab), {}).read_text())["aoi_hosts"]
    wire, pluto = (json.dumps(hosts["hosts"][name]) for name in ("host-a", "host-b"))
    for word, is_wires in {"netbase": True, "libiio-utils": False, "b673": False}.items():
        assert (word in wire, word in pluto) == (is_wires, not is_wires)
    assert radio_variables(lab.agents)["aoi_radio_packages"] == ["libiio-utils", "netbase"]


def test_the_role_by_itself_serves_plutos():
    role = ROOT / "deploy" / "roles" / "aoi_agent"
    defaults = yaml.safe_load((role / "defaults" / "main.yml").read_text())
    defaults["aoi_udev_rules"] = (role / "files" / "pluto.rules").read_text().strip()
    needs = radio_variables(read_lab(ROOT / "experiments" / "labs" / "two-plutos.yaml").agents)
    assert needs == {key: defaults[key] for key in needs} != {}


def test_stand_ins_that_cannot_hear_each_other_say_so(tmp_path, caplog):
    base, nodes = WIRE | {"port": free_port()}, {"uri": f"ip:127.0.0.1:{free_port()}"}
    with start_stand_ins(read_lab(lab_of(tmp_path, {}, base, nodes))) as stand_ins:
        assert [each.uri for each in stand_ins.values()] == [f"udp:{base['port']}", nodes["uri"]]
    assert "share no air" in caplog.text
