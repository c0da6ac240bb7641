"""The built-in policies. Each writes one weight per source, and the K largest transmit.

To add one, write its function and give it a line in `BUILT_IN`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_core.arrays import Floats
from aoi_core.backend import Truth
from aoi_core.jit import inner, kernel, spliced
from bs_controller.view import View


class Policy(NamedTuple):
    weigh: Callable[..., None]  # (view, weights), or for an oracle (view, truth, weights)
    estimates: bool = True  # whether it reads the estimator
    feedback: bool = True  # whether it listens to acknowledgements
    needs_feedback: bool = False
    oracle: bool = False
    learns: bool = False  # whether it replaces the assumed network by what it observes
    compiled: bool = True


@kernel
def max_weight(view: View, weights: Floats) -> None:
    """(α/μ)·(τ̂S(t) − τ̂D(t+θ)): the expected fall of the Lyapunov function."""
    for i in range(len(weights)):
        weights[i] = view.scale[i] * (view.destination_age[i] - view.source_age[i])


@kernel
def max_weight_channel(view: View, weights: Floats) -> None:
    """Max-Weight, with the uplink's reliability as believed now in place of its mean."""
    max_weight(view, weights)
    for i in range(len(weights)):
        weights[i] *= view.uplink_now[i] / view.uplink_reliability[i]


@kernel
def max_weight_full(view: View, truth: Truth, weights: Floats) -> None:
    """(α/μ)·(h(t) − z(t) − θ) from the true state, blind to the packets on their way."""
    for i in range(len(weights)):
        gain = truth.source_timestamp[i] - truth.destination_timestamp[i]
        weights[i] = view.scale[i] * (gain - view.delay[i])


@kernel
def max_weight_stale(view: View, weights: Floats) -> None:
    """(α/μ)·(h(t−ω) − (1/λ − 1) − θ): the last acknowledged age, taken for the present one."""
    for i in range(len(weights)):
        age = max(view.slot - view.feedback_delay[i], 1) - view.acknowledged[i]
        weights[i] = view.scale[i] * (age - (1 / view.generation_rate[i] - 1) - view.delay[i])


@kernel
def randomized(view: View, weights: Floats) -> None:
    """Systematic sampling: lay the μ end to end, and pick those that dice + 0, 1, … fall in."""
    end = -view.dice
    for i in range(len(weights)):
        start, end = end, end + view.probability[i]
        weights[i] = math.ceil(end) - math.ceil(start)


@kernel
def round_robin(view: View, weights: Floats) -> None:
    count = len(weights)
    first = (view.slot - 1) % count * view.channels % count
    for i in range(count):
        weights[i] = first - i if i >= first else first - i - count


@kernel
def max_age(view: View, weights: Floats) -> None:
    """α·ĥ(t+θ)."""
    for i in range(len(weights)):
        weights[i] = view.priority[i] * (view.destination_age[i] + view.delay[i])


@inner
def whittle_index(a: float, d: float, rate: float, p: float) -> float:
    """The approximate index, per unit of priority, at a = ẑ + 1 and d = τ̂S − τ̂D."""
    cycle = 1 / rate + (1 - p) / p  # Δ
    x = (d * cycle + a * (a - 1) / 2) / (a - 1 + cycle)
    return p * (x * x / 2 + (cycle - 0.5) * x) if x > a else p * d * cycle


@kernel
def whittle(view: View, weights: Floats) -> None:
    for i in range(len(weights)):
        gain = view.destination_age[i] - view.source_age[i]
        p = view.uplink_reliability[i] * view.downlink_reliability[i]
        index = whittle_index(view.source_age[i] + 1, gain, view.generation_rate[i], p)
        weights[i] = view.priority[i] * index


BUILT_IN = {
    "mw-e": Policy(max_weight),
    "mw-enf": Policy(max_weight, feedback=False),
    "mw-f": Policy(max_weight_full, estimates=False, feedback=False, oracle=True),
    "mw-s": Policy(max_weight_stale, estimates=False, needs_feedback=True),
    "mw-channel": Policy(max_weight_channel),
    "mw-learn": Policy(max_weight, learns=True),
    "randomized": Policy(randomized, estimates=False, feedback=False),
    "round-robin": Policy(round_robin, estimates=False, feedback=False),
    "max-age": Policy(max_age),
    "whittle": Policy(whittle),
}


def with_truth(policy: Policy) -> Callable[[View, Truth, Floats], None]:
    """A compiled `policy` under one signature. The truth stops here unless it is an oracle."""
    weigh = policy.weigh

    def blind(view: View, truth: Truth, weights: Floats) -> None:
        weigh(view, weights)

    return weigh if policy.oracle else spliced(blind)


def _switch(policies: list[Policy]) -> Callable[[int, View, Truth, Floats], None]:
    """A kernel that calls policy number `code`, so that one compiled loop serves them all."""
    call, own = with_truth(policies[-1]), len(policies) - 1
    earlier: Any = _switch(policies[:-1]) if own else inner(_unknown)

    @spliced
    def switch(code: int, view: View, truth: Truth, weights: Floats) -> None:
        if code == own:
            call(view, truth, weights)
        else:
            earlier(code, view, truth, weights)

    return switch


def _unknown(code: int, view: View, truth: Truth, weights: Floats) -> None:
    raise IndexError("no built-in policy has this number")


weigh_built_in = _switch(list(BUILT_IN.values()))
