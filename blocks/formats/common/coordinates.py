"""The coordinates of a table of control or navigation data: which columns hold them, in which system and unit."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from blocks import geodesy
from blocks.errors import InputError
from blocks.formats.common.fields import refuse_exchanged_axes
from blocks.formats.common.precisions import RTK_SINGLE
from blocks.formats.common.systems import (
    WGS84,
    WGS84_ELLIPSOIDAL,
    is_geographic,
    known_system,
    named_system,
    stated_system,
)
from blocks.formats.common.units import factor_to, metres_in
from blocks.geodesy.definitions import split_epoch
from blocks.geodesy.systems import system
from blocks.reading import Reading, shown
from blocks.tables import Rows, Table
from blocks.tables.headings import key

HEIGHTS = ("Z", "orthometric_height", "ellipsoidal_height", "gps_altitude")
"""The columns that may hold the height. `gps_altitude` is exiftool's, which is in metres."""
_MINUTES = re.compile(r"(lat|latitude|lon|long|longitude)(min|minutes?|sec|seconds?)")
_SAME_HEIGHT = 0.0015
"""Two columns that differ by no more than their rounding are one height."""
_OTHER_GRID = 500.0
"""Metres between a row's two pairs of coordinates. No datum is that far from WGS 84, so the grid is another."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    position: np.ndarray
    crs: str | None
    """None if they are in the block's system."""
    unit: np.ndarray
    """(3,) metres in a unit of the sigmas."""


def is_filled(rows: Rows, *names: str) -> bool:
    """Whether any of these columns of numbers has a value. An empty column counts as absent."""
    return not np.isnan(rows.numbers(*names)).all()


def columns_option(table: Table) -> str:
    return "--control-columns" if "point" in table else "--navigation-columns"


def title_system(table: Table) -> str | None:
    """The system in a title row, as in Metashape's `# CoordinateSystem: ...`."""
    for line, title in enumerate(table.titles, 1):
        if found := re.match(r"\W*(?:coordinate ?system|crs)\s*[:=](.*)", title, re.IGNORECASE):
            try:
                crs = stated_system(found[1].replace('""', '"').rstrip(';,\t"'))
            except InputError as error:
                raise InputError(error.message, table.path, line) from None
            if crs is None:
                table.reading.site_grids.add(table.path)
            return crs
    return None


def _column_system(table: Table, rows: Rows) -> str | None:
    """The system that each row names, as in Emlid's `CS name`."""
    names = [name for name in dict.fromkeys(rows.names("system")) if name and key(name) != "globalcs"]
    if len(names) > 1:
        raise table.error(f"its rows are in {shown(names[0])} and in {shown(names[1])}; export them in one system")
    crs = named_system(names[0]) if names else None
    if names and crs is None:
        table.reading.note(f"{table.path.name}: its system {shown(names[0])} is not known by that name; see --crs.")
    return crs


def check_degrees(rows: Rows, position: np.ndarray) -> None:
    rows.refuse(
        np.abs(position[:, :2]) > [360, 90],
        "this is no longitude and latitude in degrees; check the system, and that X is the longitude",
    )


def _height_column(table: Table, rows: Rows, geographic: bool, crs: str | None) -> str:
    """Receivers export two heights. The one that belongs to the other coordinates is taken."""
    filled = [name for name in HEIGHTS if is_filled(rows, name)]
    if len(filled) < 2 or key(table.header.heading("Z")) == "z":
        return filled[0] if filled else "Z"
    above_geoid = crs is not None and known_system(crs).is_compound
    chosen = "ellipsoidal_height" if geographic and "ellipsoidal_height" in filled and not above_geoid else filled[0]
    other = next(name for name in filled if name != chosen)
    if not (np.abs(rows.number(chosen) - rows.number(other)) > _SAME_HEIGHT).any():
        return chosen
    taken, left = (shown(table.header.heading(name)) for name in (chosen, other))
    if chosen == "orthometric_height" and not above_geoid:
        first, second = (_columns_line(table, height) for height in (chosen, other))
        raise table.error(
            f"it has two heights, and the system does not say which is meant; give {columns_option(table)} {first} "
            f"for {taken}, or {columns_option(table)} {second} for {left}"
        )
    table.reading.note(f"{table.path.name}: the heights are {taken}, not {left}; choose with {columns_option(table)}.")
    return chosen


def _columns_line(table: Table, height: str) -> str:
    names = {place: name for name, place in table.header.places.items() if name not in HEIGHTS}
    names[table.header.places[height]] = "Z"
    return ",".join(names.get(place, "-") for place in range(max(names) + 1))


def _refuse_loose_minutes(table: Table) -> None:
    """Columns of minutes that could not be joined to their degrees would otherwise leave whole degrees."""
    for heading in table.header.unused:
        if _MINUTES.fullmatch(key(heading)):
            raise table.error(
                f"the column {shown(heading)} holds a part of an angle; give degrees, minutes and seconds in one cell, "
                "or in neighbouring cells of every row"
            )


def _with_hemispheres(table: Table, rows: Rows, position: np.ndarray) -> np.ndarray:
    """EXIF keeps the signs in tags of their own, and some tables in the heading, as in `Longitude (W)`."""
    for axis, (name, negative) in enumerate((("longitude", "w|west"), ("latitude", "s|south"))):
        if re.fullmatch(rf"(°|deg\w*)? ?({negative})", table.header.units.get(name, "")):
            position[:, axis] = -np.abs(position[:, axis])
    for axis, (name, negative) in enumerate((("longitude_ref", "w"), ("latitude_ref", "s"), ("altitude_ref", "b1"))):
        turned = np.array([cell[:1].casefold() in tuple(negative) for cell in rows.names(name)], bool)
        position[turned, axis] = -np.abs(position[turned, axis])
    return position


def system_by_tags(rtk_flags: np.ndarray, statements: Iterable[str]) -> str:
    """WGS 84 with the heights that photos' tags show. `statements` are those of `VertCS` and `AltitudeType`.

    An RTK receiver gives ellipsoidal heights, fixed or not. Others come from a barometer or a geoid of their own.
    """
    said = {statement.strip().casefold() for statement in statements}
    for code in sorted(filter(re.compile(r"epsg:\d+").fullmatch, said)):
        if (crs := named_system(f"{WGS84}+{code[5:]}")) is not None:
            return crs
    is_ellipsoidal = not said.isdisjoint(("ellipsoidal", "rtkalt")) or (rtk_flags >= RTK_SINGLE).any()
    return WGS84_ELLIPSOIDAL if is_ellipsoidal and "orthometric" not in said else WGS84


def _geographic_system(table: Table, rows: Rows, crs: str | None, named_by_rows: bool, height: str) -> str:
    if crs is None:
        table.reading.note(f"{table.path.name} names no system; its longitudes and latitudes were taken as WGS 84.")
        if height == "ellipsoidal_height":
            return WGS84_ELLIPSOIDAL
        statements = [*rows.names("vertical_system"), *rows.names("altitude_type")]
        return WGS84 if height == "orthometric_height" else system_by_tags(rows.number("rtk_flag"), statements)
    if is_geographic(crs):
        return crs
    if named_by_rows:
        return stated_system(known_system(crs).geodetic_crs.to_wkt()) or crs
    raise table.error(f"it has longitudes, but its system {shown(crs)} is not geographic; mend one of them")


def _above_the_ellipsoid(crs: str | None, reading: Reading) -> str | None:
    """The system for heights whose heading calls them ellipsoidal, which matters where the block's are not."""
    own = crs or reading.crs
    is_on_a_geoid = reading.has_a_geoid or reading.geoid is not None
    if own is None or not (
        is_on_a_geoid or any(name and known_system(name).is_compound for name in (own, reading.crs))
    ):
        return crs
    epoch = split_epoch(own)[1]
    return system(own).horizontal.crs.to_wkt() + ("" if epoch is None else f"@{epoch}")


def _check_one_grid(table: Table, rows: Rows, crs: str) -> None:
    """A table with both kinds of coordinates shows whether its grid is the block's."""
    both = rows.numbers("X", "Y", "longitude", "latitude")
    both = both[np.isfinite(both).all(axis=1) & (np.abs(both[:, 3]) <= 90) & both[:, 2:].any(axis=1)][:1]
    if len(both) == 0 or not known_system(crs).is_projected:
        return
    unit = geodesy.sigma_unit(crs)[0]
    try:
        expected = geodesy.convert(np.append(both[:, 2:], 0.0)[None], WGS84, crs, geodesy.ANY_ACCURACY)[0, :2]
    except InputError as error:
        raise table.error(error.message) from None
    apart = np.linalg.norm(both[0, :2] * factor_to(table, "X", unit) - expected) * unit
    if apart > _OTHER_GRID:
        option = columns_option(table)
        raise table.error(
            f"in {known_system(crs).name} its eastings and northings lie {apart / 1000:,.1f} km from its longitudes "
            f"and latitudes; name their system with {option.replace('columns', 'crs')}, or pick a pair with {option}"
        )


def _units(table: Table, names: tuple[str, ...], crs: str | None) -> np.ndarray:
    """(3,) metres in the units that the coordinates must have. With no system those of the table's X serve."""
    if crs is not None:
        return geodesy.sigma_unit(crs)
    stated = (metres_in(table.header.units.get(name, "")) for name in names)
    return np.full(3, next((metres for metres in stated if metres is not None), 1.0))


def _in_units(table: Table, rows: Rows, names: tuple[str, ...], unit: np.ndarray, crs: str | None) -> np.ndarray:
    position = rows.numbers(*names)
    for axis, name in enumerate(names):
        stated = table.header.units.get(name, "m" if name == "gps_altitude" else None)
        if stated is None or name in ("longitude", "latitude"):
            continue
        factor = 1 / unit[axis] if name == "gps_altitude" else factor_to(table, name, unit[axis])
        position[:, axis] *= factor
        heading = shown(table.header.heading(name))
        if factor != 1:
            table.reading.note(f"{table.path.name}: {heading} was multiplied by {factor:.9g}, into the system's unit.")
        elif metres_in(stated) is None or (crs is None and metres_in(stated) != 1):
            table.reading.note(f"{table.path.name}: the values of {heading} were taken as they stand.")
    return position


def read_coordinates(table: Table, rows: Rows, crs: str | None) -> Coordinates:
    """`crs` is the table's system as the user or block.toml gives it, which goes before the table's own word."""
    reading, units = table.reading, table.header.units
    refuse_exchanged_axes(table)
    stated = crs or title_system(table)
    crs = stated or _column_system(table, rows)
    plane = is_filled(rows, "X", "Y") and table.together("X", "Y")
    geographic = is_filled(rows, "longitude", "latitude") and table.together("longitude", "latitude")
    if plane and geographic and not (crs and is_geographic(crs)):
        reading.note(f"{table.path.name} has eastings and northings, so longitude and latitude went unused.")
        geographic = False
        if crs is None and reading.crs is not None:
            _check_one_grid(table, rows, reading.crs)
    height = _height_column(table, rows, geographic, crs or reading.crs)
    if geographic:
        crs = _geographic_system(table, rows, crs, stated is None, height)
    if height == "ellipsoidal_height":
        crs = _above_the_ellipsoid(crs, reading)
    names = ("longitude", "latitude", height) if geographic else ("X", "Y", height)
    unit = _units(table, names, crs or reading.crs)
    position = _in_units(table, rows, names, unit, crs or reading.crs)
    if geographic:
        _refuse_loose_minutes(table)
        position = _with_hemispheres(table, rows, position)
        for name in ("longitude", "latitude"):
            if units.get(name, "").startswith(("rad", "gon", "grad")):
                raise table.error(f"{name} is in {units[name]}; give it in degrees")
        check_degrees(rows, position)
    return Coordinates(position, crs, unit)
