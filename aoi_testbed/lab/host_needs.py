"""What `deploy` must put on a host for the kinds of radio that its agents have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from aoi_core.lab.layout import LabAgent
from flowgraphs.radios.driver import load_driver


def radio_variables(agents: Sequence[LabAgent]) -> dict[str, Any]:
    """The Ansible role's variables for one host. Without radios, the role's defaults stand."""
    names = sorted({agent.radio.driver for agent in agents if agent.radio is not None})
    if not names:
        return {}
    drivers = [load_driver(name) for name in names]
    rules = dict.fromkeys(driver.udev_rules.strip() for driver in drivers if driver.udev_rules)
    variables: dict[str, Any] = {
        "aoi_drivers": names,
        "aoi_radio_packages": sorted({name for driver in drivers for name in driver.apt_packages}),
        "aoi_udev_rules": "\n".join(rules),
    }
    sysctls = _least_sysctls(agents)
    return variables | {"aoi_sysctls": sysctls} if sysctls else variables


def _least_sysctls(agents: Sequence[LabAgent]) -> dict[str, int]:
    """Enough for the most demanding radio."""
    least: dict[str, int] = {}
    for radio in (agent.radio for agent in agents if agent.radio is not None):
        for name, value in load_driver(radio.driver).sysctls(radio).items():
            least[name] = max(value, least.get(name, value))
    return least
