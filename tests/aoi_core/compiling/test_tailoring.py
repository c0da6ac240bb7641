"""A tailored kernel does what Python does with the same arrays, however they overlap."""

import itertools
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core.compiler_lock import global_compiler_lock

from aoi_core.arrays import varying
from aoi_core.compiling.calls import call
from aoi_core.compiling.kernels import apart
from aoi_core.compiling.references import Reference
from aoi_core.compiling.tailoring.linking import linked
from aoi_core.compiling.tailoring.patterns import Copy, Offset, pattern_of, stacked_pattern

pytestmark = pytest.mark.tailoring
NAMES = (f"tailored_in_a_test_{number}" for number in itertools.count())


@varying("log", "step")
class State(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    log: np.ndarray
    step: int
    doubles: bool


@apart
def mix(state, turns):
    for turn in range(turns):
        for i in range(len(state.left)):
            state.left[i] += state.step + i
            for j in range(len(state.right)):
                state.right[j] += state.left[i] * (2 if state.doubles else 1)
        if len(state.log):
            state.log[turn % len(state.log)] += state.left[0]
        if turn == 5:
            raise ValueError("too many turns")


@apart
def never_called(state):
    state.left[0] = -1


@apart
def may_call(state, turns):
    if turns > 100 or state.doubles:
        never_called(state)


@numba.njit
def called_at(address, state, turns):
    call(address, (state, turns))


def pattern(state, copies=True):
    reference = Reference(state)
    return pattern_of([(reference.kind, reference.words.tolist())], copies=copies)


def tailored(kernel, state, known=None):
    kind, name = Reference(state).kind, next(NAMES)
    kernel.compile((kind, numba.int64))
    compiled = kernel.overloads[kind, numba.int64]
    with global_compiler_lock:
        library = linked(name, compiled, (kind, None), known or pattern(state))
    return library and library.get_pointer_to_function(name)


def state_in(memory, spans, step=3, doubles=False):
    return State(*(memory[start : start + size] for start, size in spans), step, doubles)


def copies_in(state):
    return [word for word in pattern(state)[0] if isinstance(word, Copy)]


span = st.tuples(st.integers(0, 6), st.integers(1, 3))


@settings(max_examples=30)
@given(st.tuples(span, span, span), st.booleans())
def test_it_equals_python_on_arrays_that_are_apart_the_same_or_overlapping(spans, doubles):
    ours, expected = np.arange(10), np.arange(10)
    state = state_in(ours, spans, doubles=doubles)
    called_at(tailored(mix, state), Reference(state), 3)
    mix.py_func(state_in(expected, spans, doubles=doubles), 3)
    assert ours.tolist() == expected.tolist()


def test_only_an_array_that_overlaps_no_other_is_copied():
    def numbers(*spans):
        return [copy.number for copy in copies_in(state_in(np.arange(10), spans))]

    assert numbers((6, 2), (3, 3), (0, 3)) == [0, 1, 2]
    assert numbers((0, 2), (0, 2), (2, 2)) == [0, 0, 1]
    assert numbers((0, 2), (1, 2), (3, 2)) == [0]
    assert numbers((0, 9), (1, 1), (5, 1)) == []


def test_nothing_is_copied_beside_an_array_that_numba_lays_out():
    memory = np.arange(10)
    assert copies_in(State(memory[:4], memory[::2], np.arange(2), 1, False)) == []


def test_one_variant_serves_every_value_of_what_varies():
    first = state_in(np.arange(20), [(0, 2), (2, 2), (4, 3)], step=1)
    spans, ours, expected = [(15, 2), (1, 2), (4, 9)], np.arange(20), np.arange(20)
    second = state_in(ours, spans, step=7)
    assert pattern(first) == pattern(second)
    called_at(tailored(mix, first), Reference(second), 5)
    mix.py_func(state_in(expected, spans, step=7), 5)
    assert ours.tolist() == expected.tolist()


@pytest.mark.parametrize(
    "change",
    [{"left": np.arange(3)}, {"log": np.arange(0)}, {"log": np.arange(5000)}, {"doubles": True}],
)
def test_another_length_flag_or_emptiness_is_another_pattern(change):
    state = State(np.arange(2), np.arange(2), np.arange(2), 1, False)
    assert pattern(state) != pattern(state._replace(**change))


def test_an_error_passes_through_and_leaves_the_arrays_as_python_does():
    spans, ours, expected = [(0, 2), (2, 2), (4, 3)], np.arange(10), np.arange(10)
    state = state_in(ours, spans)
    with pytest.raises(ValueError, match="too many turns"):
        called_at(tailored(mix, state), Reference(state), 9)
    with pytest.raises(ValueError, match="too many turns"):
        mix.py_func(state_in(expected, spans), 9)
    assert ours.tolist() == expected.tolist()


def test_there_is_no_variant_while_an_unknown_function_may_be_called():
    assert tailored(may_call, state_in(np.arange(10), [(0, 2), (2, 2), (4, 3)])) is None


def test_the_rows_of_a_block_are_found_from_one_address():
    spans, ours = [(1, 2), (5, 2), (3, 2)], np.arange(30).reshape(3, 10)
    expected = ours.copy()
    first, second, third = (Reference(state_in(row, spans)) for row in ours)
    row = stacked_pattern(first.kind, first.words.tolist(), (second.words - first.words).tolist())
    assert [word.distance for word in row if isinstance(word, Offset)] == [0, 32, 16]
    called_at(tailored(mix, state_in(ours[0], spans), (row,)), third, 2)
    mix.py_func(state_in(expected[2], spans), 2)
    assert ours.tolist() == expected.tolist()
