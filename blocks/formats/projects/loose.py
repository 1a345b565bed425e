"""A block in loose files of one folder: BINGO or IGN measurements, a camera, and perhaps orientation and control."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import rotations
from blocks.block import Block, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common.fields import camera_numbers, refuse_repeats, start_values
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.rigs import with_stations_by_place
from blocks.formats.common.signs import kind_of, loose_files
from blocks.formats.common.survey import known_photos
from blocks.formats.own.settings import Settings, read_settings
from blocks.formats.projects import bingo, ign, pix4d
from blocks.formats.projects.foreign import assumed_sigma
from blocks.formats.sides import orientation
from blocks.formats.sides.files import control_file, navigation_file
from blocks.formats.sides.joining import matching_names
from blocks.measurements import find_duplicate
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, shown
from blocks.tables import Rows
from blocks.tables.text import opening

_SELF_CALIBRATION = ("f", "x0", "y0", "k1", "k2", "k3", "p1", "p2")


def _one(files: list[Path], option: str) -> Path | None:
    # Pix4D also writes the orientation with its errors, and in WGS 84.
    for ending in ("calibrated_external_camera_parameters.txt", pix4d.ERROR_TABLE.lstrip("*")):
        files = [file for file in files if file.name.endswith(ending)] or files
    if len(files) > 1:
        raise InputError(f"{files[0].name} and {files[1].name} could both be meant; name one{option}", files[0].parent)
    return files[0] if files else None


def _cameras(files: list[Path], reading: Reading) -> tuple[dict[str, Camera], Settings | None]:
    for file in files:
        if file.suffix.lower() == ".toml":
            settings = read_settings(file, reading)
            return settings.cameras, settings
    cameras: dict[str, Camera] = {}
    for file in files:
        try:
            found = (bingo if opening(file).startswith("Pix4D") else ign).read_camera(file, reading)
        except InputError as error:
            raise InputError(error.message, file, error.line) from None
        for name in found.keys() & cameras.keys():
            raise InputError(f"another file defines the camera {shown(name)} too; name one with --camera", file)
        cameras |= found
    return cameras, None


def _measurements(parts: list[Rows]) -> tuple[Names, Names, Observations]:
    photos, points = Numbering(), Numbering()
    photo = np.concatenate([photos.add(rows.names("photo")) for rows in parts])
    point = np.concatenate([points.add(rows.names("point")) for rows in parts])
    observations = Observations(photo, point, np.vstack([rows.numbers("x", "y") for rows in parts]))
    if len(observations) == 0:
        raise InputError("it holds no image measurements; export them again", parts[0].path)
    if twice := find_duplicate(observations, len(points)):
        places = [(rows.path, int(line)) for rows in parts for line in rows.lines]
        (first, line), pair = places[twice[0]], (points.names()[point[twice[0]]], photos.names()[photo[twice[0]]])
        message = f"point {shown(pair[0])} is measured in photo {shown(pair[1])} on line {line} of {first.name} already"
        raise InputError(f"{message}; remove one", *places[twice[1]])
    return photos.names(), points.names(), observations


def _photos(
    names: Names, camera: np.ndarray, cameras: list[str], table: Path | None, angles: str, reading: Reading
) -> Photos:
    """`camera` is each photo's as far as other files tell it, or -1."""
    position, rotation = np.full((len(names), 3), np.nan), np.full((len(names), 3, 3), np.nan)
    if table is not None:
        header, rows = orientation.read_table(table, reading)
        rows, photo = known_photos(rows, PhotoFinder(names, reading), reading)
        refuse_repeats(rows, "photo", photo)
        position[photo], rotation[photo] = start_values(header, rows, angles)
        if (
            "camera" in rows
            and not pix4d.is_error_table(table)
            and (len(cameras) > 1 or len(set(rows.names("camera"))) > 1)
        ):
            camera[photo] = camera_numbers(header, rows, cameras)
        full = names.tolist()  # BINGO leaves the extension out, and other programs will want it
        for number, name in zip(photo, rows.names("photo"), strict=True):
            full[number] = max(full[number], name, key=len)
        names = Names(full)
    if (camera < 0).any():
        mend = f"name one of {', '.join(cameras)} for each in the orientation table, or add Pix4D's {pix4d.ERROR_TABLE}"
        raise InputError(f"the camera of {names.listing(camera < 0)} is not known; {mend}")
    return Photos(names, camera.astype(np.int32), position, rotation)


def _focal_lengths(block: Block, reading: Reading) -> np.ndarray:
    """For each camera: the median scale between measurements of control points and their directions from the photo."""
    position, rotation = block.photos.position.copy(), block.photos.rotation.copy()
    for path in reading.navigation:
        navigation = navigation_file(path, block, reading)
        if navigation.convention == "opk" and np.isnan(block.photos.position).all():
            position[navigation.photo] = navigation.position
            rotation[navigation.photo] = rotations.from_opk(navigation.attitude)
    known, rows = np.full((len(block.points), 3), np.nan), block.observations
    for path in reading.control:
        control = matching_names(block, control_file(path, block, reading)[0], False, path, reading)
        point = block.points.names.find(control.names)
        known[point[point >= 0]] = control.position[point >= 0]
    rays = np.einsum("nji,nj->ni", rotation[rows.photo], known[rows.point] - position[rows.photo])
    with np.errstate(all="ignore"):
        scale = -rays[:, 2] * (rays[:, :2] * rows.xy).sum(axis=1) / (rays[:, :2] ** 2).sum(axis=1)
    scales = [scale[np.isfinite(scale) & (block.photos.camera[rows.photo] == n)] for n in range(len(block.cameras))]
    return np.array([np.median(own) if len(own) else np.nan for own in scales])


def _calibrated_from_control(block: Block, path: Path, reading: Reading) -> Block:
    focal = _focal_lengths(block, replace(reading, assumed=set(), notes=[]))  # the side files are merged later
    if not (focal > 0).all():
        mend = "give a camera file with --camera, or give both the orientation and the control, from which it follows"
        raise InputError(f"BINGO measurements hold no focal length; {mend}", path)
    reading.note(f"With no camera file the camera is calibrated, from f = {focal[0]:.4g} mm as the control shows it.")
    cameras = {
        name: replace(camera, parameters={"f": f}, estimate=_SELF_CALIBRATION)
        for (name, camera), f in zip(block.cameras.items(), focal.tolist(), strict=True)
    }
    return replace(block, cameras=cameras)


def read(path: Path, reading: Reading) -> Block:
    files = loose_files(path if path.is_dir() else path.parent)
    if path.is_file() and (kind := kind_of(path)) in ("bingo", "orientation", "camera", "app"):
        files[kind] = [path]
    source = None if "mes" in files and not (path.is_file() and kind == "bingo") else _one(files["bingo"], "")
    parts = (
        [bingo.read_measurements(source, reading)]
        if source
        else [ign.read_measurements(f, reading) for f in files["mes"]]
    )
    names, points, observations = _measurements(parts)
    labels = parts[0].names("camera").take(np.unique(observations.photo, return_index=True)[1] * bool(source))
    cameras, settings = _cameras([reading.camera] if reading.camera else files.get("camera", []), reading)
    if not cameras and not source:
        raise InputError("no camera file lies beside the measurements; name one with --camera", parts[0].path)
    if any(camera.from_corner == bool(source) for camera in cameras.values()):
        unit = "mm from the image centre" if source else "pixels from the image's corner"
        raise InputError(f"its measurements are {unit}, and the camera's are not; give such a camera", parts[0].path)
    uncalibrated = not cameras
    cameras = cameras or {label: Camera("brown", {"f": 1.0}, *bingo.sensor_size(label) or ()) for label in labels}
    folder = parts[0].path.parent
    camera = Names(cameras).find(labels) if len(cameras) > 1 else np.zeros(len(names), int)
    if source:
        pix4d.find_side_files(folder, reading)
    if source and not uncalibrated and settings is None:
        camera = pix4d.cameras_of_photos(folder, names, labels, cameras, reading)
    given = {file.resolve() for file in (*reading.navigation, *reading.control)}
    table = reading.orientation or _one(files.get("orientation", []), " with --orientation")
    if table is not None and table.resolve() not in given and not reading.navigation:
        reading.note(f"{table.name} gives start values only; to hold the photos near them, add it with --navigation.")
    reading.orientation = None
    reading.control = (*(file for file in files.get("app", []) if file.resolve() not in given), *reading.control)
    photos = _photos(names, camera, list(cameras), table, settings.angles if settings else "degrees", reading)
    block = Block(cameras, photos, Points(points), observations)
    reading.crs = settings.crs if settings is not None and settings.crs else reading.crs
    block = _calibrated_from_control(block, parts[0].path, reading) if uncalibrated else block
    if settings is not None and settings.rigs:
        block = with_stations_by_place(block, settings.rigs)
        reading.note("The rigs' photos were put together into stations by their places, as far as they have such.")
    elif source and settings is None:
        block = pix4d.with_rigs(block, folder, reading)
    if settings is not None:
        block = replace(block, navigation=settings.navigation, crs=settings.crs, angles=settings.angles)
        block = replace(block, refraction=settings.refraction, assumed=settings.assumed & {"image"})
    if settings is not None and settings.sigma_image:
        return replace(block, sigma_image=settings.sigma_image)
    about_a_pixel = float(f"{np.abs(observations.xy).max() / 2500:.1g}") if source else 1.0
    return replace(block, sigma_image=assumed_sigma(parts[0].path, about_a_pixel, "mm" if source else "pixel", reading))
