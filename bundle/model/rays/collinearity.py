"""The collinearity equations and their derivatives.

With d = P - C and (u, v, w) = Rᵀ d, the camera's model gives the residual and its derivatives D by (u, v, w). A row a
of D Rᵀ is then the derivative by P; -a is that by C; and a × d is that by a turn t, with R ← exp([t]×) R.

A head of a rig turns about its station's centre, so there the arm is added to d. With a rolling shutter, C moves along
the velocity by the time of the measurement's row.

A ray touches its point, its station's six unknowns, and a tail: first what all rays of its photo touch, such as the
camera's estimated parameters and its offset, and then the coordinates of its point if that is retained.
"""

from typing import Any, NamedTuple

import numpy as np

from blocks.cameras.model import INVERSE, MOST_PARAMETERS, call_model
from blocks.geodesy import Frame
from bundle.factor.rows import ABSENT, FREE, Jacobian, Tracks
from bundle.model.losses import NO_COST, SQUARES, TAIL, Loss, curvature, left_out, total_of, weigh
from bundle.numerics.simd import helper, kernel, pointer

ROTATION, UP, REFRACTION, MOVABLE, ARM, ROW_SLOPE, ALL_ROUND, IS_HEAD = 3, 12, 15, 16, 22, 25, 26, 27
ROW_ZERO, READOUT, VELOCITY, STATION_ROTATION, POSE = 28, 29, 30, 33, 42
"""Where a photo's record of POSE numbers has, after its centre C:

    ROTATION               R
    UP, REFRACTION         the unit vertical, and the coefficient of refraction
    MOVABLE                1 or 0 for each of its station's six unknowns
    ARM                    C less the station's centre
    ROW_SLOPE, ROW_ZERO    a measurement's share of the readout is ROW_SLOPE y + ROW_ZERO; 0 with a global shutter
    ALL_ROUND, IS_HEAD     1 for a panorama, and 1 if the photo's camera has an offset
    READOUT, VELOCITY      in seconds, and in the local frame
    STATION_ROTATION       the station's R
"""
READOUT_SLOT, OFFSET_SLOT = MOST_PARAMETERS + 3, MOST_PARAMETERS + 4
"""The slots of the readout, and of the first of the six elements of a head's offset."""
NEAR, FAR, BEYOND, DIRECTION = range(4)
"""A tie point's form; see `far_points`. One that lies beyond infinity is stored where its rays meet, behind them."""
RESIDUAL, BY_POINT, BY_PARAMETER = 0, 2, 8
"""Where `observe` leaves the residual (2), its derivatives by the point (2 × 3), and those by the slots (n × 2)."""
RETAINED = 12
"""The numbers in a retained point's record: its position, then the direction in which each of its unknowns moves it."""


class Rays(NamedTuple):
    """Some measurements and what they look at. Photos, cameras and retained points have numbers of their own here."""

    photo: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    shape: np.ndarray
    """As `tracking.whitening` gives them; `shape` is empty where there is none."""
    retained: np.ndarray
    """For each track: its point, if that is retained, and else -1."""
    camera: np.ndarray
    """For each photo."""
    tail_slots: np.ndarray
    """For each photo: how many further unknowns its rays touch, then the slot of each."""
    addresses: np.ndarray
    """For each camera: its model's function."""
    poses: np.ndarray
    cameras: np.ndarray
    retained_points: np.ndarray
    """The records of the photos, the cameras and the retained points."""
    use: np.ndarray
    """For each ray: 0 if it is removed."""
    form: np.ndarray
    """For each track."""


def point_records(values: np.ndarray, free: np.ndarray, frame: Frame) -> np.ndarray:
    """(points, RETAINED), from values in the user's coordinates and the mask of those that are free."""
    records = np.zeros((len(values), 4, 3))
    if len(values):
        records[:, 0] = frame.to_local(values)
        axes = np.linalg.inv(frame.jacobian(records[:, 0])).mT
        records[:, 1:] = np.take_along_axis(axes, np.argsort(~free, axis=1, kind="stable")[:, :, None], axis=1)
    return records.reshape(-1, RETAINED)


@helper
def _reshape(shape: Any, out: Any, x: int, y: int) -> None:
    """Multiply the pair out[x], out[y] by a ray's 2 × 2 shape."""
    out[x], out[y] = shape[0] * out[x] + shape[1] * out[y], shape[2] * out[x] + shape[3] * out[y]


@helper
def _share_of_readout(rays: Rays, ray: int, pose: Any) -> float:
    """From -1/2 in the top row to 1/2 in the bottom row."""
    return pose[ROW_SLOPE] * rays.xy[ray, 1] + pose[ROW_ZERO]


@helper
def centre(rays: Rays, ray: int) -> tuple[float, float, float]:
    """Where the camera was when it took a ray's row."""
    pose = pointer(rays.poses, np.int64(rays.photo[ray]) * POSE)
    if pose[ROW_SLOPE] == 0.0:
        return pose[0], pose[1], pose[2]
    time = pose[READOUT] * _share_of_readout(rays, ray, pose)
    return pose[0] + time * pose[VELOCITY], pose[1] + time * pose[VELOCITY + 1], pose[2] + time * pose[VELOCITY + 2]


@kernel
def _fill_centres(rays: Rays, centres: np.ndarray) -> None:
    for ray in range(len(centres)):
        centres[ray, 0], centres[ray, 1], centres[ray, 2] = centre(rays, ray)


def ray_centres(rays: Rays) -> np.ndarray:
    centres = np.empty((len(rays.photo), 3))
    _fill_centres(rays, centres)
    return centres


@helper
def depth_in_panorama(rays: Rays, ray: int, dx: float, dy: float, dz: float, out: Any) -> float:
    """A panorama has no back: what counts as w is how far d lies against the measured ray."""
    photo = np.int64(rays.photo[ray])
    r, camera = pointer(rays.poses, photo * POSE + ROTATION), np.int64(rays.camera[photo])
    call_model(rays.addresses[camera], rays.cameras, camera, dx, dy, dz, rays.xy[ray, 0], rays.xy[ray, 1], out, INVERSE)
    along = 0.0
    for k in range(3):
        along += out[k] * (r[k] * dx + r[3 + k] * dy + r[6 + k] * dz)
    return -along


@helper
def observe(
    rays: Rays, ray: int, x: float, y: float, z: float, beyond: bool, with_tail: int, out: Any
) -> tuple[float, float, float, float]:
    """Fill `out` for a point at (x, y, z), and return d and w. The residual and its derivatives by the point are
    whitened but for the ray's weight; those by the slots are not. A point `beyond` infinity is seen along -d.
    """
    photo = np.int64(rays.photo[ray])
    pose, camera = pointer(rays.poses, photo * POSE), np.int64(rays.camera[photo])
    cx, cy, cz = centre(rays, ray)
    dx, dy, dz = x - cx, y - cy, z - cz
    if pose[REFRACTION] != 0.0:  # as `blocks.refraction.apparent`; it changes the derivatives by some 1e-5 only
        vertical = dx * pose[UP] + dy * pose[UP + 1] + dz * pose[UP + 2]
        growth = pose[REFRACTION] * min((dx * dx + dy * dy + dz * dz) / (vertical * vertical), 100.0)
        dx, dy = dx + growth * (dx - vertical * pose[UP]), dy + growth * (dy - vertical * pose[UP + 1])
        dz += growth * (dz - vertical * pose[UP + 2])
    r = pointer(pose, ROTATION)
    u, v, w = r[0] * dx + r[3] * dy + r[6] * dz, r[1] * dx + r[4] * dy + r[7] * dz, r[2] * dx + r[5] * dy + r[8] * dz
    depth = w if pose[ALL_ROUND] == 0.0 else depth_in_panorama(rays, ray, dx, dy, dz, out)
    if beyond:
        u, v, w, depth = -u, -v, -w, -depth
    call_model(rays.addresses[camera], rays.cameras, camera, u, v, w, rays.xy[ray, 0], rays.xy[ray, 1], out, with_tail)
    for at in range(BY_POINT, BY_PARAMETER, 3):
        a, b, c = (-out[at], -out[at + 1], -out[at + 2]) if beyond else (out[at], out[at + 1], out[at + 2])
        for k in range(3):
            out[at + k] = r[3 * k] * a + r[3 * k + 1] * b + r[3 * k + 2] * c
    if with_tail and (pose[ROW_SLOPE] != 0.0 or pose[IS_HEAD] != 0.0):
        _by_readout_and_offset(pose, _share_of_readout(rays, ray, pose), dx, dy, dz, out)
    if len(rays.shape):
        shape = pointer(rays.shape, 4 * ray)
        _reshape(shape, out, RESIDUAL, RESIDUAL + 1)
        for k in range(3):
            _reshape(shape, out, BY_POINT + k, BY_POINT + 3 + k)
    return dx, dy, dz, depth


@helper
def _by_readout_and_offset(pose: Any, share: float, dx: float, dy: float, dz: float, out: Any) -> None:
    """The readout moves the centre along the velocity. An offset moves and turns it along the station's axes."""
    velocity, axes = pointer(pose, VELOCITY), pointer(pose, STATION_ROTATION)
    for axis in range(2):
        a, b, c = out[BY_POINT + 3 * axis], out[BY_POINT + 3 * axis + 1], out[BY_POINT + 3 * axis + 2]
        out[BY_PARAMETER + 2 * READOUT_SLOT + axis] = -share * (a * velocity[0] + b * velocity[1] + c * velocity[2])
        tx, ty, tz = b * dz - c * dy, c * dx - a * dz, a * dy - b * dx
        by_offset = pointer(out, BY_PARAMETER + 2 * OFFSET_SLOT + axis)
        for k in range(3):
            by_offset[2 * k] = -(a * axes[k] + b * axes[3 + k] + c * axes[6 + k])
            by_offset[2 * (3 + k)] = tx * axes[k] + ty * axes[3 + k] + tz * axes[6 + k]


@helper
def fill_track(
    tracks: Tracks,
    rays: Rays,
    track: int,
    points: np.ndarray,
    loss: Loss,
    jacobian: Jacobian,
    scale: np.ndarray,
    out: Any,
) -> tuple[float, float]:
    """Fill a track's weighted rows, and `scale` with what the loss or a removal has multiplied them by.

    Returns the cost, and the sum of squares of the rows as they are weighted. The two differ only under a robust loss.
    """
    if jacobian.kind[track] == FREE:
        point, kind = pointer(points, 3 * track), loss.kind
    else:
        point = pointer(rays.retained_points, RETAINED * np.int64(rays.retained[track]))
        kind = SQUARES if loss.kind == TAIL else loss.kind
    beyond, cost, squares = rays.form[track] == BEYOND, NO_COST, 0.0
    for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
        photo = np.int64(rays.photo[ray])
        of_photo, slots = rays.tail_slots[photo, 0], pointer(rays.tail_slots, photo * rays.tail_slots.shape[1] + 1)
        dx, dy, dz, _ = observe(rays, ray, point[0], point[1], point[2], beyond, of_photo, out)
        arm, movable = pointer(rays.poses, photo * POSE + ARM), pointer(rays.poses, photo * POSE + MOVABLE)
        dx, dy, dz = dx + arm[0], dy + arm[1], dz + arm[2]
        vx, vy = rays.weight[ray] * out[RESIDUAL], rays.weight[ray] * out[RESIDUAL + 1]
        square, along = vx * vx + vy * vy, 1.0
        if not rays.use[ray]:
            root = left_out(square)
        else:
            cost, slope = weigh(cost, square, kind, loss.width)
            root, squares = np.sqrt(slope), squares + square * slope
            if loss.least_curvature < 1.0:
                along = np.sqrt(max(curvature(square, slope, kind, loss.width), loss.least_curvature))
        scale[ray], weight = root, rays.weight[ray] * root
        # The rows are multiplied by the weight, and by `along` in the direction of the residual.
        less = weight * (1.0 - along) / square if along < 1.0 else 0.0
        mix = weight - less * vx * vx, -less * vx * vy, -less * vx * vy, weight - less * vy * vy
        jacobian.rhs[ray, 0], jacobian.rhs[ray, 1] = -root / along * vx, -root / along * vy
        for axis in range(2):
            of_x, of_y = mix[2 * axis], mix[2 * axis + 1]
            a = of_x * out[BY_POINT] + of_y * out[BY_POINT + 3]
            b = of_x * out[BY_POINT + 1] + of_y * out[BY_POINT + 4]
            c = of_x * out[BY_POINT + 2] + of_y * out[BY_POINT + 5]
            by_point, by_pose = pointer(jacobian.point, 6 * ray + 3 * axis), pointer(jacobian.pose, 12 * ray + 6 * axis)
            by_point[0], by_point[1], by_point[2] = a, b, c
            by_pose[0], by_pose[1], by_pose[2] = -a * movable[0], -b * movable[1], -c * movable[2]
            by_pose[3] = (b * dz - c * dy) * movable[3]
            by_pose[4] = (c * dx - a * dz) * movable[4]
            by_pose[5] = (a * dy - b * dx) * movable[5]
        first = np.int64(tracks.tail_starts[ray])
        tail, by_point = pointer(jacobian.tail, 2 * first), pointer(jacobian.point, 6 * ray)
        if len(rays.shape):
            s = pointer(rays.shape, 4 * ray)
            top = mix[0] * s[0] + mix[1] * s[2], mix[0] * s[1] + mix[1] * s[3]
            mix = top[0], top[1], mix[2] * s[0] + mix[3] * s[2], mix[2] * s[1] + mix[3] * s[3]
        for k in range(of_photo):
            x, y = out[BY_PARAMETER + 2 * slots[k]], out[BY_PARAMETER + 2 * slots[k] + 1]
            tail[2 * k], tail[2 * k + 1] = mix[0] * x + mix[1] * y, mix[2] * x + mix[3] * y
        for k in range(of_photo, tracks.tail_starts[ray + 1] - first):
            way = pointer(point, 3 * (1 + k - of_photo))
            for axis in range(2):
                row = pointer(by_point, 3 * axis)
                tail[2 * k + axis] = row[0] * way[0] + row[1] * way[1] + row[2] * way[2]
    return total_of(cost, loss.width), squares


@kernel
def fill_rows(
    tracks: Tracks, rays: Rays, points: np.ndarray, loss: Loss, jacobian: Jacobian, scale: np.ndarray, out: np.ndarray
) -> None:
    """Of all tracks that take part, with their points not yet projected out."""
    for track in range(len(points)):
        if jacobian.kind[track] != ABSENT:
            fill_track(tracks, rays, track, points, loss, jacobian, scale, out)
