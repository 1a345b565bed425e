"""The arrays of one partition. Columns are numbered within it: its pivots first, then its boundary."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

ABSENT, FREE, GIVEN = 0, 1, 2
"""A track takes no part; has a point to eliminate; has none (its point is fixed, or is a node of its own)."""


class Fronts(NamedTuple):
    """In the order of work. The first `inputs` stand for the triangles that other partitions hand in. A front with no
    pivots only compresses rows while they are narrow. Triangles wait on a stack, packed by rows.
    """

    inputs: np.ndarray
    """Their number, as an array of one element, since the store keeps only arrays."""
    column_starts: np.ndarray
    columns: np.ndarray
    """Front f has columns[column_starts[f] : column_starts[f + 1]], ascending."""
    pivots: np.ndarray
    child_starts: np.ndarray
    children: np.ndarray
    track_starts: np.ndarray
    row_starts: np.ndarray
    """Front f takes the tracks, and the plain rows, from its start to the next front's."""
    stack_at: np.ndarray
    """Where its triangle waits: rows of b + 1, b, ..., 2 numbers for b columns and the right-hand side."""
    factor_at: np.ndarray
    """Where its rows of R lie: pivots × (columns + 1) numbers, with c last."""
    joint: np.ndarray
    """A mask of the fronts whose points are eliminated together. They have neither pivots nor children."""
    tail_widths: np.ndarray
    """How many columns of each of those belong to no ray's pose."""

    @property
    def planned(self) -> np.ndarray:
        """The plan's own fronts: those with pivots, and the last. Any other compresses rows for the next of them."""
        return np.append(np.flatnonzero(self.pivots[:-1]), len(self.pivots) - 1)


class Tracks(NamedTuple):
    """The pattern of the rays. A ray has the six columns of one pose, and a tail of any further columns."""

    ray_starts: np.ndarray
    """(tracks + 1,). Within a track, rays come in the order of their poses. Several may share one, as in a rig."""
    pose: np.ndarray
    """(rays,): the first of each ray's six pose columns."""
    tail_starts: np.ndarray
    tail_columns: np.ndarray
    """Ray i has the further columns tail_columns[tail_starts[i] : tail_starts[i + 1]]."""


class Jacobian(NamedTuple):
    """The values of the rays. After `orthonormalise`, a track's rows read Q T dP + J x ≈ Q shift + rhs."""

    kind: np.ndarray
    """(tracks,) int8: ABSENT, FREE or GIVEN."""
    point: np.ndarray
    """(rays, 2, 3): the derivatives by the point, and then Q."""
    pose: np.ndarray
    """(rays, 2, 6): the derivatives by the pose."""
    tail: np.ndarray
    """(tail entries, 2): the derivatives by the further columns."""
    rhs: np.ndarray
    """(rays, 2): measured minus computed, in sigmas."""
    triangle: np.ndarray
    """(tracks, 9): the inverse of T, packed by rows, then shift."""


class PlainRows(NamedTuple):
    """Equations that have no point to eliminate, as compressed sparse rows with ascending columns."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    rhs: np.ndarray


Record = TypeVar("Record", bound=NamedTuple)


def pick(kind: type[Record], arrays: Mapping[str, Any]) -> Record:
    """The record that a stored item holds."""
    return kind._make(arrays[name] for name in kind._fields)


def empty_jacobian(tracks: Tracks, kind: np.ndarray) -> Jacobian:
    rays = len(tracks.pose)
    shapes = (rays, 2, 3), (rays, 2, 6), (len(tracks.tail_columns), 2), (rays, 2), (len(kind), 9)
    return Jacobian(kind, *map(np.empty, shapes))


def no_tracks() -> Tracks:
    return Tracks(*(np.zeros(size, np.int32) for size in (1, 0, 1, 0)))
