"""A partition's rays as `scipy.sparse` matrices. They are views: the values are the kernels' own arrays.

    [ B | J ] (dP, x) ≈ l        B = Q T is block-diagonal, with a block of three columns for each track

Ray i has the rows 2 i and 2 i + 1. The rows of a track that takes no part are zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bundle.factor.rows import FREE, Jacobian, Tracks
from bundle.numerics.indices import PACKED_3


@dataclass(frozen=True, eq=False)
class RayMatrix:
    tracks: Tracks
    jacobian: Jacobian
    columns: int
    """How many the partition has."""

    @property
    def rows(self) -> int:
        return 2 * len(self.tracks.pose)

    @property
    def by_pose(self) -> sparse.csr_array:
        """The part of J in the poses' columns."""
        indices = (self.tracks.pose.repeat(2)[:, None] + np.arange(6, dtype=np.int32)).ravel()
        starts = np.arange(0, len(indices) + 1, 6, dtype=np.int32)
        return sparse.csr_array((self.jacobian.pose.reshape(-1), indices, starts), (self.rows, self.columns))

    @property
    def by_tail(self) -> sparse.bsr_array:
        """The rest of J."""
        arrays = self.jacobian.tail[:, :, None], self.tracks.tail_columns, self.tracks.tail_starts
        return sparse.bsr_array(arrays, (self.rows, self.columns))

    @property
    def basis(self) -> sparse.bsr_array:
        """Q, whose columns are orthonormal where a track has a point to eliminate, and zero elsewhere."""
        count = len(self.jacobian.kind)
        track = np.repeat(np.arange(count, dtype=np.int32), np.diff(self.tracks.ray_starts))
        starts = np.arange(len(track) + 1, dtype=np.int32)
        return sparse.bsr_array((self.jacobian.point, track, starts), (self.rows, 3 * count))

    def by_nodes(self) -> sparse.csr_array:
        """J."""
        return self.by_pose + self.by_tail.tocsr() if len(self.tracks.tail_columns) else self.by_pose

    def triangles(self) -> sparse.bsr_array:
        """T, which is block-diagonal."""
        count, free = len(self.jacobian.kind), self.jacobian.kind == FREE
        triangles = np.zeros((count, 3, 3))
        inverses = np.triu(self.jacobian.triangle[free][:, PACKED_3])
        inverses[inverses[:, 2, 2] == 0, 2, 2] = 1.0  # a point with two unknowns, whose third column of Q is zero
        triangles[free] = np.linalg.inv(inverses)
        return sparse.bsr_array((triangles, np.arange(count), np.arange(count + 1)), (3 * count, 3 * count))

    def by_points(self) -> sparse.csr_array:
        """B."""
        return sparse.csr_array(self.basis @ self.triangles())

    def rhs(self) -> np.ndarray:
        """l."""
        return self.jacobian.rhs.ravel() + self.basis @ self.jacobian.triangle[:, 6:].ravel()

    def reduced_normal(self) -> sparse.csr_array:
        """JᵀJ - WᵀW with W = QᵀJ: the normal matrix of the nodes, once the points are eliminated."""
        if self.rows == 0:
            return sparse.csr_array((self.columns, self.columns))
        # Products of blocks are several times faster than products of entries, so the poses keep theirs.
        first_columns, pose = np.unique(self.tracks.pose, return_inverse=True)
        arrays = self.jacobian.pose, pose, np.arange(len(pose) + 1)
        by_pose, across = sparse.bsr_array(arrays, (self.rows, 6 * len(first_columns))), self.basis.T
        columns = (first_columns[:, None] + np.arange(6)).ravel()
        to_columns = sparse.eye_array(self.columns, format="csr")[columns]
        w_of_poses = across @ by_pose
        normal = to_columns.T @ (by_pose.T @ by_pose - w_of_poses.T @ w_of_poses).tocsr() @ to_columns
        if len(self.tracks.tail_columns):
            w_of_tails = across @ self.by_tail
            between = to_columns.T @ (by_pose.T @ self.by_tail - w_of_poses.T @ w_of_tails).tocsr()
            normal = normal + between + between.T + self.by_tail.T @ self.by_tail - w_of_tails.T @ w_of_tails
        return sparse.csr_array(normal)
