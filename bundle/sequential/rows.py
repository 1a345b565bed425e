"""Weighted equations as the batch factor takes them: tracks of rays, and plain rows. With J those on the unknowns x,

    J x + Q T p ≈ rhs + Q shift

where p are the steps of the tie points, and each point's Q is orthonormal and square to rhs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from bundle.factor.rows import Jacobian, Tracks, empty_jacobian, no_tracks
from bundle.numerics.indices import PACKED_3
from ordering.plan import offsets, ranges

_NO_TRACKS = no_tracks()
_NO_JACOBIAN = empty_jacobian(_NO_TRACKS, np.zeros(0, np.int8))
_UPPER, _POSE = np.triu(np.ones((3, 3))), np.arange(6)


@dataclass(frozen=True, eq=False)
class Rows:
    """Each ray has two rows, and the plain rows come last."""

    plain: sparse.csr_array
    plain_rhs: np.ndarray
    codes: np.ndarray
    """By which the model knows each plain row."""
    tracks: Tracks = _NO_TRACKS
    """On the numbers of the unknowns."""
    jacobian: Jacobian = _NO_JACOBIAN
    rays: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """By which the model knows each ray."""
    points: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """The tie points, ascending. Theirs are the first tracks."""

    def __len__(self) -> int:
        return 2 * len(self.rays) + len(self.codes)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """J, with its zeros."""
        if len(self.rays) == 0:
            return self.plain
        tracks, plain, tails = self.tracks, self.plain, np.diff(self.tracks.tail_starts).repeat(2)
        columns, values = (tracks.pose.repeat(2)[:, None] + _POSE).ravel(), self.jacobian.pose.ravel()
        if len(tracks.tail_columns):
            row, entries = np.arange(len(tails)).repeat(tails), ranges(tracks.tail_starts[:-1].repeat(2), tails)
            columns = np.insert(columns, 6 * (row + 1), tracks.tail_columns[entries])
            values = np.insert(values, 6 * (row + 1), self.jacobian.tail[entries, row % 2])
        starts = np.concatenate([offsets(6 + tails), len(values) + plain.indptr[1:]])
        arrays = np.concatenate([values, plain.data]), np.concatenate([columns, plain.indices]), starts
        return sparse.csr_array(arrays, (len(self), plain.shape[1]))

    @cached_property
    def rhs(self) -> np.ndarray:
        return np.append(self.jacobian.rhs, self.plain_rhs)

    @cached_property
    def unknowns(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.matrix.indices)) if len(self) > 99 else np.unique(self.matrix.indices)

    @cached_property
    def starts(self) -> np.ndarray:
        """Tie point i has the rows starts[i] to starts[i + 1]."""
        return 2 * self.tracks.ray_starts[: len(self.points) + 1]

    @cached_property
    def owner(self) -> np.ndarray:
        """For each row of a tie point, that point's place in `points`."""
        return np.repeat(np.arange(len(self.points)), np.diff(self.starts))

    @property
    def basis(self) -> np.ndarray:
        """Q, for those rows."""
        return self.jacobian.point.reshape(-1, 3)[: self.starts[-1]]

    @cached_property
    def inverse(self) -> np.ndarray:
        """(points, 3, 3): T⁻¹."""
        return self.jacobian.triangle[: len(self.points), PACKED_3] * _UPPER

    @property
    def free(self) -> np.ndarray:
        """(points, 3): a mask of their unknowns. One that is a mere direction has two."""
        return self.jacobian.triangle[: len(self.points), PACKED_3.diagonal()] != 0

    @property
    def shift(self) -> np.ndarray:
        return self.jacobian.triangle[: len(self.points), 6:]

    @property
    def surplus(self) -> int:
        """How many rows are left when the points are eliminated."""
        return len(self) - int(self.free.sum())

    @cached_property
    def misclosure(self) -> np.ndarray:
        """Measured minus computed."""
        return self.rhs + self._spread(self.shift)

    def taken_up(self, vector: np.ndarray) -> np.ndarray:
        """(points, 3): Qᵀ times a vector over the rows."""
        products = self.basis * vector[: self.starts[-1], None]
        return np.add.reduceat(products, self.starts[:-1]) if len(products) else products

    def _spread(self, of_points: np.ndarray) -> np.ndarray:
        """The reverse: Q times such an array."""
        vector = np.zeros(len(self))
        vector[: self.starts[-1]] = np.einsum("ni,ni->n", self.basis, of_points.take(self.owner, axis=0))
        return vector

    def follow(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points' steps and the weighted residuals that go with x."""
        taken = self.taken_up(v := self.matrix @ x - self.rhs)
        return np.einsum("nij,nj->ni", self.inverse, self.shift - taken), v - self._spread(taken)

    def dense(self, first: int, end: int, unknowns: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of J, on their own unknowns or on these ascending ones."""
        starts = self.matrix.indptr[first : end + 1]
        indices, values = (array[starts[0] : starts[-1]] for array in (self.matrix.indices, self.matrix.data))
        unknowns = np.unique(indices) if unknowns is None else unknowns
        rows = np.zeros((end - first, len(unknowns)))
        rows[np.repeat(np.arange(end - first), np.diff(starts)), np.searchsorted(unknowns, indices)] = values
        return unknowns, rows

    @property
    def group_count(self) -> int:
        return len(self.jacobian.kind) + len(self.codes)

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The unknowns, rows and right-hand side of each track without its point, and of each plain row."""
        bounds = [*(2 * self.tracks.ray_starts).tolist(), *range(2 * len(self.rays) + 1, len(self) + 1)]
        free = self.free
        for at, (first, end) in enumerate(pairwise(bounds)):
            (unknowns, rows), rhs = self.dense(first, end), self.rhs[first:end]
            if at < len(free):
                across = np.linalg.qr(self.basis[first:end, free[at]], mode="complete")[0][:, free[at].sum() :].T
                rows, rhs = across @ rows, across @ rhs
            yield unknowns, rows, rhs


def differing(old: Rows, new: Rows) -> tuple[Rows, Rows]:
    """Without the plain rows that are the same in both."""
    _, a, b = np.intersect1d(old.codes, new.codes, assume_unique=True, return_indices=True)
    one, other = old.plain[a], new.plain[b]
    one.resize(other.shape)
    same = (np.diff(one.indptr) == np.diff(other.indptr)) & (np.diff((one != other).indptr) == 0)
    same &= old.plain_rhs[a] == new.plain_rhs[b]

    def without(rows: Rows, gone: np.ndarray) -> Rows:
        kept = np.delete(np.arange(len(rows.codes)), gone)
        return replace(rows, plain=rows.plain[kept], plain_rhs=rows.plain_rhs[kept], codes=rows.codes[kept])

    return without(old, a[same]), without(new, b[same])
