"""A kernel reads through a reference what Python reads from the tuple."""

import copy
from typing import NamedTuple

import numba
import numpy as np
import pytest

from aoi_core.arrays import record
from aoi_core.compiling.kernels import apart, kernel
from aoi_core.compiling.references import Reference, value_of


class Inner(NamedTuple):
    cube: np.ndarray
    rate: float


class Outer(NamedTuple):
    inner: Inner
    rows: np.ndarray
    strided: np.ndarray
    nothing: None
    text: str
    small: np.float32
    flag: bool
    count: int


def outer():
    rows = np.zeros(3, record([("a", "i1"), ("b", "f8")]))
    rows["b"] = 1, 2, 3
    return Outer(
        inner=Inner(np.arange(24, dtype=np.int32).reshape(2, 3, 4), -0.25),
        rows=rows,
        strided=np.arange(10.0)[::3],
        nothing=None,
        text="é" * 5,
        small=np.float32(1.5),
        flag=True,
        count=-(2**40),
    )


def fields(o):
    cube = o.inner.cube
    sizes = cube.shape, cube.size, cube.strides
    return cube[1, 2, 1], sizes, o.inner.rate, o.rows[2]["b"], o.strided[2], len(o.text), o[-3:]


def test_every_kind_of_field_arrives():
    @numba.njit
    def read(reference):
        return inner_fields(value_of(reference)), reference.inner.cube[1, 0, 3], reference.small

    inner_fields = numba.njit(fields)
    assert read(Reference(outer())) == (fields(outer()), 15, 1.5)


@apart
def _add(inner, amount):
    if amount < 0:
        raise ValueError("negative")
    inner.cube[0, 0, 0] += amount


@kernel
def _add_if(inner, amount, wanted):
    if wanted:
        _add(inner, amount)


def test_a_part_is_compiled_only_when_it_is_reached_and_its_errors_pass_through():
    inner = outer().inner
    reference = Reference(inner)
    _add_if(reference, 5, False)
    assert not _add.signatures
    _add_if(reference, 5, True)
    _add_if(reference, 2, True)
    assert inner.cube[0, 0, 0] == 7
    with pytest.raises(ValueError, match="negative"):
        _add_if(reference, -1, True)
    _add_if(copy.deepcopy(reference), 1, True)
    assert inner.cube[0, 0, 0] == 7
