"""What standardised residuals are tested against: robust estimates of sigma0, for the images and for each other group.

The survey's kinds have sigmas of their own, right or wrong. A group's own estimate counts where it has enough
members, and within bounds.
"""

import numpy as np

from bundle.model.losses import robust_sigma
from bundle.model.problem import Problem
from bundle.precision import queries
from bundle.precision.inversion import TESTABLE

LEAST_SIGMA0 = 0.01
"""Error-free data has no blunders, though its rounding errors are far from normal."""
_ENOUGH, _SMALL = 12, 200  # members of a group


def estimate_sigma0(sizes: np.ndarray, least: float = LEAST_SIGMA0) -> float:
    """From the sizes of standardised residuals. The median of a few is uncertain, and is taken on the safe side."""
    return max(robust_sigma(sizes) * (1 + 1.2 / np.sqrt(max(len(sizes), 1))), least)


def of_survey_rows(
    problem: Problem, tested: np.ndarray, standardised: np.ndarray, r: np.ndarray, sigma0: float, critical: float
) -> np.ndarray:
    """For each row of the survey, given the images' sigma0."""
    kinds, usual = problem.survey.kind, max(sigma0, 1.0)
    groups = [own for kind in np.unique(kinds) if len(own := np.flatnonzero(tested & (kinds == kind)))]
    least = max([sigma0, *(_least_factor(standardised[own], r[own], sigma0) for own in groups)])
    scales = np.full(len(kinds), usual)
    for own in (own for own in groups if len(own) >= _ENOUGH):
        sizes = np.abs(standardised[own])
        if len(own) <= _SMALL and sizes.max() > critical * least:
            sizes = _without_smearing(problem, own, critical * least)
        clearly_noisier = robust_sigma(sizes) > usual * (1 + 1.2 / np.sqrt(len(own)))
        scales[kinds == kinds[own[0]]] = np.clip(estimate_sigma0(sizes), least, 3 * usual if clearly_noisier else usual)
    return scales


def _least_factor(standardised: np.ndarray, r: np.ndarray, sigma0: float) -> float:
    """The least factor s on a group's sigmas, up to 1, that its residuals clearly allow.

    The share r of a residual's variance is the row's own, and the rest comes from the images: r s² + (1 - r) sigma0².
    """
    for scale in np.geomspace(sigma0, 1.0, 12) if sigma0 < 1 and len(r) >= _ENOUGH else ():
        if robust_sigma(np.abs(standardised) / np.sqrt(r * scale**2 + (1 - r) * sigma0**2)) < 1 - 1.5 / np.sqrt(len(r)):
            return float(scale)
    return 1.0


def _without_smearing(problem: Problem, rows: np.ndarray, limit: float) -> np.ndarray:
    """In a small group a blunder spreads over all residuals. These are their sizes once the worst few rows are out.
    Those count as large, so that a group which is merely noisy keeps its median.
    """
    functions, out = queries.of_survey_rows(problem, rows), np.zeros(len(rows), bool)
    q, v = queries.observed_cofactors(problem, 0, rows) - functions.cofactors(problem), functions.v
    while True:
        sizes = np.abs(v) / np.sqrt(np.where(q.diagonal() > TESTABLE, q.diagonal(), np.inf))
        if sizes[worst := sizes.argmax()] <= limit or out.sum() >= len(rows) // 6:
            return np.where(out, np.inf, sizes)
        share, out[worst] = q[worst] / q[worst, worst], True
        q, v = q - np.outer(share, q[worst]), v - share * v[worst]
