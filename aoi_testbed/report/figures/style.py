"""How figures look: one IEEE column wide, in 8 pt, and legible without colour."""

from __future__ import annotations

import io
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from aoi_testbed.report.content import Chart
from aoi_testbed.report.figures.spare_looks import spare_colors, spare_marker

COLUMN_INCHES = 3.5
PNG_DPI = 600
_SCREEN_DPI = 180  # at which a column's 8 pt can be read in a notebook
AOI = "Weighted-sum AoI (slots)"
GREY, PALE, WARNING = "#666666", "#dddddd", "#a02000"

# Okabe and Ito's hues, which the colour-blind can tell apart; the pale ones darkened for print.
BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072b2", "#d55e00", "#009e73", "#b87f00", "#b0548e", "#3d95c8",
)  # fmt: skip
_INDIGO, _WINE, _OLIVE = "#332288", "#882255", "#77771b"
_TEAL, _VIOLET = "#004d40", "#8a2be2"

_FALLBACK_FONTS = ("DejaVu Sans", "Noto Serif CJK SC", "Noto Sans CJK SC", "Arial Unicode MS")
_SETTINGS = {
    "font.size": 8,
    "axes.labelsize": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 8,
    "figure.labelsize": 8,
    "mathtext.fontset": "stix",
    "text.parse_math": False,  # a user's dollar signs are text
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "svg.hashsalt": "aoi-testbed",
    "axes.linewidth": 0.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "axes.titlepad": 2.5,
    "axes.labelpad": 2.5,
    "grid.color": PALE,
    "grid.linewidth": 0.4,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.7,
    "hatch.linewidth": 0.4,
    "patch.linewidth": 0.4,
    "legend.frameon": False,
    "legend.borderpad": 0.2,
    "legend.borderaxespad": 0.2,
    "legend.labelspacing": 0.25,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.5,
    "legend.handlelength": 2.3,
    "figure.constrained_layout.h_pad": 0.02,
    "figure.constrained_layout.w_pad": 0.02,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.major.width": 0.5 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.minor.size": 0 for axis in "xy"},
}
_FORMATS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
    "png": {"pil_kwargs": {"compress_type": zlib.Z_RLE}},  # quicker, for a slightly larger file
}


class Look(NamedTuple):
    """Marker and dashes tell the curves apart; colour only helps."""

    label: str
    color: str
    marker: Any  # as Matplotlib takes it
    dashes: Any = "-"
    filled: bool = False

    def line(self) -> dict[str, Any]:
        """Keywords for `Axes.plot`."""
        face = self.color if self.filled else "white"
        return {"color": self.color, "marker": self.marker, "ls": self.dashes, "mfc": face}

    def dots(self) -> dict[str, Any]:
        """Keywords for `Axes.plot` that draw the markers alone."""
        return self.line() | {"ls": "none"}


_DASHED, _DOTTED, _DASH_DOT = (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2))
_KNOWN = {
    "mw-e": Look("MW-E", BLUE, "o"),
    "mw-enf": Look("MW-EnF", RED, "x", _DASHED),
    "mw-f": Look("MW-F", GREEN, "^", _DASH_DOT, filled=True),
    "mw-s": Look("MW-S", PINK, "D", _DOTTED, filled=True),
    "randomized": Look("Randomized", ORANGE, "s"),
    "round-robin": Look("Round robin", _OLIVE, "v", _DASHED),
    "max-age": Look("Max-age", _WINE, "+", _DASH_DOT),
    "whittle": Look("Whittle", _INDIGO, "*", _DOTTED, filled=True),
    "mw-channel": Look("MW-channel", SKY, ">", _DASHED, filled=True),
    "mw-learn": Look("MW-learn", _TEAL, "<", _DOTTED),
    "mw-penalty": Look("MW-penalty", _VIOLET, "P", filled=True),
}
_COLORS = (BLUE, RED, GREEN, PINK, ORANGE, _INDIGO, _OLIVE, _WINE, SKY)
_MARKERS = "osv^Dx+*"
_DASHES = ("-", _DASHED, _DASH_DOT, _DOTTED)
_RESERVED_COLORS = ("black", GREY, WARNING)  # of the bounds, and of the ring on a disturbed run


def numbered_look(number: int, label: str) -> Look:
    """For series `number`, from 0, in a figure whose series are not policies."""
    return Look(
        label=short_label(label),
        color=_COLORS[number % len(_COLORS)],
        marker=_MARKERS[number % len(_MARKERS)],
        dashes=_DASHES[number % len(_DASHES)],
        filled=sum(divmod(number, len(_MARKERS))) % 2 == 1,
    )


def policy_looks(policies: Sequence[str]) -> dict[str, Look]:
    """The policies in `_KNOWN` look the same in every report.

    Any other, built in or a user's, gets a colour and a marker that no other policy has.
    """
    unknown = [policy for policy in policies if policy not in _KNOWN]
    colors = spare_colors(taken=[*(look.color for look in _KNOWN.values()), *_RESERVED_COLORS])
    spare = {
        policy: Look(
            label=short_label(policy),
            color=next(colors),
            marker=spare_marker(number),
            dashes=_DASHES[(number + 2) % len(_DASHES)],
            filled=True,
        )
        for number, policy in enumerate(unknown)
    }
    return {policy: _KNOWN.get(policy) or spare[policy] for policy in policies}


def short_label(text: str, most: int = 32) -> str:
    """A user's text on one line, short enough for a column."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


@contextmanager
def paper_style() -> Iterator[None]:
    """Whatever the user's own Matplotlib settings are."""
    installed = set(font_manager.get_font_names())
    fonts = ["STIXGeneral", *(name for name in _FALLBACK_FONTS if name in installed)]
    with matplotlib.style.context(["default", _SETTINGS | {"font.family": fonts}]):
        yield


class PaperFigure(Figure):
    """Keeps its style when it is drawn later, under whatever settings the user has.

    Matplotlib makes ticks and embeds fonts only then, by the settings of that moment.
    """

    def draw(self, renderer: Any) -> None:
        with paper_style():
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        with paper_style():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain `Figure` only once pyplot has chosen a backend."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(height: float, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """`rows` plots over one x axis, `height` inches high without the legend."""
    figure = PaperFigure(figsize=(COLUMN_INCHES, height), dpi=_SCREEN_DPI, layout="constrained")
    return figure, list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])


def add_legend(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    """Above the plots, where it hides no data, reading across. The figure grows to hold it."""
    labels = [label for _, label in entries]
    for rows in range(1, len(entries) + 1):
        columns = -(-len(entries) // rows)
        letters = sum(max(map(len, labels[column::columns])) for column in range(columns))
        if 0.42 * columns + 0.056 * letters < COLUMN_INCHES + 0.1:  # handles, gaps and text
            break
    ordered = [entry for column in range(columns) for entry in entries[column::columns]]
    legend = figure.legend(
        [handle for handle, _ in ordered],
        ["-"] * len(ordered),
        loc="outside upper center",
        ncols=columns,
    )
    for text, (_, label) in zip(legend.get_texts(), ordered, strict=True):
        text.set_text(label)  # given at once, a label that starts with "_" would be dropped
    figure.set_figheight(figure.get_figheight() + 0.14 * rows)


def whiskers(axes: Axes, x: Any, y: Any, ci95: Sequence[float | None], color: str) -> None:
    """Error bars of half-width `ci95` about `y`, where it is not None."""
    half = np.array(ci95, np.float64)
    if not np.isnan(half).all():
        axes.errorbar(
            x, y, half, fmt="none", ecolor=color, elinewidth=0.6, capsize=1.2, capthick=0.6
        )


def log_ticks(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis, at 2 and 5 too if it spans few decades."""
    low, high = sorted(axis.get_view_interval())
    steps = (1.0,) if high > 1000 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda x, _: f"{x:,.0f}" if 1 <= x < 1e6 else f"{x:g}")
    )
    axis.set_minor_locator(ticker.NullLocator())


def short_ticks(axis: Axis) -> None:
    """For huge values: a few ticks, each with its exponent. A shared one would hide the label."""
    if max(map(abs, axis.get_view_interval())) >= 1e6:
        axis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda x, _: f"{x:g}".replace("-", "−"))


def whole_ticks(axis: Axis, most: int = 8) -> None:
    """Ticks at whole numbers only, in at most `most` steps."""
    axis.set_major_locator(
        ticker.MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    axis.set_major_formatter("{x:,.0f}")


def render(figure: Figure, name: str, caption: str) -> Chart:
    """The figure as PDF, SVG and PNG, undated so that the same results give the same bytes."""
    files = {}
    for suffix, options in _FORMATS.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, dpi=PNG_DPI, **options)
        figure.set_layout_engine(None)  # laid out once, which is half of the time
        files[suffix] = buffer.getvalue()
    return Chart(name, caption, files)
