"""What `deploy` must put on a host for the radios that its agents have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from aoi_core.lab.layout import LabAgent
from flowgraphs.radios.driver import load_driver


def radio_variables(agents: Sequence[LabAgent]) -> dict[str, Any]:
    """The Ansible role's variables for one host. Without radios, the role's defaults stand."""
    radios = [agent.radio for agent in agents if agent.radio is not None]
    if not radios:
        return {}
    packages: set[str] = set()
    rules: dict[str, None] = {}
    sysctls: dict[str, int] = {}
    downloads: dict[str, list[str]] = {}
    for radio in sorted(radios, key=lambda radio: radio.driver):
        driver = load_driver(radio.driver)
        packages.update(driver.apt_packages, driver.packages(radio))
        rules[driver.udev_rules.strip()] = None
        for name, least in driver.sysctls(radio).items():
            sysctls[name] = max(least, sysctls.get(name, least))
        downloads |= {path: list(command) for path, command in driver.downloads(radio).items()}
    return {
        "aoi_drivers": sorted({radio.driver for radio in radios}),
        "aoi_radio_packages": sorted(packages),
        "aoi_udev_rules": "\n".join(filter(None, rules)),
        "aoi_sysctls": sysctls,
        "aoi_downloads": downloads,
    }
