"""Coordinate systems as files name them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from blocks.contents import UNITS
from blocks.errors import InputError
from blocks.geodesy.definitions import parse, short_name, split_epoch
from blocks.geodesy.routes import longitude_latitude
from blocks.geodesy.systems import system
from blocks.reading import Reading, shown
from blocks.tables.text import read_text

WGS84 = "EPSG:4326"
WGS84_ELLIPSOIDAL = "EPSG:4979"
"""For heights that are known to be above the ellipsoid."""
LOCAL_FRAME = re.compile(r"LOCAL_CS|ENG(INEERING)?CRS|(local|site|arbitrary)[ a-z()]*$", re.IGNORECASE)
_UTM = re.compile(r"(?:WGS[ -]?84\W+)?UTM\W*(?:zone\W*)?(\d\d?)\s*(north|south|[C-HJ-NP-X])", re.IGNORECASE)
_TITLED = re.compile(r"\+proj=.* \+title=(EPSG:\d+(?:/\d+)?)")
"""As `aerobundle mark` writes a system for editors that do not know its code."""
_LOCAL_UNIT = re.compile(r'UNIT\["[^"]{0,99}",\s*(\d{1,9}(?:\.\d+)?)')
_SOUTHERN_BANDS = "CDEFGHJKLM"
_PRJ_BYTES = 1 << 20


def known_system(text: str) -> Any:
    """The pyproj CRS."""
    return parse(text)


def stated_system(text: str) -> str | None:
    """A system in any of the spellings of OpenDroneMap and Metashape, for pyproj. None is a local frame.

    After a UTM zone, N and S are hemispheres, as in OpenDroneMap. Any other letter is a latitude band.
    """
    text = text.strip(" \t,;")
    if titled := _TITLED.fullmatch(text):
        text = titled[1].replace("/", "+")
    if (zone := _UTM.fullmatch(text)) and 0 < int(zone[1]) <= 60:
        south = zone[2][0].upper() in _SOUTHERN_BANDS + "S"
        return f"EPSG:{(32700 if south else 32600) + int(zone[1])}"
    if re.fullmatch(r"WGS ?84(\s+(longlat|latlong|lonlat|latlon))?", text, re.IGNORECASE):
        return WGS84
    if LOCAL_FRAME.match(text):
        return None
    system(text)
    return short_name(text)


def local_metres(text: str) -> float:
    """The metres in the unit that the WKT of a local frame states. One that states none is in metres."""
    found = _LOCAL_UNIT.search(text)
    return (found and float(found[1])) or 1.0


def unit_named(metres: float) -> str | None:
    """The US survey foot is called a foot too."""
    return next((name for name, size in UNITS.items() if np.isclose(metres, size, rtol=1e-5)), None)


def as_wkt(crs: str, dialect: str = "WKT1_GDAL") -> str:
    """In the old dialect that other programs read, unless that cannot express the system."""
    return known_system(crs).to_wkt(dialect) or known_system(crs).to_wkt()


def named_system(name: str) -> str | None:
    """The system that has just this name or code, as a receiver's export gives it. PROJ would take a similar one."""
    try:
        system(name)
    except InputError:
        return None
    crs = parse(name)
    if re.match(r"EPSG:", name, re.IGNORECASE):
        return name
    if re.sub(r"\W", "", crs.name).casefold() != re.sub(r"\W", "", name).casefold():
        return None
    return short_name(crs.to_wkt())


def sidecar_system(path: Path, reading: Reading) -> str | None:
    """The system in the .prj file that GIS programs write beside a table."""
    sidecar = path.with_suffix(".prj")
    if not sidecar.is_file():
        return None
    try:
        crs = stated_system(read_text(sidecar, reading, _PRJ_BYTES).strip())
    except InputError as error:
        raise InputError(error.message, sidecar) from None
    reading.note(f"The system of {path.name} was read from {sidecar.name}.")
    return crs


def is_geographic(crs: str) -> bool:
    return bool(known_system(crs).is_geographic)


def is_projected(crs: str | None) -> bool:
    return crs is not None and bool(known_system(crs).is_projected)


def same_system(first: str | None, second: str | None) -> bool:
    if first is None or second is None or first == second:
        return first == second
    same_epoch = split_epoch(first)[1] == split_epoch(second)[1]
    return same_epoch and known_system(first).equals(known_system(second), ignore_axis_order=True)


def utm_zone(crs: str, position: np.ndarray) -> str:
    """The UTM zone of points in a geographic or earth-centred system, on that system's own datum and at its epoch."""
    placed = position[np.isfinite(position[:, :2]).all(axis=1)]
    if len(placed) == 0:
        raise InputError("no point has both longitude and latitude; give them, or use a projected system")
    longitude, latitude = longitude_latitude(system(crs), np.nan_to_num(placed)).T
    if np.isnan(longitude).any():
        raise InputError(f"the coordinates do not lie in {shown(crs)}; check the system, and put longitude first")
    middle = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).sum()))  # a mean that holds across 180°
    zone = int((middle + 180) // 6) % 60 + 1
    epoch = split_epoch(crs)[1]
    return _utm_system(known_system(crs), zone, bool(np.mean(latitude) < 0)) + ("" if epoch is None else f"@{epoch}")


def _utm_system(own: Any, zone: int, south: bool) -> str:
    from pyproj.crs import CompoundCRS, GeographicCRS, ProjectedCRS
    from pyproj.crs.coordinate_operation import UTMConversion

    if own.geodetic_crs.datum.name.startswith("World Geodetic System 1984"):
        text = f"EPSG:{(32700 if south else 32600) + zone}"
    else:
        hemisphere = "S" if south else "N"
        name = f"{own.geodetic_crs.name} / UTM zone {zone}{hemisphere}"
        base = GeographicCRS(datum=own.geodetic_crs.datum)
        projected = ProjectedCRS(UTMConversion(str(zone), hemisphere), name, geodetic_crs=base)
        code = projected.to_epsg()
        text = f"EPSG:{code}" if code else projected.to_wkt()
    if not own.is_compound:
        return text
    parts = [known_system(text), own.sub_crs_list[1]]
    return short_name(CompoundCRS(" + ".join(part.name for part in parts), parts).to_wkt())
