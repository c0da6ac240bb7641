"""A user's policy in plain Python."""

from __future__ import annotations

from typing import Any

import numpy as np

from aoi_core.backend import Truth
from aoi_core.errors import RunError
from aoi_core.files.policies.policy_choice import PolicyChoice
from bs_controller.policies.policy import Policy
from bs_controller.policies.selection import checked_weights
from bs_controller.policies.user.definition import Definition, blame
from bs_controller.policies.user.inputs import Inputs
from bs_controller.policies.view import View, kept_view


def plain_policy(
    choice: PolicyChoice, definition: Definition, inputs: Inputs, rng: np.random.Generator
) -> Policy:
    """For one run. `rng` becomes `view.rng`."""
    call, keywords = definition.call, definition.keywords
    start = getattr(definition.instance, "start", None)

    def weigh(view: View, *rest: Any) -> None:
        nonlocal start
        *truth, weights = rest
        try:
            with inputs:
                if callable(start):
                    start(kept_view(view, view.slot, view.dice, rng))
                    start = None
                shown = kept_view(view, view.slot, view.dice, rng)
                returned = call(shown, *map(_kept_truth, truth), **keywords)
                given = np.asarray(returned, dtype=np.float64)
        except (Exception, SystemExit) as error:
            raise blame(RunError, choice, error) from error
        try:
            checked_weights(given, weights)
        except ValueError as fault:
            title = choice.function if choice.file else choice.name
            raise RunError(
                f"{choice.file or choice.where}: `{title}` returned {fault} in slot {view.slot}. "
                f"Return {len(weights)} numbers, one for each source."
            ) from None

    return Policy(weigh, compiled=False).with_options_of(choice)


def _kept_truth(truth: Truth) -> Truth:
    """The user may keep or change these arrays without touching the run's own."""
    return Truth._make(array.copy() for array in truth)
