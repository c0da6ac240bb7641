"""The best stationary randomized policy, whose age has a closed form."""

import numpy as np

from aoi_core.arrays import Floats
from aoi_core.compiling.kernels import inner
from bs_controller.policies.policy import Policy
from bs_controller.policies.view import View


@inner
def randomized(view: View, weights: Floats) -> None:
    """Systematic sampling: lay the μ end to end, and pick those that dice + 0, 1, … fall in."""
    end = -view.dice
    for i in range(len(weights)):
        start, end = end, end + view.probability[i]
        weights[i] = np.ceil(end) - np.ceil(start)


POLICIES = {"randomized": Policy(randomized, estimates=False, feedback=False)}
