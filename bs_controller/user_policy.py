"""Turns an entry of `policies` into a `Policy`, loading the user's own file if it names one."""

from __future__ import annotations

import inspect
import math
import re
import sys
import threading
import traceback
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from aoi_core.arrays import Floats
from aoi_core.backend import Truth
from aoi_core.dispatch import specialised
from aoi_core.document import suggest
from aoi_core.errors import AoiError, InputError, RunError
from aoi_core.network import Network, Source
from aoi_core.policy_choice import PolicyChoice
from aoi_core.scenario import Scenario
from bs_controller.policies import BUILT_IN, Policy
from bs_controller.view import View

_LARGEST = sys.float_info.max  # infinite weights are clipped to it
_loading = threading.Lock()
_compiled: dict[PolicyChoice, Policy] = {}


def resolve(choice: PolicyChoice) -> Policy:
    """A plain Python file is run afresh each time, so no run inherits another's variables."""
    if choice.file is None:
        if choice.name not in BUILT_IN:
            raise InputError(
                f"{choice.where}: policies names `{choice.name}`, which is neither a built-in "
                f"policy nor a .py file. {suggest(choice.name, BUILT_IN)}"
            )
        return BUILT_IN[choice.name]
    if choice.name in BUILT_IN:
        raise InputError(
            f"{choice.where}: `{choice.name}` is a built-in policy's name. Give yours another."
        )
    with _loading:
        if choice in _compiled:
            return _compiled[choice]
        function = _function(choice)
        policy = Policy(function, feedback=choice.feedback, oracle=choice.oracle)
        if not numba.extending.is_jitted(function):
            return policy._replace(weigh=_interpreted(function, choice), compiled=False)
        return _compiled.setdefault(choice, policy._replace(weigh=_jitted(function, choice)))


def check_feedback(choice: PolicyChoice, policy: Policy, scenario: Scenario) -> None:
    sources = scenario.network.sources + scenario.assumed.sources
    if policy.needs_feedback and not all(source.feedback_delay for source in sources):
        raise InputError(
            f"{choice.where}: `{choice.name}` works from acknowledgements, but feedback_delay is "
            "none. Give a feedback delay, or use mw-enf."
        )


def _function(choice: PolicyChoice) -> Any:
    assert choice.file is not None
    module = types.ModuleType(f"aoi_user_policy_{choice.file.stem}")
    module.__file__ = str(choice.file)
    sys.modules[module.__name__] = module  # dataclasses and Numba's cache look it up there
    sys.path.insert(0, str(choice.file.parent))
    try:
        exec(compile(choice.code, choice.file, "exec", dont_inherit=True), module.__dict__)
    except (Exception, SystemExit) as error:
        raise _blame(InputError, choice, error) from error
    finally:
        sys.path.remove(str(choice.file.parent))
    function = getattr(module, choice.function, None)
    parameters = ("view", "truth") if choice.oracle else ("view",)
    try:
        inspect.signature(getattr(function, "py_func", function)).bind(*parameters)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(
            f"{choice.where}: {choice.file.name} has no function "
            f"`{choice.function}({', '.join(parameters)})`. Define it, or name yours as "
            f"{choice.file.name}:NAME. Only a policy with `oracle: true` takes the truth."
        ) from None
    return function


def _interpreted(function: Callable[..., Any], choice: PolicyChoice) -> Callable[..., None]:
    def weigh(*arguments: Any) -> None:
        *shown, weights = arguments
        try:
            given = np.asarray(function(*map(_copy, shown)), dtype=np.float64)
        except (Exception, SystemExit) as error:
            raise _blame(RunError, choice, error) from error
        if given.shape != weights.shape or np.isnan(given).any():
            what = "NaN" if given.shape == weights.shape else f"shape {given.shape}"
            raise RunError(
                f"{choice.file}: `{choice.function}` returned {what} in slot {shown[0].slot}. "
                f"Return {len(weights)} numbers, one for each source."
            )
        np.clip(given, -_LARGEST, _LARGEST, out=weights)

    return weigh


def _copy(fields: Any) -> Any:
    """The user may keep or change these arrays without touching the run's own."""
    return fields._make(f.copy() if isinstance(f, np.ndarray) else f for f in fields)


def _jitted(function: Any, choice: PolicyChoice) -> Callable[..., None]:
    problem = f"{choice.file}: `{choice.function}` must return one number for each source, no NaN."

    @numba.njit(nogil=True)
    def keep(given: Floats, weights: Floats) -> None:
        if len(given) != len(weights):
            raise RunError(problem)
        for i in range(len(weights)):
            if math.isnan(given[i]):
                raise RunError(problem)
            weights[i] = min(max(given[i], -_LARGEST), _LARGEST)

    def blind(view: View, weights: Floats) -> None:
        keep(function(view), weights)

    def sighted(view: View, truth: Truth, weights: Floats) -> None:
        keep(function(view, truth), weights)

    sample = Network((Source(),), 1)
    arguments = (View.of(sample), *[Truth.initial(sample)] * choice.oracle, np.zeros(1))
    try:
        # Compiled here, outside any kernel, so that the user's code may allocate arrays.
        weigh = numba.njit(sighted if choice.oracle else blind, nogil=True)
        specialised(weigh, *arguments)
        return weigh
    except numba.core.errors.NumbaError as error:
        lines = re.sub(r"\x1b\[\d*m", "", str(error)).splitlines()
        cause = next((s for s in lines if s.strip() and not s.startswith("Failed in")), "")
        place = re.search(rf"{re.escape(str(choice.file))} \((\d+)\)", "\n".join(lines))
        raise InputError(
            f"{choice.file}{':' + place[1] if place else ''}: Numba cannot compile "
            f"`{choice.function}` to return an array: {cause[:200]} Mend it, or remove @njit."
        ) from error


def _blame(kind: type[AoiError], choice: PolicyChoice, error: BaseException) -> AoiError:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(choice.file)]
    line = error.lineno if isinstance(error, SyntaxError) else lines[-1] if lines else None
    return kind(
        f"{choice.file}{f':{line}' if line else ''}: policy `{choice.name}` failed with "
        f"{type(error).__name__}: {error}. Mend the file."
    )
