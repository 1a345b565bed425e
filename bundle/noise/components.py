"""The global test, and a variance component for each group of observations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bundle.model.problem import Problem
from bundle.precision.inversion import TESTABLE, Precision


def global_test(sum_of_squares: float, redundancy: int) -> dict[str, Any] | None:
    """Whether sigma0 differs from 1: the two-sided chi-square test at 5%."""
    from scipy.special import chdtr, chdtri

    if redundancy < 1:
        return None
    low, high = (float(np.sqrt(chdtri(redundancy, tail) / redundancy)) for tail in (0.975, 0.025))
    below = float(chdtr(redundancy, sum_of_squares))
    passed = bool(low <= np.sqrt(sum_of_squares / redundancy) <= high)
    return {"passed": passed, "p_value": 2 * min(below, 1 - below), "sigma0_low": low, "sigma0_high": high}


@dataclass(frozen=True)
class Component:
    """Förstner's estimate for one group: its weighted squares over the sum of its redundancy numbers."""

    group: str
    kind: int | None
    """Its place among the survey's kinds; None for the image measurements."""
    observations: int
    redundancy: float
    sum_of_squares: float
    sigma_factor: float
    """What its stated sigmas have been multiplied by."""

    @property
    def sigma0(self) -> float:
        return float(np.sqrt(self.sum_of_squares / self.redundancy)) if self.redundancy > TESTABLE else np.nan


def variance_components(problem: Problem, precision: Precision, image_redundancy: float) -> list[Component]:
    """The survey's are in their own sigmas, without the unit that the weights share with the images."""
    now, factors, unit = problem.now, problem.weights.factors, problem.weights.noise.unit
    components = [Component("image", None, 2 * now.rays, image_redundancy, now.image_squares, factors.image)]
    for number, kind in enumerate(problem.survey.kinds):
        if len(rows := np.flatnonzero(now.survey.in_use & problem.survey.mask(kind))):
            redundancy, squares = precision.redundancy_numbers[rows].sum(), np.sum(now.equations.rhs[rows] ** 2)
            figures = float(redundancy), float(squares / unit**2), round(float(factors.survey[number] * unit), 12)
            components.append(Component(kind.group, number, len(rows), *figures))
    return components
