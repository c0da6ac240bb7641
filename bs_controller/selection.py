"""The K largest weights, with ties going to the lowest index."""

from __future__ import annotations

import math

from aoi_core.arrays import Floats, Ints
from aoi_core.jit import at, inner, kernel, rare


@kernel
def select(weights: Floats, grants: Ints) -> None:
    """Fill `grants` with the sources of the largest finite `weights`, the largest first."""
    if len(grants) > 2:
        _select_by_heap(weights, grants)
        return
    # Written as selections, which compile without the branches that a processor cannot predict.
    first, second, largest, next_largest = 0, 0, -math.inf, -math.inf
    for i in range(len(weights)):
        weight = weights[i]
        second = i if weight > next_largest else second
        second = first if weight > largest else second
        first = i if weight > largest else first
        lesser = weight if weight < largest else largest
        next_largest = lesser if lesser > next_largest else next_largest
        largest = weight if weight > largest else largest
    grants[len(grants) - 1] = second
    grants[0] = first


@rare
def _select_by_heap(weights: Floats, heap: Ints) -> None:
    """O(N log K): `heap` holds the best so far, with the worst of them at its root."""
    count = len(heap)
    for i in range(count):
        heap[i] = i
    for place in range(count // 2 - 1, -1, -1):
        _sink(weights, heap, count, place, heap[place])
    for i in range(count, len(weights)):
        if weights[i] > weights[at(heap[0])]:
            _sink(weights, heap, count, 0, i)
    for size in range(count - 1, 0, -1):
        last, heap[size] = heap[size], heap[0]
        _sink(weights, heap, size, 0, last)


@inner
def _sink(weights: Floats, heap: Ints, size: int, place: int, source: int) -> None:
    child = 2 * place + 1
    while child < size:
        if child + 1 < size and _worse(weights, heap[at(child + 1)], heap[at(child)]):
            child += 1
        if not _worse(weights, heap[at(child)], source):
            break
        heap[at(place)] = heap[at(child)]
        place, child = child, 2 * child + 1
    heap[at(place)] = source


@inner
def _worse(weights: Floats, one: int, other: int) -> bool:
    left, right = weights[at(one)], weights[at(other)]
    return left < right or (left == right and one > other)
