"""Turns an entry of `policies` into a `Policy`, loading the user's own code if it names some."""

from __future__ import annotations

import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from aoi_core.compiling.caching import caching_under
from aoi_core.errors import InputError
from aoi_core.files.document import suggest
from aoi_core.files.policies.policy_choice import PolicyChoice
from aoi_core.model.network import Network
from aoi_core.model.scenario import Scenario
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.policies.policy import CompiledState, Policy
from bs_controller.policies.user.compiled import CompiledPolicy
from bs_controller.policies.user.definition import Definition, blaming, define
from bs_controller.policies.user.imports import fresh_modules
from bs_controller.policies.user.inputs import Inputs, changed_inputs
from bs_controller.policies.user.plain import plain_policy
from bs_controller.policies.user.seeds import seed_compiled_code, seeded_libraries, view_generator
from bs_controller.policies.view import View

# Those of 0.1.0. A later built-in policy must not take its name from a user's that had it first.
_RESERVED = (
    "mw-e",
    "mw-enf",
    "mw-f",
    "mw-s",
    "mw-channel",
    "mw-learn",
    "randomized",
    "round-robin",
    "max-age",
    "whittle",
)

# Modules and random generators belong to the whole process, so plain Python policies take turns.
_turn = threading.RLock()


class LoadedPolicy(NamedTuple):
    policy: Policy
    inputs: Callable[[], dict[str, str]]  # the digests of the other files that it has read so far


class _Shared(NamedTuple):
    """What the runs of a compiled policy have in common."""

    code: CompiledPolicy
    inputs: dict[str, str]
    stateless: Policy | None  # the whole policy, if it has neither parameters nor attributes


_compiled: dict[PolicyChoice, _Shared] = {}
_code: dict[tuple[PolicyChoice, str], CompiledPolicy] = {}  # whatever the name and `params`


@contextmanager
def loaded(choice: PolicyChoice, seed: int, run: int) -> Iterator[LoadedPolicy]:
    """The policy for one run, which inherits no variable and no random state from another."""
    if choice.is_built_in:
        yield LoadedPolicy(_built_in(choice), dict)
        return
    if choice.name in _RESERVED:
        raise InputError(
            f"{choice.where}: `{choice.name}` is a built-in policy's name. Give yours another."
        )
    with _turn:
        shared = _compiled.get(choice)
        if shared is None or changed_inputs(choice, shared.inputs.items()):
            with _isolated(choice, seed, run) as (definition, inputs):
                if definition.compiled is None:
                    policy = plain_policy(choice, definition, inputs, view_generator(seed, run))
                    yield LoadedPolicy(policy, inputs.digests)
                    return
            shared = _compiled[choice] = _share(choice)
    seed_compiled_code(seed, run)
    if shared.stateless:
        yield LoadedPolicy(shared.stateless, shared.inputs.copy)
    else:
        yield _with_state(choice, shared, seed, run)


def resolve(choice: PolicyChoice) -> Policy:
    """Check that the policy loads, and tell what it needs. To run it, use `loaded`."""
    with loaded(choice, 0, 0) as (policy, _):
        return policy


def _built_in(choice: PolicyChoice) -> Policy:
    if choice.name not in BUILT_IN:
        raise InputError(
            f"{choice.where}: policies names `{choice.name}`, which is neither a built-in "
            f"policy nor a .py file. {suggest(choice.name, BUILT_IN)}"
        )
    return BUILT_IN[choice.name]


def _share(choice: PolicyChoice) -> _Shared:
    """Compiled code has no variables, so all runs share it. Its constants come from no run."""
    with _isolated(choice, 0, 0) as (definition, inputs):
        digests, is_method = inputs.digests(), inspect.ismethod(definition.call)
        # A class may make its compiled function from its parameters, as constants.
        is_made = definition.instance is not None and not is_method
        alike = replace(choice if is_made else choice.without_params(), name="")
        code = _code.setdefault((alike, repr(digests)), CompiledPolicy(choice, definition.compiled))
        if definition.keywords or is_method:
            return _Shared(code, digests, None)
        weigh = code.state(definition).weigh
        return _Shared(code, digests, Policy(weigh).with_options_of(choice))


def _with_state(choice: PolicyChoice, shared: _Shared, seed: int, run: int) -> LoadedPolicy:
    read = shared.inputs.copy()

    def state(network: Network) -> CompiledState:
        with _turn, _isolated(choice, seed, run) as (definition, inputs):
            if callable(start := getattr(definition.instance, "start", None)):
                view = View.of(network)._replace(slot=1, run=run, rng=view_generator(seed, run))
                with inputs, blaming(InputError, choice):
                    start(view)
            read.update(inputs.digests())
            return shared.code.state(definition)

    policy = Policy(shared.code.function, state).with_options_of(choice)
    return LoadedPolicy(policy, read.copy)


@contextmanager
def _isolated(choice: PolicyChoice, seed: int, run: int) -> Iterator[tuple[Definition, Inputs]]:
    # With `cache=True`, Numba would miss an edit to any file but the function's own.
    digest = hashlib.sha256(repr((choice.code, choice.sources)).encode()).hexdigest()[:16]
    with (
        fresh_modules(choice) as from_disk,
        seeded_libraries(seed, run),
        caching_under("bs_controller", digest),
    ):
        inputs = Inputs(choice, from_disk)
        with inputs:
            definition = define(choice)
        yield definition, inputs


def check_policies(scenarios: list[Scenario]) -> None:
    """Refuse a policy that does not load or compile, or that does not fit its network."""
    resolved: dict[PolicyChoice, Policy] = {}
    for scenario in scenarios:
        for choice in scenario.policies:
            if choice not in resolved:
                policy = resolved[choice] = resolve(choice)
                if policy.state and not choice.is_built_in:
                    policy.state(scenario.assumed)
            check_feedback(choice, resolved[choice], scenario)
            if reason := resolved[choice].why_unfit_for(scenario.assumed):
                raise InputError(f"{choice.where}: `{choice.name}` {reason}")


def check_feedback(choice: PolicyChoice, policy: Policy, scenario: Scenario) -> None:
    sources = scenario.network.sources + scenario.assumed.sources
    if policy.needs_feedback and not all(source.feedback_delay for source in sources):
        raise InputError(
            f"{choice.where}: `{choice.name}` works from acknowledgements, but feedback_delay is "
            "none. Give a feedback delay, or use mw-enf."
        )
