"""Work on single tie points with the photos held: intersection, a safe step, and the search for agreeing rays."""

from typing import Any

import numpy as np

from blocks.cameras.kernels import unit_ray
from bundle.factor.rows import Tracks
from bundle.model.losses import NO_COST, Loss, curvature, total_of, weigh
from bundle.model.poses import on_an_arc
from bundle.model.rays.collinearity import (
    ALL_ROUND,
    BEYOND,
    BY_POINT,
    NEAR,
    POSE,
    RESIDUAL,
    ROTATION,
    Rays,
    depth_in_panorama,
    observe,
)
from bundle.numerics.simd import helper, kernel, local, pointer

SOUND, NO_BASE, BEHIND, ELIMINATED = range(4)
"""A track's status. Only a sound one takes part."""
REASONS = {NO_BASE: "almost no base, and rays that disagree", BEHIND: "behind a camera"}
"""Why a point is set aside, in the user's words."""
LEAST_ANGLE = 0.05
"""Degrees. Rays that meet at less give no distance."""
LEAST_SINE = float(np.sin(np.radians(LEAST_ANGLE)))
_MARGIN_TO_STAY = 0.5  # in least angles: a point at the limit must not go to and fro
MOST_DIVERGENCE = float(np.radians(5.0))
"""Rays that part by more meet behind the cameras. Less, poor start values or a poorly known lens can explain."""
VERY_FAR = 1e15
"""A distance that stands for infinity, in any unit."""
_LONG_STEP = 0.03  # of the distance from a camera
_MOST_STEPS, _LEAST_CURVATURE = 10, 0.1  # for a point by itself
_on_an_arc = helper(on_an_arc)


@helper
def solve_3(n: Any) -> tuple[float, float, float]:
    """The 3 × 3 system whose upper triangle is n[0:6], by rows, and whose right-hand side is n[6:9]."""
    l1, l2 = n[1] / n[0], n[2] / n[0]
    d1, e = n[3] - l1 * n[1], n[4] - l1 * n[2]
    y1 = n[7] - l1 * n[6]
    z = (n[8] - l2 * n[6] - e / d1 * y1) / (n[5] - l2 * n[2] - e * e / d1)
    y = (y1 - e * z) / d1
    return n[6] / n[0] - l1 * y - l2 * z, y, z


@helper
def status_at(rays: Rays, first: int, end: int, x: float, y: float, z: float, least_sine: float, out: Any) -> int:
    ax = ay = az = widest = 0.0
    behind = started = False
    nearest, farthest = np.inf, 0.0
    for ray in range(first, end):
        if rays.use[ray]:
            pose = pointer(rays.poses, rays.photo[ray] * POSE)
            dx, dy, dz = x - pose[0], y - pose[1], z - pose[2]
            if pose[ALL_ROUND] == 0.0:
                behind |= dx * pose[ROTATION + 2] + dy * pose[ROTATION + 5] + dz * pose[ROTATION + 8] >= 0.0
            else:
                behind |= depth_in_panorama(rays, ray, dx, dy, dz, out) >= 0.0
            if not started:
                ax, ay, az, started = dx, dy, dz, True
            cross = (ay * dz - az * dy) ** 2 + (az * dx - ax * dz) ** 2 + (ax * dy - ay * dx) ** 2
            square = dx * dx + dy * dy + dz * dz
            widest, nearest, farthest = max(widest, cross / square), min(nearest, square), max(farthest, square)
    if not widest > least_sine * least_sine * (ax * ax + ay * ay + az * az):
        return NO_BASE
    in_a_camera = nearest < 4.0 * least_sine * least_sine * farthest  # where any ray of that camera fits
    return BEHIND if behind or in_a_camera else SOUND


@helper
def ray_direction(rays: Rays, ray: int, out: np.ndarray) -> tuple[float, float, float]:
    """A measurement's unit ray in the object frame."""
    camera, pose = np.int64(rays.camera[rays.photo[ray]]), pointer(rays.poses, rays.photo[ray] * POSE)
    x, y, r = rays.xy[ray, 0], rays.xy[ray, 1], pointer(pose, ROTATION)
    u, v, w = unit_ray(rays.addresses[camera], rays.cameras, camera, pose[ALL_ROUND] != 0.0, x, y, out)
    return r[0] * u + r[1] * v + r[2] * w, r[3] * u + r[4] * v + r[5] * w, r[6] * u + r[7] * v + r[8] * w


@kernel
def ray_directions(rays: Rays, chosen: np.ndarray, directions: np.ndarray, out: np.ndarray) -> None:
    for ray in chosen:
        directions[ray, 0], directions[ray, 1], directions[ray, 2] = ray_direction(rays, ray, out)


@helper
def _add_ray(n: Any, rays: Rays, directions: np.ndarray, ray: int, origin: Any) -> None:
    """Add (I - d dᵀ)(P - C) = 0, about an origin."""
    d, centre = pointer(directions, 3 * ray), pointer(rays.poses, rays.photo[ray] * POSE)
    x, y, z = centre[0] - origin[0], centre[1] - origin[1], centre[2] - origin[2]
    along = d[0] * x + d[1] * y + d[2] * z
    n[0], n[1], n[2] = n[0] + 1.0 - d[0] * d[0], n[1] - d[0] * d[1], n[2] - d[0] * d[2]
    n[3], n[4], n[5] = n[3] + 1.0 - d[1] * d[1], n[4] - d[1] * d[2], n[5] + 1.0 - d[2] * d[2]
    n[6], n[7], n[8] = n[6] + x - along * d[0], n[7] + y - along * d[1], n[8] + z - along * d[2]


@kernel
def settle(
    tracks: Tracks,
    rays: Rays,
    directions: np.ndarray,
    points: np.ndarray,
    status: np.ndarray,
    misses: np.ndarray,
    out: np.ndarray,
) -> None:
    """Give each near tie point its status. One that has no value, or was set aside, is first intersected, if
    `directions` are given. Unless `misses` is empty, it counts for each photo the rays that pass a sound point by more
    than 6 degrees.
    """
    n = local(9, 0.0)
    for track in range(len(points)):
        if rays.retained[track] >= 0 or status[track] == ELIMINATED or rays.form[track] != NEAR:
            continue
        first, end, p = (
            np.int64(tracks.ray_starts[track]),
            np.int64(tracks.ray_starts[track + 1]),
            pointer(points, 3 * track),
        )
        if status[track] == SOUND:
            status[track] = status_at(rays, first, end, p[0], p[1], p[2], LEAST_SINE, out)
        if len(directions) == 0:
            continue
        if status[track] != SOUND:
            origin = pointer(rays.poses, rays.photo[first] * POSE)
            for k in range(9):
                n[k] = 0.0
            for ray in range(first, end):
                if rays.use[ray]:
                    _add_ray(n, rays, directions, ray, origin)
            x, y, z = solve_3(n)
            p[0], p[1], p[2] = origin[0] + x, origin[1] + y, origin[2] + z
            status[track] = status_at(rays, first, end, p[0], p[1], p[2], LEAST_SINE, out)
        for ray in range(first, end if len(misses) else first):
            d, centre = pointer(directions, 3 * ray), pointer(rays.poses, rays.photo[ray] * POSE)
            x, y, z = p[0] - centre[0], p[1] - centre[1], p[2] - centre[2]
            along = d[0] * x + d[1] * y + d[2] * z
            misses[rays.photo[ray]] += status[track] == SOUND and along * along < 0.989 * (x * x + y * y + z * z)


@helper
def add_row(n: Any, weight: float, a: float, b: float, c: float, v: float) -> float:
    """Add the row (a, b, c) with the residual v to normal equations as `solve_3` takes them. Returns its cost."""
    n[0], n[1], n[2] = n[0] + weight * a * a, n[1] + weight * a * b, n[2] + weight * a * c
    n[3], n[4], n[5] = n[3] + weight * b * b, n[4] + weight * b * c, n[5] + weight * c * c
    n[6], n[7], n[8] = n[6] - weight * a * v, n[7] - weight * b * v, n[8] - weight * c * v
    return weight * v * v


@helper
def _fit(rays: Rays, loss: Loss, first: int, end: int, x: float, y: float, z: float, n: Any, out: Any) -> float:
    """A point's cost, infinite behind a camera, and its normal equations with the loss's curvature."""
    cost = NO_COST
    for k in range(9):
        n[k] = 0.0
    for ray in range(first, end):
        if rays.use[ray]:
            if not observe(rays, ray, x, y, z, False, 0, out)[3] < 0.0:
                return np.inf
            vx, vy, by_x, by_y = out[RESIDUAL], out[RESIDUAL + 1], pointer(out, BY_POINT), pointer(out, BY_POINT + 3)
            weight, size = rays.weight[ray] ** 2, vx * vx + vy * vy
            cost, slope = weigh(cost, weight * size, loss.kind, loss.width)
            add_row(n, weight * slope, by_x[0], by_x[1], by_x[2], vx)
            add_row(n, weight * slope, by_y[0], by_y[1], by_y[2], vy)
            along = max(curvature(weight * size, slope, loss.kind, loss.width), _LEAST_CURVATURE)
            if along < 1.0:
                a, b, c = vx * by_x[0] + vy * by_y[0], vx * by_x[1] + vy * by_y[1], vx * by_x[2] + vy * by_y[2]
                add_row(n, weight * slope * (along - 1.0) / size, a, b, c, 0.0)
    return total_of(cost, loss.width)


@helper
def _stretch(dx: float, dy: float, dz: float, x: float, y: float, z: float) -> float:
    """What a step from the end of the ray d must be multiplied by, to be linear in the inverse distance, as the
    measurements nearly are. It can then neither cross the camera nor go more than 10 times as far off.
    """
    outward = (dx * x + dy * y + dz * z) / (dx * dx + dy * dy + dz * dz)
    return 1.0 / (1.0 - outward) if outward < 0.9 else 9.0 / outward


@kernel
def follow(
    tracks: Tracks,
    rays: Rays,
    before: np.ndarray,
    of_nodes: np.ndarray,
    steps: np.ndarray,
    points: np.ndarray,
    status: np.ndarray,
    is_long: np.ndarray,
) -> None:
    """The near points follow the photos from the poses `before`, each on an arc like its first station's.

    A long step is not trusted. That point stays and is noted in `is_long`, and its step becomes the place that it
    leads to.
    """
    for track in range(len(points)):
        if rays.retained[track] >= 0 or status[track] != SOUND or rays.form[track] != NEAR:
            continue
        first, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
        p, s, turn = pointer(points, 3 * track), pointer(steps, 3 * track), pointer(of_nodes, tracks.pose[first] + 3)
        x, y, z = _on_an_arc(s[0], s[1], s[2], turn[0], turn[1], turn[2])
        # The step is judged from the camera for which it is longest against the distance.
        longest, seen_from = _LONG_STEP**2, -1
        for ray in range(first, end):
            old, new = pointer(before, rays.photo[ray] * POSE), pointer(rays.poses, rays.photo[ray] * POSE)
            step = (x + old[0] - new[0]) ** 2 + (y + old[1] - new[1]) ** 2 + (z + old[2] - new[2]) ** 2
            distance = (p[0] - old[0]) ** 2 + (p[1] - old[1]) ** 2 + (p[2] - old[2]) ** 2
            if not step <= longest * distance:
                longest, seen_from = step / distance, ray
        if seen_from < 0:
            p[0], p[1], p[2] = p[0] + x, p[1] + y, p[2] + z
            continue
        old, new = pointer(before, rays.photo[seen_from] * POSE), pointer(rays.poses, rays.photo[seen_from] * POSE)
        dx, dy, dz = p[0] - old[0], p[1] - old[1], p[2] - old[2]
        x, y, z = x + old[0] - new[0], y + old[1] - new[1], z + old[2] - new[2]
        stretch, is_long[track] = _stretch(dx, dy, dz, x, y, z), True
        s[0], s[1], s[2] = new[0] + dx + stretch * x, new[1] + dy + stretch * y, new[2] + dz + stretch * z


@kernel
def adjust(
    tracks: Tracks,
    rays: Rays,
    chosen: np.ndarray,
    leads: np.ndarray,
    loss: Loss,
    enough: float,
    points: np.ndarray,
    status: np.ndarray,
    costs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adjust each chosen near point by itself, until it would gain less than `enough`. It begins at its lead, or where
    it is if the lead is behind a camera. It may end with no base, or behind a camera. `costs` gets its cost for each of
    its rays.
    """
    n = local(9, 0.0)
    for at in range(len(chosen)):
        track = chosen[at]
        first, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
        p, camera = pointer(points, 3 * track), pointer(rays.poses, rays.photo[first] * POSE)
        x, y, z, best = leads[track, 0], leads[track, 1], leads[track, 2], np.inf
        sx = sy = sz = length = 0.0
        for _ in range(_MOST_STEPS):
            cost = _fit(rays, loss, first, end, x, y, z, n, out)
            if cost < best:
                p[0], p[1], p[2], best, length = x, y, z, cost, 1.0
                sx, sy, sz = solve_3(n)
                if not sx * n[6] + sy * n[7] + sz * n[8] > enough:
                    break
            else:
                length *= 0.25
            way = p[0] - camera[0], p[1] - camera[1], p[2] - camera[2]
            stretch = length * _stretch(way[0], way[1], way[2], length * sx, length * sy, length * sz)
            x, y, z = p[0] + stretch * sx, p[1] + stretch * sy, p[2] + stretch * sz
        found = status_at(rays, first, end, p[0], p[1], p[2], _MARGIN_TO_STAY * LEAST_SINE, out)
        status[track], costs[at] = BEHIND if best == np.inf else found, best / (end - first)


@helper
def _meeting(rays: Rays, directions: np.ndarray, one: int, other: int, n: Any) -> tuple[float, float, float]:
    """Where two rays meet. If they are nearly parallel and do not meet ahead, that is very far off between them."""
    origin, a, b = (
        pointer(rays.poses, rays.photo[one] * POSE),
        pointer(directions, 3 * one),
        pointer(directions, 3 * other),
    )
    for k in range(9):
        n[k] = 0.0
    for ray in (one, other):
        _add_ray(n, rays, directions, ray, origin)
    x, y, z = solve_3(n)
    parallel = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] > np.cos(MOST_DIVERGENCE)
    if parallel and not 0.0 < x * a[0] + y * a[1] + z * a[2] < VERY_FAR:
        x, y, z = VERY_FAR * (a[0] + b[0]), VERY_FAR * (a[1] + b[1]), VERY_FAR * (a[2] + b[2])
    return x + origin[0], y + origin[1], z + origin[2]


@kernel
def find_consensus(
    tracks: Tracks,
    rays: Rays,
    directions: np.ndarray,
    chosen: np.ndarray,
    limit: float,
    points: np.ndarray,
    residuals: np.ndarray,
    contested: np.ndarray,
    out: np.ndarray,
) -> None:
    """Move each chosen point to where most of its rays agree within `limit` sigmas, trying the intersections of pairs.

    Gives their residuals there in sigmas, infinite behind the camera, and marks a point as contested if as many rays,
    but others, agree elsewhere.
    """
    n = local(9, 0.0)
    for track in chosen:
        first, end, p = (
            np.int64(tracks.ray_starts[track]),
            np.int64(tracks.ray_starts[track + 1]),
            pointer(points, 3 * track),
        )
        count, best, most, backers = int(end - first), np.inf, 0, 0
        pairs = min(count * (count - 1) // 2, 60)
        for attempt in range(pairs + 2):  # where it is; pairs at each distance in the list; the best again
            x, y, z = p[0], p[1], p[2]
            if 0 < attempt <= pairs:
                one = (attempt - 1) % count
                x, y, z = _meeting(rays, directions, first + one, first + (one + 1 + (attempt - 1) // count) % count, n)
            cost, agreeing, which, is_pair = 0.0, 0, 0, 0 < attempt <= pairs
            beyond = rays.form[track] == BEYOND and not is_pair
            for ray in range(first, end):
                ahead = observe(rays, ray, x, y, z, beyond, 0, out)[3] < 0.0
                for side in range(2):
                    residuals[ray, side] = out[RESIDUAL + side] * rays.weight[ray] if ahead else np.inf
                square = residuals[ray, 0] ** 2 + residuals[ray, 1] ** 2
                if square < limit * limit:
                    agreeing, which = agreeing + 1, which + (ray - int(first) + 1) ** 3
                cost += square if square < limit * limit else limit * limit
            if agreeing > most:
                most, backers, contested[track], best = agreeing, which, False, np.inf
            contested[track] |= agreeing == most and which != backers
            if agreeing == most and cost < best:
                p[0], p[1], p[2], best = x, y, z, cost
                rays.form[track] = NEAR if is_pair else rays.form[track]
                if agreeing > 2 and 3 * agreeing >= 2 * count:  # no other place can find as many others
                    break
