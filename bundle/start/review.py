"""How well poses fit the tie points, photo by photo."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bundle.start.kernels import intersect
from bundle.start.poses import Gates, Poses
from bundle.start.ties import Ties


def fitting_rows(ties: Ties, poses: Poses, gates: Gates) -> np.ndarray:
    """Which rows are rays of oriented photos that meet another at a key point."""
    fits = np.zeros(len(ties.photo), bool)
    points = ties.points_of(np.flatnonzero(poses.oriented))
    intersect(ties, poses, points[ties.key[points]], gates, fits)
    return fits


def fitting_shares(ties: Ties, poses: Poses, gates: Gates) -> np.ndarray:
    """For each photo, the share of its rays that meet another photo's; 1 if none could."""
    could = np.flatnonzero(poses.oriented[ties.photo] & ties.key[ties.point])
    could = could[np.bincount(ties.point[could])[ties.point[could]] >= 2]
    total = np.bincount(ties.photo[could], minlength=ties.photos)
    fitting = np.bincount(ties.photo[fitting_rows(ties, poses, gates)], minlength=ties.photos)
    return np.where(total > 0, fitting / np.maximum(total, 1), 1.0)


def largest_group(ties: Ties, among: np.ndarray) -> np.ndarray:
    """The most photos of the mask `among` that key points tie together."""
    rows = np.flatnonzero(among[ties.photo] & ties.key[ties.point])
    size = ties.photos + len(ties.key)
    sees = coo_array((np.ones(len(rows), bool), (ties.photo[rows], ties.photos + ties.point[rows])), (size, size))
    group = connected_components(sees, directed=False)[1][: ties.photos]
    return among & (group == np.bincount(group[among], minlength=1).argmax())
