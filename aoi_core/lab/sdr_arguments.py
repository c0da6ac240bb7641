"""The `args` of a UHD or SoapySDR radio. None passes that would make either library search.

Both run every finder whose kind the arguments do not rule out, and most finders of networked
radios broadcast unless they are given an address.
"""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Mapping

Arguments = Mapping[str, str]

_PAIR = re.compile(r"\s*([\w:.-]+)\s*=\s*([^\s=,]+(?: [^\s=,]+)*)\s*", re.ASCII)
_NETWORKED_USRPS = ("usrp2", "x300", "n3xx", "e3xx", "x4xx")
_USRP_EXAMPLES = (
    "type=b200,serial=31A7F2 for a B200 or B210, type=usrp2,addr=192.168.10.2 for an N210, or "
    "type=x300,addr=192.168.40.2 for an X310"
)
_ADDRESS_KEYS = ("addr", "second_addr", "mgmt_addr")
_SEVERAL_USRPS = re.compile(r"(type|serial|name|resource|(second_|mgmt_)?addr)\d+")
_REFERENCE_KEYS = ("clock_source", "time_source")
# What tells one radio of a SoapySDR module from another.
NAMING_KEYS = ("serial", "addr", "resource", "device_id", "dev", "hostname", "uri")
# Without this key, these search the network or try a default address.
_NEEDED_KEYS = {"iris": "remote", "redpitaya": "addr"}
# Their finders may ask the network whatever they are given.
_SEARCHING_MODULES = {
    "plutosdr": "Use `driver: pluto` in place of `driver: soapy`.",
    "netsdr": "It only receives, so use another radio.",
    "rfspace": "It only receives, so use another radio.",
}


class ArgumentsError(ValueError):
    """Its text goes on from "The arguments", and ends with the remedy."""


def parse_arguments(text: str) -> dict[str, str]:
    """Only what both libraries read alike: `key=value` pairs between commas, no key twice."""
    arguments: dict[str, str] = {}
    for part in filter(str.strip, text.split(",")):
        if not (pair := _PAIR.fullmatch(part)) or not part.isprintable():
            raise ArgumentsError(
                f"hold {part.strip()[:40]!r}, which is no key=value pair. Write them like "
                '"type=b200,serial=31A7F2".'
            )
        if pair[1] in arguments:
            raise ArgumentsError(f"give {pair[1]} twice. Keep one.")
        if pair[1] in _REFERENCE_KEYS:
            raise ArgumentsError(f"set {pair[1]}. Give `reference` beside `args` in its place.")
        arguments[pair[1]] = pair[2]
    return arguments


def format_arguments(arguments: Arguments) -> str:
    return ",".join(f"{key}={value}" for key, value in arguments.items())


def check_for_uhd(arguments: Arguments) -> None:
    """Raises ArgumentsError unless UHD would go straight to one radio."""
    if arguments.get("type") != "soapy":
        _check_usrp(arguments)
    elif arguments.get("driver") == "uhd":
        raise ArgumentsError(f"lead from UHD back to UHD. Give {_USRP_EXAMPLES}.")
    else:
        check_for_soapy(arguments)


def check_for_soapy(arguments: Arguments) -> None:
    """Raises ArgumentsError unless SoapySDR would go straight to one radio."""
    module = arguments.get("driver")
    if module is None:
        raise ArgumentsError(
            "name no SoapySDR module, so every module would search, some over the network. Add "
            "one, as in driver=lime,serial=1D3AC7FE409032."
        )
    if remedy := _SEARCHING_MODULES.get(module):
        raise ArgumentsError(f"name the module {module}, which may search the network. {remedy}")
    if module == "uhd":
        _check_usrp(arguments)
    elif module == "remote":
        _check_remote(arguments)
    elif needed := _NEEDED_KEYS.get(module):
        if needed not in arguments:
            raise ArgumentsError(
                f"have no {needed}, so the module {module} would search the network or guess. "
                f"Add the radio's address as {needed}=…."
            )
        _check_addresses(arguments, strictly=False)
    elif not any(key in arguments for key in NAMING_KEYS):
        raise ArgumentsError(
            "name no particular radio, so SoapySDR would search and take the first that it "
            f"finds. Add its serial, as in driver={module},serial=1D3AC7FE409032."
        )
    else:
        _check_addresses(arguments, strictly=False)


def _check_usrp(arguments: Arguments) -> None:
    kind = arguments.get("type")
    if key := next(filter(_SEVERAL_USRPS.fullmatch, arguments), None):
        raise ArgumentsError(
            f"hold {key}, which is for a group of USRPs that UHD would search for. Name one "
            f"radio: {_USRP_EXAMPLES}."
        )
    if kind is None:
        raise ArgumentsError(
            f"have no type, so UHD would search the network for every kind. Give {_USRP_EXAMPLES}."
        )
    if kind == "b200":
        if "serial" not in arguments or "addr" in arguments:
            raise ArgumentsError(
                "do not name the radio by its serial alone, so UHD would search and take the "
                "first that it finds, or none. Give type=b200,serial=… as on the radio's label."
            )
    elif kind not in _NETWORKED_USRPS:
        raise ArgumentsError(f"have type={kind}, which is not known. Give {_USRP_EXAMPLES}.")
    elif "addr" not in arguments and not (kind == "x300" and "resource" in arguments):
        raise ArgumentsError(
            "have no addr, so UHD would search the network by broadcast. Add the radio's "
            f"address, as in type={kind},addr=192.168.10.2."
        )
    _check_addresses(arguments, strictly=True)


def _check_remote(arguments: Arguments) -> None:
    """SoapyRemote's server gets the other keys, and those under `remote:` without that prefix."""
    if "remote" not in arguments:
        raise ArgumentsError(
            "name no server, so SoapyRemote would search the network. Add remote=HOST, or "
            "better run the agent on the radio's own host."
        )
    passed = {k: v for k, v in arguments.items() if k not in ("driver", "type", "remote")}
    passed |= {k.removeprefix("remote:"): v for k, v in passed.items()}
    if passed.get("driver", "remote") == "remote":
        raise ArgumentsError(
            "leave the server to search with every module. Add one, as in remote:driver=lime."
        )
    check_for_soapy(passed)


def _check_addresses(arguments: Arguments, *, strictly: bool) -> None:
    """Some SoapySDR modules call a USB device's place its `addr`."""
    for key in (key for key in _ADDRESS_KEYS if key in arguments):
        try:
            address = ipaddress.IPv4Address(arguments[key])
        except ValueError:
            if not strictly:
                continue
            raise ArgumentsError(
                f"have {key}={arguments[key]}. Give one IPv4 address, such as 192.168.10.2."
            ) from None
        if address.is_multicast or address.is_unspecified or address.packed[-1] == 255:
            raise ArgumentsError(
                f"have {key}={address}, a broadcast or group address that would search the "
                "network. Give the radio's own."
            )
