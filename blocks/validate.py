"""Checks on a block in memory, however it was made. Readers make the same checks earlier, where they know the line."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from blocks import correlations
from blocks.cameras import Camera
from blocks.contents import (
    DISTANCE_KINDS,
    DRIFTS,
    SHIFTS,
    SIGMA_GROUPS,
    UNITS,
    Contents,
    Control,
    Distances,
    Navigation,
    Photos,
)
from blocks.errors import InputError
from blocks.limits import MAGNITUDE
from blocks.names import Names
from blocks.reading import choices, shown
from blocks.rigs import Rig, references, second_photo_of_a_camera, validate_rigs
from blocks.rotations import RADIANS_PER_UNIT

_KINDS = {"f": "float64", "i": "integers", "b": "booleans"}
_BELOW_ONE = float(np.nextafter(1, 0))
_RANGES = {
    "sigma": (1 / MAGNITUDE, MAGNITUDE, "give a value above 0"),
    "sigma_y": (1 / MAGNITUDE, MAGNITUDE, "give a value above 0"),
    "correlation": (-_BELOW_ONE, _BELOW_ONE, "give a value between -1 and 1"),
}
"""The least and the greatest value in the measurements' optional columns, and the mend."""


def _array(name: str, values: Any, shape: tuple[int, ...], kind: str = "f") -> None:
    if not (hasattr(values, "shape") and hasattr(values, "dtype")):
        raise InputError(f"{name} is a {type(values).__name__}; give a numpy array, or use Block.from_arrays")
    if tuple(values.shape) != shape:
        raise InputError(f"{name} has the shape {tuple(values.shape)}; give {shape}")
    if values.dtype.kind != kind or (kind == "f" and values.dtype != np.float64):
        raise InputError(f"{name} holds {values.dtype}; give {_KINDS[kind]}, or use Block.from_arrays")


def _refuse(bad: np.ndarray, what: str, names: Names, message: str) -> None:
    if bad.any():
        raise InputError(f"{what} {names.listing(bad.reshape(len(bad), -1).any(axis=1), 3)}: {message}")


def _within(name: str, values: np.ndarray, low: float, high: float, mend: str, first: int = 0) -> None:
    # The extremes cost one pass each and no memory, and NaN fails both comparisons.
    if values.size and not (values.min() >= low and values.max() <= high):
        bad = ~((values >= low) & (values <= high))
        row = int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
        raise InputError(f"{name} is {values[row]} in row {first + row}; {mend}")


def _names(what: str, names: Any, unique: bool = True) -> None:
    if not isinstance(names, Names):
        raise InputError(f"the names of {what}s are a {type(names).__name__}; give Names, or use Block.from_arrays")
    if names.arrow.null_count:
        raise InputError(f"a {what} has no name; give each one")
    if unique and len(names.arrow.unique()) < len(names):
        _refuse(names.find(names) != np.arange(len(names)), what, names, "the name is given twice; rename one")


def _start_values(what: str, names: Names, values: np.ndarray) -> None:
    if values.size and not (values.min() >= -MAGNITUDE and values.max() <= MAGNITUDE):
        values = values.reshape(len(values), -1)
        _refuse((values > MAGNITUDE) | (values < -MAGNITUDE), what, names, "a start value is not finite; use NaN")
        empty = np.isnan(values)
        _refuse(empty != empty[:, :1], what, names, "only some of a start value is given; give all of it, or NaN")


def _photos(photos: Photos, cameras: int) -> None:
    _names("photo", photos.names)
    count = len(photos)
    _array("photos.camera", photos.camera, (count,), "i")
    _within("photos.camera", photos.camera, 0, cameras - 1, f"give a camera's index, from 0 to {cameras - 1}")
    _array("photos.position", photos.position, (count, 3))
    _array("photos.rotation", photos.rotation, (count, 3, 3))
    _start_values("photo", photos.names, photos.position)
    # An unknown attitude may have NaN in only some elements.
    rotation = np.where(np.isnan(photos.rotation).any(axis=(1, 2))[:, None, None], np.eye(3), photos.rotation)
    _start_values("photo", photos.names, rotation)
    skewed = np.abs(rotation @ rotation.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2), initial=0) > 1e-6
    _refuse(skewed | (np.linalg.det(rotation) < 0), "photo", photos.names, "the rotation is no proper rotation matrix")
    for what, labels in (("strip", photos.strip), ("flight", photos.flight), ("station", photos.station)):
        if labels is not None:
            _names(what, labels, unique=False)
            if len(labels) != count:
                raise InputError(f"photos.{what} has {len(labels)} names; give one for each of the {count} photos")
    if photos.time is not None:
        _array("photos.time", photos.time, (count,))
        _refuse(np.abs(photos.time) > MAGNITUDE, "photo", photos.names, "the time is not finite; use NaN")


def station_fault(
    cameras: Mapping[str, Camera], rigs: Mapping[str, Rig], photos: Photos
) -> tuple[int | None, str] | None:
    """What keeps the photos from fitting the cameras and rigs of a block, if anything: the photo, and a message."""
    for name, camera in cameras.items():
        if camera.per_flight and photos.flight is None:
            return (
                None,
                f"camera {name} has parameters per_flight, and no photo names its flight; add the column 'flight'",
            )
    if not rigs:
        return None
    if photos.station is None:
        mend = "add the column 'station', with one name for the photos that were taken together"
        return None, f"there is a rig, and no photo names its station; {mend}"
    twice = second_photo_of_a_camera(references(rigs, cameras), photos.camera, photos.station)
    if twice is None:
        return None
    first, second = twice
    return second, (
        f"station {shown(photos.station[second])} has two photos of camera {list(cameras)[photos.camera[first]]}, "
        f"{photos.names[first]} and {photos.names[second]}; give each exposure of the rig a station of its own"
    )


def _observations(block: Contents) -> None:
    if len(block.observations) == 0:
        raise InputError("the block has no image measurements; add them")
    photos, points, total = len(block.photos), len(block.points), len(block.observations)
    columns = block.observations.columns()
    if columns.keys() & {"sigma_y", "correlation"}:
        for name in sorted({"sigma", "sigma_y", "correlation"} - columns.keys()):
            raise InputError(f"observations.{name} is None; with sigma_y or correlation, give sigma and both of them")
    for name, column in columns.items():
        if len(column) != total:
            raise InputError(f"observations.{name} has {len(column)} rows and observations.photo {total}; give as many")
    for first, rows in block.observations.batches():
        for name, column in rows.columns().items():
            dtype, shape = rows.layout(name)
            _array(f"observations.{name}", column, (len(rows), *shape), np.dtype(dtype).kind)
        _within("observations.photo", rows.photo, 0, photos - 1, f"give an index from 0 to {photos - 1}", first)
        _within("observations.point", rows.point, 0, points - 1, f"give an index from 0 to {points - 1}", first)
        _within("observations.xy", rows.xy, -MAGNITUDE, MAGNITUDE, "give finite numbers, or remove the row", first)
        for name, column in rows.columns().items():
            if name in _RANGES:
                _within(f"observations.{name}", column, *_RANGES[name], first)
        if rows.scale is not None:
            sizes = np.where(np.isnan(rows.scale), 1.0, rows.scale)
            _within("observations.scale", sizes, 1 / MAGNITUDE, MAGNITUDE, "give a value above 0, or NaN", first)


def _observed(what: str, names: Names, values: np.ndarray, sigma: np.ndarray, used: Any, least: float) -> None:
    _refuse(np.abs(values) > MAGNITUDE, what, names, "a value is not finite; use NaN for what is not observed")
    bad = used & ~np.isnan(values) & ~((sigma >= least) & (sigma <= MAGNITUDE))
    _refuse(bad, what, names, f"an observed value needs a finite sigma {'above 0' if least else 'of 0 or more'}")


def _control(control: Control) -> None:
    _names("control point", control.names)
    _array("control.position", control.position, (len(control), 3))
    _array("control.sigma", control.sigma, (len(control), 3))
    _array("control.check", control.check, (len(control),), "b")
    _observed("control point", control.names, control.position, control.sigma, ~control.check[:, None], 0.0)
    if control.correlation is not None:
        _array("control.correlation", control.correlation, (len(control), 3))
        fixed = (control.sigma == 0) & ~control.check[:, None]
        for bad, message in correlations.faults(control.correlation, ~np.isnan(control.position), fixed):
            _refuse(bad, "control point", control.names, message)


def _choice(name: str, value: Any, options: Any) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} cannot be {value!r}; use one of {', '.join(options)}")


def validate_stretches(stretches: Any, photos: Names) -> None:
    """Each stretch is a pair of names of the block's photos."""
    for stretch in stretches:
        if not (isinstance(stretch, tuple) and len(stretch) == 2 and all(isinstance(name, str) for name in stretch)):
            raise InputError(f"a stretch is {shown(stretch)}; give the names of its first and last photo, as a tuple")
        for name in Names(stretch).take(photos.find(stretch) < 0):
            raise InputError(f"a stretch names {shown(name)}, which is no photo of the block; {choices(name, photos)}")


def validate_navigation(navigation: Navigation, photos: Photos) -> None:
    _array("navigation.photo", navigation.photo, (len(navigation),), "i")
    _within("navigation.photo", navigation.photo, 0, len(photos) - 1, f"give an index from 0 to {len(photos) - 1}")
    twice = np.bincount(navigation.photo, minlength=len(photos)) > 1
    _refuse(twice, "photo", photos.names, "there are two rows of navigation data; remove one")
    names = photos.names.take(navigation.photo)
    for name in ("position", "attitude"):
        values, sigma = getattr(navigation, name), getattr(navigation, f"sigma_{name}")
        _array(f"navigation.{name}", values, (len(navigation), 3))
        _array(f"navigation.sigma_{name}", sigma, (len(navigation), 3))
        _observed(f"the navigation {name} of photo", names, values, sigma, True, 1 / MAGNITUDE)
    if navigation.correlation is not None:
        _array("navigation.correlation", navigation.correlation, (len(navigation), 3))
        observed = ~np.isnan(navigation.position)
        for bad, message in correlations.faults(navigation.correlation, observed, np.zeros_like(observed)):
            _refuse(bad, "the navigation position of photo", names, message)
    _choice("navigation.convention", navigation.convention, ("opk", "rph"))
    _choice("navigation.shift", navigation.shift, SHIFTS)
    _choice("navigation.drift", navigation.drift, DRIFTS)
    if navigation.velocity is not None:
        _array("navigation.velocity", navigation.velocity, (len(navigation), 3))
        _refuse(np.abs(navigation.velocity) > MAGNITUDE, "photo", names, "the velocity is not finite; use NaN")
    if not (isinstance(navigation.lag, int | float) and abs(navigation.lag) <= MAGNITUDE):
        raise InputError(f"navigation.lag is {navigation.lag!r}; give a finite number of seconds")
    validate_stretches(navigation.stretches, photos.names)
    for name in ("lever_arm", "boresight"):
        values = np.asarray(getattr(navigation, name))
        if values.shape != (3,) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise InputError(f"navigation.{name} is {getattr(navigation, name)!r}; give three finite numbers")


def is_measured(names: Names, block: Contents) -> np.ndarray:
    """For each name, whether a photo measures a point of that name."""
    seen = np.zeros(len(block.points), bool)
    for _, rows in block.observations.batches():
        seen[rows.point] = True
    return np.append(seen, False)[block.points.names.find(names)]


def first_distance_fault(distances: Distances, block: Contents) -> tuple[int, str] | None:
    """A row that cannot be a distance between points of this block, and what to tell the user, if there is one."""
    for bad, message in _distance_faults(distances, block):
        for row in np.flatnonzero(bad)[:1]:
            start, end, kind = (shown(names[row]) for names in (distances.start, distances.end, distances.kind))
            return int(row), message.format(start=start, end=end, kind=kind)
    return None


def _distance_faults(distances: Distances, block: Contents) -> Iterator[tuple[np.ndarray, str]]:
    kind = Names(DISTANCE_KINDS).find(distances.kind)
    yield kind < 0, f"the kind {{kind}} is unknown; use one of {', '.join(DISTANCE_KINDS)}"
    measured = is_measured(Names([*distances.start, *distances.end]), block).reshape(2, -1)
    yield ~measured[0], "no photo measures the point {start}; correct its name, or remove the distance"
    yield ~measured[1], "no photo measures the point {end}; correct its name, or remove the distance"
    yield np.array(distances.start) == np.array(distances.end), "it goes from {start} to itself; correct one end"
    yield ~(np.abs(distances.value) <= MAGNITUDE), "the value is not finite; give a number"
    is_length = kind != DISTANCE_KINDS.index("height")
    yield is_length & (distances.value <= 0), "the length is not above 0; correct it, or give it the kind height"
    lacking = np.isnan(distances.sigma)
    yield lacking & ~distances.check, "it has no sigma; give one, or make the distance a check"
    in_range = (distances.sigma >= 1 / MAGNITUDE) & (distances.sigma <= MAGNITUDE)
    yield ~lacking & ~in_range, "the sigma is not a finite number above 0; give one, a small one for an exact distance"


def _distances(block: Contents) -> None:
    distances = block.distances
    for name in ("start", "end", "kind"):
        _names(f"distance's {name}", getattr(distances, name), unique=False)
        if (count := len(getattr(distances, name))) != len(distances):
            raise InputError(f"distances.{name} has {count} rows and distances.start {len(distances)}; give as many")
    _array("distances.value", distances.value, (len(distances),))
    _array("distances.sigma", distances.sigma, (len(distances),))
    _array("distances.check", distances.check, (len(distances),), "b")
    if len(distances) and (fault := first_distance_fault(distances, block)):
        row, message = fault
        raise InputError(f"the distance in row {row}: {message}")


def _fiducials(block: Contents) -> None:
    table, last = block.fiducials, len(block.photos) - 1
    _names("fiducial mark", table.mark, unique=False)
    _array("fiducials.photo", table.photo, (len(table.mark),), "i")
    _array("fiducials.xy", table.xy, (len(table), 2))
    _within("fiducials.photo", table.photo, 0, last, f"give an index from 0 to {last}")
    _within("fiducials.xy", table.xy, -MAGNITUDE, MAGNITUDE, "give finite numbers, or remove the row")


def validate(block: Contents) -> None:
    """Raise an InputError for the first fault. Duplicates among measurements and tie points' names cost a sort, and
    are left to those who sort."""
    if not isinstance(block, Contents):
        raise InputError(f"a {type(block).__name__} is not a block; use read(path) or Block.from_arrays")
    if not block.cameras or not all(isinstance(n, str) and isinstance(c, Camera) for n, c in block.cameras.items()):
        raise InputError('cameras must map names to cameras; give {"name": Camera("brown", {"f": ...})}')
    if not 1 / MAGNITUDE <= block.sigma_image <= MAGNITUDE:
        raise InputError(f"sigma_image is {block.sigma_image}; give a value above 0")
    _choice("angles", block.angles, RADIANS_PER_UNIT)
    if block.unit is not None:
        _choice("unit", block.unit, UNITS)
    for group in block.assumed:
        _choice("a group in assumed", group, SIGMA_GROUPS)
    _photos(block.photos, len(block.cameras))
    validate_rigs(block.rigs, block.cameras)
    if fault := station_fault(block.cameras, block.rigs, block.photos):
        raise InputError(fault[1])
    _names("point", block.points.names, unique=False)
    if block.points.position is not None:
        _array("points.position", block.points.position, (len(block.points), 3))
        _start_values("point", block.points.names, block.points.position)
    _observations(block)
    _control(block.control)
    validate_navigation(block.navigation, block.photos)
    _distances(block)
    _fiducials(block)
