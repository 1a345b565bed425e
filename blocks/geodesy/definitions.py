"""From the text that names a coordinate system to a system that PROJ can use, with east before north."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from blocks.errors import InputError
from blocks.reading import shown

EARTH_RADIUS = 6_371_000.0
"""Metres, where a sphere will do."""
_SEARCH = threading.RLock()
_EPOCH = re.compile(r"(?s)(.*\S)\s*@\s*((?:19|20|21)\d\d(?:\.\d*)?)\s*")
_AUTHORITY = re.compile(r"(?i)^\s*(?:\+init=)?epsg::?(?=\d+(?:\+\d+)?\s*$)")
"""Metashape writes EPSG::4326, and older programs +init=epsg:4326."""
_SAME_PLACE = 1e-8
"""Degrees within which two definitions of one projection must agree. It is about a millimetre."""


@contextmanager
def offline() -> Iterator[None]:
    """With PROJ_NETWORK=ON every grid would count as present, and be fetched."""
    from pyproj import network

    with _SEARCH, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Best transformation is not available")
        before = network.is_network_enabled()
        network.set_network_enabled(False)
        try:
            yield
        finally:
            network.set_network_enabled(before)


def split_epoch(text: str) -> tuple[str, float | None]:
    """`EPSG:7912@2026.5` is a system, and the year at which its coordinates hold."""
    found = _EPOCH.fullmatch(text) if "@" in text else None
    return (found[1], float(found[2])) if found else (text, None)


@lru_cache(maxsize=64)
def parse(text: str) -> Any:
    """The pyproj CRS, without the epoch. WKT that only repeats a registered system becomes that system."""
    from pyproj import CRS
    from pyproj.crs import CompoundCRS
    from pyproj.exceptions import ProjError

    definition, _ = split_epoch(text)
    try:
        crs = CRS.from_user_input(_AUTHORITY.sub("EPSG:", definition))
        if "[" not in definition:
            return crs
        if not crs.is_compound or crs.is_bound:
            return _registered(crs)
        return CRS(CompoundCRS(crs.name, [_registered(part) for part in crs.sub_crs_list]).to_wkt())
    except (ProjError, ValueError, RecursionError):
        mend = 'give an EPSG code such as "EPSG:25832", a PROJ string or WKT'
        raise InputError(f"{shown(text)} is not a known coordinate system; {mend}") from None


def short_name(text: str) -> str:
    """The EPSG codes of WKT that stands for registered systems, and any other text as it is."""
    definition, epoch = split_epoch(text)
    if "[" not in definition:
        return _AUTHORITY.sub("EPSG:", definition) + text[len(definition) :]
    crs = parse(text)
    codes = [_code(part) for part in crs.sub_crs_list or [crs]]
    if None in codes or not all(part.equals(_from_code(_code(part))) for part in crs.sub_crs_list or [crs]):
        return text
    return "EPSG:" + "+".join(map(str, codes)) + ("" if epoch is None else f"@{epoch}")


def _code(crs: Any) -> int | None:
    identifier = crs.to_json_dict().get("id", {})
    return identifier["code"] if identifier.get("authority") == "EPSG" else None


def _from_code(code: int | None) -> Any:
    """The registered system, or None."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return None if code is None else CRS.from_epsg(code)
    except CRSError:
        return None


def _registered(crs: Any) -> Any:
    """The system of the WKT's EPSG code, unless the WKT says something else. Its own TOWGS84 stays in force."""
    from pyproj import CRS
    from pyproj.crs import BoundCRS

    own = crs.source_crs if crs.is_bound else crs
    listed = _from_code(_code(own))
    if listed is None or not _stands_for(own, listed):
        return crs
    if not crs.is_bound or _is_registered_shift(crs, listed):
        return listed
    return CRS(BoundCRS(listed, crs.target_crs, crs.coordinate_operation).to_wkt())


def _stands_for(own: Any, listed: Any) -> bool:
    """Someone may have edited the WKT and left its code, so both must put a point in the same place."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    units = [[axis.unit_conversion_factor for axis in crs.axis_info] for crs in (own, listed)]
    if (
        own.type_name != listed.type_name
        or len(units[0]) != len(units[1])
        or not np.allclose(units[0], units[1], 1e-9, 0)
    ):
        return False
    if own.is_vertical:
        return True
    if abs(own.ellipsoid.semi_minor_metre - listed.ellipsoid.semi_minor_metre) > 0.001:
        return False
    if not own.is_projected:
        return True
    area = listed.area_of_use
    degrees = np.array([[area.west, area.east], [area.south, area.north]])
    with offline():
        try:
            unproject = Transformer.from_crs(own, own.geodetic_crs, always_xy=True)
        except ProjError:  # Metashape has names of its own for some projections, and then only the code can tell
            return True
        project = Transformer.from_crs(listed.geodetic_crs, listed, always_xy=True)
    return bool(np.allclose(unproject.transform(*project.transform(*degrees)), degrees, rtol=0, atol=_SAME_PLACE))


def _is_registered_shift(bound: Any, listed: Any) -> bool:
    """Whether a TOWGS84 adds nothing to the register, which also knows how good each transformation is, and where."""
    from pyproj.transformer import TransformerGroup

    stated = bound.coordinate_operation.towgs84
    if not stated:  # it names a grid
        return False
    if not any(stated):
        return True
    with offline():
        group = TransformerGroup(listed.geodetic_crs, bound.target_crs)
    shifts = (re.search(r"helmert x=(\S+) y=(\S+) z=(\S+)", route.definition) for route in group.transformers)
    return any(found and np.allclose(np.array(found.groups(), float), stated[:3], 0, 0.001) for found in shifts)


def east_first(crs: Any) -> Any:
    """PROJ's `always_xy` does not reach a system that has a TOWGS84 and is part of a compound one."""
    from pyproj import CRS

    if not (crs.is_compound and crs.sub_crs_list[0].is_bound):
        return crs
    description = crs.to_json_dict()
    horizontal = description["components"][0]["source_crs"]
    axes = horizontal["coordinate_system"]["axis"]
    if [axis["direction"] for axis in axes] != ["north", "east"]:
        return crs
    axes.reverse()
    horizontal.pop("id", None)
    description.pop("id", None)
    return CRS.from_json_dict(description)
