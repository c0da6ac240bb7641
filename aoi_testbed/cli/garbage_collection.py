"""Less garbage collection, for the commands that compute and then exit."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """For the rest of the process. Not for a daemon, which must not let garbage pile up.

    Numba makes very many lasting objects. Searching them for garbage, while they load and again
    at exit, would be a good part of a small run.
    """
    gc.set_threshold(50_000, 100)
    atexit.register(gc.freeze)
