"""The equidistant fisheye of OpenCV and COLMAP. A ray at the angle θ from the axis, with r = √(u² + v²), is measured at

    (cx + fx t u / r,  cy - fy t v / r),  where t = θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸),

in pixels from the image's top left corner.
"""

from math import atan2, sqrt
from typing import Any

from numba import njit

from blocks.cameras.model import Model


@njit(error_model="numpy", forceinline=True)
def _lens(
    p: Any, fy_at: int, terms: int, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int
) -> None:
    """The parameters are one or two focal lengths, cx, cy and `terms` coefficients."""
    fx, fy, r = p[0], p[fy_at], sqrt(u * u + v * v)
    angle = atan2(r, -w)
    factor = slope = power = 1.0
    for i in range(terms):
        power *= angle * angle
        factor += p[fy_at + 3 + i] * power
        slope += (2 * i + 3) * p[fy_at + 3 + i] * power
    # On the axis θ / r tends to -1 / w, and the direction (c, s) no longer matters.
    ratio, c, s = (angle / r, u / r, v / r) if r > 0.0 else (-1.0 / w, 0.0, 0.0)
    across, slope = ratio * factor, slope / (r * r + w * w)
    excess = -w * slope - across  # the scale along the radius, less that across it
    out[0], out[1] = p[fy_at + 1] + fx * across * u - x, p[fy_at + 2] - fy * across * v - y
    out[2], out[3], out[4] = fx * (across + excess * c * c), fx * excess * c * s, fx * slope * u
    out[5], out[6], out[7] = -fy * excess * c * s, -fy * (across + excess * s * s), -fy * slope * v
    if with_parameters:
        at = 10 + 2 * fy_at
        out[9] = out[at - 2] = 0.0
        out[8], out[at - 1] = across * u, -across * v
        out[at], out[at + 1], out[at + 2], out[at + 3] = 1.0, 0.0, 0.0, 1.0
        for i in range(terms):
            ratio *= angle * angle
            out[at + 4 + 2 * i], out[at + 5 + 2 * i] = fx * ratio * u, -fy * ratio * v


def _fisheye(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, 1, 4, u, v, w, x, y, out, with_parameters)


def _radial_fisheye(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, 0, 2, u, v, w, x, y, out, with_parameters)


FISHEYE = Model(("fx", "fy", "cx", "cy", "k1", "k2", "k3", "k4"), _fisheye, ("fx", "fy"), "corner")
RADIAL_FISHEYE = Model(("f", "cx", "cy", "k1", "k2"), _radial_fisheye, origin="corner")
