"""Tie points whose rays are nearly parallel: they orient the photos, but have no position to speak of.

Such a point is a direction n from its first ray's centre C₀, and an inverse distance ρ. Other photos see it along

    n - ρ (C - C₀),

which is regular at ρ = 0, and beyond it, where noise takes half of all points at infinity. Its forms are

    FAR         ρ > 0
    BEYOND      ρ < 0: the rays part a little
    DIRECTION   all its rays have one centre, so that there is no ρ, and the point has two unknowns

It is stored as C₀ + n / ρ like any other point, since floating point keeps a direction at any distance. But the
derivatives by those coordinates are nearly dependent, and `in_inverse_distance` replaces them.
"""

from typing import Any

import numpy as np

from bundle.factor.rows import Tracks
from bundle.model.rays.collinearity import (
    BEYOND,
    BY_POINT,
    DIRECTION,
    FAR,
    NEAR,
    RESIDUAL,
    Rays,
    centre,
    observe,
    ray_centres,
)
from bundle.model.rays.tie_points import (
    BEHIND,
    LEAST_SINE,
    MOST_DIVERGENCE,
    NO_BASE,
    SOUND,
    VERY_FAR,
    add_row,
    ray_direction,
    solve_3,
    status_at,
)
from bundle.numerics.simd import helper, kernel, local, pointer
from ordering.plan import offsets, ranges

Vector = tuple[float, float, float]
_FAR = ("direction 1", "direction 2", "inverse distance")
ELEMENTS = {NEAR: ("X", "Y", "Z"), FAR: _FAR, BEYOND: _FAR, DIRECTION: _FAR[:2]}
"""The names of a tie point's unknowns, by its form."""
_ROUNDING = 1e-13  # of a centre's distance from the origin: a shorter base is none
_MOST_MISFIT = float(np.radians(2.0))  # a point that is aside stays there if its rays miss it by more
_MOST_STEPS, _NEGLIGIBLE_GAIN = 20, 1e-15


@helper
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _along(start: Vector, length: float, direction: Vector) -> Vector:
    return start[0] + length * direction[0], start[1] + length * direction[1], start[2] + length * direction[2]


@helper
def _unit(a: Vector) -> Vector:
    return _along((0.0, 0.0, 0.0), 1.0 / np.sqrt(_dot(a, a)), a)


@helper
def _across(n: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors, square to the unit vector n and to each other."""
    a = _unit((-n[1], n[0], 0.0) if abs(n[2]) < 0.7 else (0.0, -n[2], n[1]))
    return a, (n[1] * a[2] - n[2] * a[1], n[2] * a[0] - n[0] * a[2], n[0] * a[1] - n[1] * a[0])


@helper
def _first_in_use(rays: Rays, first: int, end: int) -> int:
    while first < end - 1 and not rays.use[first]:
        first += 1
    return first


@helper
def in_inverse_distance(rays: Rays, track: int, first: int, end: int, points: np.ndarray, by_point: np.ndarray) -> None:
    """Turn the derivatives a by a far point's coordinates into those by two turns of n, and by ρ.

    A ray does not change along itself, so the derivative along n, which would cancel, is a · (C - C₀) instead.
    """
    origin = centre(rays, _first_in_use(rays, first, end))
    line = _along((points[track, 0], points[track, 1], points[track, 2]), -1.0, origin)
    distance = np.sqrt(_dot(line, line))
    one, other = _across(_unit(line))
    for ray in range(first, end):
        base = _along(centre(rays, ray), -1.0, origin)
        for axis in range(2):
            row = pointer(by_point, 6 * ray + 3 * axis)
            a = distance * row[0], distance * row[1], distance * row[2]
            row[0], row[1] = _dot(a, one), _dot(a, other)
            row[2] = 0.0 if rays.form[track] == DIRECTION else -_dot(a, base)


@helper
def _distance(inverse: float) -> float:
    return 1.0 / inverse if abs(inverse) * VERY_FAR > 1.0 else VERY_FAR


@helper
def _equations(
    rays: Rays, scale: np.ndarray, first: int, end: int, n: Vector, inverse: float, normal: Any, out: Any
) -> tuple[float, float]:
    """A point's normal equations. Returns its sum of squares, infinite behind a camera, and its misfit as an angle."""
    origin, distance = centre(rays, first), _distance(inverse)
    (one, other), (x, y, z) = _across(n), _along(origin, distance, n)
    cost = 0.0
    for k in range(9):
        normal[k] = 0.0
    for ray in range(first, end):
        if rays.use[ray]:
            if not observe(rays, ray, x, y, z, distance < 0.0, 0, out)[3] < 0.0:
                return np.inf, np.inf
            base, weight = _along(centre(rays, ray), -1.0, origin), (rays.weight[ray] * scale[ray]) ** 2
            for axis in range(2):
                row = pointer(out, BY_POINT + 3 * axis)
                a = distance * row[0], distance * row[1], distance * row[2]
                cost += add_row(normal, weight, _dot(a, one), _dot(a, other), -_dot(a, base), out[RESIDUAL + axis])
    return cost, np.sqrt(2.0 * cost / (normal[0] + normal[3]))


@helper
def _bases(rays: Rays, first: int, end: int, n: Vector) -> tuple[float, float]:
    """The longest base from the first ray's centre, and the longest across n."""
    origin, longest, widest = centre(rays, first), 0.0, 0.0
    for ray in range(first, end):
        if rays.use[ray]:
            base = _along(centre(rays, ray), -1.0, origin)
            longest, widest = max(longest, _dot(base, base)), max(widest, _dot(base, base) - _dot(base, n) ** 2)
    return np.sqrt(longest), np.sqrt(widest)


@kernel
def fit(
    tracks: Tracks,
    rays: Rays,
    chosen: np.ndarray,
    scale: np.ndarray,
    points: np.ndarray,
    status: np.ndarray,
    on_the_way: bool,
    squares: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adjust each chosen point by itself, coming from infinity, and give it its status and its form in `rays.form`.

    It may prove a near point. `squares` gets its sum of squares for each ray. `on_the_way` to the minimum, the
    photos' values may yet be poor, and so a point that has run to infinity stays however its rays part.
    """
    normal = local(9, 0.0)
    for at in range(len(chosen)):
        track = chosen[at]
        end = np.int64(tracks.ray_starts[track + 1])
        first = _first_in_use(rays, np.int64(tracks.ray_starts[track]), end)
        origin, n, inverse = centre(rays, first), ray_direction(rays, first, out), 0.0
        has_base = _bases(rays, first, end, n)[0] > _ROUNDING * np.sqrt(_dot(origin, origin))
        best, misfit, length, step = np.inf, np.inf, 0.0, (0.0, 0.0, 0.0)
        for _ in range(_MOST_STEPS):
            one, other = _across(n)
            tried = _unit(_along(_along(n, length * step[0], one), length * step[1], other))
            cost, angle = _equations(rays, scale, first, end, tried, inverse + length * step[2], normal, out)
            if not cost < best:
                length *= 0.25
                continue
            n, inverse, best, misfit, length = tried, inverse + length * step[2], cost, angle, 1.0
            has_base = has_base and normal[5] > 0.0
            if not has_base:
                normal[2], normal[4], normal[5], normal[8] = 0.0, 0.0, 1.0, 0.0
            step = solve_3(normal)
            if not _dot(step, (normal[6], normal[7], normal[8])) > _NEGLIGIBLE_GAIN * (cost + 1.0):
                break

        x, y, z = _along(origin, _distance(inverse), n)
        found = status_at(rays, first, end, x, y, z, LEAST_SINE, out) if inverse > 0.0 else NO_BASE
        squares[at], rays.form[track] = best / (end - first), NEAR
        stays = on_the_way and status[track] != BEHIND
        parting = -inverse * _bases(rays, first, end, n)[1]
        if best == np.inf or found == BEHIND or (parting > MOST_DIVERGENCE and not stays):
            status[track] = BEHIND
        elif stays or status[track] == SOUND or misfit < _MOST_MISFIT:
            points[track, 0], points[track, 1], points[track, 2], status[track] = x, y, z, SOUND
            if found == NO_BASE:
                rays.form[track] = DIRECTION if not has_base else BEYOND if _distance(inverse) < 0.0 else FAR


def partings(tracks: Tracks, rays: Rays, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each chosen track: twice the largest angle between a ray in use and their mean, whatever their order."""
    counts = np.diff(tracks.ray_starts)[chosen]
    own, starts = ranges(tracks.ray_starts[chosen], counts), offsets(counts)[:-1]
    lines, used = ray_centres(rays)[own] - points[chosen].repeat(counts, axis=0), rays.use[own] != 0
    lines *= (used / np.linalg.norm(lines, axis=1))[:, None]
    mean = np.add.reduceat(lines, starts)
    mean /= np.linalg.norm(mean, axis=1, keepdims=True)
    return 2 * np.maximum.reduceat(np.linalg.norm(lines - mean.repeat(counts, axis=0), axis=1) * used, starts)
