"""OpenSfM's reconstruction and tracks, from which OpenDroneMap goes on.

Coordinates are metres east, north and up from `reference_lla`, as `flat_map` has them. OpenSfM takes that place and the
cameras' names from files of their own, so those are written too. Tracks are text of version 2, which
OpenDroneMap's fork also reads.
"""

import json
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks import geodesy, rotations
from blocks.block import BATCH, Block
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common import export, flat_map
from blocks.formats.common.systems import WGS84
from blocks.formats.exports import images
from blocks.geodesy.routes import route_for
from blocks.geodesy.systems import system
from blocks.names import Names
from blocks.tables.writer import join_lines

_GREY = 128
_NO_LABEL = -1
_USUAL_SCALE = 0.004
"""What OpenSfM takes as the sigma of a feature that has no scale, in units of the image's longer side."""


def _camera(camera: Camera) -> dict[str, Any]:
    values = images.opencv_values(camera)
    width, height = images.size_of(camera)
    focal = {f"focal_{axis}": values.pop(f"f{axis}") / max(width, height) for axis in "xy"}
    centre = dict(zip(("c_x", "c_y"), images.centred_principal_point(camera), strict=True))
    lens = {name: value for name, value in values.items() if name not in ("cx", "cy")}
    kind = "fisheye_opencv" if images.is_fisheye(camera) else "brown"
    return {"projection_type": kind, "width": width, "height": height, **focal, **centre, **lens}


def _origin(place: dict[str, Any], lost: list[str]) -> np.ndarray:
    """In WGS 84."""
    origin = np.array([place["origin"]])
    route = route_for(system(place["crs"]), system(WGS84), origin, geodesy.ANY_ACCURACY)
    if route.accuracy != 0:
        accuracy = "of unknown accuracy" if route.accuracy < 0 else f"good to {route.accuracy:g} m"
        lost.append(f"OpenSfM's origin is in WGS 84, and went there by {route.name!r}, which is {accuracy}.")
    return route.forward(origin)[0]


def _gps(block: Block, place: dict[str, Any], above: float) -> dict[str, dict[str, Any]]:
    """By photo. `place` lies `above` the reference. The one accuracy that OpenSfM has is the largest sigma."""
    if not place or len(block.navigation) == 0:
        return {}
    navigation = geodesy.to_block_system(block).navigation
    local = geodesy.frame_for(place["crs"], place["origin"]).to_local(navigation.position) + np.array([0, 0, above])
    dop = (navigation.sigma_position * geodesy.sigma_unit(place["crs"])).max(axis=1)
    rows = zip(block.photos.names.take(navigation.photo), local.tolist(), dop.tolist(), strict=True)
    return {name: {"gps_position": xyz, "gps_dop": sigma} for name, xyz, sigma in rows if np.isfinite(xyz).all()}


def _shots(block: Block, gps: dict[str, dict[str, Any]]) -> dict[str, Any]:
    photos, cameras = block.photos, list(block.cameras)
    turns = rotations.to_vector(rotations.FLIP @ photos.rotation.mT)
    # From the rotation as it will be read: its rounding would otherwise be multiplied by large coordinates.
    shifts = -np.einsum("nij,nj->ni", rotations.from_vector(turns), photos.position)
    time = np.zeros(len(photos)) if photos.time is None else np.nan_to_num(photos.time)
    return {
        name: {
            "camera": cameras[photos.camera[n]],
            "rotation": turns[n].tolist(),
            "translation": shifts[n].tolist(),
            "orientation": 1,
            "capture_time": float(time[n]),
            **gps.get(name, {}),
        }
        for n, name in enumerate(photos.names)
    }


def _track_ids(names: Names, lost: list[str]) -> Names:
    """Some of OpenSfM's exports take a track's id for an integer."""
    taken = set(names)
    free = (str(number) for number in count() if str(number) not in taken)
    if renamed := sum(not name.isdecimal() for name in names):
        lost.append(f"{renamed:,} points have names that are no numbers, and were numbered.")
    return Names(name if name.isdecimal() else next(free) for name in names)


def _write_tracks(block: Block, ids: Names, path: Path) -> None:
    sizes = np.array([images.size_of(camera) for camera in block.cameras.values()], float)[block.photos.camera]
    feature = export.numbers_within(block.observations.photo, len(block.photos))
    with path.open("wb") as file:
        file.write(b"OPENSFM_TRACKS_VERSION_v2\n")
        for first, rows in block.observations.batches():
            longer = sizes[rows.photo].max(axis=1)
            xy = (rows.xy - sizes[rows.photo] / 2) / longer[:, None]
            scale = np.full(len(rows), np.nan) if rows.scale is None else rows.scale / longer
            constants = [np.full(len(rows), value) for value in (_GREY, _GREY, _GREY, _NO_LABEL, _NO_LABEL)]
            numbers = [feature[first : first + BATCH], *xy.T, np.nan_to_num(scale, nan=_USUAL_SCALE), *constants]
            names = [block.photos.names.take(rows.photo).arrow, ids.take(rows.point).arrow]
            file.write(join_lines([*names, *(pa.array(column).cast(pa.string()) for column in numbers)], "\t"))


def write(block: Block, folder: Path) -> list[str]:
    lost = export.losses(block, "OpenSfM", "names", "navigation", "scales")
    if any(sign in name for name in block.photos.names for sign in "\t\r\n"):
        raise InputError("a photo's name holds a tab or a line end, which OpenSfM's tracks cannot; rename it")
    level, place = export.cartesian(export.oriented(block, lost), lost)
    level = images.with_pixel_cameras(level, lost)
    images.refuse_rational_lenses(level, "OpenSfM")
    origin = reference = np.zeros(3)  # where OpenSfM puts a model that is not on the earth
    if place:
        level, reference = flat_map.flattened(level, origin := _origin(place, lost))
        lost.append("OpenDroneMap goes to UTM by an affine step, so the model is flattened to come out right there.")
    ids = _track_ids(level.points.names, lost)
    points = zip(ids, export.positions(level).tolist(), strict=True)
    reconstruction = {
        "cameras": {name: _camera(camera) for name, camera in level.cameras.items()},
        "shots": _shots(level, _gps(block, place, origin[2] - reference[2])),
        "points": {name: {"color": [_GREY] * 3, "coordinates": xyz} for name, xyz in points},
        "reference_lla": dict(zip(("longitude", "latitude", "altitude"), reference.tolist(), strict=True)),
        flat_map.KEY: bool(place),
    }
    (folder / "reconstruction.json").write_text(json.dumps([reconstruction]) + "\n", "utf-8")
    for file, key in (("reference_lla.json", "reference_lla"), ("camera_models.json", "cameras")):
        (folder / file).write_text(json.dumps(reconstruction[key]) + "\n", "utf-8")
    _write_tracks(level, ids, folder / "tracks.csv")
    return lost
