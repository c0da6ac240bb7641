"""Making and playing the Gymnasium environment."""

import gymnasium
import numpy as np

from aoi_testbed import load
from tests.support.experiments import QUICKSTART

NAME = "aoi_testbed.gym:AoI-v0"


def paper_network(slots=60, **more):
    settings = {"slots": slots, "runs": 1, "policies": "mw-e"}
    return load(QUICKSTART, settings | {key.replace("__", "."): v for key, v in more.items()})


def make(experiment=None, **options):
    return gymnasium.make(NAME, experiment=experiment or paper_network(), **options)


def max_weight(view):
    return view.scale * (view.destination_age - view.source_age)


def ranks(weights):
    """In [0, 1], with the same order and the same ties, even as float32."""
    return (weights[:, None] > weights).sum(axis=1) / len(weights)


def episode(env, act=lambda observation, view: ranks(max_weight(view)), **reset):
    """The observations and infos, with those of `reset`, and the rewards."""
    observation, info = env.reset(**reset)
    observations, infos, rewards, truncated = [observation], [info], [], False
    while not truncated:
        observation, reward, terminated, truncated, info = env.step(act(observation, info["view"]))
        assert terminated is False
        observations.append(observation)
        infos.append(info)
        rewards.append(reward)
    return np.array(observations), infos, np.array(rewards)


def numbers_of(view):
    """The fields of a view that are numbers or arrays, as lists."""
    arrays = {k: np.asarray(v) for k, v in view._asdict().items() if not isinstance(v, tuple)}
    return {name: array.tolist() for name, array in arrays.items() if array.dtype != object}
