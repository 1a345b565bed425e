"""A block as a COLMAP model. Only one with rigs gets the files of rigs and frames, which older versions do not read."""

import json
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blocks import geodesy
from blocks.block import Block
from blocks.formats.common import export
from blocks.formats.projects import foreign, record
from blocks.formats.projects.colmap.model import CAMERA_SENSOR, CAMERAS, FEATURE, OPTIONS, POINT, Image, from_camera
from blocks.formats.projects.colmap.rigs import Written, as_poses, to_frames


@dataclass(frozen=True, eq=False)
class _Model:
    cameras: list[tuple[int, str, int, int, list[float]]]
    images: list[Image]
    points: np.ndarray
    tracks: list[np.ndarray]
    """For each point: rows of image and feature."""
    rigs: Written | None


def _point_ids(block: Block, lost: list[str]) -> np.ndarray:
    """A name that is a number stays. The others get the numbers after the greatest."""
    ids = np.array([int(n) if re.fullmatch(r"0|[1-9][0-9]{0,14}", n) else -1 for n in block.points.names], np.int64)
    if (named := ids < 0).any():
        ids[named] = max(ids.max(), 0) + 1 + np.arange(named.sum())
        listing = block.points.names.listing(named, 4)
        lost.append(f"COLMAP numbers its points, so {listing} became, in this order, {ids[named][0]} and up.")
    return ids


def _mean_errors(block: Block) -> np.ndarray:
    rows, error = block.observations, foreign.misfits(block, block.observations)
    rays = np.bincount(rows.point, minlength=len(block.points))
    return np.nan_to_num(np.bincount(rows.point, error, len(block.points)) / np.maximum(rays, 1), nan=-1.0)


def _prepare(given: Block, folder: Path, names_in_words: bool) -> tuple[_Model, list[str]]:
    lost = export.losses(given, "COLMAP", "names", "rigs", kept_in=OPTIONS)
    block, placement = export.cartesian(export.oriented(given, lost), lost)
    block = export.with_cameras(block, "corner", lost)
    block, rigs = to_frames(block, 1.0 if given.crs is None else float(geodesy.sigma_unit(given.crs)[0]), lost)
    photos, rows, names = block.photos, block.observations, block.photos.names.tolist()
    if names_in_words and any(len(name.split()) > 1 for name in names):
        lost.append("COLMAP's text ends a photo's name at a space, so spaces became %20; colmap-binary keeps them.")
        names = ["%20".join(name.split()) for name in names]
    poses = as_poses(photos.position, photos.rotation)
    points = np.zeros(len(block.points), POINT)
    points["id"], points["position"], points["colour"] = _point_ids(block, lost), export.positions(block), 128
    points["error"], points["rays"] = _mean_errors(block), np.bincount(rows.point, minlength=len(points))
    features, track = np.empty(len(rows), FEATURE), np.empty((len(rows), 2), "<u4")
    features["xy"], features["point"], track[:, 0] = rows.xy, points["id"][rows.point], rows.photo + 1
    track[:, 1], images = export.numbers_within(rows.photo, len(photos)), []
    for number, own in enumerate(export.groups(rows.photo, len(photos))):
        images.append(Image(number + 1, poses[number], int(photos.camera[number]) + 1, names[number], features[own]))
    cameras = []
    for number, camera in enumerate(block.cameras.values(), 1):
        name, values = from_camera(camera)
        cameras.append((number, name, int(camera.width or 0), int(camera.height or 0), values))
    kept = record.make(given, block, [str(camera[0]) for camera in cameras], with_control=True) | placement
    for key, written, proper in (("photo", names, photos.names), ("point", points["id"].tolist(), block.points.names)):
        kept[f"{key}_names"] = {str(new): old for new, old in zip(written, proper, strict=True) if str(new) != old}
    (folder / OPTIONS).write_text(json.dumps(kept) + "\n", "utf-8")
    return _Model(cameras, images, points, [track[own] for own in export.groups(rows.point, len(points))], rigs), lost


def _rigs_in_binary(model: _Model, written: Written, folder: Path) -> None:
    with (folder / "rigs.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(written.rigs)))
        for reference, poses in written.rigs:
            file.write(struct.pack("<IIiI", reference, 1 + len(poses), CAMERA_SENSOR, reference))
            file.writelines(struct.pack("<iIB7d", CAMERA_SENSOR, camera, True, *pose) for camera, pose in poses.items())
    with (folder / "frames.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(written.frames)))
        for frame in written.frames:
            file.write(struct.pack("<II7dI", frame.id, frame.rig, *frame.pose, len(frame.images)))
            file.writelines(struct.pack("<iIQ", CAMERA_SENSOR, model.images[at - 1].camera, at) for at in frame.images)


def _rigs_in_text(model: _Model, written: Written, folder: Path) -> None:
    with (folder / "rigs.txt").open("w", encoding="utf-8", newline="\n") as file:
        file.write("# RIG_ID, NUM_SENSORS, REF_SENSOR_TYPE, REF_SENSOR_ID, SENSORS[] as (TYPE, ID, HAS_POSE, POSE)\n")
        for reference, poses in written.rigs:
            others = (word for camera, pose in poses.items() for word in ("CAMERA", camera, 1, *pose))
            file.write(_line(reference, 1 + len(poses), "CAMERA", reference, *others))
    with (folder / "frames.txt").open("w", encoding="utf-8", newline="\n") as file:
        file.write("# FRAME_ID, RIG_ID, RIG_FROM_WORLD, NUM_DATA_IDS, DATA_IDS[] as (TYPE, SENSOR_ID, DATA_ID)\n")
        for frame in written.frames:
            data = (word for at in frame.images for word in ("CAMERA", model.images[at - 1].camera, at))
            file.write(_line(frame.id, frame.rig, *frame.pose, len(frame.images), *data))


def write_binary(block: Block, folder: Path) -> list[str]:
    model, lost = _prepare(block, folder, False)
    if model.rigs is not None:
        _rigs_in_binary(model, model.rigs, folder)
    with (folder / "cameras.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(model.cameras)))
        for number, name, width, height, values in model.cameras:
            file.write(struct.pack(f"<IiQQ{len(values)}d", number, CAMERAS[name][0], width, height, *values))
    with (folder / "images.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(model.images)))
        for image in model.images:
            file.write(struct.pack("<I7dI", image.id, *image.pose, image.camera) + image.name.encode() + b"\0")
            file.write(struct.pack("<Q", len(image.features)) + image.features.tobytes())
    with (folder / "points3D.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(model.points)))
        file.writelines(
            point.tobytes() + track.tobytes() for point, track in zip(model.points, model.tracks, strict=True)
        )
    return lost


def _line(*words: object) -> str:
    return " ".join(map(str, words)) + "\n"


def write_text(block: Block, folder: Path) -> list[str]:
    model, lost = _prepare(block, folder, True)
    if model.rigs is not None:
        _rigs_in_text(model, model.rigs, folder)
    with (folder / "cameras.txt").open("w", encoding="utf-8", newline="\n") as file:
        file.write("# CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]\n")
        file.writelines(_line(*camera[:4], *camera[4]) for camera in model.cameras)
    with (folder / "images.txt").open("w", encoding="utf-8", newline="\n") as file:
        file.write("# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME\n# POINTS2D[] as (X, Y, POINT3D_ID)\n")
        for image in model.images:
            features = zip(image.features["xy"].tolist(), image.features["point"].tolist(), strict=True)
            file.write(_line(image.id, *image.pose, image.camera, image.name))
            file.write(_line(*(f"{x} {y} {point}" for (x, y), point in features)))
    with (folder / "points3D.txt").open("w", encoding="utf-8", newline="\n") as file:
        file.write("# POINT3D_ID, X, Y, Z, R, G, B, ERROR, TRACK[] as (IMAGE_ID, POINT2D_IDX)\n")
        columns = (model.points[name].tolist() for name in ("id", "position", "colour", "error"))
        for number, position, colour, error, track in zip(*columns, model.tracks, strict=True):
            file.write(_line(number, *position, *colour, error, *track.ravel().tolist()))
    return lost
