"""The camera of Bundler and of "Bundle Adjustment in the Large". With (a, b) = -(u, v) / w and r² = a² + b², the
measurement is f (1 + k1 r² + k2 r⁴) (a, b), in pixels from the image centre with y up.
"""

from typing import Any

from blocks.cameras.model import Model


def _residual(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    f, k1, k2, q = p[0], p[1], p[2], -1.0 / w
    a, b = u * q, v * q
    r2 = a * a + b * b
    d, slope = 1.0 + r2 * (k1 + r2 * k2), 2.0 * (k1 + 2.0 * r2 * k2)
    out[0], out[1] = f * d * a - x, f * d * b - y
    out[2], out[3], out[4] = f * q * (d + slope * a * a), f * q * slope * a * b, f * q * a * (d + slope * r2)
    out[5], out[6], out[7] = out[3], f * q * (d + slope * b * b), f * q * b * (d + slope * r2)
    if with_parameters:
        out[8], out[9] = d * a, d * b
        out[10], out[11] = f * r2 * a, f * r2 * b
        out[12], out[13] = f * r2 * r2 * a, f * r2 * r2 * b


BAL = Model(("f", "k1", "k2"), _residual, origin="centre")
