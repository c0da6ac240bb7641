"""Both drivers, through the real libraries, against what stand-ins really did."""

import pytest

from flowgraphs.radios.sdr import reference
from flowgraphs.radios.soapy_stand_in import Air


@pytest.fixture(params=["uhd", "soapy"])
def driver(request):
    return request.param


@pytest.fixture
def air(monkeypatch):
    monkeypatch.setattr(reference, "LOCK_SECONDS", 0.05)
    with Air(loss_db=40) as air:
        yield air
