"""Whether the scatter of a path is true motion, as in gusts, or comes from its times and positions.

The path cannot tell, but a rolling shutter can. The velocities are put between the steady ones and those of the spline
through every station, and the one number that says where is estimated from the rays. Its column c stands beside the
factor, as in `beside`.
"""

import numpy as np

from blocks.cameras.model import OUT_SIZE
from bundle.factor.rows import empty_jacobian
from bundle.factor.tracks import spread
from bundle.model.problem import Problem
from bundle.model.rays import collinearity
from bundle.model.rays.collinearity import READOUT, READOUT_SLOT, VELOCITY
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.station import station_poses
from bundle.model.unknowns.velocity import Velocities

_DETERMINED = 1e-9  # the least share of its weight that the column must keep beside the model


def _products(subblock: Subblock, poses: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Aᵀc, cᵀc and cᵀl, for the readout's column at these records of the photos."""
    state, tracks, jacobian = subblock.state, subblock.tracks, subblock.linearised.jacobian
    rays = len(tracks.pose)
    one_each = tracks._replace(tail_starts=np.arange(rays + 1, dtype=np.int32), tail_columns=np.zeros(rays, np.int32))
    seen = subblock.rays()._replace(poses=poses, tail_slots=np.tile([1, READOUT_SLOT], (len(poses), 1)))
    filled, scale = empty_jacobian(one_each, jacobian.kind), np.zeros(rays)
    collinearity.fill_rows(one_each, seen, state.points, state.view.loss, filled, scale, np.zeros(OUT_SIZE))

    counts = (scale > 0) & (poses[seen.photo, READOUT] != 0)
    column, basis = np.where(counts[:, None], filled.tail, 0.0).ravel(), subblock.matrix.basis
    column, across = column - basis @ (basis.T @ column), np.zeros(subblock.measurements.columns[0])
    spread(tracks, jacobian, 0, column.reshape(-1, 2, 1), across.reshape(-1, 1))
    return across, column @ column, column @ jacobian.rhs.ravel()


def with_swerves(problem: Problem) -> Values:
    """The problem's values have the steady velocities, and the factor must be theirs."""
    values, system = problem.values, problem.system
    swerves = np.nan_to_num(problem.unknowns[Velocities].of_spline(station_poses(values).position) - values[Velocities])
    poses = problem.exposures.records(values.changed(Velocities, swerves), problem.movable, problem.ground_height)
    poses[:, VELOCITY : VELOCITY + 3] *= poses[:, READOUT, None]  # the readout's column is then that of the share
    parts, whole, pull = zip(*problem.each(_products, lambda k: (poses[problem.shares[k].photos],)), strict=True)
    solved = system.solve(across := system.total(list(parts)))
    normal, left = sum(whole) - across @ solved, sum(pull) - solved @ problem.now.equations.gradient
    share = np.clip(left / normal, 0.0, 1.0) if normal > _DETERMINED * sum(whole) else 0.0
    return values.changed(Velocities, values[Velocities] + share * swerves)
