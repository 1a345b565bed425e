"""The cameras of OpenCV and COLMAP, which distort the projection. They look along +z with y down, so with
a = -u / w, b = v / w, r² = a² + b² and d = (1 + k1 r² + k2 r⁴ + k3 r⁶) / (1 + k4 r² + k5 r⁴ + k6 r⁶), a measurement is

    (fx (a d + 2 p1 a b + p2 (r² + 2 a²)) + cx,  fy (b d + 2 p2 a b + p1 (r² + 2 b²)) + cy)

in pixels from the image's top left corner. The simpler models lack some parameters, or have one f for both axes.
"""

from typing import Any

from numba import njit

from blocks.cameras.model import Model


@njit(error_model="numpy", forceinline=True)
def _value(p: Any, place: int) -> float:
    return p[place] if place >= 0 else 0.0


@njit(error_model="numpy", forceinline=True)
def _put(out: Any, place: int, of_x: float, of_y: float) -> None:
    if place >= 0:
        out[8 + 2 * place], out[9 + 2 * place] = of_x, of_y


@njit(error_model="numpy", forceinline=True)
def _lens(p: Any, at: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    """`at` holds the places of fx, fy, cx, cy, k1 to k6, p1 and p2, or -1. It is constant: tests on it vanish."""
    fx, fy = p[at[0]], p[at[1]]
    k1, k2, k3, k4 = _value(p, at[4]), _value(p, at[5]), _value(p, at[6]), _value(p, at[7])
    k5, k6, p1, p2 = _value(p, at[8]), _value(p, at[9]), _value(p, at[10]), _value(p, at[11])
    q = -1.0 / w
    a, b = u * q, -v * q
    r2 = a * a + b * b
    below = 1.0 / (1.0 + r2 * (k4 + r2 * (k5 + r2 * k6))) if at[7] >= 0 else 1.0
    d = (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) * below
    slope = 2.0 * below * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3) - d * (k4 + r2 * (2.0 * k5 + 3.0 * r2 * k6)))
    ta, tb, tab = r2 + 2.0 * a * a, r2 + 2.0 * b * b, 2.0 * a * b
    bent_a, bent_b = a * d + p1 * tab + p2 * ta, b * d + p2 * tab + p1 * tb
    aa = d + slope * a * a + 2.0 * p1 * b + 6.0 * p2 * a
    ab = slope * a * b + 2.0 * p1 * a + 2.0 * p2 * b
    bb = d + slope * b * b + 2.0 * p2 * a + 6.0 * p1 * b
    out[0], out[1] = fx * bent_a + p[at[2]] - x, fy * bent_b + p[at[3]] - y
    out[2], out[3], out[4] = fx * q * aa, -fx * q * ab, fx * q * (aa * a + ab * b)
    out[5], out[6], out[7] = fy * q * ab, -fy * q * bb, fy * q * (ab * a + bb * b)
    if with_parameters:
        _put(out, at[1], 0.0, bent_b)
        _put(out, at[0], bent_a, bent_b if at[0] == at[1] else 0.0)
        _put(out, at[2], 1.0, 0.0)
        _put(out, at[3], 0.0, 1.0)
        power = r2 * below
        for i in range(3):
            _put(out, at[4 + i], fx * a * power, fy * b * power)
            _put(out, at[7 + i], -fx * a * d * power, -fy * b * d * power)
            power *= r2
        _put(out, at[10], fx * tab, fy * tb)
        _put(out, at[11], fx * ta, fy * tab)


def _simple_pinhole(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 0, 1, 2, -1, -1, -1, -1, -1, -1, -1, -1), u, v, w, x, y, out, with_parameters)


def _pinhole(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 1, 2, 3, -1, -1, -1, -1, -1, -1, -1, -1), u, v, w, x, y, out, with_parameters)


def _simple_radial(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 0, 1, 2, 3, -1, -1, -1, -1, -1, -1, -1), u, v, w, x, y, out, with_parameters)


def _radial(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 0, 1, 2, 3, 4, -1, -1, -1, -1, -1, -1), u, v, w, x, y, out, with_parameters)


def _simple_opencv(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 0, 1, 2, 3, 4, 7, -1, -1, -1, 5, 6), u, v, w, x, y, out, with_parameters)


def _opencv(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 1, 2, 3, 4, 5, -1, -1, -1, -1, 6, 7), u, v, w, x, y, out, with_parameters)


def _full_opencv(p: Any, u: float, v: float, w: float, x: float, y: float, out: Any, with_parameters: int) -> None:
    _lens(p, (0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 6, 7), u, v, w, x, y, out, with_parameters)


_ONE, _TWO, _BOTH = ("f", "cx", "cy"), ("fx", "fy", "cx", "cy"), ("fx", "fy")
SIMPLE_PINHOLE = Model(_ONE, _simple_pinhole, origin="corner")
PINHOLE = Model(_TWO, _pinhole, _BOTH, "corner")
SIMPLE_RADIAL = Model((*_ONE, "k1"), _simple_radial, origin="corner")
RADIAL = Model((*_ONE, "k1", "k2"), _radial, origin="corner")
SIMPLE_OPENCV = Model((*_ONE, "k1", "k2", "p1", "p2", "k3"), _simple_opencv, origin="corner")
OPENCV = Model((*_TWO, "k1", "k2", "p1", "p2"), _opencv, _BOTH, "corner")
FULL_OPENCV = Model((*_TWO, "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"), _full_opencv, _BOTH, "corner")
