"""Marks that were made in other images than the tie points: turned, flipped or resized ones.

The marks of a point must meet, whatever its coordinates say. Each reading of the marks is judged by how many then do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocks.intersection import consensus, meeting, misses
from bundle.causes.shape import Cause, Shape
from bundle.findings import Code, Finding, Severity, subjects_at

_NEARLY_ALL, _FEWEST_GAINED = 0.85, 3  # of the marks must meet, and so many more than as they are given
_SIZES = np.log(np.geomspace(1 / 10, 10, 93))  # of the images that were marked, in steps of 5%
_LEAST_RESIZING = 0.02  # nobody resizes an image by less, but a lens may be wrong by that much
_CONVENTION = "Check them: pixels count from the top left corner of the stored image, x to the right and y down."


class _Reading(NamedTuple):
    ways: list[np.ndarray]
    """Other coordinates for the marks. Each photo takes one of these, or stays as it is."""
    statement: str
    """With a place for the photos."""
    remedy: str


def of_marks(shape: Shape) -> Cause | None:
    point = shape.marks.control
    checked = np.bincount(point)[point] > 1
    as_given = np.count_nonzero(_meeting(shape, [])[0])
    if as_given + _FEWEST_GAINED > checked.sum():
        return None
    tried = [(*_meeting(shape, reading.ways), reading) for reading in _readings(shape)]
    meets, changed, reading = max(tried, key=lambda one: one[0].sum())
    if meets.sum() < max(_NEARLY_ALL * checked.sum(), as_given + _FEWEST_GAINED):
        return None
    names, marked = shape.block.photos.names, len(np.unique(shape.marks.photo[checked]))
    which = f"{len(changed):,} of {marked:,} photos ({names.listing(changed)})"
    statement = reading.statement.format("all photos" if len(changed) > _NEARLY_ALL * marked else which)
    return Cause(Finding(Code.MARKS, Severity.FAILURE, statement, reading.remedy, subjects_at(names, changed)))


def _meeting(shape: Shape, ways: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the marks that meet when each photo is read in its best way, and the photos that are read otherwise."""
    marks, count = shape.marks, len(shape.block.control)
    rays, centres = np.array([shape.rays(xy) for xy in (marks.xy, *ways)]), shape.position[marks.photo]
    usable = np.flatnonzero(np.isfinite(rays).all(axis=2))
    mark, fits = usable % len(centres), np.zeros(rays.shape[:2], bool)
    order = np.argsort(mark, kind="stable")
    usable, mark = usable[order], mark[order]
    fits.flat[usable] = consensus(marks.control[mark], count, centres[mark], rays.reshape(-1, 3)[usable], shape.gate)[1]
    votes = np.array([np.bincount(marks.photo, own, len(shape.position)) for own in fits])
    way = votes.argmax(axis=0)
    return fits[way[marks.photo], np.arange(len(centres))], np.flatnonzero(way)


def _readings(shape: Shape) -> Iterator[_Reading]:
    cameras, xy = shape.block.cameras.values(), shape.marks.xy
    frames = np.array([one.frame or (0, 0, 0, 0) for one in cameras], float)[
        shape.block.photos.camera[shape.marks.photo]
    ]
    (x, y), (width, height) = xy.T, (frames[:, :2] + frames[:, 2:]).T
    turned = [np.column_stack(way) for way in ((width - x, height - y), (y, height - x), (width - y, x))]
    yield _Reading(
        turned,
        "The control was marked on turned images in {}: its marks meet only if they are turned back.",
        "A viewer turns an image by its orientation tag. Mark the control again in the images as they are stored.",
    )
    for way, fault in (
        ((x, height - y), "image y is flipped"),
        ((width - x, y), "image x is flipped"),
        ((y, x), "image x and y (column and row) are swapped"),
    ):
        statement = f"The control points' marks do not meet, but would if {fault} in {{}}."
        yield _Reading([np.column_stack(way)], statement, _CONVENTION)
    if abs(np.log(factor := _likeliest_size(shape))) > _LEAST_RESIZING:
        size = f", about {factor * width[0]:.0f} × {factor * height[0]:.0f} pixels" * bool(width[0])
        yield _Reading(
            [xy / factor],
            f"The control was marked on resized images: its rays meet only if those were {factor:.4g} times the image "
            f"size of the tie points{size}.",
            f"Divide the marks' x and y by {factor:.4g}, or mark the control again in the images that were matched.",
        )


def _likeliest_size(shape: Shape) -> float:
    from scipy.optimize import minimize_scalar

    point, centres = shape.marks.control, shape.position[shape.marks.photo]
    checked, step = np.bincount(point)[point] > 1, _SIZES[1] - _SIZES[0]

    def gap(logarithm: float) -> float:
        rays = np.nan_to_num(shape.rays(shape.marks.xy / np.exp(logarithm)))
        return float(
            np.quantile(misses(rays, meeting(point, point.max() + 1, centres, rays)[point] - centres)[checked], 0.7)
        )

    nearest = min(_SIZES, key=gap)
    found = minimize_scalar(gap, bounds=(nearest - step, nearest + step), method="bounded", options={"xatol": 1e-6})
    return float(np.exp(found.x))
