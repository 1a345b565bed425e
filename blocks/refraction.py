"""Refraction in the standard atmosphere: a ray at the angle a from the nadir appears at a + K tan a.

By Snell's law in level layers, K is the mean refractive index between ground and camera, less that at the camera. The
index exceeds 1 in proportion to the density ρ, and the weight of the air between two heights is the difference of the
pressures p. So for a camera at H over ground at h,

    K = c ((p(h) - p(H)) / (g (H - h)) - ρ(H)).
"""

import numpy as np
from numpy.typing import ArrayLike

_GRAVITY, _GAS_CONSTANT = 9.80665, 287.053
_PRESSURE, _TEMPERATURE, _LAPSE, _TROPOPAUSE = 101325.0, 288.15, 0.0065, 11000.0
_INDEX_PER_DENSITY = 2.78e-4 / 1.225
"""For green light."""


def coefficient(flying_height: ArrayLike, ground_height: ArrayLike) -> np.ndarray:
    """K in radians, for heights above sea level in metres. It is 0 where the ground is not below the camera."""
    # Start values can put a point anywhere, and no air is that deep.
    top, bottom = np.maximum(flying_height, -1000.0), np.maximum(ground_height, -1000.0)
    (pressure_above, density), (pressure_below, _) = _air(top), _air(bottom)
    mean_density = (pressure_below - pressure_above) / (_GRAVITY * np.maximum(top - bottom, 0.01))
    return np.where(top - bottom < 0.01, 0.0, _INDEX_PER_DENSITY * (mean_density - density))


def _air(height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pressure and density. The temperature falls evenly up to the tropopause, and stays the same above it."""
    temperature = _TEMPERATURE - _LAPSE * np.minimum(height, _TROPOPAUSE)
    logarithm = np.log(temperature / _TEMPERATURE) / _LAPSE - np.maximum(height - _TROPOPAUSE, 0.0) / temperature
    pressure = _PRESSURE * np.exp(_GRAVITY / _GAS_CONSTANT * logarithm)
    return pressure, pressure / (_GAS_CONSTANT * temperature)


def apparent(rays: np.ndarray, up: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """How the straight rays (n, 3) from a camera to the ground appear, given the unit vertical and K for each.

    tan(a + K tan a) = tan a × (1 + K / cos² a) to first order in K, so the ray's horizontal part grows by that factor.
    """
    vertical = (rays * up).sum(-1, keepdims=True)
    growth = np.asarray(strength)[..., None] * (rays * rays).sum(-1, keepdims=True) / vertical**2
    return rays + growth * (rays - vertical * up)
