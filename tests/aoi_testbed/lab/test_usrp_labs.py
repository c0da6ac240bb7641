"""Labs of USRPs: the examples as they are served, what `doctor` says, and what hosts are given."""

import subprocess

import pytest
import yaml

from aoi_core.errors import InputError
from aoi_core.lab.lab_file import read_lab
from aoi_testbed import load, run
from aoi_testbed.lab import doctor
from aoi_testbed.lab.host_needs import radio_variables
from aoi_testbed.lab.radio_checks import AirReport
from aoi_testbed.lab.stand_ins import start_agents, start_stand_ins
from tests.deadlines import on_time
from tests.support.agents import COMMAND, cli_json
from tests.support.loopback_only import loopback_only  # noqa: F401
from tests.support.paths import ROOT

LABS, EXPERIMENT = ROOT / "experiments" / "labs", ROOT / "experiments" / "over-the-air.yaml"
B210, N210, X310 = "type=b200,serial=A1", "type=usrp2,addr=192.0.2.2", "type=x300,addr=192.0.2.3"


def lab_of(folder, base, nodes, driver="uhd", **shared):
    agents = {
        "base": {"roles": ["base"], "radio": {"args": base}},
        "nodes": {"roles": ["source", "destination"], "radio": {"args": nodes}},
    }
    radio = {"driver": driver, "uplink": "908 MHz", "downlink": "922 MHz"} | shared
    (path := folder / "lab.yaml").write_text(yaml.safe_dump({"radio": radio, "agents": agents}))
    return read_lab(path)


@pytest.mark.slow
@pytest.mark.realtime
@pytest.mark.gnuradio
@pytest.mark.usefixtures("loopback_only")
@pytest.mark.parametrize("name", ["usrp", pytest.param("mixed", marks=pytest.mark.iio)])
def test_an_example_is_served_and_carries_a_run(name, tmp_path):
    lab, settings = LABS / f"{name}-stand-ins.yaml", {"slots": 40, "slot_duration": "none"}
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    with subprocess.Popen([*COMMAND, "stand-in", lab], stdout=subprocess.PIPE, text=True) as served:
        try:
            assert served.stdout.readline().startswith("base: a stand-in USRP is at type=soapy,")
            assert any(line.startswith("Ready") for line in served.stdout)
            document = cli_json("run", EXPERIMENT, "--lab", lab, "--out", tmp_path / "o", *flags)
        finally:
            served.terminate()
            said = served.stdout.read()
    assert served.returncode == 0
    assert "base: transmitter sends bursts at 922 MHz, gain 60 dB" in said
    (result,), (twin,) = document["results"], run(load(EXPERIMENT, settings)).to_dict()["results"]

    def lost(cause):
        hops = ("uplink", "downlink")
        return sum(source[f"{hop}_lost_{cause}"] for source in result["sources"] for hop in hops)

    assert lost("radio") == 0
    on_time(lost("late") + lost("fault") == 0, "the host did not keep up with the radios")
    assert result["ewsaoi"] == twin["ewsaoi"]


@pytest.mark.slow
@pytest.mark.gnuradio
@pytest.mark.usefixtures("loopback_only")
def test_doctor_proves_that_lateness_is_reported_and_finds_a_lost_reference(tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "try_the_air", lambda *_: AirReport([]))  # that takes half a minute
    args = "type=soapy,driver=aoi_stand_in,serial="
    lab = lab_of(tmp_path, f"{args}a", f"{args}b,model=n210", reference="external")
    with start_stand_ins(lab) as radios, start_agents(lab):

        def examine(transmit):
            diagnosis = doctor.diagnose(lab, transmit)
            late = [radio.state().late_packets for radio in radios.values()]
            return diagnosis.is_sound, late, "\n".join(diagnosis.lines())

        is_sound, late, said = examine(transmit=False)
        assert (is_sound, late, "on purpose" in said) == (True, [0, 0], False)
        assert said.count("is locked to its external reference") == 2
        is_sound, late, said = examine(transmit=True)
        assert (is_sound, late, said.count("sent late on purpose")) == (True, [1, 1], 2)
        assert [radio.bursts() for radio in radios.values()] == [[], []]
        radios["nodes"].change(reference=False)
        is_sound, _, said = examine(transmit=False)
        assert (is_sound, said.count("is locked to")) == (False, 1)
        assert "error: Agent nodes" in said


def test_a_real_radio_is_never_served_as_a_stand_in():
    lab = read_lab(LABS / "two-usrps.yaml")
    remedy = "two-usrps.yaml: agent base names a real radio.*type=soapy,driver=aoi_stand_in"
    with pytest.raises(InputError, match=remedy), start_stand_ins(lab):
        pass


def test_a_host_gets_what_its_own_usrps_need_and_no_more(tmp_path):
    b210, n210 = (radio_variables([agent]) for agent in lab_of(tmp_path, B210, N210).agents)
    assert b210["aoi_radio_packages"] == n210["aoi_radio_packages"] == ["python3-uhd", "uhd-host"]
    assert (b210["aoi_sysctls"], n210["aoi_downloads"]) == ({}, {})
    assert [command[0] for command in b210["aoi_downloads"].values()] == ["uhd_images_downloader"]
    assert ('"2500"' in b210["aoi_udev_rules"], "b673" in b210["aoi_udev_rules"]) == (True, False)
    # The N210 needs the larger buffer one way, and the X310 the other.
    both = radio_variables(lab_of(tmp_path, N210, X310).agents)
    assert both["aoi_sysctls"] == {"net.core.rmem_max": 50_000_000, "net.core.wmem_max": 2**25}
    lime = lab_of(tmp_path, "driver=lime,serial=1", "driver=lime,serial=2", "soapy")
    packages = radio_variables(lime.agents)["aoi_radio_packages"]
    assert packages == ["limesuite-udev", "python3-soapysdr", "soapysdr-module-lms7"]
