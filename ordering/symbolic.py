"""The pattern of R with no arithmetic: the elimination tree, its fronts and their boundaries.

Nodes are counted by their place in the order. `indptr` and `indices` are the graph, `order` maps a place to its node,
and `place` a node to its place.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

_FEW = 300  # elements in each of a kernel's arrays, which Python is through with before compiled code is loaded


def _kernel(function: Callable[..., Any]) -> Any:
    try:
        compiled = njit(cache=True, nogil=True)(function)
    except RuntimeError:  # Numba finds no folder that it may write in, so each process compiles anew
        compiled = njit(nogil=True)(function)
    return lambda *arrays: (function if max(map(len, arrays)) < _FEW else compiled)(*arrays)


@_kernel
def elimination_tree(
    indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, place: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's parent or -1, and how many columns its rows of R have beyond its own."""
    count = len(order)
    parent, beyond, seen = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    for j in range(count):
        parent[j], beyond[j], seen[j] = -1, 0, j
        # Column j of R is nonzero on the paths that lead to j from its earlier neighbours.
        for edge in range(indptr[order[j]], indptr[order[j] + 1]):
            i = place[indices[edge]]
            while i < j and seen[i] != j:
                seen[i] = j
                beyond[i] += widths[j]
                if parent[i] < 0:
                    parent[i] = j
                i = parent[i]
    return parent, beyond


@_kernel
def postorder(parent: np.ndarray) -> np.ndarray:
    """A new place for each node such that every subtree is contiguous. Parents must follow their children."""
    count = len(parent)
    size, free, rank = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    for j in range(count):
        size[j] = 1
    for j in range(count):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    end = count
    for j in range(count - 1, -1, -1):
        if parent[j] < 0:
            rank[j] = end - 1
            end -= size[j]
        else:
            rank[j] = free[parent[j]] - 1
            free[parent[j]] -= size[j]
        free[j] = rank[j]
    return rank


@_kernel
def merge_fronts(parent: np.ndarray, beyond: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The last node of each node's front. A front joins its parent when that stores few zeros, or both are small."""
    count = len(parent)
    pivots, zeros, top = widths.copy(), np.empty(count, np.int64), np.empty(count, np.int64)
    for j in range(count):
        zeros[j], top[j] = 0, j
    for j in range(count):
        up = parent[j]
        if up >= 0:
            both = pivots[j] + pivots[up]
            added = pivots[j] * (pivots[up] + beyond[up] - beyond[j])
            share = (zeros[j] + zeros[up] + added) / (both * (0.5 * both + beyond[up]))
            if added == 0 or share < (0.5 if both <= 24 else 0.2 if both <= 72 else 0.05):
                pivots[up], top[j] = both, up
                zeros[up] += zeros[j] + added
    for j in range(count - 1, -1, -1):
        top[j] = top[top[j]]
    return top


@_kernel
def boundaries(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    front: np.ndarray,
    parent: np.ndarray,
    starts: np.ndarray,
    nodes: np.ndarray,
    own: np.ndarray,
) -> None:
    """List each front's boundary from starts[front] on, in order; `own` marks the neighbours of its own pivots.

    With empty lists it only counts, into `starts`.
    """
    seen = np.empty(len(parent), np.int64)
    for f in range(len(parent)):
        seen[f] = -1
    for j in range(len(order)):
        for edge in range(indptr[order[j]], indptr[order[j] + 1]):
            f = first = front[place[indices[edge]]]
            while 0 <= f < front[j] and seen[f] != j:
                seen[f] = j
                if len(nodes):
                    nodes[starts[f]] = j
                starts[f] += 1
                f = parent[f]
            if len(nodes) and first < front[j]:
                own[starts[first] - 1] = True


@_kernel
def staircase_flops(
    first: np.ndarray, parent: np.ndarray, starts: np.ndarray, nodes: np.ndarray, own: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The flops with which each front's reflections merge its children's triangles and one of its own rows."""
    count = len(parent)
    flops, arriving = np.empty(count), np.empty(len(widths), np.int64)
    child, sibling = np.empty(count, np.int64), np.empty(count, np.int64)
    for j in range(len(widths)):
        arriving[j] = 0
    for f in range(count):
        child[f] = -1
    for f in range(count):
        if parent[f] >= 0:
            sibling[f], child[parent[f]] = child[parent[f]], f
        c = child[f]
        while c >= 0:
            for at in range(starts[c], starts[c + 1]):
                arriving[nodes[at]] += 1
            c = sibling[c]
        pivots = first[f + 1] - first[f]
        places = pivots + starts[f + 1] - starts[f]
        left, active, flops[f] = 0, 0, 0.0
        for k in range(places):
            left += widths[first[f] + k if k < pivots else nodes[starts[f] + k - pivots]]
        for k in range(places):
            j = first[f] + k if k < pivots else nodes[starts[f] + k - pivots]
            triangles = arriving[j] + (1 if k < pivots or own[starts[f] + k - pivots] else 0)
            arriving[j] = 0
            active = max(0, active + (triangles - 1) * widths[j])
            flops[f] += 4.0 * widths[j] * active * left
            left -= widths[j]
    return flops
