"""What a USRP needs of its host, read from folders that stand in for the kernel's."""

import pytest

from aoi_core.lab.radios.soapy import SoapySettings
from aoi_core.lab.radios.uhd import UhdSettings
from flowgraphs.radios.sdr import usrp_host
from tests.support.loopback_only import loopback_only  # noqa: F401

LINKS = {"uplink": 915_000_000, "downlink": 925_000_000}
B210 = UhdSettings(args="type=b200,serial=31A7F2", **LINKS)


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    for name in ("SYSFS", "DEVICES", "SYSCTL"):
        (tmp_path / name).mkdir()
        monkeypatch.setattr(usrp_host, name, tmp_path / name)

    def make(serial, manufacturer="Ettus Research LLC", vendor="2500"):
        (folder := usrp_host.SYSFS / f"2-{serial}").mkdir()
        files = {"idVendor": vendor, "idProduct": "0020", "busnum": 2, "devnum": 7}
        for name, value in (files | {"serial": serial, "manufacturer": manufacturer}).items():
            (folder / name).write_text(f"{value}\n")

    return make


def test_only_usrps_are_listed_and_one_without_firmware_has_no_serial(plug_in):
    plug_in("31A7F2")
    plug_in("0000000004BE", manufacturer="Cypress")
    plug_in("mouse", vendor="046d")
    bare, ready = usrp_host.list_attached()
    assert ready == 'args: "type=b200,serial=31A7F2"  # driver: uhd'
    assert ("04BE" in bare, "from its label" in bare) == (False, True)


def test_a_b210_that_is_not_on_usb_is_unplugged(plug_in):
    plug_in("99")
    assert usrp_host.is_unplugged(B210)
    assert "this host's USB has 99" in usrp_host.why_not_found(B210)
    plug_in("0000000004BE", manufacturer="Cypress")
    assert not usrp_host.is_unplugged(B210)


def test_one_that_may_not_be_opened_needs_the_udev_rule(plug_in, monkeypatch):
    plug_in("31A7F2")
    (usrp_host.DEVICES / "002").mkdir()
    (usrp_host.DEVICES / "002" / "007").touch()
    monkeypatch.setattr("os.access", lambda *_: False)  # root may open anything
    assert "may not open" in usrp_host.why_not_found(B210)
    assert "udev rule" in usrp_host.why_not_found(B210)


@pytest.mark.usefixtures("loopback_only")
def test_uhd_itself_says_whether_the_images_are_there(plug_in, tmp_path):
    plug_in("31A7F2")
    firmware, fpga = tmp_path / "fw.hex", tmp_path / "fpga.bin"
    settings = UhdSettings(args=f"{B210.args},fw={firmware},fpga={fpga}", **LINKS)
    firmware.touch()
    assert "uhd_images_downloader" in usrp_host.why_not_found(settings)
    fpga.touch()
    assert "another program has open" in usrp_host.why_not_found(settings)


@pytest.mark.parametrize(
    ("settings", "needs"),
    [
        (B210, []),
        (UhdSettings(args="type=usrp2,addr=192.168.10.2", **LINKS), ["rmem_max=50000000"]),
        (UhdSettings(args="type=x300,resource=RIO0", **LINKS), []),
        (
            SoapySettings(args="driver=uhd,type=x300,addr=192.168.40.2", **LINKS),
            ["rmem_max=33554432", "wmem_max=33554432"],
        ),
    ],
)
def test_socket_buffers_that_are_too_small_are_warned_of(plug_in, settings, needs):
    (core := usrp_host.SYSCTL / "net" / "core").mkdir(parents=True)
    for name in ("rmem_max", "wmem_max"):
        (core / name).write_text("2000000\n")
    assert [text.rpartition("net.core.")[2] for text in usrp_host.warnings(settings)] == needs
