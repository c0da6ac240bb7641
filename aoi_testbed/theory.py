"""What theory says of each point of an experiment."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from aoi_core.files.experiment import Experiment, Point
from aoi_core.model.network import Network
from aoi_core.model.scenario import Scenario
from bs_controller.bounds import closed_forms
from bs_controller.bounds.age_tails import outgrown_decay

_TOO_LARGE = "the informed bound, which would take minutes on a network this large"
_NO_OPTIMUM = "the informed optimum, as this network has too many joint ages to solve in seconds"
_ONLY_AGE = "the paper's bound and closed forms, which are of the age itself and not of a penalty"


class LowerBounds(NamedTuple):
    """None where a bound does not hold or was not computed."""

    lower: float | None = None  # the paper's, on the weighted-sum AoI in slots
    informed: float | None = None  # on the mean penalty, which by default is the same


def why_no_bound(scenario: Scenario) -> str | None:
    """The assumption that the scenario breaks, as a clause; None if the bounds hold."""
    if scenario.traffic:
        return "the bounds assume a generation law, and live traffic follows none"
    return closed_forms.why_no_bound(scenario.network)


def point_bounds(scenarios: Sequence[Scenario], informed: bool) -> list[LowerBounds]:
    """The bounds to set beside each one's results: the paper's and, if asked for, the informed one.

    The informed bound includes a transmission cost, which no result does, so then it is left out.
    """
    bounded = {i: s.network for i, s in enumerate(scenarios) if not why_no_bound(s)}
    found, papers = [LowerBounds()] * len(scenarios), closed_forms.lower_bounds([*bounded.values()])
    for (place, network), lower in zip(bounded.items(), papers, strict=True):
        has_informed = informed and not network.transmission_cost and not _why_infinite(network)
        found[place] = LowerBounds(
            lower=None if network.has_penalty else lower,
            informed=_informed(network) if has_informed else None,
        )
    return found


def _why_infinite(network: Network) -> str | None:
    for number, source in enumerate(network.sources, 1):
        if outgrown_decay(source):
            return (
                f"the bounds are infinite, as source {number}'s penalty has no finite mean under "
                "any policy"
            )
    return None


@lru_cache(maxsize=256)
def _informed(network: Network) -> float | None:
    from bs_controller.bounds.informed import informed_bound  # SciPy's optimiser loads slowly

    return informed_bound(network)


@lru_cache(maxsize=256)
def _optimum(network: Network) -> float | None:
    from bs_controller.bounds.optimum import informed_optimum

    # Both come at the optimum from below, so the larger is the nearer.
    optimum = informed_optimum(network)
    return None if optimum is None else max(optimum, _informed(network) or 0.0)


def bounds(experiment: Experiment, *, informed_bound: bool = True) -> list[dict[str, Any]]:
    """What theory says of each point of an experiment, without simulating.

    The values hold in the long run, for independent losses, a fixed delay, a generation law and
    sources that hold their freshest packet.

    Args:
        experiment: What `load` returned.
        informed_bound: Compute the informed bound and optimum too, which take seconds a point.

    Returns:
        A dictionary for each point, as in the ``results`` of ``aoi-testbed bounds --json``.
        Ages are weighted-sum AoI in slots. A value is None where its model does not hold.

        - ``point``: the swept keys and their values.
        - ``lower_bound``: the paper's bound, which no policy gets below.
        - ``informed_bound``: the tighter bound, if it was asked for.
        - ``informed_optimum``: likewise, the optimum of a station that is told every timestamp,
          within 0.1%. Only a small network has one.
        - ``objective``: what those two are of. It is ``"ewsaoi"``; ``"penalty"``, if a source has
          one; or ``"penalty_and_cost"``, which adds the transmission cost of a slot, over N.
        - ``randomized``: the AoI of the best randomized policy.
        - ``optimality_ratio``: ρ, with ``randomized`` ≤ ρ · ``lower_bound``.
        - ``probabilities``: that policy's probability μ of granting each of the N sources.
        - ``throughputs``: each source's q at the lower bound, in packets per slot.
        - ``note``: why a value is None.

    Example:
        >>> from aoi_testbed import load
        >>> [point] = bounds(load("experiments/quickstart.yaml"), informed_bound=False)
        >>> point["lower_bound"] < point["randomized"]
        True
    """
    return [_entry(point, informed_bound) for point in experiment.points]


def _entry(point: Point, informed: bool) -> dict[str, Any]:
    network = point.scenario.network
    reason = why_no_bound(point.scenario) or _why_infinite(network)
    is_papers, informed = not (reason or network.has_penalty), informed and not reason
    bound, optimum = (_informed(network), _optimum(network)) if informed else (None, None)
    notes = [
        reason or (network.has_penalty and _ONLY_AGE),
        informed and bound is None and _TOO_LARGE,
        informed and optimum is None and _NO_OPTIMUM,
    ]
    return {
        "point": point.values,
        "lower_bound": closed_forms.lower_bound(network) if is_papers else None,
        "informed_bound": bound,
        "informed_optimum": optimum,
        "objective": _objective(network),
        "randomized": closed_forms.randomized_ewsaoi(network) if is_papers else None,
        "optimality_ratio": closed_forms.optimality_ratio(network) if is_papers else None,
        "probabilities": closed_forms.optimal_probabilities(network).tolist(),
        "throughputs": closed_forms.bound_throughputs(network).tolist() if is_papers else None,
        "note": "; ".join(note for note in notes if note) or None,
    }


def _objective(network: Network) -> str:
    if network.transmission_cost:
        return "penalty_and_cost"
    return "penalty" if network.has_penalty else "ewsaoi"


def randomized_aoi(experiment: Experiment, probabilities: Sequence[float]) -> list[float | None]:
    """The long-run weighted-sum AoI of any randomized policy, from its closed form.

    Args:
        experiment: What `load` returned.
        probabilities: For each of the N sources, the probability μ that it is granted in a slot.
            Each is above 0 and at most 1, and their sum is at most the number of channels, K.

    Returns:
        The AoI in slots at each point of the experiment; None where the closed form does not hold.

    Raises:
        InputError: The probabilities do not fit some point's N and K.

    Example:
        >>> from aoi_testbed import load
        >>> network = {"sources": 2, "channels": 1, "generation": {"periodic": 1}, "delay": 0}
        >>> randomized_aoi(load({"slots": 1000, "network": network}), [0.5, 0.5])
        [2.0]
    """
    return [
        None
        if why_no_bound(p.scenario)
        else closed_forms.randomized_ewsaoi(p.scenario.network, probabilities)
        for p in experiment.points
    ]
