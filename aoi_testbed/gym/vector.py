"""Many simulated networks as a Gymnasium vector environment, stepped in one compiled call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from aoi_core.arrays import Floats
from aoi_core.errors import InputError
from aoi_testbed.api import PathLike
from aoi_testbed.gym.arguments import (
    NAN_ACTION,
    Episode,
    ExperimentLike,
    check_backend,
    checked_action,
    rules_of,
    single_point,
    spaces_of,
)
from aoi_testbed.processes import usable_cores
from aoi_testbed.running.runner import RunOptions
from bs_controller.policies.features import Features
from sim_backend.batch import Batch

Mask = NDArray[np.bool_]


class AoiVectorEnv(VectorEnv):
    """`num_envs` of `AoiEnv` in simulation. It plays as Gymnasium's `SyncVectorEnv` of them would.

    `info["view"]` is a record array: `info["view"].source_age` has a row for each environment,
    and `info["view"][i]` has the numbers and arrays of environment i's view. Up to `workers`
    threads share the environments, by default one for each core. That changes no result.
    """

    def __init__(
        self,
        num_envs: int = 1,
        experiment: ExperimentLike | None = None,
        *,
        backend: str | None = None,
        lab: PathLike | None = None,
        oracle: bool = False,
        idle: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        workers: int | None = None,
        render_mode: None = None,
    ) -> None:
        if lab is not None or backend not in (None, "sim"):
            raise InputError(
                "The vector environment is compiled with the simulation, so it takes no other "
                "backend and no lab. Use gymnasium.make for those."
            )
        workers = usable_cores() if workers is None else workers
        for name, count in ("num_envs", num_envs), ("workers", workers):
            if not isinstance(count, int | np.integer) or count < 1:
                raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more.")
        loaded = single_point(experiment)
        check_backend(loaded, RunOptions(), render_mode)
        scenario = loaded.points[0].scenario
        self.num_envs, self._mode = num_envs, _autoreset_mode(autoreset_mode)
        self.metadata = {"render_modes": [], "autoreset_mode": self._mode}
        rules = rules_of(scenario, oracle, idle)
        self.single_observation_space, self.single_action_space = spaces_of(scenario, rules)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._episodes = [Episode(scenario.seed + index) for index in range(num_envs)]
        self._batch = Batch(scenario, int(num_envs), rules, threads=int(workers))
        self._action_shape = num_envs, len(scenario.network.sources)
        self._all = np.ones(num_envs, np.bool_)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Features, dict[str, Any]]:
        """Environment i takes `seed + i`, or `seed[i]`. `options["reset_mask"]` picks some."""
        options = dict(options or {})
        chosen = self._checked_mask(options.pop("reset_mask", self._all))
        seeds = self._seeds(seed)
        episodes = {i: self._episodes[i].following(seeds[i], options) for i in _indices(chosen)}
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        for index, episode in episodes.items():
            self._start(index, episode)
        observations, views = self._batch.shown()
        return observations, _info(views, chosen)

    def step(self, actions: ArrayLike) -> tuple[Features, Floats, Mask, Mask, dict[str, Any]]:
        batch = self._batch
        if not batch.is_started:
            raise ResetNeeded("No episode is under way. Call reset() to start one.")
        ended = _indices(batch.is_over)
        if ended and self._mode is AutoresetMode.DISABLED:
            raise ResetNeeded(f"The episode of environment {ended[0]} is over. Reset it.")
        weights = checked_action(actions, self._action_shape)
        try:
            observations, views = batch.step_and_show(weights)
        except ValueError:
            raise InputError(NAN_ACTION) from None
        for index in ended:  # in place of a step, and with no reward
            self._start(index, self._episodes[index].following(None))
        rewards, truncated, final = batch.rewards.copy(), batch.is_over.copy(), {}
        if self._mode is AutoresetMode.SAME_STEP and truncated.any():
            final = _final_info(observations, views, truncated)
            for index in _indices(truncated):
                self._start(index, self._episodes[index].following(None))
        if ended or final:
            observations, views = batch.shown()
        terminated = np.zeros(self.num_envs, np.bool_)
        return observations, rewards, terminated, truncated, _info(views, self._all) | final

    def _start(self, index: int, episode: Episode) -> None:
        self._episodes[index] = episode
        self._batch.start(index, episode.seed, episode.run)

    def _seeds(self, seed: Any) -> list[Any]:
        if isinstance(seed, int | np.integer):
            return [int(seed) + index for index in range(self.num_envs)]
        seeds = [seed] * self.num_envs if np.ndim(seed) == 0 else list(seed)
        if len(seeds) != self.num_envs:
            raise InputError(f"reset() got {len(seeds)} seeds. Give one, or {self.num_envs}.")
        return seeds

    def _checked_mask(self, given: ArrayLike) -> Mask:
        mask = np.asarray(given)
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(
                f"Give reset_mask {self.num_envs} booleans, at least one of them true."
            )
        if not self._batch.is_started and not mask.all():
            raise ResetNeeded("The first reset() starts every environment. Drop reset_mask.")
        return mask


def _info(views: np.recarray, mask: Mask) -> dict[str, Any]:
    return {"view": views, "_view": mask.copy()}


def _final_info(observations: Features, views: np.recarray, ended: Mask) -> dict[str, Any]:
    final = np.full(len(ended), None, object)
    for index in _indices(ended):
        final[index] = observations[index]
    return {
        "final_obs": final,
        "_final_obs": ended.copy(),
        "final_info": _info(views, ended),
        "_final_info": ended.copy(),
    }


def _indices(mask: Mask) -> list[int]:
    return mask.nonzero()[0].tolist()


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(given)
    except ValueError:
        modes = ", ".join(mode.value for mode in AutoresetMode)
        raise InputError(f"There is no autoreset_mode {given!r}. Give one of {modes}.") from None
