"""Refraction in a standard atmosphere: a ray at the angle a from the nadir appears at a + K tan a.

By Snell's law in level layers, K is the mean refractive index between ground and camera less that at the camera. The
usual closed form for a standard atmosphere, with the heights H of the camera and h of the ground in km, is

    K = (2410 H / (H² - 6 H + 250) - 2410 h / (h² - 6 h + 250) × h / H) × 10⁻⁶
"""

import numpy as np
from numpy.typing import ArrayLike

_LOWEST = 1e-6


def coefficient(flying_height: ArrayLike, ground_height: ArrayLike) -> np.ndarray:
    """K in radians, for heights above sea level in metres. It is 0 where the ground is not below the camera."""
    top, bottom = np.asarray(flying_height, float) / 1000, np.asarray(ground_height, float) / 1000
    # Below sea level the formula has a pole at H = 0. The air is much the same there, so raise both heights.
    lift = np.maximum(-bottom, 0.0)
    top, bottom = top + lift, bottom + lift
    value = 2410e-6 * (_term(top) - _term(bottom) * bottom / np.maximum(top, _LOWEST))
    return np.where(top <= bottom, 0.0, value)


def _term(height: np.ndarray) -> np.ndarray:
    return height / (height * height - 6 * height + 250)


def apparent(rays: np.ndarray, up: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """How the straight rays (n, 3) from a camera to the ground appear, given the unit vertical and K for each.

    tan(a + K tan a) = tan a × (1 + K / cos² a) to first order in K, so the ray's horizontal part grows by that factor.
    """
    vertical = (rays * up).sum(-1, keepdims=True)
    growth = np.asarray(strength)[..., None] * (rays * rays).sum(-1, keepdims=True) / vertical**2
    return rays + growth * (rays - vertical * up)
