"""Brown's camera, which corrects the measurement. With y' = y - y0, x' = (x - x0)(1 + b1) + b2 y', r² = x'² + y'² and
d = k1 r² + k2 r⁴ + k3 r⁶, the projection -f (u, v) / w equals

    (x' + x' d + p1 (r² + 2 x'²) + 2 p2 x' y',  y' + y' d + p2 (r² + 2 y'²) + 2 p1 x' y').
"""

from typing import Any

from numba import njit

from blocks.cameras.model import Model

PARAMETERS = ("f", "x0", "y0", "k1", "k2", "k3", "p1", "p2", "b1", "b2")


@njit(error_model="numpy")
def brown_residual(
    p: Any, count: int, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int
) -> tuple[float, float, float, float]:
    """Brown's part of a model with `count` parameters. Returns the measurement in mm, and the units per mm in x, y."""
    f, k1, k2, k3, p1, p2, b1, b2 = p[0], p[3], p[4], p[5], p[6], p[7], p[8], p[9]
    pixel = p[count + 2]
    sx = sy = 1.0
    if pixel > 0.0:
        x, y = (x - 0.5 * p[count]) * pixel, (0.5 * p[count + 1] - y) * pixel
        sx = 1.0 / pixel
        sy = -sx
    yc = y - p[2]
    xc = (x - p[1]) * (1.0 + b1) + b2 * yc
    r2 = xc * xc + yc * yc
    d = r2 * (k1 + r2 * (k2 + r2 * k3))
    tx, ty, txy = r2 + 2.0 * xc * xc, r2 + 2.0 * yc * yc, 2.0 * xc * yc
    q = -1.0 / w
    out[0] = sx * (f * u * q - (xc + xc * d + p1 * tx + p2 * txy))
    out[1] = sy * (f * v * q - (yc + yc * d + p2 * ty + p1 * txy))
    out[2], out[3], out[4] = sx * f * q, 0.0, sx * f * u * q * q
    out[5], out[6], out[7] = 0.0, sy * f * q, sy * f * v * q * q
    if with_parameters:
        slope = 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3))
        # The corrected point's derivatives by x' and y'.
        xx = 1.0 + d + slope * xc * xc + 6.0 * p1 * xc + 2.0 * p2 * yc
        xy = slope * xc * yc + 2.0 * p1 * yc + 2.0 * p2 * xc
        yy = 1.0 + d + slope * yc * yc + 6.0 * p2 * yc + 2.0 * p1 * xc
        out[8], out[9] = sx * u * q, sy * v * q
        out[10], out[11] = sx * xx * (1.0 + b1), sy * xy * (1.0 + b1)
        out[12], out[13] = sx * (xx * b2 + xy), sy * (xy * b2 + yy)
        power = r2
        for i in range(14, 20, 2):
            out[i], out[i + 1] = -sx * xc * power, -sy * yc * power
            power *= r2
        out[20], out[21] = -sx * tx, -sy * txy
        out[22], out[23] = -sx * txy, -sy * ty
        out[24], out[25] = -sx * xx * (x - p[1]), -sy * xy * (x - p[1])
        out[26], out[27] = -sx * xx * yc, -sy * xy * yc
    return x, y, sx, sy


def _residual(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    brown_residual(p, 10, u, v, w, x, y, out, with_parameters)


BROWN = Model(PARAMETERS, _residual)
