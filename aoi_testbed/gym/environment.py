"""One network as a Gymnasium environment, on any backend."""

from __future__ import annotations

import warnings
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from aoi_core.backend import Testbed
from aoi_core.files.experiment import Experiment
from aoi_testbed.api import PathLike
from aoi_testbed.gym.arguments import (
    Episode,
    ExperimentLike,
    check_backend,
    checked_action,
    rules_of,
    single_point,
    spaces_of,
)
from aoi_testbed.gym.players import AgentPlayer, Player, SimulatedPlayer
from aoi_testbed.running.runner import RunOptions
from bs_controller.policies.features import Features


class AoiEnv(gymnasium.Env[Features, ArrayLike]):
    """An episode is one run of `experiment`, and a step decides one of its counted slots.

    The action is N weights, of which the K largest transmit. The rewards of an episode average
    to minus its `ewsaoi`, or its `penalty` if it has one. `backend` and `lab` are those of `run`,
    and `oracle` adds the true ages to the observation. With `idle`, a weight of 0 or less gets no
    grant, and the reward also pays the network's `transmission_cost`.
    """

    def __init__(
        self,
        experiment: ExperimentLike | None = None,
        *,
        backend: str | None = None,
        lab: PathLike | None = None,
        oracle: bool = False,
        idle: bool = False,
        render_mode: None = None,
    ) -> None:
        loaded = single_point(experiment)
        scenario = loaded.points[0].scenario
        options = RunOptions(backend=backend, lab=None if lab is None else Path(lab))
        check_backend(loaded, options, render_mode)
        rules = rules_of(scenario, oracle, idle)
        self.observation_space, self.action_space = spaces_of(scenario, rules)
        self._action_shape = (len(scenario.network.sources),)
        self._episode = Episode(scenario.seed)
        self._player: Player = (
            SimulatedPlayer(scenario, rules)
            if options.effective_backend == "sim"
            else AgentPlayer(scenario, rules, partial(_testbed, loaded, options))
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Features, dict[str, Any]]:
        """Play run 0 of `seed`, or without one the next run. `options={"run": r}` picks a run."""
        self._episode = self._episode.following(seed, options)
        super().reset(seed=None if seed is None else self._episode.seed)
        self._player.start(self._episode)
        return self._player.shown()

    def step(self, action: ArrayLike) -> tuple[Features, float, bool, bool, dict[str, Any]]:
        player = self._player
        if not player.is_playing:
            raise ResetNeeded("No episode is under way. Call reset() to start one.")
        reward = player.step(checked_action(action, self._action_shape))
        observation, info = player.shown()
        return observation, reward, False, not player.is_playing, info

    def close(self) -> None:
        """End the run, stop the local agents and give up a lab."""
        self._player.close()


def _testbed(experiment: Experiment, options: RunOptions) -> AbstractContextManager[Testbed]:
    from aoi_testbed.running.backends import open_testbed

    return open_testbed(
        experiment,
        backend=options.backend,
        lab=options.lab,
        directory=None,
        capture=None,
        warn=warnings.warn,
    )
