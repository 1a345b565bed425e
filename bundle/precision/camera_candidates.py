"""Further parameters of the cameras, scored against the factor without adding them to it.

As in `candidates`, but the columns C lie in the rays' rows, so each tie point first takes up what it can of them.
"""

from dataclasses import dataclass

import numpy as np

from blocks.cameras.model import OUT_SIZE
from bundle.factor.rows import empty_jacobian
from bundle.factor.tracks import spread_rows
from bundle.model.problem import Problem
from bundle.model.rays import collinearity
from bundle.model.rays.subblock import Subblock

_DETERMINED = 1e-9  # the least share of its weight that a combination of the columns must keep beside the model


@dataclass(frozen=True, eq=False)
class Fit:
    estimate: np.ndarray
    sigma: np.ndarray
    """At unit variance."""
    explained: float
    """What the estimate would take off the sum of squares."""
    unknowns: int
    """How many of them the block determines."""
    step: np.ndarray
    """How the model's own unknowns would answer it."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """Their columns are scaled to unit length."""

    lengths: np.ndarray
    normal: np.ndarray
    """CᵀQ_vv C."""
    pull: np.ndarray
    """Cᵀv."""
    solved: np.ndarray
    """Σ AᵀC."""

    def fit(self, chosen: np.ndarray) -> Fit:
        sizes, axes = np.linalg.eigh(self.normal[np.ix_(chosen, chosen)])
        cofactors = (axes / np.where(sizes > _DETERMINED, sizes, np.inf)) @ axes.T
        estimate, lengths = cofactors @ self.pull[chosen], self.lengths[chosen]
        return Fit(
            estimate / lengths,
            np.sqrt(cofactors.diagonal()) / lengths,
            float(estimate @ self.pull[chosen]),
            int((sizes > _DETERMINED).sum()),
            -self.solved[:, chosen] @ estimate,
        )


def _products(subblock: Subblock, poses: np.ndarray, slots: np.ndarray, column: np.ndarray, count: int) -> tuple:
    """AᵀC, CᵀC and Cᵀl. `slots` and `column` are by photo here."""
    state, tracks, jacobian = subblock.state, subblock.tracks, subblock.linearised.jacobian
    rays, width = len(tracks.pose), slots.shape[1]
    wider = tracks._replace(
        tail_starts=np.arange(rays + 1, dtype=np.int32) * width, tail_columns=np.zeros(rays * width, np.int32)
    )
    seen = subblock.rays()._replace(poses=poses, tail_slots=np.column_stack([np.full(len(slots), width), slots]))
    filled, scale = empty_jacobian(wider, jacobian.kind), np.zeros(rays)
    loss, loss_width = int(state.view.weighting[0]), float(state.view.weighting[1])
    collinearity.linearise(wider, seen, state.points, loss, loss_width, filled, scale, np.zeros(OUT_SIZE))

    of_rays = np.where(scale[:, None] > 0, column[seen.photo], -1)
    placed = np.zeros((rays, 2, count + 1))  # the last column takes what is no candidate
    placed[np.arange(rays)[:, None], :, of_rays] = filled.tail.reshape(rays, width, 2)
    columns, basis = placed[:, :, :count].reshape(-1, count), subblock.matrix.basis
    columns = columns - basis @ (basis.T @ columns)
    across = np.zeros((count, subblock.measurements.columns[0]))
    for own, out in zip(columns.T, across, strict=True):
        spread_rows(tracks, jacobian, np.ascontiguousarray(own).reshape(-1, 2), out)
    return across, columns.T @ columns, columns.T @ jacobian.rhs.ravel()


def score_cameras(problem: Problem, poses: np.ndarray, slots: np.ndarray, column: np.ndarray) -> Candidates:
    """`slots` and `column` (cameras, n) have each camera's candidates and their columns in C, with -1 for none.
    `poses` are the photos' records, with the shutters that are tried. The factor must be current.
    """
    camera, shares, system = problem.exposures.camera, problem.shares, problem.system
    count = int(column.max()) + 1

    def arguments(k: int) -> tuple:
        photos = shares[k].photos
        return poses[photos], np.maximum(slots, 0)[camera[photos]], column[camera[photos]], count

    parts, whole, pull = zip(*problem.each(_products, arguments), strict=True)
    lengths = np.sqrt(np.maximum(np.sum(whole, axis=0).diagonal(), 1e-300))
    across = np.array([system.total([own[i] for own in parts]) for i in range(count)]) / lengths[:, None]
    solved = np.column_stack([system.solve(own) for own in across])
    normal = np.sum(whole, axis=0) / np.outer(lengths, lengths) - across @ solved
    still_to_go = solved.T @ problem.now.equations.gradient
    return Candidates(lengths, normal, np.sum(pull, axis=0) / lengths - still_to_go, solved)
