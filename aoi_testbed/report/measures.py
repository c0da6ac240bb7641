"""What the figures of averages can show: the age in slots or in seconds, or the penalty."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from aoi_testbed.report.arrangement import Arrangement, Case, Panel
from aoi_testbed.report.figures.style import AOI
from aoi_testbed.results.seconds import in_seconds
from aoi_testbed.results.statistics import Estimate, Score, Summary, age_score, penalty_score
from aoi_testbed.results.text.wording import decimals_for


class Measure(NamedTuple):
    stem: str  # of its figures' names
    name: str  # at the start of a caption or a header
    noun: str  # within a sentence
    label: str  # of an axis
    of: Callable[[Summary], Estimate | None]  # None: these runs have no such number
    bound: Callable[[Case, str], float | None]  # that of this name, if it holds for the measure
    score: Score = age_score
    digits: int | None = 2  # None: as many as its values need

    def found(self, case: Case) -> dict[str, Estimate]:
        """By policy, for those that have it."""
        return {policy: value for policy, s in case.summaries.items() if (value := self.of(s))}

    def is_in(self, arranged: Arrangement) -> bool:
        """Whether these results have anything to show of it."""
        is_wanted = self is not PENALTY or arranged.data.has_penalty
        return is_wanted and any(map(self.found, arranged.cases))

    def panel(self, whole: Panel) -> Panel | None:
        """With only the cases that have it; None if there are none."""
        cases = [case for case in whole.cases if self.found(case)]
        return whole._replace(cases=cases) if cases else None

    def decimals(self, cases: Iterable[Case]) -> int:
        means = (value.mean for case in cases for value in self.found(case).values())
        return self.digits or decimals_for(means)

    def is_doubtful(self, summary: Summary) -> bool:
        return self is PENALTY and summary.doubt is not None


def _age(summary: Summary) -> Estimate | None:
    return Estimate(summary.ewsaoi, summary.ci95) if summary.runs else None


def _age_bound(case: Case, name: str) -> float | None:
    is_on_penalty = name == "informed_bound" and case.point.has_penalty
    return None if is_on_penalty else getattr(case.point, name)


def _seconds(summary: Summary) -> Estimate | None:
    if slot := summary.slot_seconds:
        return Estimate(summary.ewsaoi * slot, in_seconds(summary.ci95, slot))
    return None


def _seconds_bound(case: Case, name: str) -> float | None:
    slot = next(filter(None, (s.slot_seconds for s in case.summaries.values())), None)
    return in_seconds(_age_bound(case, name), slot)


def _penalty_bound(case: Case, name: str) -> float | None:
    is_on_age = name == "lower_bound" and case.point.has_penalty
    return None if is_on_age else getattr(case.point, name)


AGE = Measure(
    stem="aoi",
    name="Weighted-sum AoI",
    noun="weighted-sum AoI",
    label=AOI,
    of=_age,
    bound=_age_bound,
)
SECONDS = Measure(
    stem="aoi-seconds",
    name="Weighted-sum AoI in seconds",
    noun="weighted-sum AoI in seconds",
    label="Weighted-sum AoI (s)",
    of=_seconds,
    bound=_seconds_bound,
    digits=3,
)
PENALTY = Measure(
    stem="penalty",
    name="Mean penalty",
    noun="mean penalty",
    label="Mean penalty",
    of=lambda summary: summary.penalty,
    bound=_penalty_bound,
    score=penalty_score,
    digits=None,
)
