"""The precision of a free network under inner constraints.

The adjustment holds a minimal datum. With G the motions of each part that no observation holds, B the same on the
datum points and 0 elsewhere, and S = I - G (BᵀB)⁻¹ Bᵀ, the cofactors under inner constraints are S Σ Sᵀ. That needs
only Y = Σ B, which is one solution for each such motion.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blocks.errors import InputError
from bundle.factor import tracks as on_tracks
from bundle.model import datum, motions
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.point import Points
from bundle.numerics.indices import PACKED_3
from bundle.precision.beside import NO_LENSES, LocalMoves, Moves

MOST_PARTS = 16


@dataclass(frozen=True, eq=False)
class Defect:
    """What a subblock needs to know of G and B."""

    basis: np.ndarray
    """(parts, 7, columns of G): each part's free motions in its own columns, and 0 in the others'."""
    part: np.ndarray
    """Of each of the block's photos."""
    points: np.ndarray | None
    """The block's points that the constraints run over; None for all."""

    def rows(self, moved: np.ndarray, part: np.ndarray) -> np.ndarray:
        """(n, k, columns of G), from how (n, k, 7) things in these parts move."""
        return moved @ (self.basis[0] if len(self.basis) == 1 else self.basis[part])

    def chosen(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool) if self.points is None else np.isin(points, self.points)


@dataclass(frozen=True, eq=False)
class Inner:
    defect: Defect
    inverse: np.ndarray
    """(BᵀB)⁻¹."""
    middle: np.ndarray
    """(BᵀB)⁻¹ Bᵀ Σ B (BᵀB)⁻¹."""
    on_nodes: np.ndarray
    """The nodes' rows of Y."""
    of_doubt: np.ndarray
    """DᵀB. The effects' doubt adds D Dᵀ to Σ, and that is in the others too."""

    def transformed(self, cofactors: np.ndarray, g: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Blocks of S Σ Sᵀ, from those of Σ and the same rows of G and of Y."""
        cross = g @ self.inverse @ y.mT
        return cofactors - cross - cross.mT + g @ self.middle @ g.mT


class _TiePoints(NamedTuple):
    """For each track of a subblock."""

    g: np.ndarray
    chosen: np.ndarray
    """A mask of the datum points."""
    inverse: np.ndarray
    """T⁻¹."""
    pull: np.ndarray
    """T⁻ᵀ B."""


def _tie_points(subblock: Subblock, defect: Defect) -> _TiePoints:
    jacobian, origin = subblock.linearised.jacobian, subblock.origin
    free = subblock.is_located
    first_photo = origin.photos[subblock.measurements.photo[subblock.tracks.ray_starts[:-1]]]
    g = defect.rows(motions.of_places(np.where(free[:, None], subblock.state.points, 0.0)), defect.part[first_photo])
    chosen, inverse = free & defect.chosen(origin.point), np.triu(jacobian.triangle[:, PACKED_3])
    return _TiePoints(g, chosen, inverse, inverse.mT @ g * chosen[:, None, None])


def _reduce(subblock: Subblock, defect: Defect) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What its tie points add to B when they are eliminated, to BᵀB, and to BᵀΣB."""
    points, jacobian = _tie_points(subblock, defect), subblock.linearised.jacobian
    reduced = np.zeros((subblock.measurements.columns[0], count := points.g.shape[2]))
    on_tracks.spread(
        subblock.tracks, jacobian, 0, jacobian.point @ points.pull.repeat(subblock.ray_counts, axis=0), reduced
    )
    b, pull = points.g[points.chosen].reshape(-1, count), points.pull.reshape(-1, count)
    return -reduced.T, b.T @ b, pull.T @ pull


def _of_the_warps(subblock: Subblock, defect: Defect, doubt: LocalMoves) -> np.ndarray:
    """Its tie points' share of DᵀB, as far as they do not follow the nodes."""
    points, share = _tie_points(subblock, defect), np.zeros((doubt.of_nodes.shape[1], defect.basis.shape[2]))
    for some, moved in doubt._replace(of_nodes=0 * doubt.of_nodes).of_points(subblock):
        share += np.tensordot(moved, points.g[some] * points.chosen[some, None, None], ((0, 1), (0, 1)))
    return share


def of_tracks(subblock: Subblock, inner: Inner, cofactors: np.ndarray, doubt: LocalMoves | None) -> np.ndarray:
    """Transform a subblock's points. `inner.on_nodes` is on its own columns, and has the doubt's nodes in it."""
    points, moves = _tie_points(subblock, inner.defect), LocalMoves(NO_LENSES, np.zeros(0), inner.on_nodes)
    if doubt is not None:
        moves = LocalMoves(doubt.lenses, doubt.of_warps @ inner.of_doubt, inner.on_nodes)
    y = points.inverse @ points.pull
    for some, moved in moves.of_points(subblock):
        y[some] += moved
    return inner.transformed(cofactors, points.g, y)


def of_retained(problem: Problem, defect: Defect) -> np.ndarray:
    """G for the retained points, in the user's coordinates."""
    selection = problem.selection
    moved = problem.unknowns[Points].motions(problem.values[Points])
    return defect.rows(moved, selection.parts[selection.station_of_retained])


def of_photos(problem: Problem, defect: Defect) -> np.ndarray:
    """G for the photos that take part."""
    return defect.rows(motions.of_poses(problem.photos.position), defect.part[problem.selection.photos])


def find_defect(problem: Problem, points: np.ndarray | None) -> Defect:
    """As many motions as the datum holds elements, but as they are at the adjusted values."""
    parts = datum.examine(problem.survey, problem.values, problem.in_use)
    own = [part.weakest(int(np.count_nonzero(~problem.movable[part.stations]))) for part in parts]
    owner = np.repeat(np.arange(len(parts)), [basis.shape[1] for basis in own])
    basis = np.hstack(own) * (owner == np.arange(len(parts))[:, None, None])
    selection = problem.selection
    return Defect(basis, selection.parts[selection.station][selection.slot], points)


def inner_constraints(problem: Problem, points: np.ndarray | None, doubt: Moves | None) -> Inner | None:
    """Over these of the block's points, or all. None if the block has too many parts."""
    if problem.selection.parts.max() >= MOST_PARTS:
        return None
    defect, system = find_defect(problem, points), problem.system
    shares, normals, owns = zip(*problem.each(_reduce, lambda k: (defect,)), strict=True)
    reduced = np.stack([system.total(list(motion)) for motion in zip(*shares, strict=True)], axis=1)
    chosen = defect.chosen(problem.retained.point) & problem.weights.alive
    retained = of_retained(problem, defect) * chosen[:, None, None]
    reduced[problem.columns[Points]] += retained
    normal = sum(normals) + np.einsum("nij,nik->jk", retained, retained)
    if np.linalg.matrix_rank(normal, tol=1e-12 * normal.max()) < len(normal):
        raise InputError(
            "the datum points do not hold the network; give each part at least three that are not on a line"
        )
    on_nodes, inverse = np.stack([system.solve(column.copy()) for column in reduced.T], axis=1), np.linalg.inv(normal)
    middle, of_doubt = sum(owns) + reduced.T @ on_nodes, np.zeros((0, len(normal)))
    if doubt is not None:
        of_doubt = doubt.of_nodes.T @ reduced
        if doubt.changes[: doubt.beside.lenses.size].any():
            of_doubt += sum(problem.each(_of_the_warps, lambda k: (defect, doubt.local(k))))
        on_nodes += doubt.of_nodes @ of_doubt
    return Inner(defect, inverse, inverse @ (middle + of_doubt.T @ of_doubt) @ inverse, on_nodes, of_doubt)
