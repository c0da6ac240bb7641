"""A lab's radios played by stand-ins on this machine, with or without its agents."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import cycle
from typing import Any

from aoi_core.errors import InputError
from aoi_core.lab.layout import Lab
from aoi_core.notes import note
from aoi_testbed.lab.local_agents import AgentProcess
from flowgraphs.radios.driver import ServeStandIns, StandIn, StandInOrder, load_driver
from node_agent.config import AgentConfig

# In turn. The first two, in a lab of two radios, are nearly as far apart as Plutos can be.
_CRYSTAL_ERRORS = (20.0, -20.0, 8.0, -13.0, 15.0, -3.0)


@contextmanager
def start_stand_ins(
    lab: Lab, loss_db: float = 40.0, crystal_errors: Mapping[str, float] | None = None
) -> Iterator[dict[str, StandIn]]:
    """A stand-in for each radio, by agent, with `loss_db` between any two.

    `crystal_errors` says, by agent, how many ppm fast its radio is to run.
    """
    airs = _orders_by_air(lab, crystal_errors or {})
    stand_ins: dict[str, StandIn] = {}
    with ExitStack() as stack:
        for serve, orders in airs.items():
            try:
                served = stack.enter_context(serve(orders, loss_db))
            except InputError as error:
                raise InputError(f"{lab.origin}: {error}") from None
            stand_ins.update(zip((order.agent for order in orders), served, strict=True))
        if len(airs) > 1:
            _join_airs(stand_ins.values(), stack, len(airs), lab.origin)
        yield stand_ins


def _join_airs(stand_ins: Collection[StandIn], stack: ExitStack, airs: int, origin: str) -> None:
    from flowgraphs.radios.pluto.stand_in import StandInPluto
    from flowgraphs.radios.soapy_stand_in import StandInRadio
    from flowgraphs.radios.soapy_stand_in.joining import joined

    pluto = next((each for each in stand_ins if isinstance(each, StandInPluto)), None)
    soapy = next((each for each in stand_ins if isinstance(each, StandInRadio)), None)
    if pluto and soapy:
        stack.enter_context(joined(soapy.air, pluto.air))
        airs -= 1
    if airs > 1:
        note(origin, "these kinds' stand-ins share no air, so no packet passes between them.")


def _orders_by_air(
    lab: Lab, crystal_errors: Mapping[str, float]
) -> dict[ServeStandIns[Any], list[StandInOrder[Any]]]:
    airs: dict[ServeStandIns[Any], list[StandInOrder[Any]]] = {}
    for agent, usual_error in zip(lab.agents, cycle(_CRYSTAL_ERRORS)):
        if agent.radio is None:
            raise InputError(
                f"{lab.origin}: agent {agent.name} has no radio on loopback, where stand-ins "
                "listen. Give it one like `radio: {uri: 'ip:127.0.0.1:30441'}`."
            )
        if (serve := load_driver(agent.radio.driver).stand_ins) is None:
            raise InputError(
                f"{lab.origin}: agent {agent.name} has `driver: {agent.radio.driver}`, for which "
                "there is no stand-in. Try the lab with another kind of radio."
            )
        ppm = crystal_errors.get(agent.name, usual_error)
        order = StandInOrder(agent=agent.name, settings=agent.radio, crystal_error_ppm=ppm)
        airs.setdefault(serve, []).append(order)
    return airs


@contextmanager
def start_agents(lab: Lab) -> Iterator[None]:
    """Every agent of the lab, as a child that never outlives this process."""
    with ExitStack() as stack:
        processes = []
        for agent in lab.agents:
            processes.append(process := AgentProcess(AgentConfig.from_lab(lab, agent.name)))
            stack.callback(process.wait)
            stack.callback(process.stop)
        for process in processes:
            process.port()
        yield
