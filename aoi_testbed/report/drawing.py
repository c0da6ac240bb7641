"""Draws a report's sections in the paper's style: if there are many, in several processes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress

from aoi_testbed.processes import process_pool
from aoi_testbed.report.content import Section
from aoi_testbed.report.figures.style import paper_style

Maker = Callable[[], Section | None]
Drawn = tuple[Section | None, list[str]]  # and Matplotlib's warnings

_FEWEST_EACH = 2  # a process takes about as long to start as a section to draw


def draw_all(makers: Sequence[Maker], workers: int) -> list[Drawn]:
    """With the same result for any number of `workers`, of which this process is one."""
    count = min(workers, len(makers) // _FEWEST_EACH)
    given: dict[int, Future[Drawn]] = {}
    with ExitStack() as stack:
        if count > 1:
            with suppress(OSError, NotImplementedError):  # some hosts allow no process pool
                # More BLAS threads would only spin, and take the core of another worker.
                submit = stack.enter_context(process_pool(count - 1, {"OPENBLAS_NUM_THREADS": "1"}))
                given = {k: submit(_draw, make) for k, make in enumerate(makers) if k % count}
        drawn = {k: _draw(make) for k, make in enumerate(makers) if k not in given}
        for k, future in given.items():
            drawn[k] = _draw(makers[k]) if future.exception() else future.result()
    return [drawn[k] for k in range(len(makers))]


def _draw(make: Maker) -> Drawn:
    with paper_style(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        section = make()
    return section, [str(warning.message) for warning in caught]
