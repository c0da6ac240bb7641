from contextlib import ExitStack

import pytest

from flowgraphs.radios.soapy_stand_in import Air
from tests.support.loopback_only import loopback_only  # noqa: F401
from tests.support.plain_sdr import PlainSoapy, PlainUhd


@pytest.fixture
def air(loopback_only):  # noqa: F811
    with Air(loss_db=40) as air:
        yield air


def _opener(kind):
    with ExitStack() as stack:

        def open_radio(*arguments, **keywords):
            radio = kind(*arguments, **keywords)
            stack.callback(radio.close)
            return radio

        yield open_radio


@pytest.fixture(params=[PlainSoapy, PlainUhd], ids=["soapy", "uhd"])
def open_radio(request, air):
    """Opens a stand-in through each library in turn."""
    yield from _opener(request.param)


@pytest.fixture
def open_soapy(air):
    yield from _opener(PlainSoapy)


@pytest.fixture
def open_uhd(air):
    yield from _opener(PlainUhd)
