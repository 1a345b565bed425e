"""Whether a factor is sound, and what can move freely when it is not."""

import numpy as np

from bundle.factor.solvers import ORTHOGONAL
from bundle.factor.system import Equations, System

# A pivot over its column's length is the sine of the angle between that column and the span of the earlier ones.
# Rounding leaves about 1e-13 of a dependent column after orthogonal transformations, and 1e-7 in normal equations.
SINGULAR_ORTHOGONAL, SINGULAR_NORMAL, TROUBLE_NORMAL = 1e-10, 1e-6, 3e-5
# Where a free motion hardly moves its last column, that pivot keeps far more. So below the first of these, the smallest
# eigenvalue of the scaled normal equations is sought, and counts as 0 below the second.
_SUSPECT_NORMAL, _ROUNDING_NORMAL = 1e-3, 1e-15


def smallest_pivot(system: System, equations: Equations) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nan_to_num(np.abs(system.diagonal) / equations.norms, nan=0.0).min(initial=1.0))


def is_singular(system: System, equations: Equations, threshold: float = SINGULAR_ORTHOGONAL) -> bool:
    pivot = smallest_pivot(system, equations)
    if system.made_by in ORTHOGONAL:
        return pivot < threshold
    if not SINGULAR_NORMAL <= pivot < _SUSPECT_NORMAL:
        return pivot < SINGULAR_NORMAL
    return _weakest_motion(system, equations.norms, iterations=2)[1] < _ROUNDING_NORMAL


def _weakest_motion(system: System, norms: np.ndarray, iterations: int) -> tuple[np.ndarray, float]:
    """By inverse iteration on the scaled columns: a motion whose largest element is 1, and its eigenvalue of RᵀR."""
    motion, growth = np.random.default_rng(0).standard_normal(system.size), 1.0
    for _ in range(iterations):
        motion = system.solve(motion * norms) * norms
        growth = float(np.abs(motion).max())
        motion /= growth
    return motion, 1 / growth


def trouble(system: System, equations: Equations) -> str | None:
    """A sentence, if normal equations have cost many digits."""
    pivot = smallest_pivot(system, equations)
    if system.solver in ORTHOGONAL or pivot > TROUBLE_NORMAL:
        return None
    return (
        f"The pivots of the {system.solver} solver show that it has lost about "
        f"{-2 * np.log10(pivot):.0f} of 16 digits. Use the householder solver, which loses half as many."
    )


def free_columns(system: System, equations: Equations) -> np.ndarray:
    """A mask of the columns that take part in a motion which costs nothing. Spoils the factor."""
    norms = np.where(equations.norms > 0, equations.norms, 1.0)
    padded = Equations(equations.source, equations.plain, equations.rhs, equations.gradient, norms)
    system.factor(padded, 1e-16 if system.solver in ORTHOGONAL else 1e-12)
    return ~(np.abs(_weakest_motion(system, norms, iterations=4)[0]) < 1e-5)
