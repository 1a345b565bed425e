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
from bundle.model.losses import SQUARES, TAIL, left_out, weigh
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
def _by_slot(rays: Rays, ray: int, slot: int, axis: int, out: Any) -> float:
    """A derivative that `observe` has left, whitened but for the ray's weight."""
    both = pointer(out, BY_PARAMETER + 2 * slot)
    if len(rays.shape):
        return rays.shape[ray, axis, 0] * both[0] + rays.shape[ray, axis, 1] * both[1]
    return both[axis]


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
) -> tuple[float, float]:
    """Fill the weighted rows, and `scale` with what the loss or a removal has multiplied them by.

    Returns the cost, and the sum of squares of the rows as they are weighted. The two differ only under a robust loss.
    """
    cost = squares = 0.0
    for track in range(len(points)):
        if jacobian.kind[track] == ABSENT:
            continue
        own_loss = SQUARES if loss == TAIL and jacobian.kind[track] != FREE else loss
        if jacobian.kind[track] == FREE:
            point = pointer(points, 3 * track)
        else:
            point = pointer(rays.retained_points, RETAINED * np.int64(rays.retained[track]))
        beyond = rays.form[track] == BEYOND
        for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
            photo = np.int64(rays.photo[ray])
            of_photo, slots = rays.tail_slots[photo, 0], pointer(rays.tail_slots, photo * rays.tail_slots.shape[1] + 1)
            dx, dy, dz, _ = observe(rays, ray, point[0], point[1], point[2], beyond, of_photo, out)
            arm = pointer(rays.poses, photo * POSE + ARM)
            dx, dy, dz = dx + arm[0], dy + arm[1], dz + arm[2]
            square = rays.weight[ray] ** 2 * (out[RESIDUAL] ** 2 + out[RESIDUAL + 1] ** 2)
            if not rays.use[ray]:
                scale[ray] = left_out(square)
            else:
                term, scale[ray] = weigh(square, own_loss, width)
                cost += term
                squares += square * scale[ray] ** 2
            weight = rays.weight[ray] * scale[ray]
            movable, first = pointer(rays.poses, photo * POSE + MOVABLE), tracks.tail_starts[ray]
            for axis in range(2):
                at = BY_POINT + 3 * axis
                a, b, c = weight * out[at], weight * out[at + 1], weight * out[at + 2]
                jacobian.rhs[ray, axis] = -weight * out[RESIDUAL + axis]
                by_point = pointer(jacobian.point, 6 * ray + 3 * axis)
                by_point[0], by_point[1], by_point[2] = a, b, c
                by_pose = pointer(jacobian.pose, 12 * ray + 6 * axis)
                by_pose[0], by_pose[1], by_pose[2] = -a * movable[0], -b * movable[1], -c * movable[2]
                by_pose[3] = (b * dz - c * dy) * movable[3]
                by_pose[4] = (c * dx - a * dz) * movable[4]
                by_pose[5] = (a * dy - b * dx) * movable[5]
                for k in range(tracks.tail_starts[ray + 1] - first):
                    if k < of_photo:
                        jacobian.tail[first + k, axis] = weight * _by_slot(rays, ray, slots[k], axis, out)
                    else:
                        along = pointer(point, 3 * (1 + k - of_photo))
                        jacobian.tail[first + k, axis] = a * along[0] + b * along[1] + c * along[2]
    return cost, squares
