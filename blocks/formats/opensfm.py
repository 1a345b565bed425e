"""OpenSfM and OpenDroneMap projects: reconstruction.json, tracks.csv and ground_control_points.json.

Image coordinates are normalised there: from the image centre with y down, in units of the image's longer side.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks import geodesy, rotations
from blocks.block import Block, Control, Navigation, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.foreign import FLIP, assumed_sigma, calibrating, finite, poses, read_json, shaped, tracked_block
from blocks.formats.frames import level_frame
from blocks.formats.odm import in_pixels
from blocks.formats.photo_names import PhotoFinder
from blocks.formats.survey import assume_sigmas, known_photos
from blocks.formats.systems import WGS84
from blocks.measurements import Gatherer, find_duplicate
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, shown
from blocks.tables import Column, Rows, Table
from blocks.tables.text import opening

_LENSES = {
    "perspective": ("k1", "k2"),
    "simple_radial": ("k1",),
    "radial": ("k1", "k2"),
    "brown": ("k1", "k2", "k3", "p1", "p2"),
    "fisheye": ("k1", "k2"),
    "fisheye_opencv": ("k1", "k2", "k3", "k4"),
}
_MODELS = {"perspective": "radial", "fisheye": "radial_fisheye", "fisheye_opencv": "fisheye"}
_TRACKS = {
    "0": "feature x y red green blue",
    "1": "feature x y scale red green blue",
    "2": "feature x y scale red green blue segment instance",
}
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


def _pixels(cameras: Any, photos: Photos, photo: np.ndarray, normalised: np.ndarray) -> np.ndarray:
    sizes = np.array([(camera.width, camera.height) for camera in cameras.values()], float)[photos.camera[photo]]
    return sizes / 2 + normalised * sizes.max(axis=1, keepdims=True)


def _tracks(path: Path, photos: Names, points: Names, reading: Reading) -> Observations:
    first = opening(path).split("\n")[0].strip(" \t,;")
    titled = first.startswith("OPENSFM_TRACKS_VERSION")
    version = first.rpartition("_v")[2] if titled else "0"
    if version not in _TRACKS:
        raise InputError(f"the version {shown(first)} is unknown; write tracks as text, in version 0, 1 or 2", path, 1)
    columns = [Column(name, text=True, required=True) for name in ("photo", "point")]
    columns += [Column(name, required=True) for name in _TRACKS[version].split()]
    shots, tracks, gatherer, unused = Numbering(), Numbering(), Gatherer(False), 0
    shots.add(photos)
    tracks.add(points)
    for rows in Table(path, columns, reading, headless=int(titled)).batches():
        photo, point = shots.find(rows.names("photo")), tracks.find(rows.names("point"))
        used = (photo >= 0) & (point >= 0)
        gatherer.add(Observations(photo[used], point[used], rows.numbers("x", "y")[used]))
        unused += int((~used).sum())
    if unused:
        reading.note(f"{path.name}: {unused:,} rows of photos or tracks that are not reconstructed went unused.")
    return gatherer.finish()


def _gps(shots: list[dict[str, Any]], origin: np.ndarray | None, path: Path, reading: Reading) -> Navigation:
    photo = [n for n, shot in enumerate(shots) if "gps_position" in shot and 0 < shot.get("gps_dop", 0) < _NO_GPS]
    if not photo or origin is None:
        return Navigation()
    zone, frame = level_frame(origin)
    position = geodesy.convert(frame.from_local(finite([shots[n]["gps_position"] for n in photo], -1, 3)), zone, WGS84)
    sigma = finite([[shots[n]["gps_dop"]] * 3 for n in photo], -1, 3)
    reading.note(f"{path.name}: {len(photo):,} GPS positions are navigation data, with their dop as sigma.")
    none = np.full((len(photo), 3), np.nan)
    return Navigation(np.array(photo, np.int32), position, sigma, none, none.copy(), crs=WGS84)


def _find_side_files(folder: Path, reading: Reading) -> None:
    """As OpenDroneMap does. The project's own gcp_list.txt goes before the copy that it makes for OpenSfM."""
    places = [folder.resolve().parent, folder] if folder.resolve().name == "opensfm" else [folder]
    for field, names in (("control", ("gcp_list.txt", "ground_control_points.json")), ("navigation", ("geo.txt",))):
        found = [place / name for place in places for name in names if (place / name).is_file()]
        if found and not getattr(reading, field):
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
        if any(len(rig["rig_camera_ids"]) > 1 for rig in model.get("rig_instances", {}).values()):
            reading.note(f"{path.name}: the photos of a rig are adjusted as independent photos.")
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
        navigation = Navigation() if reading.navigation else _gps(shots, reading.origin, path, reading)
    tracks = path.parent / "tracks.csv"
    rows = _tracks(tracks, photos.names, points.names, reading)
    if len(rows):
        rows = replace(rows, xy=_pixels(cameras, photos, rows.photo, rows.xy))
    block = tracked_block(cameras, photos, points, rows, tracks, reading)
    return replace(block, navigation=navigation, sigma_image=assumed_sigma(tracks, 1.0, "pixel", reading))


def read_control(path: Path, block: Block, reading: Reading) -> tuple[Control, Observations]:
    """A point without a position is a tie point that was measured by hand."""
    content = read_json(path, reading)
    with shaped(path, "OpenSfM's ground control points"):
        points = content["points"]
        names, position = Names(point["id"] for point in points), np.full((len(points), 3), np.nan)
        for row, point in enumerate(points):
            if place := point.get("position"):
                position[row, :2] = finite([place["longitude"], place["latitude"]], 2)
                position[row, 2] = finite(place["altitude"]) if "altitude" in place else np.nan
        seen = [(row, view) for row, point in enumerate(points) for view in point.get("observations", ())]
        columns = {
            "photo": Names(view["shot_id"] for _, view in seen).arrow,
            "point": np.array([r for r, _ in seen], int),
        }
        columns["xy"] = finite([view["projection"] for _, view in seen], -1, 2)
        if len(set(names)) < len(names) or (np.abs(position[:, :2]) > [360, 90]).any():
            raise InputError("two points have one id, or a latitude or longitude is out of range; correct it")
    rows, photo = known_photos(
        Rows(path, np.ones(len(seen), int), columns), PhotoFinder(block.photos.names, reading), reading
    )
    in_pixels(block, photo, path)
    measured = Observations(photo, rows.number("point"), _pixels(block.cameras, block.photos, photo, rows.number("xy")))
    if np.isnan(measured.xy).any():
        raise InputError("its image coordinates need the image's size; give the cameras a width and a height", path)
    if twice := find_duplicate(measured, len(names)):
        raise InputError(f"point {shown(names[measured.point[twice[0]]])} is twice in one photo; remove one", path)
    sigma = np.tile(assume_sigmas(path, "control", reading.sigma_control, reading), (len(names), 1))
    return Control(names, position, sigma, np.zeros(len(names), bool), WGS84), measured
