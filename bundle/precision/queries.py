"""Any element of Q_vv, and of the unknowns' cofactors, from the sparse factor.

A linear function of the unknowns is, once the tie points are eliminated, a part q on its own point and a sparse row g
on the nodes. Two of them have the cofactor g Σ g'ᵀ, plus q · q' if their point is the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bundle.factor.inverse import reduced_rows
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.rays.tie_points import SOUND
from bundle.numerics.indices import PACKED_3, places_in
from ordering.plan import offsets


@dataclass(frozen=True, eq=False)
class Functions:
    key: np.ndarray
    """For each row: the block's measurement, or its point, or the survey's row."""
    point: np.ndarray
    """The point that q refers to, or -1."""
    q: np.ndarray
    g: sparse.csr_array
    v: np.ndarray
    """For an observation: measured minus adjusted, in sigmas. For a coordinate: its value in the local frame."""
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
    return Functions(np.arange(count), np.full(count, -1), np.zeros((count, 3)), g, np.zeros(count), np.ones(count))


def of_unknowns(problem: Problem, columns: np.ndarray) -> Functions:
    """A unit row for each of these columns, and a zero row for -1, which is held."""
    arrays = np.ones(np.count_nonzero(columns >= 0)), columns[columns >= 0], offsets(columns >= 0)
    return on_nodes(sparse.csr_array(arrays, (len(columns), problem.system.size)))


def of_survey_rows(problem: Problem, rows: np.ndarray) -> Functions:
    """Conditioned, as the tests take them."""
    tested, count = problem.now.survey.conditioned, len(rows)
    return Functions(
        rows, np.full(count, -1), np.zeros((count, 3)), tested.matrix[rows], tested.v[rows], tested.scale[rows]
    )


def observed_cofactors(problem: Problem, rays: int, rows: np.ndarray) -> np.ndarray:
    """Q_ll of so many rows of rays, followed by these conditioned rows of the survey."""
    cofactors = np.eye(rays + len(rows))
    if problem.survey.correlated:
        both = problem.now.survey.conditioned.correlation[rows][:, rows].toarray()
        cofactors[rays:, rays:] += both - np.diag(both.diagonal())
    return cofactors


class _Piece(NamedTuple):
    """The functions of one track, with a dense g on some of its partition's columns."""

    key: np.ndarray
    point: int
    q: np.ndarray
    columns: np.ndarray
    g: np.ndarray
    v: np.ndarray
    scale: np.ndarray


def _of_rays(subblock: Subblock, wanted: np.ndarray) -> list[_Piece]:
    rays, pieces = np.flatnonzero(np.isin(subblock.origin.row, wanted)), []
    if len(rays) == 0:
        return []
    of_ray, origin, linearised = subblock.track_of(rays), subblock.origin, subblock.linearised
    for track in np.unique(of_ray[subblock.state.status[of_ray] == SOUND]).tolist():
        columns, q, _, g = reduced_rows(subblock.tracks, linearised.jacobian, track)
        own = rays[of_ray == track]
        rows = (2 * (own[:, None] - subblock.tracks.ray_starts[track]) + (0, 1)).ravel()
        v, scale = linearised.residuals(own).ravel(), linearised.scale[own].repeat(2)
        pieces.append(_Piece(origin.row[own].repeat(2), origin.point[track], q[rows], columns, g[rows], v, scale))
    return pieces


def _of_points(subblock: Subblock, wanted: np.ndarray) -> list[_Piece]:
    tracks, pieces = np.flatnonzero(np.isin(subblock.origin.point, wanted)), []
    if len(tracks) == 0:
        return []
    state, jacobian = subblock.state, subblock.linearised.jacobian
    for track in tracks[subblock.is_located[tracks]].tolist():
        columns, _, w, _ = reduced_rows(subblock.tracks, jacobian, track)
        inverse, point = np.triu(jacobian.triangle[track][PACKED_3]), subblock.origin.point[track]
        pieces.append(_Piece(np.full(3, point), point, inverse, columns, -inverse @ w, state.points[track], np.ones(3)))
    return pieces


def _gather(problem: Problem, find: Callable[[Subblock, np.ndarray], list[_Piece]], wanted: np.ndarray) -> Functions:
    system = problem.system
    answers = problem.each(find, lambda k: (wanted,)) if len(wanted) else []
    pieces = [
        piece._replace(columns=partition.columns[piece.columns])
        for partition, found in zip(system.tree.partitions, answers, strict=False)
        for piece in found
    ]
    if not pieces:
        return join([], system.size)
    key, q, v, scale = (np.concatenate([getattr(one, name) for one in pieces]) for name in ("key", "q", "v", "scale"))
    counts = [len(one.key) for one in pieces]
    values = np.concatenate([one.g.ravel() for one in pieces])
    columns = np.concatenate([np.tile(one.columns, len(one.key)) for one in pieces])
    starts = offsets(np.repeat([len(one.columns) for one in pieces], counts))
    g = sparse.csr_array((values, columns, starts), (len(key), system.size))
    functions = Functions(key, np.repeat([one.point for one in pieces], counts), q, g, v, scale)
    return functions.take(np.argsort(places_in(wanted, key), kind="stable"))


def of_measurements(problem: Problem, rows: np.ndarray) -> Functions:
    """Two whitened rows for each of these of the block's measurements, in their order, if their points take part."""
    return _gather(problem, _of_rays, rows)


def of_tie_points(problem: Problem, points: np.ndarray) -> Functions:
    """Three rows for each of these points, in their order, as far as they are tie points that take part."""
    return _gather(problem, _of_points, points)
