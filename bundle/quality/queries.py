"""Any element of Q_vv, and of the unknowns' cofactors, from the sparse factor.

A linear function of the unknowns is, once the points are eliminated, a part q on its own point and a sparse row g on
the nodes. Two of them have the cofactor g Σ g'ᵀ, plus q · q' if their point is the same.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from bundle.factor.inverse import reduced_rows
from bundle.factor.rows import Jacobian, pick
from bundle.model import subblock
from bundle.model.problem import Problem
from storage import Store

UPPER = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
"""Where a symmetric or triangular 3 × 3 matrix has its elements when it is packed by rows."""


@dataclass(frozen=True, eq=False)
class Functions:
    key: np.ndarray
    """For each row: the block's measurement, or its point, or the plain row."""
    point: np.ndarray
    """The point that q refers to, or -1."""
    q: np.ndarray
    g: sparse.csr_array
    v: np.ndarray
    """For an observation: measured minus adjusted, in sigmas. For a coordinate: its value in the local frame."""
    sigma: np.ndarray
    scale: np.ndarray
    """What a loss or a removal has multiplied the row by."""

    def __len__(self) -> int:
        return len(self.key)

    def take(self, rows: np.ndarray) -> "Functions":
        return Functions(*(getattr(self, field.name)[rows] for field in fields(self)))

    def on_points(self) -> np.ndarray:
        return (self.point == self.point[:, None]) * (self.q @ self.q.T)

    def cofactors(self, problem: Problem) -> np.ndarray:
        return self.on_points() + problem.system.gram(self.g)


def join(parts: list[Functions], size: int) -> Functions:
    parts = [on_nodes(sparse.csr_array((0, size))), *parts]
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Functions))
    return Functions(
        *(sparse.vstack(column, "csr") if sparse.issparse(column[0]) else np.concatenate(column) for column in columns)
    )


def on_nodes(g: sparse.csr_array) -> Functions:
    count = g.shape[0]
    return Functions(
        np.arange(count), np.full(count, -1), np.zeros((count, 3)), g, np.zeros(count), np.ones(count), np.ones(count)
    )


def of_plain_rows(problem: Problem, rows: np.ndarray) -> Functions:
    now = problem.now
    g, scale = now.equations.plain[rows], now.scale[rows]
    return Functions(
        rows,
        np.full(len(rows), -1),
        np.zeros((len(rows), 3)),
        g,
        now.equations.rhs[rows] / scale,
        now.sigma[rows],
        scale,
    )


def _find(store: Store, k: int, wanted: np.ndarray, of_points: bool) -> list[tuple]:
    origin = store.get(f"origin-{k}")
    hits = np.flatnonzero(np.isin(origin["point" if of_points else "row"], wanted))
    if len(hits) == 0:
        return []
    state, arrays = store.get(f"state-{k}"), subblock.linearised(store, k)
    (tracks, rays, _), jacobian, found = subblock.rays_with(store, k, state), pick(Jacobian, arrays), []
    of_track = hits if of_points else np.searchsorted(tracks.ray_starts, hits, side="right") - 1
    for track in np.unique(of_track[state["status"][of_track] == subblock.SOUND]).tolist():
        columns, q, w, g = reduced_rows(tracks, jacobian, track)
        if not of_points:
            own = hits[of_track == track]
            rows = (2 * (own[:, None] - tracks.ray_starts[track]) + (0, 1)).ravel()
            scale, v = arrays["scale"][own].repeat(2), jacobian.rhs[own].ravel()
            found.append(
                (
                    origin["row"][own].repeat(2),
                    origin["point"][track],
                    q[rows],
                    columns,
                    g[rows],
                    v / scale,
                    1 / rays.weight[own].repeat(2),
                    scale,
                )
            )
        elif rays.anchor[track] < 0:
            inverse, point = np.triu(jacobian.triangle[track][UPPER]), origin["point"][track]
            found.append(
                (
                    np.full(3, point),
                    point,
                    inverse,
                    columns,
                    -inverse @ w,
                    state["points"][track],
                    np.ones(3),
                    np.ones(3),
                )
            )
    return found


def _gather(problem: Problem, wanted: np.ndarray, of_points: bool) -> Functions:
    system, pieces = problem.system, []
    answers = system.each(_find, lambda k: (wanted, of_points)) if len(wanted) else []
    for partition, found in zip(system.tree.partitions, answers, strict=False):
        for key, point, q, columns, g, *rest in found:
            pieces.append(
                (
                    key,
                    np.full(len(key), point),
                    q,
                    np.full(len(key), len(columns)),
                    np.tile(partition.columns[columns], len(key)),
                    g.ravel(),
                    *rest,
                )
            )
    if not pieces:
        return join([], system.size)
    key, point, q, lengths, columns, values, *rest = map(np.concatenate, zip(*pieces, strict=True))
    g = sparse.csr_array((values, columns, np.concatenate([[0], np.cumsum(lengths)])), (len(key), system.size))
    sorter = np.argsort(wanted)
    return Functions(key, point, q, g, *rest).take(
        np.argsort(sorter[np.searchsorted(wanted, key, sorter=sorter)], kind="stable")
    )


def of_measurements(problem: Problem, rows: np.ndarray) -> Functions:
    """Two rows for each of these rows of the block's measurements, in their order, as far as their points take part."""
    return _gather(problem, rows, False)


def of_tie_points(problem: Problem, points: np.ndarray) -> Functions:
    """Three rows for each of these points, in their order, as far as they are tie points that take part."""
    return _gather(problem, points, True)
