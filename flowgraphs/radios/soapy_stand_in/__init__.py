"""Stand-in USRPs and other SoapySDR radios, for dry runs and tests.

They are a SoapySDR module, built on demand from the C++ in `module/`. The unmodified SoapySDR
opens one as `driver=aoi_stand_in,serial=NAME`, and libuhd with `type=soapy,` before that. Those
that share an `Air` hear each other in real time, whichever processes drive them.
"""

from flowgraphs.radios.soapy_stand_in.air import Air
from flowgraphs.radios.soapy_stand_in.library import DRIVER_KEY, load_if_named
from flowgraphs.radios.soapy_stand_in.radio import Burst, StandInRadio
from flowgraphs.radios.soapy_stand_in.serving import serve_stand_ins

__all__ = ["DRIVER_KEY", "Air", "Burst", "StandInRadio", "load_if_named", "serve_stand_ins"]
