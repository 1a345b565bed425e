"""Arithmetic on arrays of indices."""

from collections.abc import Sequence

import numpy as np

PACKED_3 = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
"""Where a symmetric or triangular 3 × 3 matrix has its elements when it is packed by rows."""
PACKED_2 = np.array([[0, 1], [1, 2]])
"""The same for 2 × 2."""


def sort_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of keys below `count`, and where each key begins in it."""
    order = np.argsort(keys.astype(np.uint16) if count <= 1 << 16 else keys, kind="stable")  # by radix, when short
    return order, np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))])


def members_of(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label below `count`, the places that have it."""
    order, starts = sort_by(labels, count)
    return np.split(order, starts[1:-1])


def in_groups(sizes: Sequence[int], total: int) -> list[list[int]]:
    """The places of some sizes, in runs that each add up to about `total`."""
    starts = np.flatnonzero(np.diff(np.cumsum(sizes) // total)) + 1
    return [group.tolist() for group in np.split(np.arange(len(sizes)), starts)]


def places_in(among: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` lies in `among`, which holds them all, in any order."""
    if len(wanted) == 0:
        return np.zeros(0, np.int64)
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


def are_in(among: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A mask of those of `wanted` that are in `among`. Unlike np.isin, it spends little on what lies out of range."""
    mask = np.zeros(len(wanted), bool)
    if len(among) and len(near := np.flatnonzero((wanted >= among.min()) & (wanted <= among.max()))):
        ascending = np.sort(among)
        mask[near] = ascending[np.searchsorted(ascending, wanted[near])] == wanted[near]
    return mask


def connected_parts(count: int, one_end: np.ndarray, other_end: np.ndarray) -> np.ndarray:
    """The number of each node's part, in a graph whose edges are listed in both directions.

    scipy.sparse.csgraph takes longer to import than a small block takes to adjust, so this hooks and shortcuts.
    """
    label = np.arange(count)
    while (apart := label[one_end] > label[other_end]).any():
        label[label[one_end[apart]]] = label[other_end[apart]]
        while ((shorter := label[label]) != label).any():
            label = shorter
    return np.unique(label, return_inverse=True)[1]
