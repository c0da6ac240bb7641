"""`driver: uhd` and `driver: soapy` in a lab file. Nothing here loads either library."""

import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.lab.lab_file import parse_lab
from aoi_core.lab.radio_section import parse_radio
from aoi_core.lab.radios.uhd import UhdSettings

LINKS = {"uplink": "915 MHz", "downlink": "925 MHz"}


def parse(driver, args, **keys):
    return parse_radio(Node.of({"driver": driver, "args": args} | LINKS | keys, "lab.yaml"))


def lab(base, nodes, **shared):
    agents = {
        "base": {"roles": ["base"], "radio": base},
        "nodes": {"roles": ["source", "destination"], "radio": nodes},
    }
    return parse_lab(Node.of({"radio": LINKS | shared, "agents": agents}, "lab.yaml"), "lab.yaml")


@pytest.mark.parametrize(
    ("driver", "args"),
    [
        ("uhd", "type=b200,serial=31A7F2"),
        ("uhd", "type=usrp2,addr=192.168.10.2"),
        ("uhd", "type=x300,addr=192.168.40.2,master_clock_rate=184.32e6"),
        ("uhd", "type=x300,resource=RIO0"),
        ("uhd", "type=soapy,driver=lime,serial=1"),
        ("soapy", "driver=bladerf,serial=f12ce1"),
        ("soapy", "driver=iris,remote=10.0.0.2"),
        ("soapy", "driver=uhd,type=b200,serial=31A7F2"),
        ("soapy", "driver=remote,remote=10.0.0.2,remote:driver=lime,serial=1"),
    ],
)
def test_arguments_that_name_one_radio_survive_their_document(driver, args):
    radio = parse(driver, args, tx_gain="20 dB", rx_antenna="RX2", reference="GPSDO", channel=1)
    assert (radio.args, radio.tx_gain, radio.reference) == (args, 20, "gpsdo")
    assert parse_radio(Node.of(radio.to_document(), "again")) == radio


@pytest.mark.parametrize(
    ("driver", "args", "message"),
    [
        ("uhd", "", "no type, so UHD would search the network.*type=b200,serial="),
        ("uhd", "serial=31A7F2", "no type"),
        ("uhd", "addr=192.168.10.2", "no type"),
        ("uhd", "Type=b200,serial=31A7F2", "no type"),
        ("uhd", "type=b200", "by its serial alone"),
        ("uhd", "type=usrp2,serial=E1R1", "no addr.*broadcast.*addr=192.168.10.2"),
        ("uhd", "type=usrp2,resource=RIO0", "no addr"),
        ("uhd", "type=x300,name=left", "no addr"),
        ("uhd", "type=n3xx,serial=1", "no addr"),
        ("uhd", "type=x300,addr=", "no key=value pair"),
        ("uhd", "type=x300,addr=192.168.40.255", "broadcast or group address"),
        ("uhd", "type=usrp2,addr=0.0.0.0", "broadcast or group address"),
        ("uhd", "type=usrp2,addr=224.0.0.1", "broadcast or group address"),
        ("uhd", "type=usrp2,addr=10.0.0.2 10.0.0.3", "one IPv4 address"),
        ("uhd", "type=usrp2,addr=10.0.0.2,addr1=10.0.0.3", "group of USRPs"),
        ("uhd", "type=b200,serial=1,type=usrp2", "type twice"),
        ("uhd", "type=sim", "type=sim, which is not known"),
        ("uhd", "type=b200,serial=1,clock_source=external", "Give `reference`"),
        ("uhd", "type=soapy,serial=1", "no SoapySDR module"),
        ("uhd", "type=soapy,driver=uhd,serial=1", "back to UHD"),
        ("uhd", "type=soapy,driver=remote", "SoapyRemote would search"),
        ("soapy", "", "no SoapySDR module.*driver=lime,serial="),
        ("soapy", "serial=1", "no SoapySDR module"),
        ("soapy", "driver=lime", "no particular radio"),
        ("soapy", "driver=uhd,serial=31A7F2", "no type"),
        ("soapy", "driver=uhd,type=x300,serial=1", "no addr"),
        ("soapy", "driver=remote,serial=1", "SoapyRemote would search"),
        ("soapy", "driver=remote,remote=10.0.0.2", "server to search"),
        ("soapy", "driver=remote,remote=10.0.0.2,remote:driver=uhd,serial=1", "no type"),
        ("soapy", "driver=plutosdr,uri=ip:192.168.2.1", "search the network.*`driver: pluto`"),
        ("soapy", "driver=iris,serial=1", "no remote"),
        ("soapy", "driver=redpitaya,serial=1", "no addr"),
        ("soapy", "driver=lime,remote=10.0.0.2", "no particular radio"),
    ],
)
def test_arguments_that_would_search_are_refused_with_the_remedy(driver, args, message):
    with pytest.raises(InputError, match=f"lab.yaml: args .*{message}"):
        parse(driver, args)


def test_python_cannot_make_such_settings_either():
    with pytest.raises(InputError, match="search the network"):
        UhdSettings(args="serial=31A7F2", uplink=1, downlink=2)


WORDS = ["type", "addr", "serial", "b200", "usrp2", "x300", "10.0.0.2", "0", "=", "=", ",", " "]
PARTS = st.sampled_from(["type=b200", "type=usrp2", "type=x300", "serial=1", "addr=10.0.0.2"])


@given(st.lists(PARTS | st.lists(st.sampled_from(WORDS)).map("".join), max_size=4).map(",".join))
def test_whatever_passes_leads_uhds_finders_to_one_radio(text):
    """As `device_addr_t` splits them, and as the finders then decide whether to broadcast."""
    try:
        args = parse("uhd", text).args
    except InputError:
        return
    hint = {key.strip(): value.strip() for key, value in (p.split("=") for p in args.split(","))}
    assert hint["serial"] if hint["type"] == "b200" else hint["addr"] == "10.0.0.2"


def test_arguments_may_be_spaced_or_a_mapping():
    spaced = parse("uhd", " type = b200, serial=0031E7 ,")
    assert spaced == parse("uhd", {"type": "b200", "serial": "0031E7"})
    assert spaced.args == "type=b200,serial=0031E7"


def test_a_radio_without_arguments_is_refused():
    with pytest.raises(InputError, match=r"which radio it is.*type=b200,serial="):
        parse_radio(Node.of({"driver": "uhd"} | LINKS, "lab.yaml"))


def test_a_plutos_gain_is_not_a_usrps():
    usrp = {"driver": "uhd", "args": "type=b200,serial=31A7F2"}
    base, nodes = (agent.radio for agent in lab(usrp, {"serial": "abc"}, tx_gain=-10).agents)
    assert (base.tx_gain, nodes.driver, nodes.tx_gain) == (None, "pluto", -10)


def test_two_agents_cannot_reach_one_usrp_through_two_libraries():
    by_uhd = {"driver": "uhd", "args": "type=b200,serial=31A7F2"}
    by_soapy = {"driver": "soapy", "args": "driver=uhd,type=b200,serial=31a7f2"}
    with pytest.raises(InputError, match="both name"):
        lab(by_uhd, by_soapy)


def test_the_drivers_load_without_their_libraries_and_name_the_remedy():
    program = """
import sys
sys.modules.update(uhd=None, SoapySDR=None)
from flowgraphs.radios.driver import load_driver
for name in ("uhd", "soapy"):
    try:
        [version() for version in load_driver(name).libraries.values()]
    except Exception as error:
        print(type(error).__name__, error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    uhd, soapy = done.stdout.splitlines()
    assert uhd.startswith("RadioError")
    assert ("python3-uhd" in uhd, "python3-soapysdr" in soapy) == (True, True)
