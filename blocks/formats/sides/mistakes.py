"""Coordinates that cannot be what their file says: no fix, degrees for lengths, latitude first, metres for feet."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import geodesy
from blocks.block import Control
from blocks.errors import InputError
from blocks.formats.common.rounding import Survey
from blocks.formats.common.systems import WGS84, is_geographic, known_system
from blocks.formats.sides import shapes
from blocks.geodesy.routes import lies_within
from blocks.geodesy.systems import system
from blocks.names import Names
from blocks.reading import Reading

_EXCHANGED = [1, 0, 2]
_FAR_FROM_THE_ORIGIN = 100_000
"""A site with larger coordinates has no point at exactly 0, 0."""
_NARROWEST_BLOCK = 1.0
"""No block on a map is narrower than one metre or foot, and few are wider than one degree."""


def without_missing_fixes(table: Survey, names: Names, path: Path, reading: Reading) -> Survey:
    """Receivers write 0, 0 until they have a fix."""
    zero = (table.position[:, :2] == 0).all(axis=1)
    others = table.position[~zero & np.isfinite(table.position[:, :2]).all(axis=1), :2]
    far = len(others) > 0 and np.abs(others).max(axis=1).min() > _FAR_FROM_THE_ORIGIN
    if not zero.any() or not (far or (table.crs is not None and is_geographic(table.crs))):
        return table
    reading.note(f"{path.name}: positions of 0, 0 mean that there was no fix, and went unused: {names.listing(zero)}.")
    return replace(table, position=np.where(zero[:, None], np.nan, table.position))


def _with_heights(position: np.ndarray) -> np.ndarray:
    return (
        position if np.isfinite(position[:, 2]).any() else np.column_stack([position[:, :2], np.zeros(len(position))])
    )


def _is_latitude_first(position: np.ndarray, shape: shapes.Shape, crs: str, block_crs: str | None) -> bool:
    orders = [_with_heights(position), _with_heights(position)[:, _EXCHANGED]]
    best = shapes.best_fitting([(shape, shapes.in_metres(order)) for order in orders])
    if best is not None or block_crs is None:
        return best == 1
    complete = np.isfinite(orders[0]).all(axis=1)
    if not complete.any():
        return False
    given, exchanged = (lies_within(system(crs), order[complete], system(block_crs)) for order in orders)
    return given is False and bool(exchanged)


def _are_degrees(position: np.ndarray, shape: Callable[[], shapes.Shape], crs: str | None) -> bool:
    """Without a system, small coordinates may be those of a small object, and only its shape can tell."""
    if not shapes.could_be_degrees(position):
        return False
    pairs = position[np.isfinite(position[:, :2]).all(axis=1) & position[:, :2].any(axis=1), :2]
    if not 0 < np.ptp(pairs, axis=0).max() < _NARROWEST_BLOCK:
        return False
    if crs is not None:
        return True
    orders = [position, position[:, _EXCHANGED]]
    own = shape()
    best = shapes.best_fitting([(own, xyz) for xyz in (*orders, *map(shapes.in_metres, orders))])
    return best is not None and best >= len(orders)


def checked(table: Survey, names: Names, shape: Callable[[], shapes.Shape], path: Path, reading: Reading) -> Survey:
    """The table of a side file, once its values have been held against its system and the block's shape."""
    kind = "control" if isinstance(table, Control) else "navigation"
    crs = table.crs or reading.crs
    in_degrees = table.crs is not None and is_geographic(table.crs)
    if not in_degrees and path not in reading.site_grids and _are_degrees(table.position, shape, crs):
        if table.crs is not None:
            raise InputError(
                f"its coordinates look like degrees, but {known_system(table.crs).name} is a system of lengths; state "
                f"{WGS84} as its system, with the longitude first",
                path,
            )
        reading.note(f"{path.name}: X and Y can only be degrees, and were taken as WGS 84; see --{kind}-crs.")
        table = replace(table, crs=WGS84)
    table = without_missing_fixes(table, names, path, reading)
    if table.crs is None or not is_geographic(table.crs):
        return table
    beyond_the_pole = (np.abs(table.position[:, 1]) > 90).any()
    if beyond_the_pole and not shapes.could_be_degrees(table.position):
        raise InputError("its coordinates are no longitudes and latitudes in degrees; check its system", path)
    if beyond_the_pole or _is_latitude_first(table.position, shape(), table.crs, reading.crs):
        raise InputError(
            "it seems to give the latitude first, since only then do its points fit the block; put the longitude "
            f"first, or name the columns of a table with --{kind}-columns",
            path,
        )
    return table


def with_odm_heights(table: Survey, shape: Callable[[], shapes.Shape], path: Path, reading: Reading) -> Survey:
    """Under a system in feet our heights are feet and OpenDroneMap's are metres. The block's relief may tell which."""
    if table.crs is None or system(table.crs).states_heights or (unit := geodesy.sigma_unit(table.crs)[2]) == 1:
        return table
    from_metres = table.position / (1.0, 1.0, unit)
    own = shape()
    best = shapes.best_fitting([(own, table.position), (own, from_metres)])
    if best == 1:
        reading.note(f"{path.name}: by the block's shape its heights are metres, so they were turned into feet.")
        return replace(table, position=from_metres)
    if best is None and np.nan_to_num(table.position[:, 2]).any():
        option = "--control-crs" if isinstance(table, Control) else "--navigation-crs"
        raise InputError(
            "its heights could be feet, like X and Y, or metres, as OpenDroneMap takes them, and the block's shape "
            f"does not tell; add a vertical system to its first line or with {option}, as in EPSG:2263+6360 for US "
            "survey feet or EPSG:2263+5703 for metres",
            path,
        )
    return table
