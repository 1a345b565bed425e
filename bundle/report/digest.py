"""The large tables, boiled down a batch at a time. What is held goes with the photos, plus two bytes for each point."""

from dataclasses import dataclass

import numpy as np

from bundle.numerics.indices import PACKED_3
from bundle.report.scene import Scene
from bundle.results.collection import Tested
from bundle.results.outcome import Outcome

POORLY_CHECKED = 0.1
"""A redundancy number below which less than a tenth of an error shows in the residual."""
BIN, REACH = 0.25, 6.0
WORST, MOST_CAMERAS = 10, 6
_MOST_DOTS, _MOST_CELLS, _ROWS = 1500, 3000, 1 << 17
_TWO_RAYS = 1 << 15  # a flag in each point's site number


@dataclass(frozen=True, eq=False)
class Sites:
    """The places that the maps colour: the points themselves in a small block, and else the cells of a grid."""

    place: np.ndarray
    cell: float
    """The side of a cell; 0 for points."""
    covariance: np.ndarray
    """(n, 4) means: the variance across the map, the covariance, the variance up the map, and that out of it."""
    of_point: np.ndarray
    """Each point's site, or their number if it lies outside the maps."""
    outside: int
    two_rays: int
    rms_sigma: np.ndarray
    """(3,) over all points."""
    weakest: np.ndarray
    """Rows of point, rays, sigma_X, sigma_Y, sigma_Z."""


@dataclass(frozen=True, eq=False)
class Fit:
    """What the image residuals add up to."""

    photo_count: np.ndarray
    photo_squares: np.ndarray
    photo_weighted: np.ndarray
    photo_redundancy: np.ndarray
    """For each of the block's photos: measurements, Σ v², Σ (v / sigma)² and Σ r."""
    histogram: np.ndarray
    """Of w, in steps of BIN from -REACH to REACH; the end bins take what lies beyond."""
    beyond_three: int
    site_count: np.ndarray
    site_hidden: np.ndarray
    """Measurements, and those in which a blunder could hide; the last entry is for points outside the maps."""
    planes: dict[int, np.ndarray]
    """For the most used cameras, (5, rows, columns): the count, Σ vx, Σ vy, Σ vx² and Σ vy² in the image's cells."""
    worst: np.ndarray
    """Rows of point, photo, vx, vy and the larger |w|, for the points with the largest."""


def gather_sites(outcome: Outcome, scene: Scene, points: int) -> Sites:
    buckets, size, (a, b, c) = outcome.collection.points, scene.closed(scene.high) - scene.low, scene.axes
    cell = 0.0 if points <= _MOST_DOTS else float(np.sqrt(size.prod() / min(points / 3, _MOST_CELLS)))
    shape = (size // cell).astype(int) + 1 if cell else np.array([_MOST_DOTS, 1])
    total = int(shape.prod())
    place = scene.opened(scene.low + cell * (np.indices(tuple(shape)).reshape(2, -1).T + 0.5))
    of_point = np.full(len(outcome.problem.block.points), total, np.uint16)
    count, sums, variances, weakest = np.zeros(total + 1), np.zeros((4, total + 1)), np.zeros(3), np.zeros((0, 5))
    retained, done, two_rays = outcome.problem.retained, 0, 0
    for number in buckets.numbers():
        bucket = buckets.get(number)
        for first in range(0, len(bucket["point"]), _ROWS):
            arrays = {name: array[first : first + _ROWS] for name, array in bucket.items()}
            xy = arrays["position"][:, (a, b)]
            inside = ((xy >= scene.low) & (xy <= scene.high)).all(axis=1)
            if cell:
                from_corner = scene.closed(np.clip(xy, scene.low, scene.high)) - scene.low
                site = (from_corner / cell).astype(int) @ (shape[1], 1)
            else:
                site = done + np.arange(len(xy))
                place[site] = xy
            site, done = np.where(inside, np.minimum(site, total), total), done + len(xy)
            pair = (arrays["rays"] <= 2) & ~np.isin(arrays["point"], retained.point[retained.control >= 0])
            of_point[arrays["point"]], two_rays = site + _TWO_RAYS * pair, two_rays + int(pair.sum())
            count += np.bincount(site, minlength=total + 1)
            if "cofactors" in arrays:
                covariance = outcome.sigma0**2 * arrays["cofactors"]
                for row, column in enumerate(PACKED_3[(a, a, b, c), (a, b, b, c)]):
                    sums[row] += np.bincount(site, covariance[:, column], total + 1)
                own = np.maximum(covariance[:, (0, 3, 5)], 0.0)
                variances, top = variances + own.sum(axis=0), _largest(own.sum(axis=1), WORST)
                weakest = np.vstack([weakest, np.c_[arrays["point"][top], arrays["rays"][top], np.sqrt(own[top])]])
                weakest = weakest[_largest((weakest[:, 2:] ** 2).sum(axis=1), WORST)]
    means = (sums / np.where(count > 0, count, np.nan)).T[:total]
    return Sites(place, cell, means, of_point, int(count[total]), two_rays, np.sqrt(variances / max(done, 1)), weakest)


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the largest values, the largest first."""
    top = np.argpartition(-values, count)[:count] if len(values) > count else np.arange(len(values))
    return top[np.argsort(-values[top], kind="stable")]


def gather_fit(outcome: Outcome, scene: Scene, sites: Sites) -> Fit:
    block, selection = outcome.problem.block, outcome.problem.selection
    photos, bins, places = len(block.photos), round(2 * REACH / BIN), len(sites.place) + 1
    by_photo, by_site, histogram = np.zeros((4, photos)), np.zeros((2, places)), np.zeros(bins)
    used = np.bincount(block.photos.camera[selection.photos], selection.measurements, len(block.cameras))
    planes = {
        int(camera): np.zeros((5, *_plane_shape(scene.frames[camera], float(used[camera]))))
        for camera in _largest(used, MOST_CAMERAS)
        if used[camera]
    }
    worst, beyond = np.zeros((0, 5)), 0
    for arrays in outcome.collection.residual_arrays():
        photo, rows, v = arrays["photo"].astype(np.intp), arrays["row"], arrays["v"]
        if not len(rows):
            continue
        squares = v[:, 0] ** 2 + v[:, 1] ** 2
        tested = Tested.of(arrays)
        for row, weights in enumerate((None, squares, np.einsum("ni,ni->n", v, tested.v / tested.sigma**2))):
            by_photo[row] += np.bincount(photo, weights, photos)
        # The rows ascend, so one slice serves an HDF5 column too.
        xy = block.observations.xy[rows[0] : rows[-1] + 1].take(rows - rows[0], axis=0)
        cameras = block.photos.camera[photo]
        for camera, plane in planes.items():
            own = slice(None) if len(block.cameras) == 1 else cameras == camera
            _add_to_plane(plane, scene.frames[camera], xy[own], arrays.get("v_in_the_frame", v)[own])
        if "r" not in arrays:
            continue
        r, site = arrays["r"], sites.of_point[arrays["point"]]
        by_photo[3] += np.bincount(photo, r[:, 0] + r[:, 1], photos)
        # Two rays have a blind direction along their base, even where neither image axis lies along it.
        hidden = (np.minimum(r[:, 0], r[:, 1]) < POORLY_CHECKED) | (site >= _TWO_RAYS)
        by_site += [np.bincount(site & (_TWO_RAYS - 1), weights, places) for weights in (None, hidden)]
        checked = tested.share > 1e-10
        w = tested.v / (np.sqrt(np.where(checked, tested.share, np.inf)) * (outcome.sigma0 or 1.0) * tested.sigma)
        histogram += np.bincount(np.clip((w[checked] + REACH) / BIN, 0, bins - 1).astype(np.intp), minlength=bins)
        size = np.abs(w)
        beyond += int(np.count_nonzero(size > 3))
        size = np.maximum(size[:, 0], size[:, 1])
        top = np.flatnonzero(size > (worst[-1, 4] if len(worst) == WORST else 0.0))
        worst = np.vstack([worst, np.c_[arrays["point"][top], photo[top], v[top], size[top]]])
        worst = worst[np.argsort(-worst[:, 4], kind="stable")]
        worst = worst[np.sort(np.unique(worst[:, 0], return_index=True)[1])[:WORST]]
    count, squares, weighted, redundancy = by_photo
    return Fit(count, squares, weighted, redundancy, histogram, beyond, by_site[0], by_site[1], planes, worst)


def _plane_shape(frame: np.ndarray, measurements: float) -> tuple[int, int]:
    """Nearly square cells, with enough measurements in each to make a mean."""
    size = frame[2:] - frame[:2]
    columns, rows = np.clip(np.round(size / np.sqrt(size.prod() / np.clip(measurements / 25, 9, 150))), 2, 24)
    return int(rows), int(columns)


def _add_to_plane(plane: np.ndarray, frame: np.ndarray, xy: np.ndarray, v: np.ndarray) -> None:
    _, rows, columns = plane.shape
    column, row = (
        np.clip((xy[:, axis] - frame[axis]) * (cells / (frame[2 + axis] - frame[axis])), 0, cells - 1).astype(np.intp)
        for axis, cells in enumerate((columns, rows))
    )
    cell = row * columns + column
    for layer, weights in zip(plane, (None, v[:, 0], v[:, 1], v[:, 0] ** 2, v[:, 1] ** 2), strict=True):
        layer += np.bincount(cell, weights, rows * columns).reshape(rows, columns)
