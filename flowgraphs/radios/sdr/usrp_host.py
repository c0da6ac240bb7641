"""What a USRP needs of its host, found from files, so that no radio is opened or searched for."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.radios.soapy_stand_in import DRIVER_KEY as STAND_IN

SYSFS = Path("/sys/bus/usb/devices")
DEVICES = Path("/dev/bus/usb")
SYSCTL = Path("/proc/sys")

_USB_IDS = (
    *(("2500", product) for product in ("0020", "0021", "0022")),
    *(("3923", product) for product in ("7813", "7814")),
)
UDEV_RULES = "# Installed by aoi-testbed: members of plugdev may open a B200 or B210.\n" + "".join(
    f'SUBSYSTEM=="usb", ATTR{{idVendor}}=="{vendor}", ATTR{{idProduct}}=="{product}", '
    'GROUP="plugdev", MODE="0660"\n'
    for vendor, product in _USB_IDS
)
_MAKERS = ("Ettus Research LLC", "National Instruments Corp.")  # once its firmware runs
_FIRMWARE = "usrp_b200_fw.hex"
_FPGA_IMAGES = tuple(f"usrp_{model}_fpga.bin" for model in ("b200", "b210", "b200mini", "b205mini"))
_SOCKET_BUFFERS = {
    "usrp2": {"net.core.rmem_max": 50_000_000, "net.core.wmem_max": 2**20},
    "x300": {"net.core.rmem_max": 2**25, "net.core.wmem_max": 2**25},
}
# Of about 2,040 samples each. UHD's sixteen would overflow in 11 ms at 3 MS/s.
_USB_FRAMES = {"num_recv_frames": "256", "num_send_frames": "64"}


class UsbUsrp(NamedTuple):
    serial: str | None  # it tells that only once UHD has loaded its firmware
    device: Path

    @property
    def is_forbidden(self) -> bool:
        return self.device.exists() and not os.access(self.device, os.R_OK | os.W_OK)


def library_arguments(settings: SdrSettings) -> dict[str, str]:
    """The lab file's, and longer queues for a radio on USB unless it gives its own."""
    is_on_usb = settings.usrp_type == "b200" or settings.soapy_module == STAND_IN
    return (_USB_FRAMES if is_on_usb else {}) | settings.arguments


def socket_buffers(settings: SdrSettings) -> dict[str, int]:
    """The kernel's limits that UHD needs for the buffers that it asks for."""
    is_networked = "addr" in settings.arguments
    return _SOCKET_BUFFERS.get(settings.usrp_type or "", {}) if is_networked else {}


def downloads(settings: SdrSettings) -> Mapping[str, Sequence[str]]:
    images = {f"/usr/share/uhd/images/{_FIRMWARE}": ("uhd_images_downloader", "--types", "b2xx")}
    return images if settings.usrp_type == "b200" else {}


def attached_usrps() -> list[UsbUsrp]:
    found = []
    for folder in sorted(SYSFS.glob("*")):
        if (_read(folder / "idVendor"), _read(folder / "idProduct")) in _USB_IDS:
            bus, number = (_read(folder / name).zfill(3) for name in ("busnum", "devnum"))
            has_firmware = _read(folder / "manufacturer") in _MAKERS
            serial = _read(folder / "serial") if has_firmware else None
            found.append(UsbUsrp(serial, DEVICES / bus / number))
    return found


def list_attached() -> list[str]:
    lines = []
    for usrp in attached_usrps():
        line = f'args: "type=b200,serial={usrp.serial or "…"}"  # driver: uhd'
        if usrp.serial is None:
            line += "; it has no firmware yet, so read the serial from its label"
        lines.append(line + (f"  (you may not open {usrp.device})" if usrp.is_forbidden else ""))
    return lines


def warnings(settings: SdrSettings) -> Iterator[str]:
    """What would make a radio that does open work badly."""
    for name, least in socket_buffers(settings).items():
        value = _read(SYSCTL / name.replace(".", "/"))
        if value.isdigit() and int(value) < least:
            yield (
                f"Its host has {name} = {value}, so a short stall will lose samples. Run: "
                f"sudo sysctl -w {name}={least}"
            )


def is_unplugged(settings: SdrSettings) -> bool:
    """UHD would look for it for seconds, holding the interpreter's lock and other radios' USB."""
    return settings.usrp_type == "b200" and SYSFS.is_dir() and not _possibly(settings)


def why_not_found(settings: SdrSettings) -> str:
    """The likely cause with its remedy. UHD says "No devices found" for all of them."""
    in_use = "A radio that another program has open is not found either: stop that program."
    if settings.usrp_type != "b200":
        how = "address" if "addr" in settings.arguments else "`args`"
        return f"If it is unplugged, connect it; check its power and its {how}. {in_use}"
    if not (possible := _possibly(settings)):
        others = ", ".join(usrp.serial or "" for usrp in attached_usrps()) or "no USRP"
        return f"It is unplugged: this host's USB has {others}. Plug it in, or correct the serial."
    if all(usrp.is_forbidden for usrp in possible):
        return (
            f"You may not open {possible[0].device}. Run `sudo apt-get install uhd-host`, which "
            "has the udev rule, and plug the radio in again."
        )
    return missing_images(settings) or in_use


def missing_images(settings: SdrSettings) -> str | None:
    """A B200 or B210 gets its firmware and its FPGA image from the host, at every power-up."""
    if settings.usrp_type != "b200":
        return None
    try:
        import uhd
    except ImportError:  # through SoapySDR, whose own message has to do
        return None

    def exists(image: str) -> bool:
        try:
            return bool(uhd.find_image_path(image, ""))
        except (OSError, RuntimeError):
            return False

    arguments = settings.arguments
    fpga = [arguments["fpga"]] if "fpga" in arguments else _FPGA_IMAGES
    if exists(arguments.get("fw", _FIRMWARE)) and any(map(exists, fpga)):
        return None
    return "UHD lacks its firmware or FPGA images. Run: sudo uhd_images_downloader -t b2xx"


def _possibly(settings: SdrSettings) -> list[UsbUsrp]:
    return [
        usrp for usrp in attached_usrps() if usrp.serial in (settings.arguments["serial"], None)
    ]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
