"""Full-duplex radios through SoapySDR, which loads only when a radio is opened."""

from aoi_core.lab.radios.soapy import SoapySettings
from flowgraphs.radios.driver import Driver
from flowgraphs.radios.sdr import usrp_host
from flowgraphs.radios.sdr.radio import Library
from flowgraphs.radios.soapy.device import SoapyDevice, module_packages, soapy_version
from flowgraphs.radios.soapy_stand_in import serve_stand_ins

_SOAPY = Library(connect=SoapyDevice)

DRIVER = Driver[SoapySettings](
    own=_SOAPY.own,
    silence=_SOAPY.silence,
    libraries={"SoapySDR": soapy_version},
    stand_ins=serve_stand_ins,
    apt_packages=("python3-soapysdr",),
    packages=module_packages,
    downloads=usrp_host.downloads,
    sysctls=usrp_host.socket_buffers,
)
