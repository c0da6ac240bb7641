"""`aoi-testbed reproduce`: run the paper's figures, test its claims, and write the report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from aoi_core.errors import InputError
from aoi_testbed.api import load
from aoi_testbed.cli.progress import Progress
from aoi_testbed.paper import claims as paper
from aoi_testbed.processes import usable_cores
from aoi_testbed.report.arrangement import ReportOptions
from aoi_testbed.report.content import Part, Section, Table
from aoi_testbed.report.page import PAGE, write_report
from aoi_testbed.results import store
from aoi_testbed.results.statistics import Dataset
from aoi_testbed.running.runner import RunOptions, run_experiment

_TITLE = "Optimizing Age of Information without Knowing the Age of Information, reproduced"
_METHOD = (
    "A claim holds at a point if its whole 95% interval is on the right side, and fails there if "
    "all of it is on the wrong side. Policies are compared run by run, on the same draws. The last "
    "two rows test these results, not the paper, and hold where the mean is within 1%."
)


class Reproduction(NamedTuple):
    datasets: dict[str, Dataset]  # by figure; the last is partial if the work stopped there
    interrupted: bool
    claims: list[paper.Claim]  # none unless every run finished
    page: Path | None


def reproduce(
    out: Path, options: RunOptions, quick: bool, warn: Callable[[str], None]
) -> Reproduction:
    """Each figure's results go in a directory of their own under `out`."""
    options = replace(options, out=out)
    options.check()
    experiments = {
        figure: load(paper.experiment_file(figure), paper.QUICK if quick else None)
        for figure in paper.FIGURES
    }
    _check_folder(out, {experiment.name for experiment in experiments.values()})
    datasets, points = {}, []
    with store.locked(out):
        for figure, experiment in experiments.items():
            with Progress(detailed=False) as progress:
                own = replace(options, out=out / experiment.name)
                datasets[figure], interrupted = run_experiment(experiment, own, progress)
            if options.overwrite and len(datasets) == 1:
                _clear([out / other.name for other in list(experiments.values())[1:]])
                store.clear_report(out)
            if interrupted or not datasets[figure].complete:
                return Reproduction(datasets, interrupted=interrupted, claims=[], page=None)
            points += paper.paper_points(figure, experiment, datasets[figure])
        claims = paper.judge(points)
        write_report(
            list(datasets.values()),
            out / "report",
            ReportOptions(),
            warn,
            title=_TITLE,
            opening=[_claims_section(claims, quick)],
            workers=options.workers or usable_cores(),
        )
    return Reproduction(datasets, interrupted=False, claims=claims, page=out / "report" / PAGE)


def _check_folder(out: Path, figures: set[str]) -> None:
    there = {p.name for p in out.iterdir() if not p.name.startswith(".")} if out.is_dir() else set()
    if there and not there & figures:
        raise InputError(
            f"{out} holds files that are not a reproduction. Give a new or empty --out."
        )


def _clear(directories: list[Path]) -> None:
    """So that --resume, after an interrupted --overwrite, meets none of the old figures."""
    for directory in filter(store.holds_results, directories):
        with store.locked(directory):
            store.clear(directory)


def claim_row(claim: paper.Claim) -> list[str]:
    """Its statement, verdict, points and evidence, in words."""
    undecided = claim.points - claim.holds - claim.fails
    counts = [f"{claim.holds} of {claim.points} points"]
    counts += [f"fails at {claim.fails}"] * bool(claim.fails)
    counts += [f"too close to call at {undecided}"] * bool(undecided)
    return [claim.statement, claim.verdict, ", ".join(counts), claim.evidence]


def _claims_section(claims: list[paper.Claim], quick: bool) -> Section:
    headers = ["Claim", "Verdict", "Where", "Evidence"]
    table = Table.of(
        "Tested on these results", headers, map(claim_row, claims), text_columns=range(4)
    )
    short = "These are the short runs of --quick. The paper's size decides more of the points."
    parts = [Part("", paragraphs=[_METHOD], tables=[table])]
    return Section("The paper's claims", "claims", parts, warnings=[short] * quick)
