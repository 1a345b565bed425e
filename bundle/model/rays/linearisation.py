"""One pass over the rays: each track's rows are filled, freed of their point and summed while they are in the cache."""

from typing import Any, NamedTuple

import numpy as np

from bundle.factor.rows import ABSENT, FREE, Jacobian, Tracks
from bundle.factor.tracks import add_to_columns, project_out
from bundle.model.losses import Loss
from bundle.model.rays.collinearity import DIRECTION, NEAR, Rays, fill_track
from bundle.model.rays.far_points import in_inverse_distance
from bundle.numerics.simd import helper, kernel, pointer

COST, SQUARES, GAIN, RAYS, POINTS, UNKNOWNS, LARGEST, TOTALS = range(8)
_TELLING = 0.1  # a residual that shows a smaller share of its own error is not sampled


class Sums(NamedTuple):
    """What a linearisation comes to."""

    totals: np.ndarray
    """COST, SQUARES    as `fill_track` returns them
    GAIN             what the points would take off the cost if the nodes stayed
    RAYS, POINTS     those in use
    UNKNOWNS         of those points
    LARGEST          of the weighted residuals
    """
    gradient: np.ndarray
    column_squares: np.ndarray
    stride: int
    sample: np.ndarray
    """(n, 2): the sizes of every `stride`-th ray's residuals, standardised as if the photos were error-free, or NaN."""

    @staticmethod
    def blank(columns: int, rays: int, stride: int) -> "Sums":
        """With a stride of 0 nothing is sampled."""
        sample = np.full((-(-rays // stride) if stride else 0, 2), np.nan)
        return Sums(np.zeros(TOTALS), np.zeros(columns), np.zeros(columns), stride, sample)


@helper
def _sample(first: int, end: int, rays: Rays, jacobian: Jacobian, scale: np.ndarray, sums: Sums) -> None:
    for at in range((first + sums.stride - 1) // sums.stride, (end + sums.stride - 1) // sums.stride):
        ray = at * sums.stride
        for axis in range(2 if rays.use[ray] else 0):
            q = pointer(jacobian.point, 6 * ray + 3 * axis)
            share = 1.0 - q[0] * q[0] - q[1] * q[1] - q[2] * q[2]
            if share > _TELLING:
                sums.sample[at, axis] = abs(jacobian.rhs[ray, axis]) / (scale[ray] * np.sqrt(share))


@kernel
def linearise(
    tracks: Tracks,
    rays: Rays,
    points: np.ndarray,
    loss: Loss,
    waiting: np.ndarray,
    most_gain: float,
    jacobian: Jacobian,
    scale: np.ndarray,
    sums: Sums,
    out: Any,
) -> None:
    """For the tracks in the mask `waiting`. One whose near point would gain more than `most_gain` by itself adds
    nothing to the sums, and goes on waiting.
    """
    totals = sums.totals
    for track in range(len(points)):
        if not waiting[track]:
            continue
        kind, cost, squares = jacobian.kind[track], 0.0, 0.0
        first, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
        if kind != ABSENT:
            cost, squares = fill_track(tracks, rays, track, points, loss, jacobian, scale, out)
            if rays.form[track] != NEAR:
                in_inverse_distance(rays, track, first, end, points, jacobian.point)
        gain = project_out(tracks, jacobian, track)
        waiting[track] = gain > most_gain and rays.form[track] == NEAR
        if waiting[track] or kind == ABSENT:
            continue
        totals[COST], totals[SQUARES], totals[GAIN] = (
            totals[COST] + cost,
            totals[SQUARES] + squares,
            totals[GAIN] + gain,
        )
        if kind == FREE:
            totals[POINTS] += 1
            totals[UNKNOWNS] += 2 if rays.form[track] == DIRECTION else 3
        in_use, largest = 0, totals[LARGEST]
        for ray in range(first, end):
            add_to_columns(tracks, jacobian, ray, sums.gradient, sums.column_squares)
            if rays.use[ray]:
                in_use, largest = in_use + 1, max(largest, abs(jacobian.rhs[ray, 0]), abs(jacobian.rhs[ray, 1]))
        totals[RAYS], totals[LARGEST] = totals[RAYS] + in_use, largest
        if sums.stride:
            _sample(first, end, rays, jacobian, scale, sums)
