"""Letting the block's own shape choose between readings of a table: which column is east, or which row is whose.

Each reading is fitted to the start values, which may be in any frame, by a similarity. Exchanged axes give a mirror
image. Over flat ground that fits as well as the truth, but only upside down, with the cameras looking at the sky.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blocks.block import Block
from blocks.formats.common import export
from blocks.formats.common.rounding import METRES_PER_DEGREE
from blocks.formats.common.survey import CONTROL_PREFIX
from blocks.names import Names

_FITS = 0.3
"""The largest misfit of a right reading, as a share of the points' spread: ordinary GPS in a small block."""
_CLEARLY_WORSE = 3.0
"""How many times the best misfit rules a reading out."""
_BENDING = 0.003
"""The share of their spread by which start values may be bent, so that a smaller misfit tells nothing."""
_LOOKS_DOWN = 0.5
"""The least vertical part of the mean viewing direction that tells up from down: 30 degrees below the horizon."""
_IN_LINE = 0.05
"""Points whose width is a smaller share of their length leave the turn about their line open."""
_SITE_DEGREES = 5.0
"""No block is wider, and none in a system of lengths is as narrow."""


@dataclass(frozen=True, eq=False)
class Shape:
    places: np.ndarray
    """(n, 3) start values for the rows of a table, with NaN for none."""
    view: np.ndarray
    """The mean of the photos' viewing directions, in the same frame."""


def _view(block: Block) -> np.ndarray:
    axes = block.photos.rotation[:, :, 2]
    axes = axes[np.isfinite(axes).all(axis=1)]
    return -axes.mean(axis=0) if len(axes) else np.zeros(3)


def of_photos(block: Block, photo: np.ndarray) -> Shape:
    """A photo of -1 has no place."""
    return Shape(np.where(photo[:, None] >= 0, block.photos.position[photo], np.nan), _view(block))


def point_numbers(block: Block, names: Names) -> np.ndarray:
    """The block's point for each name of a control point, or -1."""
    prefixed = block.points.names.find(CONTROL_PREFIX + name for name in names)
    return prefixed if (prefixed >= 0).any() else block.points.names.find(names)


def of_points(block: Block, names: Names) -> Shape:
    """Control points have no start values of their own as a rule, so they are intersected."""
    point = point_numbers(block, names)
    wanted = np.isin(np.arange(len(block.points)), point)
    places = np.full((len(block.points) + 1, 3), np.nan)
    if wanted.any() and np.isfinite(block.photos.position).any():
        with np.errstate(all="ignore"):
            places[np.flatnonzero(wanted)] = export.intersect(replace(block, crs=None), wanted)
    return Shape(places[point], _view(block))


def could_be_degrees(position: np.ndarray) -> bool:
    """Whether X and Y, in either order, could be the longitudes and latitudes of one site."""
    pairs = position[np.isfinite(position[:, :2]).all(axis=1) & position[:, :2].any(axis=1), :2]
    if len(pairs) == 0 or np.abs(pairs).max() > 360 or np.abs(pairs).max(axis=0).min() > 90:
        return False
    return bool((np.abs((pairs - pairs[0] + 180) % 360 - 180) < _SITE_DEGREES).all())


def in_metres(degrees: np.ndarray) -> np.ndarray:
    """Longitude, latitude and height as rough metres about the first of them. A row with no fix gives NaN."""
    valid = np.isfinite(degrees).all(axis=1) & degrees[:, :2].any(axis=1) & (np.abs(degrees[:, 1]) <= 90)
    metres = np.full_like(degrees, np.nan)
    if valid.any():
        first = degrees[valid][0]
        offset = (degrees[valid, :2] - first[:2] + 180) % 360 - 180
        metres[valid, :2] = offset * METRES_PER_DEGREE * (np.cos(np.radians(first[1])), 1.0)
        metres[valid, 2] = degrees[valid, 2]
    return metres


@dataclass(frozen=True)
class _Fit:
    misfit: float = np.inf
    """The median distance after the fit, as a share of the points' spread."""
    downward: float = np.nan
    """How far the photos then look down: 1 for straight down, and -1 for up. NaN where the fit leaves it open."""


def _fit(shape: Shape, position: np.ndarray) -> _Fit:
    from scipy.spatial.transform import Rotation

    known = np.isfinite(shape.places).all(axis=1) & np.isfinite(position).all(axis=1) & position[:, :2].any(axis=1)
    if known.sum() < 3:
        return _Fit()
    model, table = (points[known] - points[known].mean(axis=0) for points in (shape.places, position))
    spreads = [np.sqrt((points**2).sum(axis=1).mean()) for points in (model, table)]
    if not all(0 < spread < np.inf for spread in spreads):
        return _Fit()
    model, table = model / spreads[0], table / spreads[1]
    length, width, _ = np.linalg.svd(model, compute_uv=False)
    if min(width / length, np.linalg.svd(table, compute_uv=False)[1] / length) < _IN_LINE:
        return _Fit()
    turn = Rotation.align_vectors(table, model)[0]
    return _Fit(float(np.median(np.linalg.norm(turn.apply(model) - table, axis=1))), -turn.apply(shape.view)[2])


def misfit(shape: Shape, position: np.ndarray) -> float:
    return _fit(shape, position).misfit


def best_fitting(readings: Sequence[tuple[Shape, np.ndarray]]) -> int | None:
    """The place of the one reading whose coordinates (n, 3) have the block's shape, or None if that is not clear."""
    fits = [_fit(shape, position) for shape, position in readings]
    least = min((fit.misfit for fit in fits), default=np.inf)
    fitting = [n for n, fit in enumerate(fits) if fit.misfit <= min(_CLEARLY_WORSE * least + _BENDING, _FITS)]
    if len(fitting) == 1:
        return None if fits[fitting[0]].downward < -_LOOKS_DOWN else fitting[0]
    looking_down = [n for n in fitting if fits[n].downward > _LOOKS_DOWN]
    return looking_down[0] if len(looking_down) == 1 else None
