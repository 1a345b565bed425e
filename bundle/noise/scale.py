"""The scale of some standardised residuals, in spite of blunders among them."""

import numpy as np

from bundle.model.losses import robust_sigma

LEAST_SCALE, MOST_SCALE = 0.01, 1000.0
"""Times the stated sigmas. Error-free data has no blunders, though its rounding errors are far from normal."""
MEDIAN_ERROR = 1.2
"""Over √n: the standard deviation of the logarithm of a median size."""
_CLIPPED = 3.0  # robust sigmas: what is larger counts as that large, which takes 0.3% off a normal sigma


def safe_scale(sizes: np.ndarray, least: float = LEAST_SCALE) -> float:
    """To test against. The median of a few is uncertain, and is taken on the safe side."""
    return max(robust_sigma(sizes) * (1 + MEDIAN_ERROR / np.sqrt(max(len(sizes), 1))), least)


def weighted_scale(sizes: np.ndarray, shares: np.ndarray) -> float:
    """Förstner's variance component, with each size clipped. `shares` are the redundancy numbers."""
    middle = np.quantile(sizes, 0.5, weights=shares, method="inverted_cdf")
    return float(np.sqrt(np.average(np.minimum(sizes, _CLIPPED * robust_sigma(middle[None])) ** 2, weights=shares)))


def believed(factor: float, redundancy: float, trust: float) -> float:
    """A factor on stated sigmas, drawn toward 1. With a redundancy of `trust` it counts for half."""
    return float(np.clip(factor, LEAST_SCALE, MOST_SCALE) ** (redundancy**2 / (redundancy**2 + trust**2)))
