"""The report on disk: index.html, and a PDF and a PNG of each figure."""

from __future__ import annotations

import base64
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import jinja2
import msgspec

from aoi_core import __version__
from aoi_core.errors import InputError
from aoi_testbed.report.arrangement import ReportOptions, check_options
from aoi_testbed.report.content import MOST_ROWS, Section
from aoi_testbed.report.sections import sections_of
from aoi_testbed.results import store
from aoi_testbed.results.statistics import Dataset

PAGE = "index.html"
_AGAIN = "run the command again"
_TYPES = {"svg": "image/svg+xml", "pdf": "application/pdf"}


def write_report(
    datasets: list[Dataset],
    out: Path,
    options: ReportOptions,
    warn: Callable[[str], None],
    *,
    title: str | None = None,
    opening: Sequence[Section] = (),
    workers: int = 1,
) -> int:
    """Write the page and its figures into `out`, and return the number of figures.

    The sections of `opening` come before those of the results.
    """
    check_options(options, datasets)
    _earlier_files(out)  # refuse before the work
    sections, warned = sections_of(datasets, options, opening, workers)
    for message in dict.fromkeys(map(_explained, warned)):
        warn(message)
    files = {
        f"{section.stem}-{chart.name}.{suffix}": chart.files[suffix]
        for section in sections
        for part in section.parts
        for chart in part.charts
        for suffix in ("pdf", "png")
    }
    default = sections[0].title if len(datasets) == 1 else "Age of information"
    _replace(out, files | {PAGE: _html(title or default, sections)})
    return len(files) // 2


def _explained(message: str) -> str:
    if "missing from" in message and "font" in message:
        return "Some letters are in no installed font and show as boxes. Install Noto Sans CJK."
    return message


def _html(title: str, sections: list[Section]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["embedded"] = lambda chart, suffix: (
        f"data:{_TYPES[suffix]};base64,{base64.b64encode(chart.files[suffix]).decode()}"
    )
    page = environment.get_template("page.html.j2").render(
        title=title, sections=sections, version=__version__, most_rows=MOST_ROWS
    )
    return page.encode()


def _earlier_files(out: Path) -> set[str]:
    """Refuses a folder that holds files, unless a report was written there."""
    with suppress(OSError, msgspec.DecodeError):
        return msgspec.json.decode((out / store.REPORT_FILES).read_bytes(), type=set[str])
    if out.is_dir() and any(not path.name.startswith(".") for path in out.iterdir()):
        raise InputError(f"{out} holds files that are not a report. Give a new or empty --out.")
    return set()


def _replace(out: Path, files: dict[str, bytes]) -> None:
    def note(names: set[str]) -> None:
        store.write_whole(
            out / store.REPORT_FILES, msgspec.json.encode(sorted(names)), remedy=_AGAIN
        )

    with store.locked(out):
        earlier = _earlier_files(out)
        if foreign := [name for name in files.keys() - earlier if (out / name).exists()]:
            raise InputError(f"{out / foreign[0]} is not from a report. Move it, or give --out.")
        note(earlier | files.keys())
        for name, data in files.items():
            store.write_whole(out / name, data, remedy=_AGAIN)
        with store.writing(out, _AGAIN):
            for path in out.iterdir():
                if path.name in earlier and path.name not in files:
                    path.unlink()
        note(set(files))
