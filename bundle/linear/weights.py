"""The weights of a linear problem: one for each row, or dense blocks for rows that are correlated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError


@dataclass(frozen=True, eq=False)
class Weights:
    count: int
    blocks: list[tuple[np.ndarray, np.ndarray]]
    """For each size k of block: the rows (n, k) and their cofactors (n, k, k)."""

    @property
    def diagonal(self) -> bool:
        return all(rows.shape[1] == 1 for rows, _ in self.blocks)

    def matrix(self, values: list[np.ndarray]) -> sparse.csr_array:
        """Block-diagonal, from values in the shape of `blocks`."""
        at = [np.broadcast_arrays(rows[:, :, None], rows[:, None, :]) for rows, _ in self.blocks]
        i, j = (np.concatenate([pair[side].ravel() for pair in at]) for side in (0, 1))
        return sparse.csr_array((np.concatenate([own.ravel() for own in values]), (i, j)), (self.count, self.count))

    def cofactors(self) -> sparse.csr_array:
        return self.matrix([cofactors for _, cofactors in self.blocks])

    def root(self, used: np.ndarray) -> sparse.csr_array:
        """U with UᵀU the weight matrix of the rows in use; the others' rows and columns are zero."""
        roots = []
        for rows, cofactors in self.blocks:
            both = used[rows][:, :, None] & used[rows][:, None, :]
            roots.append(np.linalg.inv(np.linalg.cholesky(np.where(both, cofactors, np.eye(rows.shape[1])))) * both)
        return self.matrix(roots)


def make_weights(given: Any, count: int) -> Weights:
    """From None, a number, one number for each row, a symmetric matrix, or a list of the blocks on its diagonal."""
    from scipy.sparse.csgraph import connected_components

    if isinstance(given, list | tuple) and len(given) and np.ndim(given[0]) == 2:
        given = sparse.block_diag([sparse.coo_array(np.asarray(block, float)) for block in given])
    elif not sparse.issparse(given):
        given = np.asarray(1.0 if given is None else given, float)
        if given.ndim < 2 and given.size in (1, count):
            given = sparse.diags_array(np.broadcast_to(given, count))
    if given.shape != (count, count):
        raise InputError(
            f"the weights have the shape {given.shape}; give one for each of the {count} rows, or their matrix"
        )
    matrix = sparse.csr_array(given, dtype=float)
    if (bad := matrix.diagonal() <= 0).any() or not np.isfinite(matrix.data).all():
        where = f" (row {bad.argmax()})" if bad.any() else ""
        raise InputError(f"a weight is not a finite number above 0{where}; give 1 / sigma², or leave the row out")
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError("the weight matrix is not symmetric; give the inverse of the observations' covariance matrix")
    label = connected_components(matrix, directed=False)[1]
    order, sizes, blocks = np.argsort(label, kind="stable"), np.bincount(label), []
    for size in np.unique(sizes):
        rows = order[sizes[label[order]] == size].reshape(-1, size)
        dense = matrix[rows.repeat(size, axis=1).ravel(), np.tile(rows, size).ravel()].reshape(-1, size, size)
        if (bad := np.linalg.eigvalsh(dense)[:, 0] <= 0).any():
            raise InputError(
                f"the weights of the rows {rows[bad.argmax()].tolist()} are not positive definite; check that block"
            )
        blocks.append((rows, np.linalg.inv(dense)))
    return Weights(count, blocks)
