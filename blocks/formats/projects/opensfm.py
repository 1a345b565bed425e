"""OpenSfM and OpenDroneMap projects: reconstruction.json and tracks.csv, and the side files that lie with them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks import geodesy, rotations
from blocks.block import Block, Navigation, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common import flat_map
from blocks.formats.common.frames import level_frame
from blocks.formats.common.json_files import finite, read_json, shaped
from blocks.formats.common.precisions import with_default_sigmas
from blocks.formats.common.systems import WGS84
from blocks.formats.projects.foreign import assumed_sigma, calibrating, poses, tracked_block
from blocks.formats.projects.opensfm_rigs import with_rigs
from blocks.formats.projects.opensfm_tracks import read_tracks
from blocks.formats.sides.opensfm import to_pixels
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.rotations import FLIP

_LENSES = {
    "perspective": ("k1", "k2"),
    "simple_radial": ("k1",),
    "radial": ("k1", "k2"),
    "brown": ("k1", "k2", "k3", "p1", "p2"),
    "fisheye": ("k1", "k2"),
    "fisheye_opencv": ("k1", "k2", "k3", "k4"),
}
_MODELS = {"perspective": "radial", "fisheye": "radial_fisheye", "fisheye_opencv": "fisheye"}
_NO_GPS = 9999
"""OpenSfM gives a photo without a position a dop of 999999."""


def _camera(values: dict[str, Any], reading: Reading) -> Camera:
    kind = values.get("projection_type", "perspective")
    if kind not in _LENSES:
        raise InputError(f"the {shown(kind)} camera is not supported; use one of {', '.join(_LENSES)}")
    width, height = finite([values["width"], values["height"]], 2).tolist()
    size = max(width, height)
    fx, fy = (float(values[name if name in values else "focal"]) * size for name in ("focal_x", "focal_y"))
    model = _MODELS.get(kind, "simple_opencv" if fx == fy else "full_opencv")
    own = {"fx": fx, "fy": fy} if model in ("fisheye", "full_opencv") else {"f": fx}
    own |= {"cx": width / 2 + values.get("c_x", 0.0) * size, "cy": height / 2 + values.get("c_y", 0.0) * size}
    own |= {name: float(values.get(name, 0.0)) for name in _LENSES[kind]}
    return calibrating(Camera(model, own, width, height), reading)


def _gps_sigmas(shot: dict[str, Any]) -> np.ndarray:
    """(3,) metres, from one number or three; 0 where the shot states none."""
    stated = shot.get("gps_accuracy", shot.get("gps_dop")) or 0.0
    return finite(stated if isinstance(stated, list) else [stated] * 3, 3)


def _gps(shots: list[dict[str, Any]], origin: np.ndarray | None, path: Path, reading: Reading) -> Navigation:
    photo = [n for n, shot in enumerate(shots) if "gps_position" in shot and _gps_sigmas(shot).max() < _NO_GPS]
    if not photo or origin is None:
        return Navigation()
    zone, frame = level_frame(origin)
    position = geodesy.convert(frame.from_local(finite([shots[n]["gps_position"] for n in photo], -1, 3)), zone, WGS84)
    reading.note(f"{path.name}: {len(photo):,} GPS positions are navigation data, with their accuracy as sigma.")
    sigma = with_default_sigmas(np.array([_gps_sigmas(shots[n]) for n in photo]), position, np.ones(3), path, reading)
    none = np.full((len(photo), 3), np.nan)
    return Navigation(np.array(photo, np.int32), position, sigma, none, none.copy(), crs=WGS84)


def _find_side_files(folder: Path, reading: Reading) -> None:
    """As OpenDroneMap does. The project's own gcp_list.txt goes before the copy that it makes for OpenSfM."""
    places = [folder.resolve().parent, folder] if folder.resolve().name == "opensfm" else [folder]
    for field, names in (("control", ("gcp_list.txt", "ground_control_points.json")), ("navigation", ("geo.txt",))):
        found = [place / name for place in places for name in names if (place / name).is_file()]
        if found and not getattr(reading, field) and (field == "control" or reading.own_navigation):
            setattr(reading, field, (found[0],))
            reading.note(f"The project's {found[0].name} was read as {field}.")


def read(path: Path, reading: Reading) -> Block:
    content = read_json(path, reading)
    _find_side_files(path.parent, reading)
    with shaped(path, "an OpenSfM reconstruction"):
        model = content[0]
        if len(content) > 1:
            others = sum(len(other["shots"]) for other in content[1:])
            reading.note(f"{path.name}: only the first reconstruction was read; the others have {others:,} photos.")
        shots = list(model["shots"].values())
        used = {name: n for n, name in enumerate(dict.fromkeys(shot["camera"] for shot in shots))}
        cameras = {name: _camera(model["cameras"][name], reading) for name in used}
        turns, shifts = (finite([shot[name] for shot in shots], -1, 3) for name in ("rotation", "translation"))
        position, rotation = poses(rotations.from_vector(turns), shifts)
        time = finite([shot.get("capture_time", 0.0) for shot in shots], -1)
        camera = np.array([used[shot["camera"]] for shot in shots], np.int32)
        photos = Photos(Names(model["shots"]), camera, position, rotation @ FLIP, None, time if time.all() else None)
        points = Points(Names(model["points"]), finite([p["coordinates"] for p in model["points"].values()], -1, 3))
        origin = finite([model.get("reference_lla", {}).get(n, 0) for n in ("longitude", "latitude", "altitude")], 3)
        reading.origin = origin if origin[:2].any() else None
        navigation = Navigation()
        if reading.own_navigation and not reading.navigation:
            navigation = _gps(shots, reading.origin, path, reading)
    tracks = path.parent / "tracks.csv"
    rows = read_tracks(tracks, photos.names, points.names, reading)
    if len(rows):
        rows = replace(rows, xy=to_pixels(cameras, photos, rows.photo, rows.xy))
    if rows.scale is not None:
        longer_side = np.array([max(camera.width or 0, camera.height or 0) for camera in cameras.values()])
        rows = replace(rows, scale=rows.scale * longer_side[photos.camera[rows.photo]])
    block = tracked_block(cameras, photos, points, rows, tracks, reading)
    if model.get(flat_map.KEY) and reading.origin is not None:
        block = flat_map.unflattened(block, reading.origin)
    with shaped(path, "an OpenSfM reconstruction"):
        block = with_rigs(block, model)
    if block.rigs:
        reading.assume(f"{path.name}: the photos of a rig instance are adjusted as a rig.")
    return replace(block, navigation=navigation, sigma_image=assumed_sigma(tracks, 1.0, "pixel", reading))
