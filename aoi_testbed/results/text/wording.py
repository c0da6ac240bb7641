"""Numbers and names in sentences and tables."""

import math
from collections.abc import Iterable

BACKENDS = {"sim": "simulation", "agents": "agents", "gnuradio": "GNU Radio", "lab": "lab"}


def counted(count: int, noun: str) -> str:
    """As in "1 run" and "1,200 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def decimals_for(values: Iterable[float | None]) -> int:
    """Enough for a column of penalties, which may be probabilities: three digits of the least."""
    least = min(filter(None, values), default=1)
    return min(max(2 - math.floor(math.log10(least)), 2), 6)


def number(value: float | None, digits: int = 2) -> str:
    """For a table: `digits` decimals, an exponent if it is tiny or huge, or a dash for None."""
    if value is None:
        return "-"
    return (
        f"{value:.{digits}f}" if value == 0 or 10**-digits <= abs(value) < 1e9 else f"{value:.1e}"
    )
