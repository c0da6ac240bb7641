"""Radios for the driver's tests: stand-ins, or exactly those named with `--radio URI`."""

import pytest

from aoi_core.lab.radios.pluto import PlutoName
from flowgraphs.radios.pluto.stand_in import Air, StandInPluto
from tests.support.plutos import settings_for
from tests.support.sdrs import named_radios


@pytest.fixture
def air():
    return Air(loss_db=40, seed=1)


@pytest.fixture
def stand_in(air):
    with StandInPluto(air, "1044730001", ppm=20) as pluto:
        yield pluto


@pytest.fixture
def other_stand_in(air):
    with StandInPluto(air, "1044730002", ppm=-20) as pluto:
        yield pluto


@pytest.fixture
def radios(request):
    """The settings of each radio under test."""
    if not (named := named_radios(request.config)):
        return [settings_for(request.getfixturevalue(f)) for f in ("stand_in", "other_stand_in")]
    return [each for each in named if each.driver == "pluto"] or pytest.skip("no Pluto was named")


@pytest.fixture
def radio(radios):
    return radios[0]


@pytest.fixture
def pair(radios):
    if len(radios) < 2:
        pytest.skip("needs a second --radio, in range of the first")
    return radios[:2]


@pytest.fixture(autouse=True)
def no_other_radio(request, monkeypatch):
    """Stop any test before libiio could scan, or reach a radio that nobody named."""
    if request.node.get_closest_marker("iio") is None:
        return
    import iio

    named, connect = request.config.getoption("--radio"), iio.Context.__init__

    def checked(self, uri=None):
        self._context = None
        address = PlutoName(uri).address
        assert uri in named or (address and address.is_loopback), f"{uri} was not named"
        connect(self, uri)

    monkeypatch.setattr(iio.Context, "__init__", checked)
    monkeypatch.setattr(iio, "scan_contexts", lambda: pytest.fail("libiio was asked to scan"))
