"""Many runs' views as one array, with a record for each run."""

from __future__ import annotations

import numpy as np

from bs_controller.policies.view import View


def view_record(view: View) -> np.dtype:
    """A record with each field of `view` that is a number or an array."""
    fields = {k: np.asarray(v) for k, v in view._asdict().items() if not isinstance(v, tuple)}
    kept = [(name, f.dtype, f.shape) for name, f in fields.items() if f.dtype != object]
    return np.dtype((np.record, np.dtype(kept, align=True)))


def records_in(memory: np.ndarray, like: np.ndarray) -> np.recarray:
    """`memory`, as records of the type and shape of `like`. No Python of NumPy's runs for it."""
    return np.ndarray.__new__(_Records, like.shape, like.dtype, memory)


class _Records(np.recarray):
    # That of `recarray` only makes sure of `np.record`, and takes 2% of a vector's step.
    __array_finalize__ = np.ndarray.__array_finalize__  # type: ignore[assignment]
