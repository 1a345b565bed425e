"""A block's unknowns by name, in the user's terms."""

from typing import Any

import numpy as np
from scipy import sparse

from blocks import rotations
from blocks.errors import InputError
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.kind import XYZ, Unknown, Values
from bundle.model.unknowns.offset import Offsets, in_user_terms
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations, station_poses
from bundle.results.tables import ORIENTATION
from bundle.sequential.geometry import Geometry
from bundle.sequential.model import Estimates, arguments, listed


def estimates(geometry: Geometry, given: Any, named: dict[str, Any], x: np.ndarray) -> Estimates:
    """After the steps x. With no names, of all that takes part."""
    register, unknowns, values = geometry.register, geometry.survey.unknowns, geometry.moved(x)
    photos, points, cameras = (
        list(map(str, listed(own))) for own in arguments(given, named, ("photos", "points", "cameras")).values()
    )
    for name in (name for name in points if name not in register.points):
        raise InputError(f"the block has no point {name}; check the name")
    for name in (name for name in cameras if name not in unknowns[Cameras].names):
        raise InputError(f"the block has no camera {name}; use one of {', '.join(unknowns[Cameras].names)}")
    kinds = [unknowns[Cameras], unknowns[Offsets]]
    shared = [(kind, [kind.names.index(name)]) for name in cameras for kind in kinds if name in kind.names]
    if given is None and not named:
        measurements = geometry.measurements
        photos = [register.photo_names[at] for at in np.flatnonzero(measurements.measured)]
        points = [register.point_names[at] for at in np.unique(measurements.rays["point"][measurements.in_use])]
        kinds = [kind for kind in unknowns if kind.free.any() and not isinstance(kind, Stations | Points)]
        shared = [(kind, list(range(len(kind.free)))) for kind in kinds]
    parts = [_photos(geometry, photos, values)] if photos else []
    parts += [_points(geometry, points, x)] if points else []
    parts += [_shared(geometry, kind, members, values) for kind, members in shared]
    if not parts:
        return Estimates([], np.zeros(0), np.zeros(0, np.int64), sparse.csr_array((0, 0)))
    names, (_, figures, labels, derivatives) = [name for part in parts for name in part.names], zip(*parts, strict=True)
    return Estimates(names, np.concatenate(figures), np.concatenate(labels), sparse.block_diag(derivatives, "csr"))


def _of_members(names: list[Any], values: np.ndarray, labels: np.ndarray, derivatives: np.ndarray) -> Estimates:
    """From arrays with a row for each member."""
    blocks = sparse.bsr_array((np.ascontiguousarray(derivatives), np.arange(len(labels)), np.arange(len(labels) + 1)))
    return Estimates(names, values.ravel(), labels.ravel(), blocks.tocsr())


def _of_columns(found: Estimates) -> Estimates:
    """Without the label -1 of an element that has no column."""
    return found._replace(labels=found.labels[found.labels >= 0], derivatives=found.derivatives[:, found.labels >= 0])


def _photos(geometry: Geometry, names: list[str], values: Values) -> Estimates:
    frame, unit = geometry.frame, rotations.RADIANS_PER_UNIT[geometry.ledger.block.angles]
    exposures = geometry.exposures.take(np.array([geometry.register.photo(name) for name in names]))
    poses, stations = exposures.poses(values), station_poses(values).take(exposures.station)
    position, rotation = poses.in_user_system(frame)
    of_heads = np.vstack([geometry.columns[Offsets.key], np.full(6, -1)])[exposures.head]
    found = _of_members(
        [("photo", name, element) for name in names for element in ORIENTATION],
        np.hstack([position, rotations.to_opk(rotation) / unit]),
        np.hstack([geometry.stations[exposures.station], of_heads]),
        poses.user_derivatives(frame, unit) @ stations.derivatives_of(poses),
    )
    return _of_columns(found)


def _points(geometry: Geometry, names: list[str], x: np.ndarray) -> Estimates:
    geometry.make_room()
    points = np.array([geometry.register.points[name] for name in names])
    at, labels = geometry.survey.setting.selection.retained.find(points), -1 - 3 * points[:, None] - np.arange(3)
    labels[at >= 0] = geometry.columns[Points.key][at[at >= 0]]
    positions, derivatives = geometry.positions(points, x)
    return _of_members([("point", name, axis) for name in names for axis in XYZ], positions, labels, derivatives)


def _shared(geometry: Geometry, kind: Unknown, members: list[int], values: Values) -> Estimates:
    own, free, is_offset = values.arrays[kind.key][members], kind.free[members], isinstance(kind, Offsets)
    if is_offset:
        figures = in_user_terms(own, geometry.frame, rotations.RADIANS_PER_UNIT[geometry.ledger.block.angles])
    else:
        figures = own / kind.unit, np.tile(np.eye(own.shape[1]) / kind.unit, (len(own), 1, 1))
    names = [
        (kind.noun, kind.names[members[at]], (ORIENTATION if is_offset else kind.elements(members[at]))[element])
        for at, element in np.argwhere(free)
    ]
    found = _of_columns(_of_members(names, figures[0], geometry.columns[kind.key][members], figures[1]))
    return found._replace(values=found.values[free.ravel()], derivatives=found.derivatives[free.ravel()])
