"""A user's `@njit` function or method, wrapped so that the compiled loop can call it.

Parameters and an instance's attributes reach it as arguments, so only new types compile anew.
"""

from __future__ import annotations

import inspect
import math
import re
from collections import namedtuple
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from aoi_core.arrays import Floats
from aoi_core.backend import Truth
from aoi_core.compiling.dispatch import specialised
from aoi_core.compiling.kernels import allocating, inner
from aoi_core.errors import InputError, RunError
from aoi_core.files.policies.policy_choice import PolicyChoice
from aoi_core.model.network import Network, Source
from bs_controller.policies.policy import CompiledState
from bs_controller.policies.selection import LARGEST
from bs_controller.policies.user import guards
from bs_controller.policies.user.definition import Definition
from bs_controller.policies.view import View

_Names = tuple[str, ...]

_SELF_HINT = (
    " `self` has the numbers, text and arrays whose names start with a letter, and only its arrays "
    "can change, as in `self.debt[:] += 1`."
)


class CompiledPolicy:
    """One compiled function, which all runs and all values of its parameters share."""

    def __init__(self, choice: PolicyChoice, function: Any) -> None:
        self._choice, self.function = choice, function
        self._linked = _for_linking(function)
        self._title = function.py_func.__name__
        self._wrappers: dict[Any, Callable[..., None]] = {}

    def state(self, definition: Definition) -> CompiledState:
        """The run's own parameters and attributes, with the code that takes them."""
        keywords = {k: self._parameter(k, v) for k, v in definition.keywords.items()}
        call = definition.call
        attributes = _attributes(call.__self__) if inspect.ismethod(call) else None
        values = (*keywords.values(), *(attributes or {}).values())
        names = tuple(keywords), None if attributes is None else tuple(attributes)
        key = names, numba.typeof(values)
        if key not in self._wrappers:
            self._wrappers[key] = self._compile(*names, values)
        return CompiledState(self._wrappers[key], values)

    def _parameter(self, name: str, value: Any) -> Any:
        if value is not None and (value := _for_numba(value)) is None:
            raise InputError(
                f"{self._choice.where}: parameter `{name}` of policy `{self._choice.name}` cannot "
                "go into compiled code. Give a number, text or a list of numbers, or remove @njit."
            )
        return value

    def _wrapper(self, keywords: _Names, attributes: _Names | None, guard: str) -> Any:
        """Written out as text, since Numba has no `**`. Every name in it is an identifier."""
        shown = ["view", "truth"] if self._choice.oracle else ["view"]
        arguments = [guard.format(name) for name in shown]
        arguments += [f"{name}=values[{i}]" for i, name in enumerate(keywords)]
        if attributes is not None:
            own = (f"values[{len(keywords) + i}]" for i in range(len(attributes)))
            arguments.insert(0, f"Self({', '.join(own)})")
        taken = [*shown, *["values"] * bool(keywords or attributes), "weights"]
        names = {
            "__name__": __name__,
            "function": self._linked,
            "guards": guards,
            "keep": _keeper(f"{self._choice.file or self._choice.where}: `{self._title}`"),
            "Self": namedtuple("Self", attributes or ()),
        }
        body = f"keep(function({', '.join(arguments)}), weights)"
        exec(f"def weigh({', '.join(taken)}): {body}", names)
        return names["weigh"]

    def _compile(self, keywords: _Names, attributes: _Names | None, values: tuple[Any, ...]) -> Any:
        sample = Network((Source(),), 1)
        shown = View.of(sample), *[Truth.initial(sample)] * self._choice.oracle

        def under(guard: str) -> Any:
            # Compiled here, outside any kernel, so that the user's code may allocate arrays.
            weigh = allocating(self._wrapper(keywords, attributes, guard))
            specialised(weigh, *shown, *[values] * bool(values), np.zeros(1))
            return weigh

        guard = "guards.copied({})"
        tries = [] if guards.may_write_unseen(self.function) else ["guards.read_only({})"]
        if self.function.targetoptions.get("parallel"):
            tries = [f"guards.flattened({each})" for each in (*tries, guard)]
        for each in tries:
            with suppress(Exception):  # as when it writes to what it is shown
                return under(each)
        try:
            return under(guard)
        except Exception as error:  # not all are NumbaErrors: setting an attribute is not
            text = re.sub(r"\x1b\[\d*m", "", str(error))
            lines = (s for s in text.splitlines() if s.strip() and not s.startswith("Failed in"))
            file = self.function.py_func.__code__.co_filename
            place = re.search(rf"{re.escape(file)} \((\d+)\)", text)
            hints = _SELF_HINT * (attributes is not None)
            hints += " `view.rng` is for plain Python: use `np.random`." * ("view.rng" in text)
            raise InputError(
                f"{file}{':' + place[1] if place else ''}: Numba cannot compile `{self._title}` "
                f"to return an array: {next(lines, '')[:200]}{hints} Mend it, or remove @njit."
            ) from error


def _for_linking(function: Any) -> Any:
    """A copy that is optimised only once, within its caller, if it is under a plain `@njit`."""
    options = {name: value for name, value in function.targetoptions.items() if value}
    is_plain = options == {"nopython": True} and not (function.locals or function.signatures)
    return allocating(function.py_func) if is_plain and not function.stats.cache_path else function


def _keeper(culprit: str) -> Any:
    problem = f"{culprit} must return one number for each source, no NaN."

    @inner
    def keep(given: Floats, weights: Floats) -> None:
        if len(given) != len(weights):
            raise RunError(problem)
        for i in range(len(weights)):
            if math.isnan(given[i]):
                raise RunError(problem)
            weights[i] = min(max(given[i], -LARGEST), LARGEST)

    return keep


def _attributes(instance: Any) -> dict[str, Any]:
    """Those that compiled code can take. A property is none: it would keep its first value."""
    names = [
        name
        for name in dir(instance)
        if name[0] != "_" and not isinstance(getattr(type(instance), name, None), property)
    ]
    found = {name: _for_numba(getattr(instance, name, None)) for name in names}
    return {name: value for name, value in found.items() if value is not None}


def _for_numba(value: Any) -> Any:
    """A number, text, or an array that holds no objects; None for anything else."""
    if isinstance(value, bool | int | float | str | np.number | np.bool_):
        return value
    if isinstance(value, np.ndarray):
        return None if value.dtype.hasobject else value
    try:
        array = np.array(value if isinstance(value, list | tuple) else None)
    except ValueError:  # its rows differ in length
        return None
    return array if array.dtype.kind in "bif" else None
