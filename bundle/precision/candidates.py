"""Further unknowns of the survey's rows, scored against the factor without adding them to it.

With their weighted columns C, the estimate is (CᵀQ_vv C)⁻¹ Cᵀv, and it takes that times Cᵀv off the sum of squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bundle.model.problem import Problem

_DETERMINED = 1e-9  # the least share of their weight that a combination of the columns must keep beside the model


@dataclass(frozen=True, eq=False)
class Score:
    estimate: np.ndarray
    cofactors: np.ndarray
    """(CᵀQ_vv C)⁻¹, with 0 in the directions that the model's own unknowns take up."""
    explained: float
    """What the estimate would take off the sum of squares."""
    solved: np.ndarray
    """Σ AᵀC."""
    conditioned: np.ndarray
    """C, as the tests take the survey's rows."""

    def without(self, q: np.ndarray, v: np.ndarray, g: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Q_vv and the residuals as they would be with these unknowns, for rows g that end with these of the survey."""
        across = -(g @ self.solved)
        across[len(across) - len(rows) :] += self.conditioned[rows]
        return q - across @ self.cofactors @ across.T, v - across @ self.estimate


def score(problem: Problem, derivatives: np.ndarray) -> Score:
    """`derivatives` (rows of the survey, unknowns) are not weighted. The factor must be current."""
    survey, equations, count = problem.now.survey, problem.now.equations, len(problem.survey)
    columns = survey.whitened(derivatives)
    normal, whole = equations.plain[:count].T @ columns, columns.T @ columns
    solved = np.column_stack([problem.system.solve(column) for column in normal.T])
    sizes, axes = np.linalg.eigh(whole - normal.T @ solved)
    cofactors = (axes / np.where(sizes > _DETERMINED * whole.trace(), sizes, np.inf)) @ axes.T
    pull = columns.T @ equations.rhs[:count]
    estimate = cofactors @ pull
    return Score(estimate, cofactors, float(estimate @ pull), solved, survey.conditioned.from_stated @ derivatives)
