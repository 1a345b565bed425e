"""The routes between systems.

Heights follow one rule: they change, beyond their unit, only where both systems say what they are measured from.
"""

import re
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from blocks.errors import InputError
from blocks.geodesy.definitions import offline
from blocks.geodesy.systems import System, system

ANY_ACCURACY = float("inf")
"""The tolerance for start values and directions, which even a ballpark transformation serves."""
_DEGREES_PER_METRE = 9e-6
"""Along a meridian, within 1%."""
_AREA_MARGIN = 3.0
"""Degrees. Projects do reach beyond a system's area of use, as across the border of a UTM zone."""


class OnlyBallpark(InputError):
    """No transformation is registered between two datums."""


@dataclass(frozen=True)
class Route:
    """One way from a system to another. It holds only text, so it can be pickled and shared by threads."""

    source: str
    target: str
    pipeline: str
    height_scales: tuple[float, float]
    name: str
    accuracy: float
    """In metres: 0 for a mere conversion, and negative where it is not known."""
    height_ratio: float | None = None
    """Where heights only change their unit: the target's units in one of the source's."""
    epoch: float | None = None
    lacking: str = ""
    """The grids that a better route needs, and that are not installed."""

    @property
    def depends_on_time(self) -> bool:
        return bool(re.search(r"\bt_epoch=|proj=defmodel", self.pipeline))

    def forward(self, xyz: np.ndarray) -> np.ndarray:
        return self._run(xyz, "FORWARD", *self.height_scales)

    def backward(self, xyz: np.ndarray) -> np.ndarray:
        return self._run(xyz, "INVERSE", *self.height_scales[::-1])

    def _run(self, xyz: np.ndarray, direction: str, scale_in: float, scale_out: float) -> np.ndarray:
        """NaN for a row that has one, and for a place that the systems or their grids do not cover."""
        columns = np.array((xyz * (1.0, 1.0, scale_in)).T, float, order="C")
        if self.epoch is not None:
            columns = np.vstack([columns, np.full(len(xyz), self.epoch)])
        given = columns if len(xyz) != 1 else columns[:, 0].tolist()  # pyproj takes one point as plain numbers
        with offline() if "grids=" in self.pipeline else nullcontext():
            result = np.column_stack(pipeline_named(self.pipeline).transform(*given, direction=direction)[:3])
        if self.height_ratio is None:
            result[:, 2] /= scale_out
        else:
            result[:, 2] = xyz[:, 2] * (self.height_ratio if direction == "FORWARD" else 1 / self.height_ratio)
        result[~(np.isfinite(result) & np.isfinite(xyz)).all(1)] = np.nan
        return result

    def outside(self, xyz: np.ndarray) -> InputError:
        return _outside(xyz, self.source)


def _outside(xyz: np.ndarray, name: str) -> InputError:
    place = ", ".join(f"{value:.10g}" for value in xyz)
    return InputError(
        f"({place}) lies outside the area that {name} and its grids cover; check the crs and the unit, "
        "and that X is the easting or the longitude"
    )


@lru_cache(maxsize=64)
def pipeline_named(pipeline: str) -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline(pipeline)


def longitude_latitude(source: System, xyz: np.ndarray) -> np.ndarray:
    """(n, 2) degrees, from Greenwich, on the system's own datum."""
    flat = source.horizontal
    found = find_route(flat, flat.geographic, None).forward(xyz)[:, :2]
    found[np.abs(found[:, 1]) > 90] = np.nan
    found[:, 0] = (found[:, 0] + source.prime_meridian + 180) % 360 - 180
    return found


def lies_within(own: System, xyz: np.ndarray, area_of: System) -> bool | None:
    """Whether most points of one system lie in another's area of use, or None if that states no area."""
    area = area_of.crs.area_of_use or area_of.horizontal.crs.area_of_use
    if area is None:
        return None
    longitude, latitude = longitude_latitude(own, xyz).T
    width = ((area.east - area.west) % 360 or 360) + 2 * _AREA_MARGIN
    inside = (longitude - area.west + _AREA_MARGIN) % 360 <= width
    inside &= (latitude >= area.south - _AREA_MARGIN) & (latitude <= area.north + _AREA_MARGIN)
    return bool(inside.mean() > 0.5)


def route_for(source: System, target: System, xyz: np.ndarray, tolerance: float = 0.0) -> Route:
    """The route of `find_route` where these points lie."""
    places = longitude_latitude(source, xyz)
    if np.isnan(places).all():
        raise _outside(xyz[0], source.text)
    return find_route(source, target, np.nanquantile(places, 0.5, axis=0, method="lower"), tolerance)


def keeps_heights(source: System, target: System) -> bool:
    """Whether heights only change their unit. An earth-centred system has none to keep."""
    if source.crs.is_geocentric or target.crs.is_geocentric:
        return False
    same_datum = source.vertical_datum is not None and source.vertical_datum == target.vertical_datum
    return same_datum or not (source.states_heights and target.states_heights)


def find_route(source: System, target: System, place: np.ndarray | None, tolerance: float = 0.0) -> Route:
    """The best route at a longitude and latitude or, if that lacks a grid, one at most `tolerance` metres worse."""
    height_ratio = None
    if keeps_heights(source, target):
        height_ratio = float(source.metres_per_unit[2] / target.metres_per_unit[2])
        source, target = source.horizontal, target.horizontal
    group = _candidates(source, target, place, ballpark=False)
    best = group.transformers[0] if group.transformers else None
    wanted = group.unavailable_operations[0] if group.unavailable_operations else None
    if best is not None and wanted is not None and (group.best_available or 0 <= best.accuracy <= wanted.accuracy):
        wanted = None
    if tolerance == ANY_ACCURACY:
        best = best or next(iter(_candidates(source, target, place, ballpark=True).transformers), None)
    elif wanted is not None and (best is None or not 0 <= best.accuracy <= max(wanted.accuracy, 0) + tolerance):
        raise _missing_grid(source, target, wanted, best)
    if best is None:
        where = "" if place is None else f" at longitude {place[0]:.3f}, latitude {place[1]:.3f}"
        raise OnlyBallpark(
            f"no transformation from {source.text} to {target.text} is known{where}, only a ballpark guess that can "
            "be a hundred metres off; check the crs and the coordinates, or convert them beforehand"
            + _without_geoid(source, target)
        )
    # Not every version of PROJ gives a chain of mere conversions the accuracy 0.
    exact = bool(best.operations) and all(step.type_name == "Conversion" for step in best.operations or ())
    return Route(
        source.text,
        target.text,
        best.definition,
        (source.height_scale, target.height_scale),
        best.description,
        0.0 if exact else best.accuracy,
        height_ratio,
        epoch=source.epoch or target.epoch,
        lacking=" and ".join(grid.short_name for grid in wanted.grids if not grid.available) if wanted else "",
    )


def _candidates(source: System, target: System, place: np.ndarray | None, ballpark: bool) -> Any:
    from pyproj.aoi import AreaOfInterest
    from pyproj.exceptions import ProjError
    from pyproj.transformer import TransformerGroup

    area: Any = None if place is None else AreaOfInterest(*map(float, (*place, *place)))
    try:
        with offline():
            return TransformerGroup(
                source.crs, target.crs, always_xy=True, area_of_interest=area, allow_ballpark=ballpark
            )
    except (ProjError, IndexError):  # pyproj looks for the missing grid of a projection that PROJ does not have
        names = f"{source.crs.name!r} to {target.crs.name!r}"
        raise InputError(f"PROJ cannot go from {names}; name the system by its EPSG code") from None


def _missing_grid(source: System, target: System, operation: Any, other: Any) -> InputError:
    from pyproj.datadir import get_user_data_dir

    grids = [grid for grid in operation.grids if not grid.available]
    names = " and ".join(grid.short_name + (f" ({grid.url})" if grid.url else "") for grid in grids)
    if not grids:
        return InputError(f"PROJ cannot run {operation.name!r}; convert the coordinates to {target.text} beforehand")
    instead = "" if other is None else f" (the route without it is good to {other.accuracy:g} m, too little here)"
    return InputError(
        f"going from {source.text} to {target.text} needs the grid {names}, which is not installed{instead}; "
        f"put it into {get_user_data_dir()}" + _without_geoid(source, target)
    )


def _without_geoid(source: System, target: System) -> str:
    if source.crs.is_compound or target.crs.is_compound:
        return (
            ", or name a grid file with --geoid, or the horizontal system alone, which leaves the heights as they are"
        )
    return ""


def frame_route(own: System, near: np.ndarray) -> tuple[Route, bool]:
    """The route to earth-centred metres, and whether it takes heights as ellipsoidal for want of a geoid's grid.

    That changes a block's scale by at most 17 parts in a million, and leaves the geoid's undulation to the control.
    """
    try:
        return route_for(own, own.geocentric, near[None]), False
    except InputError:
        if own.vertical_datum is None:
            raise
    return route_for(own.horizontal, own.geocentric, near[None]), True


def convert(xyz: np.ndarray, source: str, target: str, tolerance: float = 0.0) -> np.ndarray:
    """Complete coordinates (n, 3) from one system to another. `tolerance` is that of `find_route`."""
    if len(xyz) == 0:
        return xyz.copy()
    route = route_for(system(source), system(target), xyz, tolerance)
    result = route.forward(xyz)
    for row in np.flatnonzero(np.isnan(result[:, 0]))[:1]:
        raise route.outside(xyz[row])
    return result


def axes_turn(route: Route, xyz: np.ndarray, source: System | None = None) -> np.ndarray:
    """(n, 3, 3): the axes of the route's target from those of its source, at these places in the source.

    It is the orthogonal matrix nearest to the route's derivative. So it leaves out a map's scale, as sigmas do.
    The target is a block's system, and so not geographic. `source` is for a route from a system without a name.
    """
    source, target = source or system(route.source), system(route.target)
    steps = 1 / source.metres_per_unit
    if source.crs.is_geographic:
        steps[:2] = _DEGREES_PER_METRE
    moves = [route.forward(xyz + step) - route.forward(xyz - step) for step in np.diag(steps)]
    slopes = np.stack(moves, axis=-1) * target.metres_per_unit[:, None]
    if source.crs.is_geographic:  # the steps east and north have other lengths on the ground
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    if not (source.crs.is_geocentric or target.crs.is_geocentric):  # both are level, whatever a geoid's slope
        slopes[:, 2, :2] = slopes[:, :2, 2] = 0.0
    for row in np.flatnonzero(np.isnan(slopes).any(axis=(1, 2)))[:1]:
        raise route.outside(xyz[row])
    left, _, right = np.linalg.svd(slopes)
    return left @ right


def locate(crs: str, longitude: float | None = None, latitude: float | None = None) -> np.ndarray:
    """A point of the ellipsoid in the system's coordinates; by default the middle of its area of use."""
    target = system(crs)
    if longitude is None or latitude is None:
        area = target.crs.area_of_use or target.horizontal.crs.area_of_use
        if area is None:
            raise InputError(f"{crs} states no area of use; give longitude and latitude")
        longitude = (area.west + 0.5 * ((area.east - area.west) % 360 or 360) + 180) % 360 - 180
        latitude = 0.5 * (area.south + area.north)
    route = find_route(target.geographic, target, np.array([longitude, latitude]), ANY_ACCURACY)
    found = route.forward(np.array([[longitude - target.prime_meridian, latitude, 0.0]]))[0]
    if np.isnan(found[0]):
        raise InputError(f"{crs} does not cover longitude {longitude:g}, latitude {latitude:g}; choose another place")
    return found
