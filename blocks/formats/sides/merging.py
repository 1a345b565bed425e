"""Merging the side files into a block, under its points' names and in one system."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block, Control, Navigation
from blocks.errors import InputError
from blocks.formats.common.distances import read_distances
from blocks.formats.common.rounding import Survey, bounded_by_the_digits
from blocks.formats.common.systems import is_geographic, known_system, same_system
from blocks.formats.sides import block_system, heights, ign, mistakes, packed, shapes
from blocks.formats.sides.assumed import still_assumed
from blocks.formats.sides.files import control_file, is_odm_file, marks_file, navigation_file
from blocks.formats.sides.joining import (
    in_one_system,
    matching_names,
    merge_control,
    merge_navigation,
    with_measurements,
)
from blocks.formats.sides.orientation import with_orientation
from blocks.geodesy.definitions import split_epoch
from blocks.geodesy.routes import longitude_latitude
from blocks.geodesy.site_grid import can_calibrate
from blocks.geodesy.systems import system
from blocks.names import Names
from blocks.reading import Reading, shown


def _take_assumed(reading: Reading) -> set[str]:
    """The groups for which a default was taken since the last call."""
    taken = reading.assumed
    reading.assumed = set()
    return taken


@dataclass(frozen=True, eq=False)
class _Sides:
    """The block with the side files' measurements. Each list starts with what the block had itself."""

    block: Block
    controls: list[Control]
    navigations: list[Navigation]
    assumed: list[set[str]]
    """For the block, each control file and each navigation file: the groups that got default sigmas."""


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An error that names no file is this one's."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message, error.file or path, error.line) from None


def _shape_of(table: Control | Navigation, block: Block) -> shapes.Shape:
    return shapes.of_points(block, table.names) if isinstance(table, Control) else shapes.of_photos(block, table.photo)


def _checked(table: Survey, names: Names, shape: Callable[[], shapes.Shape], path: Path, reading: Reading) -> Survey:
    table = mistakes.checked(table, names, shape, path, reading)
    table = mistakes.with_odm_heights(table, shape, path, reading) if is_odm_file(path) else table
    return bounded_by_the_digits(table, path, reading)


def _settle_packed_angles(sides: _Sides, reading: Reading) -> None:
    """Each table that is open to doubt is held against those that are not, or no longer."""
    block, doubted = sides.block, set(reading.bare_angles)
    lists: list[tuple[list[Any], tuple[Path, ...]]] = [
        (sides.controls, reading.control),
        (sides.navigations, reading.navigation),
    ]

    def elsewhere() -> list[np.ndarray]:
        sure = [t for own, paths in lists for t, path in zip(own, (None, *paths), strict=True) if path not in doubted]
        places = [(t.crs or reading.crs, t.position) for t in sure] + [(reading.crs, block.photos.position)]
        found = [longitude_latitude(system(crs), xyz * (1, 1, 0)) for crs, xyz in places if crs and len(xyz)]
        return found + ([] if reading.origin is None else [reading.origin[None, :2]])

    for tables, paths in lists:
        for at, path in enumerate(paths, 1):
            if path in doubted and (table := tables[at]).crs is not None and is_geographic(table.crs):
                tables[at] = packed.settled(table, partial(_shape_of, table, block), elsewhere, path, reading)
                doubted.remove(path)


def _read_sides(block: Block, reading: Reading) -> _Sides:
    controls = [block.control]
    navigations = [block.navigation]
    assumed = [_take_assumed(reading) | block.assumed]
    for path in reading.marks:
        names, marked = marks_file(path, block, reading)
        names = matching_names(block, Control(names), True, path, reading).names
        block = with_measurements(block, names, marked, path, reading)
    for path in reading.control:
        with _blaming(path):
            control, rows = control_file(path, block, reading)
            control = matching_names(block, control, rows is not None, path, reading)
            if rows is not None:
                block = with_measurements(block, control.names, rows, path, reading)
            shape = partial(_shape_of, control, block)
            controls.append(_checked(control, control.names, shape, path, reading))
        assumed.append(_take_assumed(reading))
    for path in reading.navigation:
        with _blaming(path):
            flown = navigation_file(path, block, reading)
            shape = partial(_shape_of, flown, block)
            navigations.append(_checked(flown, block.photos.names.take(flown.photo), shape, path, reading))
        assumed.append(_take_assumed(reading))
    for kind in sorted(reading.columns.keys() - reading.columns_used):
        raise InputError(f"--{kind}-columns is given, but no {kind} table needs it; add the table, or leave it out")
    sides = _Sides(block, controls, navigations, assumed)
    _settle_packed_angles(sides, reading)
    return sides


def _beside_a_site_grid(sides: _Sides, reading: Reading) -> _Sides:
    """Control on a site grid ties the positions to itself if it can. Otherwise nothing does, and they go unused."""
    if reading.site_calibration or any(control.crs is not None and len(control) for control in sides.controls):
        return sides
    own = min(reading.site_grids - set(reading.control), default=Path("control.csv"))
    for path, control in zip((own, *reading.control), sides.controls, strict=True):
        if not block_system.is_on_a_site_grid(control, path in reading.site_grids, sides.navigations, sides.block.crs):
            continue
        if reading.site_calibration is None and can_calibrate(sides.controls, sides.block):
            reading.site_calibration = True
        if reading.site_calibration or sides.block.crs is not None:
            return sides
        reading.note(
            f"{path.name} is on a local grid, so the navigation data on the earth went unused. To use both, give the "
            "grid's projection with --crs, or three marked points that are not on a line, for a site calibration."
        )
        reading.origin = None
        navigations = [table if table.crs is None else Navigation() for table in sides.navigations]
        return replace(sides, block=replace(sides.block, navigation=navigations[0]), navigations=navigations)
    return sides


def _read_in_one_system(block: Block, reading: Reading) -> _Sides:
    """A table that states no system is read into the units of the block's, so it is read again if that comes later."""
    notes, assumed = list(reading.notes), set(reading.assumed)
    sides = _beside_a_site_grid(_read_sides(block, reading), reading)
    if block.crs is not None:
        return sides
    if reading.site_calibration:  # the run finds the grid's own system, by way of this one
        return replace(sides, block=replace(sides.block, crs=block_system.choose_system(sides.navigations, Reading())))
    count = len(reading.notes)
    with _blaming((*reading.control, *reading.navigation, *map(Path, reading.sources))[0]):
        reading.crs = block_system.choose_system([*sides.controls, *sides.navigations], reading)
    tables: list[Control | Navigation] = [*sides.controls[1:], *sides.navigations[1:]]
    if reading.crs is not None and (any(t.crs is None for t in tables) or known_system(reading.crs).is_compound):
        reading.notes[:] = notes + reading.notes[count:]
        reading.assumed = assumed
        sides = _read_sides(block, reading)
    return replace(sides, block=replace(sides.block, crs=reading.crs))


def _in_the_blocks_terms(sides: _Sides, reading: Reading) -> list[Navigation]:
    """The navigation tables with attitudes from the block's grid north, and with true flying heights."""
    block = sides.block
    others: list[Control | Navigation] = [*sides.navigations, *sides.controls]
    own, *tables = sides.navigations
    if reading.own_north:
        own = block_system.to_grid_north(own, others, block.crs, Path("navigation.csv"), reading)
    for n, path in enumerate(reading.navigation):
        with _blaming(path):
            tables[n] = block_system.to_grid_north(tables[n], others, block.crs, path, reading)
            if path in reading.map_scaled:
                tables[n] = ign.with_true_heights(tables[n], block, sides.controls, path, reading)
    return [own, *tables]


def _with_times(block: Block, reading: Reading) -> Block:
    if block.photos.time is not None or not reading.times:
        return block
    time = np.full(len(block.photos), np.nan)
    time[list(reading.times)] = list(reading.times.values())
    return replace(block, photos=replace(block.photos, time=time))


def _with_flights(block: Block, reading: Reading) -> Block:
    """Only if every photo's flight is known. Otherwise the adjustment finds the flights as for any block."""
    if block.photos.flight is not None or len(reading.flights) < len(block.photos):
        return block
    flight = Names(reading.flights[photo] for photo in range(len(block.photos)))
    return replace(block, photos=replace(block.photos, flight=flight))


def complete(block: Block, crs: str | None, reading: Reading) -> Block:
    """The block with the reading's side files, in a system that fits them. `crs` is the user's choice."""
    if crs is not None and block.crs is not None and not same_system(crs, block.crs):
        if split_epoch(block.crs)[1] is not None or not same_system(split_epoch(crs)[0], block.crs):
            raise InputError(f"the block states its own system, {shown(block.crs)}; leave --crs out")
        block = replace(block, crs=crs)  # the user adds the epoch
    if reading.orientation is not None:
        block = with_orientation(block, reading.orientation, reading)
    reading.crs, reading.has_a_geoid = block.crs or crs, block.geoid is not None
    if reading.site_calibration is None and block.navigation.site_calibration:
        reading.site_calibration = True
    sides = _read_in_one_system(replace(block, crs=reading.crs), reading)
    navigations = _in_the_blocks_terms(sides, reading)
    block = replace(
        _with_flights(_with_times(sides.block, reading), reading),
        navigation=navigations[0],
        assumed=still_assumed(sides.assumed, sides.controls, navigations),
    )
    if reading.start_table in reading.map_scaled:
        block = ign.with_true_start_heights(block, sides.controls, reading)
    if reading.origin is not None:
        block = block_system.placed(block, reading.origin, reading)
    groups: tuple[tuple[str, list[Any], Any], ...] = (
        ("control", sides.controls, merge_control),
        ("navigation", navigations, merge_navigation),
    )
    for field, tables, merge in groups:
        tables = [heights.above_the_geoid(table, block, reading) for table in tables]
        block = replace(block, **{field: tables[0]})
        if len(tables) > 1 and any(map(len, tables)):
            with _blaming(getattr(reading, field)[-1]):
                whole, *others = in_one_system(block, field, [table for table in tables if len(table)], reading)
                for other in others:
                    whole = merge(whole, other, reading)
            block = replace(block, **{field: whole})
    if block.geoid is not None:
        block = heights.with_the_ellipsoidal_table_found(block, reading)
    return _with_distances(block, reading)


def _with_distances(block: Block, reading: Reading) -> Block:
    """Each file adds its rows, since a pair of points may be measured more than once."""
    for path in reading.distances:
        if path.resolve() in reading.distances_read:
            reading.note(f"{path.name} was named twice, or is the block's own table; its distances count once.")
        else:
            more = read_distances(path, block, reading, beside=True)
            block = replace(block, distances=block.distances.followed_by(more))
    return block
