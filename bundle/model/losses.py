"""What an observation costs: its square, or less when it is far out.

A robust loss works by reweighting, which alone converges only linearly: a weighted row holds its residual more firmly
than the loss does. So near the minimum the rays' rows also take the loss's curvature. The gradient stays the same.
"""

from typing import NamedTuple

import numpy as np

from bundle.numerics.simd import helper, kernel

SQUARES, HUBER, CAUCHY, TAIL = range(4)
"""TAIL is Cauchy's loss as a model of the noise. It weighs the rays of tie points, and nothing else."""
LOSS_NAMED = {"squares": SQUARES, "huber": HUBER, "cauchy": CAUCHY}

LEFT_OUT = 1e-12
"""What a removed measurement's rows are multiplied by. It then moves nothing, but the selected inverse still gives its
hat value, to full relative accuracy, and so the test of whether it should come back.
"""
_ABSURD = 1e6  # sigmas

Cost = tuple[float, float]
"""A sum of terms, and a product of Cauchy's 1 + (residual / width)², so that one logarithm serves many residuals."""
NO_COST, _LARGE_PRODUCT = (0.0, 1.0), 1e100


class Loss(NamedTuple):
    kind: int = SQUARES
    width: float = 1.0
    """In sigmas."""
    least_curvature: float = 1.0
    """That a ray's rows are given, over their weight. With 1 they are the weighted rows that the statistics need."""


@helper
def left_out(square: float) -> float:
    """For a removed measurement with this squared residual. Far outside the image a lens's polynomial grows beyond
    all bounds, and even `LEFT_OUT` of that would outweigh the block.
    """
    return LEFT_OUT / max(1.0, np.sqrt(square) / _ABSURD)


@helper
def weigh(cost: Cost, square: float, kind: int, width: float) -> tuple[Cost, float]:
    """Add a squared residual, in sigmas, to a cost. Also returns the slope of the loss, which is the weight."""
    terms, product = cost
    if kind >= CAUCHY:
        factor = 1.0 + square / (width * width)
        product *= factor
        if product > _LARGE_PRODUCT:
            terms, product = total_of((terms, product), width), 1.0
        return (terms, product), 1.0 / factor
    if kind == HUBER and square > width * width:
        size = np.sqrt(square)
        return (terms + width * (2.0 * size - width), product), width / size
    return (terms + square, product), 1.0


@helper
def total_of(cost: Cost, width: float) -> float:
    return cost[0] if cost[1] == 1.0 else cost[0] + width * width * np.log(cost[1])


@helper
def curvature(square: float, slope: float, kind: int, width: float) -> float:
    """Of the loss along the residual, over its slope. Across the residual that is 1."""
    return 2.0 * slope - 1.0 if kind >= CAUCHY else 0.0 if kind == HUBER and square > width * width else 1.0


@kernel
def weigh_rows(
    residuals: np.ndarray, kinds: np.ndarray, widths: np.ndarray, costs: np.ndarray, scale: np.ndarray
) -> None:
    for i in range(len(residuals)):
        cost, slope = weigh(NO_COST, residuals[i] * residuals[i], kinds[i], widths[i])
        costs[i], scale[i] = total_of(cost, widths[i]), np.sqrt(slope)


def robust_sigma(sizes: np.ndarray, default: float = 1.0) -> float:
    """The standard deviation of normal errors with this median size."""
    return float(np.median(sizes) / 0.6744897501960817) if len(sizes) else default
