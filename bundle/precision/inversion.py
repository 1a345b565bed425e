"""The selected inverse of a block, and the redundancy numbers that follow from it."""

from dataclasses import dataclass

import numpy as np

from bundle.factor.tasks import Inspector
from bundle.model.problem import Problem

TESTABLE = 1e-6
"""An observation with a smaller redundancy number cannot be tested."""


@dataclass(frozen=True, eq=False)
class Precision:
    """The rays' hats and the tie points' cofactors stay with their subblocks. This is the rest."""

    blocks: np.ndarray
    """Each node's own block of Σ, for `Columns.cofactors`."""
    hats: np.ndarray
    """a Σ aᵀ of each conditioned row of the survey. For a row in use, 1 minus that is the share that its test sees."""
    redundancy_numbers: np.ndarray
    """The diagonal of Q_vv P for the survey's rows in use, and NaN for the others."""


def invert(problem: Problem, inspect: Inspector | None = None) -> tuple[Precision, list[list]]:
    """Also returns what the inspector kept. The factor must be that of the current equations."""
    survey, count = problem.now.survey, len(problem.survey)
    probes = np.stack([survey.conditioned.matrix.data, survey.conditioned.direct.data])
    inverse = problem.system.invert(problem.now.equations, probes, inspect)
    hats, leverages = inverse.hats[:, :count]
    return Precision(inverse.blocks, hats, np.where(survey.in_use, 1 - leverages, np.nan)), inverse.kept
