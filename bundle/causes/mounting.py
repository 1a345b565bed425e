"""A unit that is mounted a quarter or a half turn from the camera, which no linear effect can stand for."""

import numpy as np

from blocks import rotations
from bundle.model.observations.attitude import Attitudes
from bundle.model.problem import Problem
from bundle.model.unknowns.boresight import Boresight

_TURNED = np.radians(20)  # from this on a boresight is beyond the linear theory


def turned_boresight(problem: Problem) -> np.ndarray | None:
    """Its angles, if start values that fit the tie points show that it is far from the problem's own."""
    from_each = problem.survey[Attitudes].boresights(problem.values)
    if len(from_each) <= 3 or problem.selection.free_network:
        return None
    common = rotations.nearest_rotation(np.median(from_each, axis=0))

    def typical_turn(boresight: np.ndarray) -> float:
        return float(np.quantile(np.linalg.norm(rotations.to_vector(from_each @ boresight.T), axis=1), 0.8))

    stated = rotations.from_opk(problem.values[Boresight][0])
    return rotations.to_opk(common) if typical_turn(stated) > _TURNED > 2 * typical_turn(common) else None
