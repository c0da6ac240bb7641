"""What both environments are given: an experiment, seeds and actions."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from aoi_core.arrays import Floats
from aoi_core.errors import InputError
from aoi_core.files.experiment import Experiment
from aoi_core.model.scenario import Scenario
from aoi_testbed.api import PathLike, load
from aoi_testbed.running.runner import RunOptions, has_ignored_noise
from bs_controller.policies.features import blank_features
from sim_backend.batch import Rules

ExperimentLike = PathLike | Mapping[str, Any] | Experiment

NAN_ACTION = "The action holds NaN, so nothing was played. Give a number for each source."


def single_point(experiment: ExperimentLike | None) -> Experiment:
    """`experiment`, loaded. It is refused if it has a sweep."""
    if experiment is None:
        raise InputError("The environment needs a network. Give experiment=PATH, or a dictionary.")
    loaded = experiment if isinstance(experiment, Experiment) else _without_policies(experiment)
    if len(loaded.points) > 1:
        key = next(iter(loaded.points[0].values))
        raise InputError(
            f"{loaded.name} sweeps {len(loaded.points)} points, but an environment is one network. "
            f'Pin each swept key: experiment=aoi_testbed.load(FILE, {{"{key}": VALUE}}).'
        )
    return loaded


def _without_policies(experiment: PathLike | Mapping[str, Any]) -> Experiment:
    """Its own may not be trained yet. Only a sweep of their parameters needs them."""
    try:
        return load(experiment, {"policies": "mw-e"})
    except InputError:
        return load(experiment)


def check_backend(experiment: Experiment, options: RunOptions, render_mode: Any) -> None:
    """Refuse what the backend cannot play, and warn of what it would ignore."""
    options.check()
    (point,), backend = experiment.points, options.effective_backend
    if render_mode is not None:
        raise InputError("The environment draws nothing. Remove render_mode.")
    if backend == "sim" and point.scenario.traffic:
        raise InputError('Live traffic needs agents. Give backend="agents" or "gnuradio", or lab.')
    if backend in ("sim", "agents") and has_ignored_noise(point):
        warnings.warn(
            'This backend has no modem, so radio.snr_db has no effect. Give backend="gnuradio", '
            "or measure the losses with `aoi-testbed calibrate`.",
            stacklevel=2,
        )


def rules_of(scenario: Scenario, oracle: bool, idle: bool) -> Rules:
    if scenario.network.transmission_cost and not idle:
        warnings.warn(
            "Every channel is granted in every slot, so the reward leaves out transmission_cost. "
            "Give idle=True to let channels idle, and to pay for each transmission.",
            stacklevel=2,
        )
    return Rules(oracle=bool(oracle), idle=bool(idle))


def spaces_of(scenario: Scenario, rules: Rules) -> tuple[Space[Any], Space[Any]]:
    """That of the observations, and that of the actions."""
    sources = len(scenario.network.sources)
    # Actions are doubles, as a policy's weights are: float32 would make ties of close weights.
    return (
        Box(0, 1, blank_features(sources, oracle=rules.oracle).shape, np.float32),
        Box(-1 if rules.idle else 0, 1, (sources,), np.float64),
    )


def checked_action(action: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        weights = np.asarray(action, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The action is no array of numbers: {error}") from None
    if weights.shape != shape:
        raise InputError(
            f"The action has shape {weights.shape}. Give {shape}: one weight for each source."
        )
    return weights


class Episode(NamedTuple):
    """The run that an episode plays. Before the first, `run` is −1."""

    seed: int
    run: int = -1

    def following(self, seed: int | None, options: Mapping[str, Any] | None = None) -> Episode:
        """After `reset(seed=seed, options=options)`: run 0 of a new seed, or else the next run."""
        options = options or {}
        if unknown := set(options) - {"run"}:
            raise InputError(f"reset() has no option {unknown.pop()!r}. Give `run`, or none.")
        run = options.get("run", self.run + 1 if seed is None else 0)
        return Episode(_whole("seed", self.seed if seed is None else seed), _whole("run", run))


def _whole(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**63:
        raise InputError(f"The {name} is {value!r}. Give a whole number from 0 to 2**63 - 1.")
    return int(value)
