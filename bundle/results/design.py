"""The whole weighted design matrix, put together from the partitions' own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blocks.block import Block
from bundle.factor.rows import FREE
from bundle.model.problem import Problem
from bundle.model.rays.collinearity import DIRECTION
from bundle.model.rays.far_points import ELEMENTS
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.point import Points
from bundle.results.questions import Labelled


class TiePoints(NamedTuple):
    point: np.ndarray
    """The block's."""
    form: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        """How many unknowns each has."""
        return 3 - (self.form == DIRECTION)

    def names(self, block: Block) -> list[tuple[str, ...]]:
        """Of those unknowns."""
        named = zip(block.points.names.take(self.point), self.form.tolist(), strict=True)
        return [("point", name, element) for name, form in named for element in ELEMENTS[form]]


def tie_points_of(subblock: Subblock) -> tuple[TiePoints, np.ndarray]:
    """Those that take part, and a mask of their unknowns among the three columns that each track has."""
    free = subblock.linearised.jacobian.kind == FREE
    points = TiePoints(subblock.origin.point[free], subblock.state.form[free])
    is_unknown = np.zeros((len(free), 3), bool)
    is_unknown[free] = np.arange(3) < points.widths[:, None]
    return points, is_unknown.ravel()


def on_all_nodes(problem: Problem, own_rows: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Rows that each partition has on its own columns, one below the other on the plan's."""
    everything, partitions = sparse.eye_array(problem.system.size, format="csr"), problem.system.tree.partitions
    return sparse.vstack([rows @ everything[part.columns] for rows, part in zip(own_rows, partitions, strict=True)])


def estimated_slots(problem: Problem) -> np.ndarray:
    """The free ones, but for those that the datum holds, and those of points that have gone with their blunders."""
    estimated = problem.unknowns.free & ~problem.held
    estimated[problem.unknowns.slots(Points)[~problem.weights.alive]] = False
    return np.flatnonzero(estimated)


class _Piece(NamedTuple):
    """A subblock's rays in use."""

    row: np.ndarray
    photo: np.ndarray
    point: np.ndarray
    """The block's, for each ray."""
    tie_points: TiePoints
    by_nodes: sparse.csr_array
    by_tie_points: sparse.csr_array
    rhs: np.ndarray


def _piece(subblock: Subblock) -> _Piece:
    origin, live, matrix = subblock.origin, subblock.live, subblock.matrix
    rows, (tie_points, columns) = live.repeat(2), tie_points_of(subblock)
    rays = origin.row, origin.photos[subblock.measurements.photo], origin.point.repeat(subblock.ray_counts)
    row, photo, point = (array[live] for array in rays)
    by_points = matrix.by_points()[rows][:, columns]
    return _Piece(row, photo, point, tie_points, matrix.by_nodes()[rows], by_points, matrix.rhs()[rows])


def design_matrix(problem: Problem) -> tuple[Labelled, np.ndarray]:
    """The equations at the current values, and their right-hand side. Rows and unknowns are in the block's order."""
    block, pieces = problem.block, problem.each(_piece)
    row, photo, point = (np.concatenate([piece[at] for piece in pieces]) for at in range(3))
    tie_points = TiePoints(*map(np.concatenate, zip(*(piece.tie_points for piece in pieces), strict=True)))
    by_nodes = on_all_nodes(problem, [piece.by_nodes for piece in pieces])
    by_tie_points = sparse.block_diag([piece.by_tie_points for piece in pieces], "csr")
    in_use, equations = np.flatnonzero(problem.now.survey.in_use), problem.now.equations
    matrix = sparse.block_array([[by_nodes, by_tie_points], [equations.plain[in_use], None]], format="csr")
    rhs = np.concatenate([*(piece.rhs for piece in pieces), equations.rhs[in_use]])

    slots, by_ray, by_point = estimated_slots(problem), np.argsort(row), np.argsort(tie_points.point)
    rows = np.append(2 * by_ray[:, None] + np.arange(2), np.arange(2 * len(row), len(rhs)))
    of_points = np.argsort(tie_points.point.repeat(tie_points.widths), kind="stable")
    columns = np.append(problem.columns.of_slot[slots], problem.system.size + of_points)
    pairs = zip(block.photos.names.take(photo[by_ray]), block.points.names.take(point[by_ray]), strict=True)
    row_names = [*(("image", *pair, axis) for pair in pairs for axis in "xy"), *problem.survey.names(in_use)]
    column_names: list[tuple[str, ...]] = [element.name for element in problem.unknowns.elements(slots)]
    column_names += TiePoints(tie_points.point[by_point], tie_points.form[by_point]).names(block)
    return Labelled(matrix[rows][:, columns], row_names, column_names), rhs[rows]
