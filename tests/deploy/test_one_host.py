"""The role by itself where systemd does not run, and radios on the controller's own machine."""

import json
import re
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from aoi_core.lab.keys import create_lab_keys
from aoi_core.lab.lab_file import read_lab
from tests.deploy.helpers import assert_no_secret_in
from tests.support.agents import COMMAND, cli_json, until
from tests.support.paths import ROOT

pytestmark = [
    pytest.mark.netns,
    pytest.mark.gnuradio,
    pytest.mark.xdist_group("deploy"),
    pytest.mark.timeout(900),
]

UNIT = "/etc/systemd/system/aoi-agent@.service"


class PlainRole:
    def __init__(self, room):
        self.room, self.host = room, room.add_host("sshd")
        agent = {"host": "solo", "roles": ["source", "base", "destination"]}
        document = {"keys": "role", "hosts": {"solo": self.host.address}, "agents": {"7": agent}}
        self.lab = room.write_lab(document, "role.yaml")
        create_lab_keys(read_lab(self.lab))
        # The folder that the example inventory expects.
        (folder := room.folder / "role").mkdir()
        links = {"lab.yaml": self.lab, "keys": self.lab.parent / "role", "dist": room.wheel.parent}
        for name, target in (links | {"key": room.key, "wheels": room.wheelhouse}).items():
            (folder / name).symlink_to(target)
        inventory = yaml.safe_load((room.checkout / "deploy/inventory.example.yml").read_text())
        inventory["aoi_hosts"]["hosts"] = {
            self.host.address: {
                "ansible_user": "lab",
                "ansible_ssh_private_key_file": f"{folder}/key",
                "aoi_agents": [7],
                "aoi_wheelhouse": "{{ inventory_dir }}/wheels",
                "aoi_link": "simulated",
            }
        }
        self.inventory = folder / "inventory.yml"
        self.inventory.write_text(yaml.safe_dump(inventory))
        self.first = self.play("-vvvv")

    def play(self, *flags):
        playbook = self.room.checkout / "deploy" / "site.yml"
        words = ("-m", "ansible.cli.playbook", "-i", self.inventory, playbook, *flags)
        done = self.room.python(
            *words, LC_ALL="C.UTF-8", ANSIBLE_CONFIG=playbook.with_name("ansible.cfg")
        )
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr
        return done.stdout + done.stderr


@pytest.fixture(scope="module")
def coming_role(room):
    """Each first installation keeps one core busy, so this one runs beside the first test's."""
    with ThreadPoolExecutor() as pool:
        yield pool.submit(PlainRole, room)


@pytest.fixture(scope="module")
def role(coming_role):
    return coming_role.result()


@pytest.mark.iio
@pytest.mark.usefixtures("coming_role")
@pytest.mark.slow
def test_systemd_silences_the_radio_of_a_killed_agent(room, tmp_path):
    desk, lab = room.desk, room.checkout / "experiments" / "labs" / "stand-ins.yaml"
    log = tmp_path / "radios"

    def transmitter():
        return re.findall(r"base: transmitter (\w+)", log.read_text())[-1:]

    def started(*words, **options):
        return subprocess.Popen(desk.net.command(*COMMAND, *words), **options)

    with log.open("w") as out, started("stand-in", lab, "--radios-only", stdout=out) as radios:
        try:
            until(transmitter)
            said = room.deploy(lab)
            assert "localhost: changed" in said
            assert "serial stand-in-1" in said
            # Or the agent that comes next would silence the radio, hook or no hook.
            desk.write(f"{UNIT}.d/slow.conf", "[Service]\nRestartSec=1h\n")
            desk.sh("systemctl daemon-reload")
            experiment = ROOT / "experiments" / "over-the-air.yaml"
            words = ("--lab", lab, "--out", tmp_path / "run", "--set", "slots=100000")
            with started("run", experiment, *words, stdout=subprocess.DEVNULL) as run:
                try:
                    until(lambda: transmitter() == ["on"], 240)
                    desk.sh("kill -9 $1", desk.show("base", "MainPID"))
                    until(lambda: transmitter() == ["silent"])
                    until(lambda: desk.show("base", "SubState") == "auto-restart")
                finally:
                    run.terminate()
            assert "is silent" in desk.sh("journalctl --identifier aoi-agent-base")
            room.deploy(lab, "--remove", "--force")
        finally:
            radios.terminate()
    assert not desk.exists("/opt/aoi-testbed")


def test_the_role_says_that_it_started_nothing_and_logs_no_secret(role):
    assert "systemd is not running here" in role.first
    assert_no_secret_in(role.first, role.lab.parent)
    assert role.host.sh("find /home /tmp /root -name 'AnsiballZ*' -o -name '*.whl'") == ""


def test_the_role_changes_nothing_the_second_time(role):
    before = role.host.files()
    assert re.search(r"changed=0 +unreachable=0 +failed=0", role.play())
    assert role.host.files() == before


def test_systemd_finds_the_unit_sound_and_confined(role):
    verified = role.host.run("systemd-analyze", "verify", "aoi-agent@7.service")
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    # An unconfined service scores 96.
    role.host.sh("systemd-analyze security --offline=yes --threshold=25 aoi-agent@7.service")


def test_the_units_own_command_line_starts_the_agent(role):
    settings = dict(re.findall(r"^(\w+)=(.*)", role.host.sh(f"cat {UNIT}"), re.MULTILINE))
    words = shlex.split(settings["ExecStart"].replace("%i", "7"))
    command = role.host.command("setpriv", "--reuid", settings["User"], "--clear-groups", *words)
    with subprocess.Popen(command, stdout=subprocess.PIPE, env={"PATH": "/usr/bin"}) as agent:
        try:
            assert agent.stdout.readline() == b"7 listens on 0.0.0.0:5701\n"
            assert cli_json("doctor", "--lab", role.lab, prefix=role.room.desk.net.command())["ok"]
        finally:
            role.host.sh("kill $(grep -l '^aoi-testbed$' /proc/[0-9]*/comm | cut -d/ -f3)")
    assert agent.returncode == 0


@pytest.mark.parametrize(("product", "is_ours"), [("b673", True), ("b674", False)])
def test_udev_gives_a_pluto_to_plugdev(role, product, is_ours):
    """udev's own engine, on a made-up entry in the host's empty /sys."""
    device = f"/sys/devices/usb-{product}"
    files = {"idVendor": "0456", "idProduct": product, "uevent": "MAJOR=189\nMINOR=1\nDEVNAME=x"}
    for name, text in files.items():
        role.host.write(f"{device}/{name}", f"{text}\n")
    role.host.sh(f"mkdir -p /sys/bus/usb; ln -s ../../bus/usb {device}/subsystem")
    done = role.host.run("udevadm", "test", device, SYSTEMD_DEVICE_VERIFY_SYSFS="0")
    group = role.host.sh("getent group plugdev").split(":")[2]
    assert done.returncode == 0, done.stderr
    for effect in (f"GROUP {group}", "MODE 0660"):
        assert bool(re.search(rf"91-aoi-testbed.rules:\d+ {effect}", done.stderr)) == is_ours
    assert ("ID_MM_DEVICE_IGNORE=1" in done.stdout) == is_ours


def test_the_role_fetches_what_radios_lack_and_never_lowers_a_kernel_setting(role):
    """These hosts cannot write to /proc/sys, as a container cannot."""
    present = int(role.host.sh("cat /proc/sys/net/core/somaxconn"))
    least = {"net.core.rmem_max": 2**31 - 1, "net.core.somaxconn": 1}
    downloads = {
        "/etc/hosts": ["touch", "/var/needless"],
        "/var/image": ["touch", "/var/image"],
        "/var/other": ["sh", "-c", "echo no route; exit 1"],
    }
    said = role.play("-e", json.dumps({"aoi_sysctls": least, "aoi_downloads": downloads}))
    said = " ".join(said.split())
    assert (role.host.exists("/var/image"), role.host.exists("/var/needless")) == (True, False)
    assert "did not fetch /var/other: no route." in said
    assert "net.core.rmem_max could not be raised" in said
    assert role.host.sh("grep -v '^#' /etc/sysctl.d/60-aoi-testbed.conf").splitlines() == [
        f"net.core.rmem_max = {2**31 - 1}",
        f"net.core.somaxconn = {present}",
    ]


def test_the_role_removes(role):
    role.play("-e", "aoi_state=absent")
    assert role.host.sh("find /etc /opt /usr/local/bin -name '*aoi-*'") == ""
