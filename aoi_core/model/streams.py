"""Random draws as pure functions of (seed, run, source, purpose, counter).

No draw depends on which others were made, so policies meet the same draws, and any process on
any host can make the draws of any source. The generator is SplitMix64, entered at `counter`.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from aoi_core.arrays import Keys
from aoi_core.compiling.kernels import INTERPRETED, inner, kernel

WHOLE_DRAWS = 2.0**53
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.float64(1).view(np.uint64)


class Purpose(IntEnum):
    """What a stream decides. Changing a value would change every stored result."""

    GENERATION = 0  # counted by packet; all others by slot
    UPLINK = 1
    DOWNLINK = 2
    POLICY = 3
    UPLINK_STATE = 4
    DOWNLINK_STATE = 5
    DELAY = 6
    FEEDBACK_DELAY = 7
    FEEDBACK = 8
    REPLAY = 9
    LIBRARIES = 10  # seeds `random` and `numpy.random` for a user's policy


@inner
def _bits(key: np.uint64, counter: int) -> np.uint64:
    x = key + (np.uint64(counter) + np.uint64(1)) * _GOLDEN
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


if INTERPRETED:  # the arithmetic wraps round on purpose, of which NumPy would warn
    _compiled_bits = _bits

    def _bits(key: np.uint64, counter: int) -> np.uint64:
        with np.errstate(over="ignore"):
            return _compiled_bits(key, counter)


@kernel
def uniform(key: np.uint64, counter: int) -> float:
    """Draw number `counter` of the stream `key`, in [0, 1)."""
    return float(whole_draw(key, counter)) / WHOLE_DRAWS


@inner
def uniform_in_parts(key: np.uint64, counter: int) -> float:
    """`uniform`, for a vectorised loop: most processors convert only one integer at a time."""
    bits = _bits(key, counter)
    return _fraction(bits >> np.uint64(12)) + 0.5 * _fraction(bits >> np.uint64(11) & np.uint64(1))


@inner
def _fraction(bits: np.uint64) -> float:
    """Up to 52 `bits`, over 2⁵²."""
    return float(np.uint64(bits | _ONE).view(np.float64)) - 1.0


@inner
def whole_draw(key: np.uint64, counter: int) -> np.int64:
    """The same draw times `WHOLE_DRAWS`, which is known sooner."""
    return np.int64(_bits(key, counter) >> np.uint64(11))


@kernel
def _fill_keys(keys: Keys, seed: int, run: int, first: int) -> None:
    for row in range(len(keys)):
        family = _bits(_bits(_bits(np.uint64(0), seed), run), first + row)
        for source in range(keys.shape[1]):
            keys[row, source] = _bits(family, source)


def stream_keys(seed: int, run: int, purpose: Purpose, sources: int) -> Keys:
    """The key of each source's stream."""
    keys = np.empty((1, sources), np.uint64)
    _fill_keys(keys, seed, run, int(purpose))
    return keys[0]


def all_stream_keys(seed: int, run: int, sources: int) -> Keys:
    """`stream_keys`, with a row for each purpose."""
    keys = np.empty((len(Purpose), sources), np.uint64)
    _fill_keys(keys, seed, run, 0)
    return keys
