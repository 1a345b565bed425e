"""The global test, and a variance component for each group of observations."""

from typing import Any

import numpy as np

from bundle.model.problem import Problem
from bundle.model.survey import GROUP_NAMES, PRIOR
from bundle.quality.snooping import Snoop

_LEAST_REDUNDANCY = 3.0  # with less, a group's own variance is no more than a guess


def global_test(sum_of_squares: float, redundancy: int) -> dict[str, Any] | None:
    """Whether sigma0 differs from 1: the two-sided chi-square test at 5%."""
    from scipy.special import chdtr, chdtri

    if redundancy < 1:
        return None
    low, high = (float(np.sqrt(chdtri(redundancy, tail) / redundancy)) for tail in (0.975, 0.025))
    below = float(chdtr(redundancy, sum_of_squares))
    passed = bool(low <= np.sqrt(sum_of_squares / redundancy) <= high)
    return {"passed": passed, "p_value": 2 * min(below, 1 - below), "sigma0_low": low, "sigma0_high": high}


def variance_components(problem: Problem, snoop: Snoop) -> list[dict[str, Any]]:
    """Förstner's estimate: a group's weighted squares over the sum of its redundancy numbers."""
    used, factors = problem.observed & (problem.weights.used > 0), problem.weights.factors
    groups = [("image", -1, 2 * problem.now.rays, snoop.image_squares, snoop.image_redundancy)]
    for kind, name in enumerate(GROUP_NAMES):
        if (own := used & (problem.survey.kind == kind)).any():
            rhs = problem.now.equations.rhs[own]
            groups.append((name, kind, int(own.sum()), float(rhs @ rhs), float((1 - snoop.inverse.hats[own]).sum())))
    return [
        {
            "group": name,
            "observations": count,
            "redundancy": redundancy,
            "sum_of_squares": squares,
            "sigma0": float(np.sqrt(squares / redundancy)) if redundancy > 1e-6 else np.nan,
            "sigma_factor": float(factors[kind]),
        }
        for name, kind, count, squares, redundancy in groups
    ]


def reweight_groups(problem: Problem, snoop: Snoop) -> bool:
    """Multiply each group's sigmas by its sigma0. Returns whether any was more than 2% from 1."""
    factors = problem.weights.factors.copy()
    for group in variance_components(problem, snoop):
        kind = -1 if group["group"] == "image" else GROUP_NAMES.index(group["group"])
        if kind != PRIOR and group["redundancy"] >= _LEAST_REDUNDANCY:
            factors[kind] = np.clip(factors[kind] * group["sigma0"], 0.01, 100.0)
    if np.abs(factors / problem.weights.factors - 1).max() <= 0.02:
        return False
    problem.weights.factors = factors
    return True
