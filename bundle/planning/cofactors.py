"""The covariance of a block's points in the stated model, from the factor as it is.

A tie point has a noise of its own, which it would have if the photos were error-free, and follows the nodes by a sparse
row g. So two points have the covariance g Σ g'ᵀ. Where the datum is open, that refers to the elements which are held,
and the points can also make some motions together, of any size. All is in the units of the user's coordinates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blocks.geodesy import Frame
from bundle.model import motions
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.point import Points
from bundle.numerics.indices import PACKED_3
from bundle.precision import queries
from bundle.precision.beside import Moves, solutions
from bundle.precision.inner import Defect, find_defect
from bundle.precision.inversion import Precision
from bundle.results.collection import in_user_system

_MOST_NUMBERS = 1 << 24  # of the solutions that are held at a time


def coordinates(points: np.ndarray) -> np.ndarray:
    """The rows of some points, in a matrix that has three for each."""
    return (3 * np.asarray(points, np.int64)[:, None] + np.arange(3)).ravel()


class Located(NamedTuple):
    """The points that have a position. The tie points come first, in the order of the tree, and so area by area."""

    point: np.ndarray
    """The block's."""
    local: np.ndarray
    rays: np.ndarray
    photo: np.ndarray
    """One of the block's that sees it."""
    own: np.ndarray
    """(n, 3): the cofactors of its own noise. A retained point has none, since it is a node."""
    whole: np.ndarray
    """(n, 3): those with the nodes' share."""


def _tie_points(subblock: Subblock, frame: Frame) -> Located:
    tracks, origin = np.flatnonzero(subblock.is_located), subblock.origin
    local, inverse = subblock.state.points[tracks], np.triu(subblock.linearised.jacobian.triangle[tracks][:, PACKED_3])
    own, whole = (
        np.einsum("nii->ni", in_user_system(frame, local, cofactors))
        for cofactors in (inverse @ inverse.mT, subblock.hats.cofactors[tracks][:, PACKED_3])
    )
    photo = origin.photos[subblock.measurements.photo[subblock.tracks.ray_starts[tracks]]]
    return Located(origin.point[tracks], local, subblock.by_track(subblock.live)[tracks], photo, own, whole)


def _retained_points(problem: Problem, precision: Precision) -> Located:
    retained, selection, alive = problem.retained, problem.selection, problem.weights.alive
    whole = np.einsum("nii->ni", problem.columns.cofactors(precision.blocks, problem.columns[Points]))
    local = problem.frame.to_local(problem.values[Points]) if len(retained) else np.zeros((0, 3))
    rays, photo = np.bincount(retained.rays.at, minlength=len(retained)), selection.station_of_retained
    arrays = retained.point, local, rays, selection.first_photo[photo], np.zeros(whole.shape), whole
    return Located(*(array[alive] for array in arrays))


@dataclass(frozen=True, eq=False)
class Rows:
    """Some of the located points. Each matrix has three rows for each."""

    places: np.ndarray
    """Among the located points."""
    on_nodes: sparse.csr_array
    own: np.ndarray
    """(n, 3, 3): the covariance of their own noise."""
    motions: np.ndarray
    """How each open motion of the datum moves them."""
    effects: np.ndarray
    """How each column of the effects does."""


@dataclass(frozen=True, eq=False)
class Cofactors:
    """The problem must have been factored and inverted at its current equations."""

    problem: Problem
    precision: Precision
    variance: float
    """Of unit weight."""
    moves: Moves | None
    """By each column of the effects."""

    @cached_property
    def located(self) -> Located:
        problem = self.problem
        pieces = [*problem.each(_tie_points, lambda k: (problem.frame,)), _retained_points(problem, self.precision)]
        return Located(*map(np.concatenate, zip(*pieces, strict=True)))

    @cached_property
    def position(self) -> np.ndarray:
        """Of the located points, in the user's coordinates."""
        return self.problem.frame.from_local(self.located.local)

    def find(self, points: np.ndarray) -> np.ndarray:
        """The place among the located points of each of the block's, or -1. That is also the answer for -1."""
        place = np.full(len(self.problem.block.points) + 1, -1)
        place[self.located.point] = np.arange(len(self.located.point))
        return place[points]

    @cached_property
    def _defect(self) -> Defect:
        return find_defect(self.problem, None)

    def rows(self, places: np.ndarray) -> Rows:
        """`places` are ascending, so that the tie points come first."""
        problem, point, local = self.problem, self.located.point[places], self.located.local[places]
        retained = problem.retained.find(point)
        tie, count = retained < 0, int(np.count_nonzero(retained < 0))
        tied = queries.of_tie_points(problem, point[tie])
        nodes = queries.of_unknowns(problem, problem.columns[Points][retained[~tie]].ravel())
        to_user = problem.frame.jacobian(local)
        of_ties = sparse.bsr_array((to_user[tie], np.arange(count), np.arange(count + 1)), (3 * count, 3 * count))
        on_nodes = sparse.vstack([sparse.csr_array(of_ties) @ tied.g, nodes.g], "csr")
        root = np.zeros((len(places), 3, 3))
        root[tie] = to_user[tie] @ tied.q.reshape(-1, 3, 3)

        effects, moved = np.zeros((2, 3 * len(places), 0))
        if self.moves is not None:
            effects = on_nodes @ self.moves.of_nodes
            effects[: 3 * count] += of_ties @ self.moves.of_tie_points(point[tie])
        if problem.held.any():
            part = self._defect.part[self.located.photo[places]]
            moved = self._defect.rows(to_user @ motions.of_places(local), part).reshape(-1, self._defect.basis.shape[2])
        return Rows(places, on_nodes, self.variance * root @ root.mT, moved, effects)

    def with_sites(self, sites: Rows, *others: Rows) -> list[np.ndarray]:
        """The covariance, by the nodes alone, of each set of other points with the sites."""
        count, size = sites.on_nodes.shape
        found = [np.empty((own.on_nodes.shape[0], count)) for own in others]
        at_a_time = max(_MOST_NUMBERS // size, 3)
        for some in (slice(first, first + at_a_time) for first in range(0, count, at_a_time)):
            solved = solutions(self.problem, self.variance * sites.on_nodes[some])
            for covariance, own in zip(found, others, strict=True):
                covariance[:, some] = own.on_nodes @ solved
        return found


def add_own_noise(covariance: np.ndarray, points: Rows, sites: Rows) -> None:
    """To the covariance of some points with the sites, wherever a point is a site."""
    _, point, site = np.intersect1d(points.places, sites.places, return_indices=True)
    covariance.reshape(len(points.places), 3, len(sites.places), 3)[point, :, site] += sites.own[site]
