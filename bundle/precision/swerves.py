"""Whether the scatter of a path is true motion, as in gusts, or comes from its times and positions.

The path cannot tell, but a rolling shutter can. The velocities are put between the steady ones and those of the spline
through every station, and the one number that says where is estimated from the rays.
"""

import numpy as np

from bundle.model.problem import Problem
from bundle.model.rays.collinearity import READOUT, READOUT_SLOT, VELOCITY
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.station import station_poses
from bundle.model.unknowns.velocity import Velocities
from bundle.precision.camera_candidates import score_cameras


def with_swerves(problem: Problem) -> Values:
    """The problem's values have the steady velocities, and the factor must be theirs."""
    values, exposures = problem.values, problem.exposures
    swerves = np.nan_to_num(problem.unknowns[Velocities].of_spline(station_poses(values).position) - values[Velocities])
    poses = exposures.records(values.changed(Velocities, swerves), problem.movable, problem.ground_height)
    poses[:, VELOCITY : VELOCITY + 3] *= poses[:, READOUT, None]  # the readout's column is then that of the share
    column = np.where(exposures.shutters[:, :1] != 0, 0, -1)
    (share,) = score_cameras(problem, poses, np.full(column.shape, READOUT_SLOT), column).fit(np.array([0])).estimate
    return values.changed(Velocities, values[Velocities] + np.clip(share, 0.0, 1.0) * swerves)
