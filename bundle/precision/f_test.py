"""Johnson's test of a set of observations against all the others."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class FTest:
    """F = (S / m) / ((vᵀv - S) / (r - m)) for m rows that explain S of the sum of squares."""

    value: float
    """The statistic F."""
    degrees_of_freedom: tuple[int, int]
    """m and r - m, where r is the redundancy."""
    p_value: float
    """The chance of so large a value if the observations are good."""
    reason: str | None = None
    """Why the test cannot be computed, in which case the numbers are NaN."""


def f_statistic(q: np.ndarray, v: np.ndarray, sum_of_squares: float, redundancy: int) -> FTest:
    """Johnson's test of a set of rows with this Q_vv and these residuals, both in sigmas."""
    from scipy.special import fdtrc

    count, rest = len(v), redundancy - len(v)
    if rest < 1:
        return FTest(np.nan, (count, rest), np.nan, "the other observations have no redundancy to test against")
    if count == 0:
        return FTest(np.nan, (count, rest), np.nan, "no observation is named")
    if np.linalg.eigvalsh(q).min() < 1e-9:
        return FTest(np.nan, (count, rest), np.nan, "without these observations the unknowns are not determined")
    explained = float(v @ np.linalg.solve(q, v))
    value = explained / count / ((sum_of_squares - explained) / rest) if sum_of_squares > explained else np.inf
    return FTest(value, (count, rest), float(fdtrc(count, rest, value)))
