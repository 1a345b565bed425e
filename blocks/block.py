"""A block, and how to build one from arrays in hand. `contents` describes the fields of its tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import rotations
from blocks.cameras import Camera
from blocks.contents import (
    BATCH,
    DISTANCE_KINDS,
    Contents,
    Control,
    Distances,
    Fiducials,
    Navigation,
    Observations,
    Photos,
    Points,
)
from blocks.errors import InputError
from blocks.names import Names
from blocks.rigs import Rig
from blocks.validate import validate

__all__ = ["BATCH", "DISTANCE_KINDS", "Block", "Control", "Distances", "Navigation", "Observations", "Photos", "Points"]


def _floats(name: str, values: Any, shape: tuple[int, ...], spread: bool = False) -> np.ndarray:
    """A copy, or NaN for None. With `spread`, one value or one row serves for all."""
    if values is None:
        return np.full(shape, np.nan)
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers; give one of the shape {shape}") from None
    if spread and array.shape in ((), shape[1:]):
        return np.broadcast_to(array, shape).copy()
    if array.shape != shape:
        raise InputError(f"{name} has the shape {array.shape}; give {shape}")
    return array


def _keys(name: str, values: Any) -> np.ndarray:
    keys = np.asarray(values)
    if keys.ndim != 1:
        raise InputError(f"{name} has the shape {keys.shape}; give one index or name for each row")
    if keys.dtype.kind == "f":  # as numpy.loadtxt gives them
        if not ((keys == np.round(keys)) & (np.abs(keys) < 2**53)).all():
            raise InputError(f"{name} holds fractions or NaN; give indices or names")
        keys = keys.astype(np.int64)
    return keys


def _indices(name: str, values: Any, names: Names) -> np.ndarray:
    keys = _keys(name, values)
    found = keys if keys.dtype.kind in "iu" else names.find(Names(keys))
    for row in np.flatnonzero((found < 0) | (found >= len(names)))[:1]:
        mend = (
            f"give an index from 0 to {len(names) - 1}, or one of the names {names.listing(np.arange(len(names)), 4)}"
        )
        raise InputError(f"{name} is {str(keys[row])!r} in row {row}; {mend}")
    return found.astype(np.int32)


def _names(what: str, names: Iterable[Any] | None, keys: np.ndarray, *tables: Any) -> Names:
    """The given names; or those in use, in their order; or the indices."""
    if names is not None:
        found = Names(names)
        if len(found.arrow.unique()) < len(found):
            twice = found.listing(found.find(found) != np.arange(len(found)), 3)
            raise InputError(f"{what}_names holds {twice} twice; rename one")
        return found
    given = [len(table) for table in tables if table is not None and np.ndim(table) > 0]
    if keys.dtype.kind not in "iu":
        if given:
            raise InputError(f"{what} holds names, so the order of the {what}s' rows is unknown; give {what}_names")
        return Names(Names(keys).arrow.unique())
    count = given[0] if given else int(keys.max(initial=-1)) + 1
    if not given and count > 10 * len(keys) + 1000:
        raise InputError(f"{what} holds {count - 1}, which is no index; pass such numbers as text, with astype(str)")
    return Names(np.arange(count))


def _rows(name: str, keys: Any, **tables: Any) -> np.ndarray:
    for table, values in tables.items():
        if keys is None and values is not None:
            raise InputError(f"{table} needs {name}; give the index or name of each row")
    return np.zeros(0, np.int32) if keys is None else _keys(name, keys)


def from_arrays(
    *,
    cameras: Camera | Sequence[Camera] | Mapping[str, Camera],
    photo: ArrayLike,
    point: ArrayLike,
    xy: ArrayLike,
    sigma: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    photo_names: Iterable[Any] | None = None,
    photo_camera: ArrayLike | None = None,
    photo_position: ArrayLike | None = None,
    photo_angles: ArrayLike | None = None,
    photo_rotation: ArrayLike | None = None,
    photo_strip: Iterable[Any] | None = None,
    photo_time: ArrayLike | None = None,
    photo_flight: Iterable[Any] | None = None,
    photo_station: Iterable[Any] | None = None,
    rigs: Mapping[str, Rig] | None = None,
    point_names: Iterable[Any] | None = None,
    point_position: ArrayLike | None = None,
    control_point: ArrayLike | None = None,
    control_position: ArrayLike | None = None,
    control_sigma: ArrayLike | None = None,
    control_check: ArrayLike | None = None,
    control_correlation: ArrayLike | None = None,
    navigation_photo: ArrayLike | None = None,
    navigation_position: ArrayLike | None = None,
    navigation_sigma: ArrayLike | None = None,
    navigation_correlation: ArrayLike | None = None,
    navigation_angles: ArrayLike | None = None,
    navigation_sigma_angles: ArrayLike | None = None,
    navigation_velocity: ArrayLike | None = None,
    navigation_options: Mapping[str, Any] | None = None,
    distance_points: ArrayLike | None = None,
    distance_value: ArrayLike | None = None,
    distance_sigma: ArrayLike | None = None,
    distance_kind: str | Iterable[str] | None = None,
    distance_check: ArrayLike | None = None,
    fiducial_photo: ArrayLike | None = None,
    fiducial_mark: Iterable[Any] | None = None,
    fiducial_xy: ArrayLike | None = None,
    crs: str | None = None,
    angles: str = "degrees",
    refraction: bool = False,
    assumed: Iterable[str] = (),
) -> "Block":
    """A checked block, from copies of the arrays.

    Row i of `photo`, `point` and `xy` (m, 2) is one measurement. Photos, points and cameras are referred to by index
    or by name: integers are indices, and text is names. Without names the indices serve as names. `sigma` is one
    number, (m,), or (m, 2) for x and y; `correlation`, between x and y, is one number or (m,). Without
    `sigma` it is 1, and "image" joins `assumed`, the groups whose sigmas are only a default. `scale` (m,) is
    the features' size from the matcher.

    `photo_position`, `photo_angles` (omega, phi, kappa) and `point_position` are (n, 3) start values, with NaN for
    none. `photo_rotation` (n, 3, 3), world from camera, can replace the angles. All angles are in the unit `angles`.
    The photos of one of the `rigs` that were taken together have the same `photo_station`.

    NaN in control or navigation is not observed. Any sigma may be one number, and those of (n, 3) tables one row.
    `navigation_photo` defaults to all photos. `navigation_options` takes lever_arm, boresight, estimate_lever_arm,
    estimate_boresight, shift, drift, lag, estimate_lag, stretches (pairs of photos' names), lever_arm_by_flight,
    boresight_by_flight, site_calibration, crs, and convention ("opk", or "rph" for roll, pitch and heading).
    `navigation_velocity` is (n, 3), in object units a second.
    `control_correlation` and `navigation_correlation` are (n, 3) or one row: XY, XZ, YZ, with 0 or NaN for none.

    `distance_points` (n, 2) holds the points from and to which `distance_value` (n,) is measured. `distance_sigma`,
    `distance_kind` ("slope" by default, "horizontal" or "height") and `distance_check` are (n,), or one for all.

    Row i of `fiducial_photo`, `fiducial_mark` and `fiducial_xy` is one fiducial mark, in the pixels of a scan.
    """
    if angles not in rotations.RADIANS_PER_UNIT:
        raise InputError(f"angles cannot be {angles!r}; use one of {', '.join(rotations.RADIANS_PER_UNIT)}")
    assumed = frozenset([assumed] if isinstance(assumed, str) else assumed)
    if sigma is None:
        sigma = 1.0
        assumed |= {"image"}
    unit, cameras = rotations.RADIANS_PER_UNIT[angles], _named_cameras(cameras)
    photo, point = _keys("photo", photo), _keys("point", point)
    photos = _names("photo", photo_names, photo, photo_position, photo_angles, photo_rotation, photo_camera, photo_time)
    points = _names("point", point_names, point, point_position)
    observations = Observations(
        _indices("photo", photo, photos),
        _indices("point", point, points),
        _floats("xy", xy, (len(photo), 2)),
        **_weights(sigma, correlation, len(photo)),
        scale=None if scale is None else _floats("scale", scale, (len(photo),)),
    )

    n = len(photos)
    if photo_angles is not None and photo_rotation is not None:
        raise InputError("both photo_angles and photo_rotation are given; give one")
    if photo_angles is not None:
        photo_rotation = rotations.from_opk(_floats("photo_angles", photo_angles, (n, 3)) * unit)
    if photo_camera is None and len(cameras) not in (1, n):
        raise InputError(f"there are {len(cameras)} cameras for {n} photos; give photo_camera")
    photo_table = Photos(
        photos,
        _indices("photo_camera", np.arange(n) % len(cameras) if photo_camera is None else photo_camera, Names(cameras)),
        _floats("photo_position", photo_position, (n, 3)),
        _floats("photo_rotation", photo_rotation, (n, 3, 3)),
        None if photo_strip is None else Names(photo_strip),
        None if photo_time is None else _floats("photo_time", photo_time, (n,)),
        None if photo_flight is None else Names(photo_flight),
        None if photo_station is None else Names(photo_station),
    )

    keys = _rows(
        "control_point",
        control_point,
        control_position=control_position,
        control_sigma=control_sigma,
        control_correlation=control_correlation,
    )
    if len(keys) and control_position is None:
        raise InputError("control_point needs control_position; give the surveyed coordinates")
    control = Control(
        points.take(_indices("control_point", keys, points)) if keys.dtype.kind in "iu" else Names(keys),
        _floats("control_position", control_position, (len(keys), 3)),
        _floats("control_sigma", control_sigma, (len(keys), 3), spread=True),
        _floats("control_check", control_check, (len(keys),), spread=True) == 1,
        correlation=_correlations("control_correlation", control_correlation, len(keys)),
    )

    if navigation_photo is None and (navigation_position is not None or navigation_angles is not None):
        navigation_photo = np.arange(n)
    navigated = _indices(
        "navigation_photo",
        _rows(
            "navigation_photo",
            navigation_photo,
            navigation_correlation=navigation_correlation,
            navigation_velocity=navigation_velocity,
        ),
        photos,
    )
    velocity = None
    if navigation_velocity is not None:
        velocity = _floats("navigation_velocity", navigation_velocity, (len(navigated), 3), spread=True)
    navigation = Navigation(
        navigated,
        _floats("navigation_position", navigation_position, (len(navigated), 3)),
        _floats("navigation_sigma", navigation_sigma, (len(navigated), 3), spread=True),
        _floats("navigation_angles", navigation_angles, (len(navigated), 3)) * unit,
        _floats("navigation_sigma_angles", navigation_sigma_angles, (len(navigated), 3), spread=True) * unit,
        correlation=_correlations("navigation_correlation", navigation_correlation, len(navigated)),
        velocity=velocity,
        **_navigation_options(navigation_options or {}, unit),
    )

    start = None if point_position is None else _floats("point_position", point_position, (len(points), 3))
    sigma_image = float(_floats("sigma", sigma, ())) if np.ndim(sigma) == 0 else 1.0
    distances = _distances(points, distance_points, distance_value, distance_sigma, distance_kind, distance_check)
    tables = (photo_table, Points(points, start), observations, control, navigation)
    block = Block(cameras, *tables, sigma_image, crs, angles, refraction, distances=distances, assumed=assumed)
    scans = _rows("fiducial_photo", fiducial_photo, fiducial_mark=fiducial_mark, fiducial_xy=fiducial_xy)
    marks = Names(() if fiducial_mark is None else fiducial_mark), _floats("fiducial_xy", fiducial_xy, (len(scans), 2))
    block = replace(block, rigs=rigs or {}, fiducials=Fiducials(_indices("fiducial_photo", scans, photos), *marks))
    validate(block)
    return block


@dataclass(frozen=True, eq=False)
class Block(Contents):
    """Everything that an adjustment takes. `from_arrays` builds one from numpy arrays, and `read` from files."""

    from_arrays = staticmethod(from_arrays)


def _weights(sigma: Any, correlation: Any, count: int) -> dict[str, np.ndarray]:
    """The columns that weight the measurements. One sigma for all needs none."""
    for_each_axis = np.ndim(sigma) == 2
    if not for_each_axis and correlation is None:
        return {} if np.ndim(sigma) == 0 else {"sigma": _floats("sigma", sigma, (count,))}
    if for_each_axis:
        sigma_x, sigma_y = _floats("sigma", sigma, (count, 2)).T
    else:
        sigma_x = sigma_y = _floats("sigma", sigma, (count,), spread=True)
    correlation = _floats("correlation", 0.0 if correlation is None else correlation, (count,), spread=True)
    return {"sigma": sigma_x.copy(), "sigma_y": sigma_y.copy(), "correlation": correlation}


def _correlations(name: str, values: Any, count: int) -> np.ndarray | None:
    if values is None:
        return None
    correlation = _floats(name, values, (count, 3), spread=True)
    return np.where(np.isnan(correlation), 0.0, correlation)


def _distances(points: Names, ends: Any, value: Any, sigma: Any, kind: Any, check: Any) -> Distances:
    if ends is None:
        _rows(
            "distance_points",
            None,
            distance_value=value,
            distance_sigma=sigma,
            distance_kind=kind,
            distance_check=check,
        )
        return Distances()
    ends = np.asarray(ends)
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise InputError(f"distance_points has the shape {ends.shape}; give (n, 2), the points from and to")
    if value is None:
        raise InputError("distance_points needs distance_value; give the measured lengths")
    count = len(ends)
    start, end = (points.take(_indices("distance_points", keys, points)) for keys in ends.T)
    return Distances(
        start,
        end,
        _floats("distance_value", value, (count,), spread=count == 1),
        _floats("distance_sigma", sigma, (count,), spread=True),
        Names([kind or "slope"] * count if kind is None or isinstance(kind, str) else kind),
        _floats("distance_check", check, (count,), spread=True) == 1,
    )


def _named_cameras(cameras: Any) -> dict[str, Camera]:
    if isinstance(cameras, Camera):
        return {"camera": cameras}
    if not isinstance(cameras, Mapping | Sequence) or len(cameras) == 0:
        raise InputError('cameras holds no camera; give Camera("brown", {"f": ...}), or a list or dict of cameras')
    return {str(name): c for name, c in (cameras.items() if isinstance(cameras, Mapping) else enumerate(cameras))}


def _navigation_options(options: Mapping[str, Any], unit: float) -> dict[str, Any]:
    columns = ("photo", "position", "sigma_position", "attitude", "sigma_attitude", "correlation", "velocity")
    known = [item.name for item in fields(Navigation) if item.name not in columns]
    for name in options.keys() - set(known):
        raise InputError(f"navigation_options has no key {name!r}; use one of {', '.join(known)}")
    triples = {"lever_arm": 1.0, "boresight": unit}
    scaled = {name: _floats(name, options[name], (3,)) * triples[name] for name in triples.keys() & options.keys()}
    settings = {**options, **{name: tuple(values.tolist()) for name, values in scaled.items()}}
    if "lag" in options:
        settings["lag"] = float(_floats("lag", options["lag"], ()))
    if "stretches" in options:
        settings["stretches"] = tuple(tuple(pair) if isinstance(pair, list) else pair for pair in options["stretches"])
    return settings
