"""An agent's radio, of any kind, and what `doctor` is told about it and the software around it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import numpy as np

from aoi_core.errors import AoiError, InputError
from flowgraphs.radios.driver import SelfTesting, load_driver
from flowgraphs.toolkit import require_gnuradio
from node_agent.config import AgentConfig
from node_agent.links.interface import Equipment
from node_agent.links.radio_link import AirEquipment


@contextmanager
def open_radio(config: AgentConfig) -> Iterator[Equipment]:
    """The agent stays up with a broken radio or installation, so that `doctor` can ask why."""
    if (settings := config.radio) is None:
        raise InputError("An agent learns its radio from a lab file. Give --lab and --name.")
    driver = load_driver(settings.driver)
    software = _software_facts(driver.libraries)  # loading them now would otherwise delay a run
    named = {"label": settings.label, "settings": settings.to_document()}
    transmits = set(config.roles) != {"destination"}
    with driver.own(settings, transmits) as radio:

        def describe(transmit: bool) -> dict[str, Any]:
            is_tried = transmit and isinstance(radio, SelfTesting)
            facts = cast(SelfTesting, radio).self_test() if is_tried else radio.describe()
            return software | {"radio": named | facts}

        yield AirEquipment(radio, config.link_options, describe)


def _software_facts(libraries: Mapping[str, Callable[[], str]]) -> dict[str, Any]:
    """Versions under "software", and under "problems" what does not load, with its remedy."""
    checks = {"GNU Radio": require_gnuradio, "NumPy": lambda: np.__version__, **libraries}
    software, problems = {}, []
    for name, version in checks.items():
        try:
            software[name] = version()
        except AoiError as error:
            problems.append(str(error))
    return {"software": software, "problems": list(dict.fromkeys(problems))}
