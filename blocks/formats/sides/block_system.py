"""Choosing a system for a block from its side files, and turning their attitudes to its grid north."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import geodesy
from blocks.block import Block, Control, Navigation
from blocks.formats.common.frames import from_local
from blocks.formats.common.systems import WGS84, is_projected, known_system, same_system, utm_zone
from blocks.geodesy.attitudes import turned_angles
from blocks.reading import Reading

Survey = Control | Navigation
_SITE_GRID = 100_000
"""A site grid has small coordinates, and lies at least this far from where a map has the same place."""


def _complete_places(table: Survey) -> np.ndarray:
    return np.nan_to_num(table.position[np.isfinite(table.position[:, :2]).all(axis=1)])


def choose_system(tables: Sequence[Survey], reading: Reading) -> str | None:
    """The first projected system that a table states, or else the UTM zone."""
    stated = [(table.crs, table.position) for table in tables if table.crs is not None and len(table)]
    crs = next((own for own, _ in stated if is_projected(own)), None)
    placed = [(own, position) for own, position in stated if np.isfinite(position[:, :2]).all(axis=1).any()]
    if crs is None and placed:
        crs = utm_zone(*placed[0])
        name = known_system(crs).name + (f" ({crs})" if len(crs) < 20 else "")
        reading.note(f"No projected system is given, so results are in {name}; choose another with --crs.")
    if crs is not None and any(table.crs is None and len(_complete_places(table)) for table in tables):
        reading.note(f"Coordinates with no stated system were taken to be in {known_system(crs).name}; see --crs.")
    return crs


def is_on_a_site_grid(control: Control, says_so: bool, navigations: Sequence[Navigation], crs: str | None) -> bool:
    """Whether control with no system is local by its word; or by its size, and far from the navigation data.

    `crs` is the block's. It may be the grid's own projection, so with it only that distance counts.
    """
    places = _complete_places(control)
    flown = [(own, xyz) for table in navigations if (own := table.crs or crs) and len(xyz := _complete_places(table))]
    if control.crs is not None or len(places) == 0 or not flown:
        return False
    if says_so and crs is None:
        return True
    if not says_so and np.abs(places[:, :2]).max() > _SITE_GRID:
        return False
    own, xyz = flown[0]
    on_a_map = crs or (own if is_projected(own) else utm_zone(own, xyz))
    xyz = xyz if on_a_map == own else geodesy.convert(xyz, own, on_a_map, geodesy.ANY_ACCURACY)
    return bool(np.linalg.norm(np.median(xyz, axis=0) - np.median(places, axis=0)) > _SITE_GRID)


def to_grid_north(
    table: Navigation, others: Sequence[Survey], crs: str | None, path: Path, reading: Reading
) -> Navigation:
    """Omega, phi and kappa from the north of the table's own system to that of the block's, which is `crs`."""
    if table.convention != "opk" or np.isnan(table.attitude).all() or table.crs is None or crs is None:
        return table
    if same_system(table.crs, crs):
        return table
    source = next((other for other in (table, *others) if len(_complete_places(other))), None)
    if source is None:
        reading.note(f"{path.name}: nothing says where the photos lie, so its angles were not turned to grid north.")
        return table
    middle = np.median(_complete_places(source), axis=0)[None]
    middle = geodesy.convert(middle, source.crs or crs, table.crs, geodesy.ANY_ACCURACY)
    placed = np.isfinite(table.position[:, :2]).all(axis=1, keepdims=True)
    attitude = turned_angles(table.attitude, np.where(placed, np.nan_to_num(table.position), middle), table.crs, crs)
    north = "grid north" if is_projected(table.crs) else "true north"
    reading.note(
        f"{path.name}: omega, phi and kappa were taken to count from the {north} of {known_system(table.crs).name}, "
        "and turned to the block's grid north."
    )
    return replace(table, attitude=attitude)


def placed(block: Block, origin: np.ndarray, reading: Reading) -> Block:
    """Start values from the level frame at a longitude, latitude and height, in the block's system."""
    if block.crs is None:
        place = f"longitude {origin[0]:.10g}, latitude {origin[1]:.10g}"
        reading.note(f"The file's coordinates are metres east, north and up from {place}; --crs puts them on a map.")
        return block
    return from_local(block, block.crs, geodesy.convert(origin[None], WGS84, block.crs, geodesy.ANY_ACCURACY)[0])
