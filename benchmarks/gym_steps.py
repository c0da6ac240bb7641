"""Steps a second of the Gymnasium environments, beside Gymnasium's own CartPole in the same run.

    python benchmarks/gym_steps.py

All are made as a user makes them, with Gymnasium's default wrappers, and are timed in alternating
rounds, by the wall clock, on actions drawn before. The network is the paper's. Resets are timed
apart. `run` of `mw-e` is one core's ceiling: one network's slots, with no Python or observation.
"""

from __future__ import annotations

import argparse
import statistics
import time
from pathlib import Path
from typing import Any

import gymnasium

from aoi_core.compiling.tailoring.variants import WORTH_TAILORING
from aoi_testbed import load, run

QUICKSTART = Path(__file__).parent.parent / "experiments" / "quickstart.yaml"
NAME = "aoi_testbed.gym:AoI-v0"


class Contender:
    def __init__(self, env: Any, steps: int) -> None:
        self.env, self.count = env, getattr(env, "num_envs", 1)
        env.action_space.seed(0)
        actions = [env.action_space.sample() for _ in range(100)]
        self.actions = actions * (steps // len(actions))
        self.rates: list[float] = []
        env.reset(seed=0)

    def rate(self) -> float:
        """Steps a second, of all its environments together. CartPole's resets do not count."""
        env, resetting, began = self.env, 0.0, time.perf_counter()
        for action in self.actions:
            _, _, terminated, truncated, _ = env.step(action)
            if self.count == 1 and (terminated or truncated):
                resetting += reset_seconds(env)
        return self.count * len(self.actions) / (time.perf_counter() - began - resetting)


class BareLoop(Contender):
    def __init__(self) -> None:
        self.rates = []

    def rate(self, slots: int = 500_000) -> float:
        experiment = load(QUICKSTART, {"slots": slots, "runs": 1, "policies": "mw-e"})
        began = time.perf_counter()
        run(experiment, workers=1)
        return slots / (time.perf_counter() - began)


def reset_seconds(env: Any) -> float:
    began = time.perf_counter()
    env.reset()
    return time.perf_counter() - began


def ratio(ours: Contender, other: Contender) -> str:
    ratios = [a / b for a, b in zip(ours.rates, other.rates, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--envs", type=int, default=256)
    given = parser.parse_args()
    experiment = load(QUICKSTART, {"slots": 10**7})
    cartpole = Contender(gymnasium.make("CartPole-v1"), 20_000)
    single = Contender(gymnasium.make(NAME, experiment=experiment), 20_000)
    vector = Contender(gymnasium.make_vec(NAME, given.envs, experiment=experiment), 2_000)
    alone = Contender(gymnasium.make_vec(NAME, given.envs, experiment=experiment, workers=1), 2_000)
    contenders = {"CartPole-v1": cartpole, "AoI-v0": single, f"{given.envs} of AoI-v0": vector}
    contenders["with workers=1"] = alone
    everyone = [*contenders.values(), bare := BareLoop()]
    for contender in everyone:
        contender.rate()  # loads the kernels, and gets past Gymnasium's checks of the first steps
    for _ in range(WORTH_TAILORING // (given.envs * len(vector.actions)) + 1):
        vector.rate()  # until its step is tailored, which `alone` then shares
    bare.rate(WORTH_TAILORING)
    for _ in range(given.rounds):
        for contender in everyone:
            contender.rates.append(contender.rate())
    print(f"Gymnasium {gymnasium.__version__}; medians and ranges of {given.rounds} rounds")
    for name, contender in contenders.items():
        reset = statistics.median(reset_seconds(contender.env) for _ in range(5))
        steps = statistics.median(contender.rates)
        print(f"{name:>16}: {steps:>12,.0f} steps a second; a reset takes {1e3 * reset:.3f} ms")
    print(f"AoI-v0 over CartPole: {ratio(single, cartpole)}; the aim is 0.5")
    print(f"{given.envs} over one:         {ratio(vector, single)}; the aim is 30, for 256")
    print(f"with workers=1:       {ratio(alone, single)}")
    print(f"{given.envs} over CartPole:    {ratio(vector, cartpole)}")
    print(f"run() over one:       {ratio(bare, single)}")


if __name__ == "__main__":
    main()
