"""The tailored variants of a kernel: each is made once it pays, and kept in the kernels' cache."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

from aoi_core.compiling.layouts import ReferenceType
from aoi_core.compiling.tailoring.patterns import Pattern
from aoi_core.compiling.waiting import STOPWATCH

WORTH_TAILORING = 5_000_000
"""Slots. They take about as long as the tailoring, from which later commands gain too."""

_making = threading.Lock()


@dataclass
class Variant:
    """`given` and `pattern` are as for `linking.linked`, and may name only cached functions."""

    kernel: Any
    kinds: tuple[Any, ...]
    given: Sequence[Any]
    pattern: Pattern
    address: int = 0  # of its machine code, once there is some
    slots: int = 0  # that the general kernel has played in its place
    was_tried: bool = False

    def load(self) -> None:
        with global_compiler_lock, suppress(Exception):
            if not self.address and (saved := self.kernel._cache.load_extra(self._name)):
                self._take(self.kernel.targetctx.codegen().unserialize_library(saved))

    def played(self, slots: int, planned: int = 0) -> None:
        """After a call of the general kernel, which shows what else that calls.

        `planned` slots of this pattern are known of in all. Other threads go on meanwhile.
        """
        self.slots += slots
        is_due = max(self.slots, planned) >= WORTH_TAILORING
        if is_due and not (self.address or self.was_tried) and _making.acquire(blocking=False):
            try:
                self.load()  # another process may have made it
                if not self.address:
                    self._make()
            finally:
                _making.release()

    def _make(self) -> None:
        from aoi_core.compiling.tailoring import linking

        # If a later Numba or LLVM refuses any of this, the only loss is time.
        with global_compiler_lock, STOPWATCH.running(), suppress(Exception):
            self.was_tried = True
            if not linking.IS_POSSIBLE:
                return
            self.kernel.compile(self.kinds)
            compiled = self.kernel.overloads[self.kinds]
            if library := linking.linked(self._name, compiled, self.given, self.pattern):
                self._take(library)
                self.kernel._cache.save_extra(self._name, library.serialize_using_object_code())

    def _take(self, library: Any) -> None:
        self._library, self.address = library, int(library.get_pointer_to_function(self._name))

    @property
    def _name(self) -> str:
        processor = self.kernel.targetctx.codegen().magic_tuple()
        described = repr((self.kernel.__name__, _names(self.given), self.pattern, processor))
        return f"tailored_{hashlib.sha256(described.encode()).hexdigest()[:32]}"


_known: dict[Any, Variant] = {}


def variant_of(
    kernel: Any, kinds: tuple[Any, ...], given: Sequence[Any], pattern: Pattern
) -> Variant:
    """The same for all threads. It has an `address` at once if the cache holds its code."""
    key = kernel, _names(given), pattern
    if (variant := _known.get(key)) is None:
        variant = _known.setdefault(key, Variant(kernel, kinds, given, pattern))
        variant.load()
    return variant


def _names(given: Sequence[Any]) -> tuple[str | None, ...]:
    return tuple(
        what and (what.name if isinstance(what, ReferenceType) else what.fndesc.qualname)
        for what in given
    )
