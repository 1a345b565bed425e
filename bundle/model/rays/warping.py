"""A warp: a smooth displacement of a camera's image, whatever the camera's model.

With (a, b) the place in the frame, from -1 to 1 along each side, and (u, v) the same in half diagonals, a warp has
moved each measurement by the half diagonal times

    (Σ c_ij P_i(a) P_j(b),  Σ d_ij P_i(a) P_j(b))  +  (k r⁴ + l r⁶) (u, v)        i + j ≤ DEGREE,  r² = u² + v²

where the P are Legendre's polynomials. So it can stand for any term of an ordinary lens, and for what no lens model
has. The coefficients c, d, k and l are its TERMS.
"""

from typing import Any

import numpy as np

from blocks.cameras.model import call_model
from bundle.factor.rows import ABSENT, Jacobian, Tracks
from bundle.model.rays.collinearity import Rays
from bundle.numerics.simd import add_scaled, add_two, dot, helper, kernel, local, pointer

DEGREE = 6
DEGREES = np.array([(i, total - i) for total in range(DEGREE + 1) for i in range(total + 1)])
SHAPES = len(DEGREES)
TERMS = 2 * SHAPES + 2
READOUT, OF_A_CAMERA, OF_A_FLIGHT = TERMS, TERMS + 1, 3
"""A camera's columns are its terms and then a readout. A flight's are a change of scale and of the image's centre."""
FRAME, ROW_SLOPE, ROW_ZERO, VELOCITY, RECORD = 4, 4, 5, 6, 9
"""A photo's record has the centre of its frame and half its sides, and then what a rolling shutter depends on."""
_STEP = 1e-4  # of the frame, for a derivative
_POWERS = DEGREE + 1
_ROOM = 2 * _POWERS


@helper
def _shapes(frame: Any, x: float, y: float, shapes: Any) -> tuple[float, float, float]:
    """Fill in the products of the polynomials. Returns u, v and the half diagonal."""
    a, b = min(max((x - frame[0]) / frame[2], -1.0), 1.0), min(max((y - frame[1]) / frame[3], -1.0), 1.0)
    across = local(_ROOM, a)
    down = pointer(across, _POWERS)
    across[0], across[1], down[0], down[1] = 1.0, a, 1.0, b
    for n in range(1, DEGREE):  # Bonnet's recursion
        across[n + 1] = (2 * n + 1) / (n + 1) * a * across[n] - n / (n + 1) * across[n - 1]
        down[n + 1] = (2 * n + 1) / (n + 1) * b * down[n] - n / (n + 1) * down[n - 1]
    for at in range(SHAPES):
        shapes[at] = across[DEGREES[at, 0]] * down[DEGREES[at, 1]]
    reach = np.sqrt(frame[2] * frame[2] + frame[3] * frame[3])
    return a * frame[2] / reach, b * frame[3] / reach, reach


@kernel
def unwarp(photo: np.ndarray, xy: np.ndarray, warp: np.ndarray, warps: np.ndarray, out: np.ndarray) -> None:
    """Measurements less their warps. `warp` is each photo's row of `warps`, or -1. A row is a frame and its terms."""
    shapes = local(SHAPES, 0.0)
    for ray in range(len(photo)):
        out[ray, 0], out[ray, 1] = xy[ray, 0], xy[ray, 1]
        if warp[photo[ray]] >= 0:
            frame = pointer(warps, warp[photo[ray]] * warps.shape[1])
            terms = pointer(frame, FRAME)
            u, v, reach = _shapes(frame, xy[ray, 0], xy[ray, 1], shapes)
            square = u * u + v * v
            radial = square * square * (terms[2 * SHAPES] + square * terms[2 * SHAPES + 1])
            out[ray, 0] -= reach * (dot(terms, shapes, SHAPES) + radial * u)
            out[ray, 1] -= reach * (dot(pointer(terms, SHAPES), shapes, SHAPES) + radial * v)


@helper
def _fill_row(row: Any, first: Any, shapes: Any, u: float, v: float, of_x: float, of_y: float) -> None:
    """The derivatives of a row that takes `of_x` of a displacement in x, and `of_y` of one in y."""
    own, outward, square = pointer(row, first[0]), of_x * u + of_y * v, u * u + v * v
    for at in range(SHAPES):
        own[at], own[SHAPES + at] = of_x * shapes[at], of_y * shapes[at]
    own[2 * SHAPES], own[2 * SHAPES + 1] = outward * square**2, outward * square**3
    if first[1] >= 0:
        row[first[1]], row[first[1] + 1], row[first[1] + 2] = outward, of_x, of_y


@helper
def _by_the_measurement(rays: Rays, ray: int, step: float, out: np.ndarray) -> tuple[float, float, float, float]:
    """The derivatives of the whitened residual by what is taken off x and y, row by row. They are not those of the
    whitening alone in a model that corrects the measurement.
    """
    camera, x, y = np.int64(rays.camera[rays.photo[ray]]), rays.xy[ray, 0], rays.xy[ray, 1]
    call_model(rays.addresses[camera], rays.cameras, camera, 0.0, 0.0, -1.0, x, y, out, 0)
    of_x, of_y = out[0], out[1]
    call_model(rays.addresses[camera], rays.cameras, camera, 0.0, 0.0, -1.0, x - step, y, out, 0)
    a, c = (out[0] - of_x) / step, (out[1] - of_y) / step
    call_model(rays.addresses[camera], rays.cameras, camera, 0.0, 0.0, -1.0, x, y - step, out, 0)
    b, d = (out[0] - of_x) / step, (out[1] - of_y) / step
    if len(rays.shape) == 0:
        return a, b, c, d
    w = pointer(rays.shape, 4 * ray)
    return w[0] * a + w[1] * c, w[0] * b + w[1] * d, w[2] * a + w[3] * c, w[2] * b + w[3] * d


@kernel
def fill_columns(
    tracks: Tracks,
    jacobian: Jacobian,
    first_track: int,
    rays: Rays,
    xy: np.ndarray,
    weight: np.ndarray,
    records: np.ndarray,
    first_columns: np.ndarray,
    columns: np.ndarray,
    on_points: np.ndarray,
    out: np.ndarray,
) -> None:
    """For some tracks, with C the weighted derivatives of their rays: fill `on_points` (tracks, 3, n) with QᵀC, and
    `columns` (rays, 2, n) with C - Q QᵀC. Both come as zeros.

    `first_columns` has each photo's for its camera and for its flight, or -1. `xy` are the measurements as they
    were given.
    """
    shapes, count, first_ray = local(SHAPES, 0.0), columns.shape[2], np.int64(tracks.ray_starts[first_track])
    for track in range(first_track, first_track + len(on_points)):
        if jacobian.kind[track] == ABSENT:
            continue
        start, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
        taken = pointer(on_points, 3 * count * (track - first_track))
        for ray in range(start, end):
            own = np.int64(rays.photo[ray])
            record, first = pointer(records, RECORD * own), pointer(first_columns, 2 * own)
            if first[0] < 0:
                continue
            # At the measurement less its residual. Columns that held the noise would find that a smaller image fits.
            by = _by_the_measurement(rays, ray, _STEP * record[2], out)
            scale, rhs = 1 / weight[ray] / (by[0] * by[3] - by[1] * by[2]), pointer(jacobian.rhs, 2 * ray)
            x = xy[ray, 0] - scale * (by[3] * rhs[0] - by[1] * rhs[1])
            y = xy[ray, 1] - scale * (by[0] * rhs[1] - by[2] * rhs[0])
            (u, v, reach), share = _shapes(record, x, y, shapes), record[ROW_SLOPE] * y + record[ROW_ZERO]
            for axis in range(2):
                row, size = pointer(columns, count * (2 * (ray - first_ray) + axis)), reach * weight[ray]
                of_x, of_y = by[2 * axis], by[2 * axis + 1]
                _fill_row(row, first, shapes, u, v, size * of_x, size * of_y)
                by_centre = pointer(jacobian.pose, 12 * ray + 6 * axis)
                row[first[0] + READOUT] = share * dot(by_centre, pointer(record, VELOCITY), 3)
            of_ray, q = pointer(columns, 2 * count * (ray - first_ray)), pointer(jacobian.point, 6 * ray)
            for k in range(3):
                add_two(pointer(taken, k * count), q[k], of_ray, q[3 + k], pointer(of_ray, count), count)
        for at in range(2 * start, 2 * end):
            row, q = pointer(columns, count * (at - 2 * first_ray)), pointer(jacobian.point, 3 * at)
            add_two(row, -q[0], taken, -q[1], pointer(taken, count), count)
            add_scaled(row, -q[2], pointer(taken, 2 * count), count)
