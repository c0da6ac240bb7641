"""Finds a user's function or class, and checks it against the experiment's `params`."""

from __future__ import annotations

import inspect
import pickle
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from numba.extending import is_jitted

from aoi_core.errors import AoiError, InputError
from aoi_core.files.document import suggest
from aoi_core.files.policies.policy_choice import PolicyChoice
from aoi_core.files.policies.policy_snapshot import PYTHON
from aoi_core.files.policies.policy_sources import is_installed

_MODULE_PREFIX = "aoi_user_policy_"


class Definition(NamedTuple):
    """A fresh copy of a user's policy."""

    call: Callable[..., Any]  # takes the view, an oracle's truth, and `keywords`
    keywords: dict[str, Any]
    instance: Any = None  # whose `start` is to be called, if it has one

    @property
    def compiled(self) -> Any:
        """The Numba function behind `call`, if it is one."""
        function = self.call.__func__ if inspect.ismethod(self.call) else self.call
        return function if is_jitted(function) else None


def define(choice: PolicyChoice) -> Definition:
    """Run the policy's file or thaw its snapshot, and make the instance if it is a class."""
    thing, params = _thawed(choice) if choice.snapshot else _from_file(choice), choice.params
    # A kind of list whose constructor takes the view serves as a function.
    is_list = hasattr(thing, "__len__") and not (choice.class_name or hasattr(thing, "weights"))
    if is_class := inspect.isclass(thing) and not is_list:
        keywords, params = _keywords(choice, thing, thing.__name__, (), params), {}
        with blaming(InputError, choice):
            thing = thing(**keywords)
    instance, call = thing.__self__ if choice.snapshot and inspect.ismethod(thing) else None, thing
    if is_class or choice.snapshot or not callable(thing):
        if callable(method := getattr(thing, choice.function, None)):
            instance, call = thing, method
        elif not callable(thing) or choice.function != "weights":
            # `mine.py:Debt` has a class in the place of the function.
            instance, call = thing, None if choice.class_name else getattr(thing, "weights", thing)
    if not callable(call):
        raise _undefined(choice, type(thing).__name__ if is_class else None)
    shown = ("view", "truth") if choice.oracle else ("view",)
    title = getattr(call, "__name__", choice.function)
    return Definition(call, _keywords(choice, call, title, shown, params), instance)


def _thawed(choice: PolicyChoice) -> Any:
    assert choice.snapshot is not None
    if choice.snapshot.python != PYTHON:
        raise InputError(
            f"{choice.where}: policy `{choice.name}` was given in Python {choice.snapshot.python}, "
            f"and cannot run in {PYTHON}. Use that version, or put its source in a .py file."
        )
    with blaming(InputError, choice):
        return pickle.loads(choice.snapshot.payload)


def _from_file(choice: PolicyChoice) -> Any:
    assert choice.file is not None
    module = types.ModuleType(_MODULE_PREFIX + choice.file.stem.replace(".", "_"))
    module.__file__, module.__package__ = str(choice.file), choice.sources.package
    sys.modules[module.__name__] = module  # dataclasses and Numba's cache look it up there
    with blaming(InputError, choice):
        exec(compile(choice.code, choice.file, "exec", dont_inherit=True), module.__dict__)
    classes = [
        name
        for name, thing in vars(module).items()
        if inspect.isclass(thing) and hasattr(thing, "weights")
    ]
    thing = getattr(module, choice.class_name or choice.function, None)
    if choice.class_name and not inspect.isclass(thing):
        remedy = suggest(choice.class_name, classes) if classes else "Define it."
        raise InputError(
            f"{choice.where}: {choice.file.name} has no class `{choice.class_name}`. {remedy}"
        )
    if thing is None and classes:
        raise InputError(f"{_undefined(choice)} For the class, add `class: {classes[-1]}`.")
    return thing


def _undefined(choice: PolicyChoice, class_name: str | None = None) -> InputError:
    call = f"{choice.function}({'self, ' * bool(class_name)}view{', truth' * choice.oracle})"
    if class_name:
        problem = f"class `{class_name}` has no method `{call}`. Define it."
    elif choice.file:
        file = choice.file.name
        problem = f"{file} has no function `{call}`. Define it, or name yours as {file}:NAME."
    else:
        problem = f"policy `{choice.name}` cannot be called as `{call}`. Mend its arguments."
    return InputError(
        f"{choice.where}: {problem} Only a policy with `oracle: true` takes the truth."
    )


def _keywords(
    choice: PolicyChoice, taker: Any, title: str, shown: tuple[str, ...], params: dict[str, Any]
) -> dict[str, Any]:
    """`params`, if `taker` can be called with them after the arguments that it is `shown`."""
    try:
        signature = inspect.signature(taker)
    except (TypeError, ValueError):  # machine code tells only when it is called
        return params
    try:
        filled = signature.bind_partial(*shown).arguments
    except TypeError:
        raise _undefined(choice) from None
    rest = [p for p in signature.parameters.values() if p.name not in filled]
    free = {p.name: p for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in rest)
    start = f"{choice.where}: policy `{choice.name}`"
    for name in params:
        if name in filled or (name not in free and not takes_any):
            remedy = suggest(name, free) if free else f"Remove it, or add it to `{title}`."
            raise InputError(f"{start} has no parameter `{name}`. {remedy}")
    for name, parameter in free.items():
        if name not in params and parameter.default is parameter.empty:
            if name == "truth":
                raise _undefined(choice)
            raise InputError(
                f"{start} needs a value for `{name}`. Add `params: {{{name}: ...}}`, or give it a "
                f"default in `{title}`."
            )
    # So `v: [0.5, 1]` is of one type, and is compiled once.
    floats = {
        name
        for name, parameter in free.items()
        if isinstance(parameter.default, float) or parameter.annotation in (float, "float")
    }
    return {k: float(v) if k in floats and type(v) is int else v for k, v in params.items()}


@contextmanager
def blaming(kind: type[AoiError], choice: PolicyChoice) -> Iterator[None]:
    """Whatever the user's code raises meanwhile becomes a `kind` that names the line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise blame(kind, choice, error) from error


def blame(kind: type[AoiError], choice: PolicyChoice, error: BaseException) -> AoiError:
    own = {str(choice.file), *(str(choice.root / m.path) for m in choice.sources.modules)}
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((str(error.filename), error.lineno))
    if choice.snapshot:
        own = {file for file, _ in places if not is_installed(Path(file))}
    where = [f"{file}:{line}" for file, line in places if file in own and line]
    return kind(
        f"{where[-1] if where else choice.file or choice.where}: policy `{choice.name}` failed "
        f"with {type(error).__name__}: {error}. Mend {'the file' if choice.file else 'it'}."
    )
