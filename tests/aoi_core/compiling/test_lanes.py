"""Four at a time gives, to the last bit, what NumPy gives."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aoi_core.compiling import branches, lanes
from aoi_core.compiling.lanes import four

floats = st.lists(st.floats(-1e100, 1e100), min_size=5, max_size=5)
integers = st.lists(st.integers(-(2**50), 2**50), min_size=5, max_size=5)


def everything(reals, wholes, count, out, whole_out):
    x, n = reals[four(1)], wholes[four(0)]
    out[four(0)] = 0.1 * x + (7 - n) * lanes.first_of(x, count) - lanes.lanes(1, 2.5, count, 0)
    whole_out[four(1)] = lanes.larger(n, wholes[four(1)]) + (count - n) * 3
    return (
        lanes.summed(reals[0], x),
        lanes.summed(reals[0], reals[1]),
        lanes.larger(wholes[0], wholes[1]),
        lanes.bits_equal(n, wholes[four(1)]),
        lanes.lowest_bit(wholes[0] | 1 << 40),
        branches.choose(count > 2, wholes[0], wholes[1]),
        branches.seldom(count > 2),
        x[3],
    )


compiled = numba.njit(everything)


@given(floats, integers, st.integers(-1, 6))
def test_compiled_lanes_equal_numpy(reals, wholes, count):
    results = []
    for function in (everything, compiled):
        out, whole_out = np.zeros(5), np.zeros(5, np.int64)
        returned = function(np.array(reals), np.array(wholes), count, out, whole_out)
        results.append((returned, out.tolist(), whole_out.tolist()))
    assert results[0] == results[1]
