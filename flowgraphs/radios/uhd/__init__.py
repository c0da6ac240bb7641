"""USRPs through UHD's own Python API, which loads only when a radio is opened."""

from aoi_core.lab.radios.uhd import UhdSettings
from flowgraphs.radios.driver import Driver
from flowgraphs.radios.sdr import usrp_host
from flowgraphs.radios.sdr.radio import Library
from flowgraphs.radios.soapy_stand_in import serve_stand_ins
from flowgraphs.radios.uhd.usrp import Usrp, uhd_version

_UHD = Library(connect=Usrp)

DRIVER = Driver[UhdSettings](
    own=_UHD.own,
    silence=_UHD.silence,
    libraries={"UHD": uhd_version},
    list_attached=usrp_host.list_attached,
    stand_ins=serve_stand_ins,
    apt_packages=("python3-uhd", "uhd-host"),
    packages=lambda settings: ("uhd-soapysdr",) if settings.soapy_module else (),
    udev_rules=usrp_host.UDEV_RULES,
    downloads=usrp_host.downloads,
    sysctls=usrp_host.socket_buffers,
)
