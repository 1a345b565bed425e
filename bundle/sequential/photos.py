"""Giving a photo its start values, or making a new one known. It may join a station of a rig."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.errors import InputError
from blocks.rigs import references
from bundle.model.poses import Poses
from bundle.model.selection import stations_of
from bundle.model.tables import with_row
from bundle.model.unknowns.offset import Offsets
from bundle.model.unknowns.station import Stations
from bundle.model.unknowns.velocity import Velocities
from bundle.results.tables import ORIENTATION
from bundle.sequential.geometry import Geometry
from bundle.sequential.model import listed, number

_ADDED = "added"  # the strip and the flight of a new photo that is given none


@dataclass(frozen=True)
class NewPhoto:
    """As `Sequential.add_photo` takes it."""

    name: str
    orientation: Iterable[Any]
    camera: str | None
    velocity: Iterable[Any] | None
    columns: dict[str, Any]
    """Those of station, strip, flight and time that are given."""

    def numbers(self, what: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
        values = np.array([number(value, f"a {what} value of photo {self.name}") for value in listed(given)])
        if len(values) != len(names) or not self.name:
            raise InputError(
                f"photo {self.name!r} has {len(values)} {what} values; give a name, and {', '.join(names)}"
            )
        return values


def _listed(block: Block, photo: NewPhoto, at: int) -> Block:
    """The block with the photo's row."""
    cameras, name, photos, is_new = list(block.cameras), photo.camera, block.photos, at == len(block.photos)
    if name is None and (not is_new or len(cameras) == 1):
        name = cameras[0 if is_new else photos.camera[at]]
    if name not in cameras:
        raise InputError(f"photo {photo.name} has the camera {name}; give one of {', '.join(cameras)}")
    camera, cells = cameras.index(name), {key: _ADDED for key in ("strip", "flight") if is_new and getattr(photos, key)}
    for key, value in photo.columns.items():
        if key == "station" or getattr(photos, key) is not None:
            cells[key] = number(value, f"the time of photo {photo.name}") if key == "time" else str(value)  # type: ignore[assignment]
    if cells.get("station") and references(block.rigs, block.cameras)[camera] < 0:
        raise InputError(f"photo {photo.name} has a station, but its camera is in no rig; leave the station out")
    listing = replace(block, photos=with_row(photos, at, names=photo.name, camera=camera, **cells))
    station = stations_of(listing)
    if (station[: len(photos)] != stations_of(block)).any():
        raise InputError(f"photo {photo.name} is on file with another station or camera; give it another name")
    if np.count_nonzero((station == station[at]) & (listing.photos.camera == camera)) > 1:
        raise InputError(f"the station of {photo.name} has a photo of that camera already; give another station")
    return listing


def _with_velocity(block: Block, at: int, velocity: np.ndarray) -> Block:
    """In its station's row of the navigation data."""
    station, flown = stations_of(block), block.navigation
    row = np.append(np.flatnonzero(station[flown.photo] == station[at]), len(flown))[0]
    return replace(block, navigation=with_row(flown, row, photo=np.append(flown.photo, at)[row], velocity=velocity))


def add_photo(geometry: Geometry, photo: NewPhoto) -> int:
    """Returns its number. A station that is in the adjustment keeps its pose and its velocity."""
    register, frame, before = geometry.register, geometry.frame, geometry.ledger.block
    given = photo.numbers("start", photo.orientation, ORIENTATION)
    at = register.photos.get(photo.name, len(before.photos))
    if at < len(before.photos) and geometry.measurements.measured[at]:
        raise InputError(f"photo {photo.name} is in the adjustment; delete it first, or give another name")
    block, position = _listed(before, photo, at), frame.to_local(given[None, :3])
    station, camera = np.unique(stations_of(block), return_inverse=True)[1][at], block.photos.camera[at]
    takes_part = np.append(geometry.measured, False)[station]
    velocity = np.vstack([geometry.values[Velocities], np.zeros(3)])[min(station, len(geometry.values[Velocities]))]
    if photo.velocity is not None and not takes_part:
        block = _with_velocity(block, at, stated := photo.numbers("velocity", photo.velocity, ("vX", "vY", "vZ")))
        velocity = np.linalg.solve(frame.jacobian(position)[0], stated)
    elif list(block.cameras.values())[camera].has_rolling_shutter and photo.velocity is None and not velocity.any():
        raise InputError(f"photo {photo.name} has a rolling shutter; give its velocity vX, vY, vZ too")

    ledger = geometry.ledger.of_block(block)
    if at == len(before.photos) or camera != before.photos.camera[at]:
        geometry.measurements.admit(before, at, photo.name, camera)
    geometry.take(ledger)
    register.photos[photo.name], register.photo_names[at : at + 1] = at, [photo.name]
    if not takes_part:
        turn = rotations.from_opk(given[None, 3:] * rotations.RADIANS_PER_UNIT[block.angles])
        pose = Poses(position, frame.level(position) @ turn)
        pose = pose.carrying(Poses.unpacked(geometry.values[Offsets]).inverse(), geometry.exposures.head[[at]])
        geometry.movable[station] = True
        geometry.start_at(Stations, station, pose.packed())
        if len(geometry.values[Velocities]):
            geometry.start_at(Velocities, station, velocity)
    return at
