"""What a report is made of. Every string here is plain text, which the page escapes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

MOST_ROWS = 400


@dataclass(frozen=True)
class Chart:
    """A rendered figure."""

    name: str  # of its files, after the experiment's
    caption: str
    files: dict[str, bytes]  # by suffix: "pdf", "png" and "svg"


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: list[Sequence[str]]
    text_columns: frozenset[int]  # the others hold numbers
    cut: bool  # there were more rows

    @classmethod
    def of(
        cls,
        title: str,
        headers: Sequence[str],
        rows: Iterable[Sequence[str]],
        text_columns: Iterable[int] = (0,),
    ) -> Table:
        """Takes no more of `rows` than the page shows."""
        kept = list(islice(rows, MOST_ROWS + 1))
        cut = len(kept) > MOST_ROWS
        return cls(
            title, headers, rows=kept[:MOST_ROWS], text_columns=frozenset(text_columns), cut=cut
        )


@dataclass(frozen=True)
class Part:
    """One topic under a heading, such as the losses."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


@dataclass(frozen=True)
class Section:
    """All about one directory of results, or a comparison of several."""

    title: str
    stem: str  # its anchor, and the start of its figures' file names
    parts: list[Part]
    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    listing: str = ""  # the experiment


def format_number(value: float | None, digits: int = 2, sign: str = "") -> str:
    """A number for a table. With `sign` "+", a positive one shows its sign too."""
    if value is None:
        return "–"
    tiny = value != 0 and abs(value) < 10**-digits
    text = (
        f"{value:{sign}.{2 if tiny else 3}g}"
        if tiny or abs(value) >= 1e7
        else f"{value:{sign},.{digits}f}"
    )
    return text.replace("-", "−")


def format_interval(ci95: float | None, digits: int = 3) -> str:
    return "–" if ci95 is None else f"± {format_number(ci95, digits)}"
