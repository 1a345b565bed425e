"""The collinearity equations and their derivatives.

With d = P - C and (u, v, w) = Rᵀ d, the camera's model gives the residual and its derivatives D by (u, v, w). A row a
of D Rᵀ is then the derivative by P; -a is that by C; and a × d is that by a turn t, with R ← exp([t]×) R.
"""

from typing import Any, NamedTuple

import numpy as np

from blocks.cameras.model import call_model
from bundle.factor.rows import ABSENT, FREE, Jacobian, Tracks
from bundle.factor.simd import helper, kernel, pointer
from bundle.quality.losses import LEFT_OUT, weigh

ROTATION, UP, REFRACTION, MOVABLE, POSE = 3, 12, 15, 16, 22
"""A pose is a row of C, R, the unit vertical, the coefficient of refraction, and 1 or 0 for each of its six
unknowns.
"""


class Rays(NamedTuple):
    """A partition's measurements and what they look at. Photos, cameras and anchors have numbers of its own."""

    photo: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    """1 / sigma."""
    anchor: np.ndarray
    """For each track: its point, if that is a node or fixed, and else -1."""
    camera: np.ndarray
    """For each photo."""
    estimated: np.ndarray
    """For each camera: how many parameters are estimated, then which."""
    addresses: np.ndarray
    """For each camera: its model's function."""
    poses: np.ndarray
    cameras: np.ndarray
    anchors: np.ndarray
    """For each anchor: its position, then the direction in which each of its unknowns moves it."""
    used: np.ndarray


@helper
def observe(
    rays: Rays, ray: int, x: float, y: float, z: float, with_parameters: int, out: Any
) -> tuple[float, float, float, float]:
    """The model's `out` for a point, with the derivatives by the point in place of D. Returns d and w."""
    photo = np.int64(rays.photo[ray])
    pose, camera = pointer(rays.poses, photo * POSE), np.int64(rays.camera[photo])
    dx, dy, dz = x - pose[0], y - pose[1], z - pose[2]
    if pose[REFRACTION] != 0.0:  # as `blocks.refraction.apparent`; it changes the derivatives by some 1e-5 only
        vertical = dx * pose[UP] + dy * pose[UP + 1] + dz * pose[UP + 2]
        growth = pose[REFRACTION] * min((dx * dx + dy * dy + dz * dz) / (vertical * vertical), 100.0)
        dx, dy = dx + growth * (dx - vertical * pose[UP]), dy + growth * (dy - vertical * pose[UP + 1])
        dz += growth * (dz - vertical * pose[UP + 2])
    r = pointer(pose, ROTATION)
    u, v, w = r[0] * dx + r[3] * dy + r[6] * dz, r[1] * dx + r[4] * dy + r[7] * dz, r[2] * dx + r[5] * dy + r[8] * dz
    call_model(
        rays.addresses[camera], rays.cameras, camera, u, v, w, rays.xy[ray, 0], rays.xy[ray, 1], out, with_parameters
    )
    for at in range(2, 8, 3):
        a, b, c = out[at], out[at + 1], out[at + 2]
        for k in range(3):
            out[at + k] = r[3 * k] * a + r[3 * k + 1] * b + r[3 * k + 2] * c
    return dx, dy, dz, w


@kernel
def linearise(
    tracks: Tracks,
    rays: Rays,
    points: np.ndarray,
    loss: int,
    width: float,
    jacobian: Jacobian,
    scale: np.ndarray,
    out: np.ndarray,
) -> float:
    """Fill the weighted rows, and `scale` with what the loss or a removal has multiplied them by. Returns the cost."""
    cost = 0.0
    for track in range(len(points)):
        if jacobian.kind[track] == ABSENT:
            continue
        free = jacobian.kind[track] == FREE
        point = pointer(points, 3 * track) if free else pointer(rays.anchors, 12 * np.int64(rays.anchor[track]))
        for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
            photo = np.int64(rays.photo[ray])
            estimated = pointer(rays.estimated, rays.camera[photo] * rays.estimated.shape[1])
            dx, dy, dz, _ = observe(rays, ray, point[0], point[1], point[2], estimated[0], out)
            weight, factor = rays.weight[ray], LEFT_OUT
            if rays.used[ray]:
                term, factor = weigh(weight * weight * (out[0] * out[0] + out[1] * out[1]), loss, width)
                cost += term
            scale[ray], weight = factor, weight * factor
            movable, first = pointer(rays.poses, photo * POSE + MOVABLE), tracks.tail_starts[ray]
            for side in range(2):
                a, b, c = weight * out[2 + 3 * side], weight * out[3 + 3 * side], weight * out[4 + 3 * side]
                q, lead = pointer(jacobian.point, 6 * ray + 3 * side), pointer(jacobian.lead, 12 * ray + 6 * side)
                jacobian.rhs[ray, side], q[0], q[1], q[2] = -weight * out[side], a, b, c
                lead[0], lead[1], lead[2] = -a * movable[0], -b * movable[1], -c * movable[2]
                lead[3], lead[4] = (b * dz - c * dy) * movable[3], (c * dx - a * dz) * movable[4]
                lead[5] = (a * dy - b * dx) * movable[5]
                for k in range(tracks.tail_starts[ray + 1] - first):
                    if k < estimated[0]:
                        jacobian.tail[first + k, side] = weight * out[8 + 2 * estimated[1 + k] + side]
                    else:
                        axis = pointer(point, 3 * (1 + k - estimated[0]))
                        jacobian.tail[first + k, side] = a * axis[0] + b * axis[1] + c * axis[2]
    return cost
