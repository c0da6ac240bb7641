"""Colours and markers for any number of policies that have none of their own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count, product

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.textpath import TextPath

_SHAPES = "Xpdh"  # those of Matplotlib that no known policy has, and that differ at 4 pt
_LUMA = (0.299, 0.587, 0.114)
_LIGHTEST = 0.4  # the luma above which a thin line fades on white paper
_CHANNEL_WEIGHTS = (3, 4, 2)  # roughly how much a step in red, green and blue shows


def spare_colors(taken: Sequence[str]) -> Iterator[str]:
    """Colours that show on white, each as far as can be from `taken` and from those before it."""
    used = [to_rgb(color) for color in taken]
    for levels in count(6):  # when a grid of colours is used up, a finer one follows
        grid = np.array(list(product(np.linspace(0, 216, levels).round() / 255, repeat=3)))
        grid = grid[grid @ _LUMA <= _LIGHTEST]
        gaps = ((grid[:, np.newaxis] - used) ** 2 @ _CHANNEL_WEIGHTS).min(axis=1)
        while gaps.any():
            color = tuple(grid[gaps.argmax()])
            used.append(color)
            gaps = np.minimum(gaps, (grid - color) ** 2 @ _CHANNEL_WEIGHTS)
            yield to_hex(color)


def spare_marker(number: int) -> str | MarkerStyle:
    """Marker `number`, from 0: a shape or, when those run out, a numeral."""
    if number < len(_SHAPES):
        return _SHAPES[number]
    # Not Matplotlib's "$1$": the report's style takes dollar signs for text.
    numeral = TextPath((0, 0), str(number - len(_SHAPES) + 1))
    centre = numeral.get_extents().get_points().mean(axis=0)
    return MarkerStyle(Path(numeral.vertices - centre, numeral.codes)).scaled(1.6)
