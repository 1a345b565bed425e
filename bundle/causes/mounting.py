"""A unit that is mounted a quarter or a half turn from the camera, which no linear effect can stand for."""

import numpy as np

from blocks import rotations
from bundle.model.observations.attitude import Attitudes
from bundle.model.problem import Problem
from bundle.model.unknowns.mounting import Boresight

_TURNED = np.radians(20)  # from this on a boresight is beyond the linear theory


def turned_boresights(problem: Problem) -> np.ndarray | None:
    """Their angles, if start values that fit the tie points show that any is far from the problem's own."""
    stated = problem.values[Boresight]
    found = np.array([_as_shown(problem, member) for member in range(len(stated))])
    return None if (found == stated).all() else found


def _as_shown(problem: Problem, member: int) -> np.ndarray:
    from_each, angles = problem.survey[Attitudes].boresights(problem.values, member), problem.values[Boresight][member]
    if len(from_each) <= 3 or problem.selection.free_network:
        return angles
    common = rotations.nearest_rotation(np.median(from_each, axis=0))

    def typical_turn(boresight: np.ndarray) -> float:
        return float(np.quantile(np.linalg.norm(rotations.to_vector(from_each @ boresight.T), axis=1), 0.8))

    stated = rotations.from_opk(angles)
    return rotations.to_opk(common) if typical_turn(stated) > _TURNED > 2 * typical_turn(common) else angles
