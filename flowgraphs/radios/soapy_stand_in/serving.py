"""Stand-ins for the radios of a lab file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from aoi_core.errors import InputError
from flowgraphs.radios.driver import StandInOrder
from flowgraphs.radios.soapy_stand_in.air import Air
from flowgraphs.radios.soapy_stand_in.library import DRIVER_KEY
from flowgraphs.radios.soapy_stand_in.radio import StandInRadio


@contextmanager
def serve_stand_ins(
    orders: Sequence[StandInOrder[Any]], loss_db: float
) -> Iterator[list[StandInRadio]]:
    """For `Driver.stand_ins`. Each radio has the lab's reference and pulse, and a GPSDO."""
    arguments = [_arguments(order) for order in orders]
    with Air(loss_db) as air:
        yield [_add(air, order, args) for order, args in zip(orders, arguments, strict=True)]


def _add(air: Air, order: StandInOrder[Any], args: Mapping[str, str]) -> StandInRadio:
    model, ppm = args.get("model", "b210"), order.crystal_error_ppm
    try:
        radio = air.add(args["serial"], model, ppm=ppm, reference=True, pps=True, gpsdo=True)
    except InputError as error:
        raise InputError(f"agent {order.agent}: {error}") from None
    radio.uri = order.settings.args
    return radio


def _arguments(order: StandInOrder[Any]) -> Mapping[str, str]:
    args: Mapping[str, str] = order.settings.arguments
    if args.get("driver") != DRIVER_KEY or "serial" not in args:
        bridge = "type=soapy," if order.settings.driver == "uhd" else ""
        raise InputError(
            f"agent {order.agent} names a real radio, and no stand-in. Give it "
            f'`args: "{bridge}driver={DRIVER_KEY},serial={order.agent},model=b210"`.'
        )
    return args
