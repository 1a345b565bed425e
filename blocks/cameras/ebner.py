"""Brown's camera with Ebner's twelve parameters, which are orthogonal on a grid of 3 × 3 points `base` apart.

With the measurement from the image centre in units of `base`, and X = x² - 2/3, Y = y² - 2/3, Brown's corrected point
moves by

    in x:   e1 x + e2 y - 2 e3 X + e4 x y + e5 Y + e7 x Y + e9 X y + e11 X Y
    in y:  -e1 y + e2 x + e3 x y - 2 e4 Y + e6 X + e8 X y + e10 x Y + e12 X Y
"""

from typing import Any

from blocks.cameras.brown import PARAMETERS, brown_residual
from blocks.cameras.model import Model


def _residual(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    x, y, sx, sy = brown_residual(p, 23, u, v, w, x, y, out, with_parameters)
    x, y = x / p[22], y / p[22]
    xx, yy = x * x - 2.0 / 3.0, y * y - 2.0 / 3.0
    in_x = (x, y, -2.0 * xx, x * y, yy, 0.0, x * yy, 0.0, xx * y, 0.0, xx * yy, 0.0)
    in_y = (-y, x, x * y, -2.0 * yy, 0.0, xx, 0.0, xx * y, 0.0, x * yy, 0.0, xx * yy)
    for i in range(12):
        out[0] -= sx * p[10 + i] * in_x[i]
        out[1] -= sy * p[10 + i] * in_y[i]
        if with_parameters:
            out[28 + 2 * i], out[29 + 2 * i] = -sx * in_x[i], -sy * in_y[i]
    if with_parameters:
        out[52] = out[53] = 0.0


EBNER = Model((*PARAMETERS, *(f"e{i}" for i in range(1, 13)), "base"), _residual, ("f", "base"), constants=("base",))
