"""The ground under a planned flight: level, or from a DEM."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks.errors import InputError
from blocks.formats.common import columns
from blocks.formats.common.fields import check_axes
from blocks.geodesy.routes import ANY_ACCURACY, route_for
from blocks.geodesy.systems import system
from blocks.reading import Reading
from blocks.tables import Table

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xyz")
_MOST_CELLS = 2000  # along a side. A finer grid is thinned, since a plan does not turn on single cells


Ground = Callable[[np.ndarray], np.ndarray]
"""The heights at places (n, 2) in the block's system; NaN where they are not known."""


def level(height: float) -> Ground:
    return lambda plan: np.full(len(plan), height)


def read_dem(path: Path, crs: str | None, around: np.ndarray, reading: Reading) -> Ground:
    """A raster, or a table of X, Y and Z. Only what lies `around` some places (n, 2) is needed."""
    if not path.is_file():
        raise InputError("there is no such file; check the path", path)
    reading.source(path)
    return _of_a_table(path, reading) if path.suffix.lower() in _TABLES else _of_a_raster(path, crs, around)


def _of_a_table(path: Path, reading: Reading) -> Ground:
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    wanted = [replace(column, required=True) for column in columns.POINTS if column.name in columns.XYZ]
    table = Table(path, wanted, reading, headless=0 if path.suffix.lower() == ".xyz" else None)
    check_axes(table)
    heights = table.read().numbers(*columns.XYZ)
    try:
        origin = heights[0, :2]
        between = LinearNDInterpolator(heights[:, :2] - origin, heights[:, 2])
    except (IndexError, QhullError):
        raise InputError("its points cover no area; give at least three that are not on a line", path) from None
    return lambda plan: between(plan - origin)


def _of_a_raster(path: Path, crs: str | None, around: np.ndarray) -> Ground:
    from scipy.ndimage import map_coordinates

    try:
        import rasterio
    except ImportError:
        raise InputError("a raster needs rasterio; install it with: pip install 'aerobundle[gis]'", path) from None
    try:
        with rasterio.open(path) as raster:
            from_map, own = ~raster.transform, raster.crs and raster.crs.to_wkt()

            def cells(plan: np.ndarray) -> np.ndarray:
                """(n, 2): rows and columns, from the raster's corner."""
                if crs and own:
                    plan = _converted(plan, crs, own)
                return (plan @ np.reshape(from_map[:6], (2, 3))[:, :2].T + (from_map.c, from_map.f))[:, ::-1]

            first = np.clip(np.floor(cells(around).min(axis=0)) - 1, 0, raster.shape).astype(int)
            end = np.clip(np.ceil(cells(around).max(axis=0)) + 1, 0, raster.shape).astype(int)
            grid = np.zeros((0, 0))
            if (shape := np.minimum(end - first, _MOST_CELLS)).all():
                stored = raster.read(1, window=tuple(zip(first, end, strict=True)), out_shape=tuple(shape), masked=True)
                grid = stored.astype(float).filled(np.nan) * raster.scales[0] + raster.offsets[0]
    except rasterio.errors.RasterioError:
        raise InputError("it cannot be read as a raster; give a GeoTIFF, or a CSV table of X, Y and Z", path) from None
    if not np.isfinite(grid).any():
        raise InputError("it has no heights under the exposures; check its system, and the block's", path)

    def height(plan: np.ndarray) -> np.ndarray:
        at = (cells(plan) - first) * shape / (end - first)
        inside = ((at >= 0) & (at <= shape)).all(axis=1)
        return np.where(inside, map_coordinates(grid, at.T - 0.5, order=1, mode="nearest"), np.nan)

    return height


def _converted(plan: np.ndarray, source: str, target: str) -> np.ndarray:
    """A DEM's heights are taken as they stand, so only the horizontal systems count."""
    places = np.pad(plan, ((0, 0), (0, 1)))
    route = route_for(system(source).horizontal, system(target).horizontal, places, ANY_ACCURACY)
    return route.forward(places)[:, :2]
