"""A block from the files of a COLMAP model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks import limits
from blocks.block import Block, Observations, Photos, Points
from blocks.errors import InputError
from blocks.formats.common.json_files import read_json
from blocks.formats.projects import foreign, record
from blocks.formats.projects.colmap import binary, text
from blocks.formats.projects.colmap.model import OPTIONS, Frame, Image, Pose
from blocks.formats.projects.colmap.rigs import with_rigs
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.rotations import FLIP

_IDENTITY = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]


def _matrices(poses: list[Pose], path: Path) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    values = np.array(poses)
    if not (np.abs(values) <= limits.MAGNITUDE).all() or not (np.abs(values[:, :4]).max(axis=1) > 1e-6).all():
        raise InputError("a pose is not finite, or its quaternion is zero; export the model again", path)
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3] = Rotation.from_quat(values[:, :4], scalar_first=True).as_matrix()
    matrices[:, :3, 3] = values[:, 4:]
    return matrices


def _frames(
    images: list[Image], files: dict[str, Path], parser: Any, reading: Reading
) -> tuple[list[Frame], np.ndarray]:
    """Each image's frame, and its camera from the rig. In the layout without rigs, each image is a frame."""
    if not (files["rigs"].is_file() and files["frames"].is_file()):
        frames = [Frame(image.id, image.camera, image.pose, [image.id]) for image in images]
        return frames, np.tile(np.eye(4), (len(images), 1, 1))
    rigs = parser.rigs(files["rigs"], reading)
    frame_of = {image: frame for frame in parser.frames(files["frames"], reading) for image in frame.images}
    for image in images:
        if image.id not in frame_of or frame_of[image.id].rig not in rigs:
            mend = "export the model again, or remove rigs and frames if they belong to another"
            raise InputError(f"image {shown(image.name)} is in no frame of a known rig; {mend}", files["frames"])
    in_rig = [rigs[frame_of[image.id].rig].get(image.camera, _IDENTITY) for image in images]
    return [frame_of[image.id] for image in images], _matrices(in_rig, files["rigs"])


def _tracks(images: list[Image], points: np.ndarray, files: dict[str, Path]) -> Observations:
    features = np.concatenate([image.features for image in images])
    photo = np.repeat(np.arange(len(images)), [len(image.features) for image in images])
    for number in points["id"][1:][np.diff(points["id"]) == 0][:1]:
        raise InputError(f"point {number} is listed twice; export the model again", files["points3D"])
    for row in np.flatnonzero(~np.isin(features["point"], points["id"]))[:1]:
        message = f"point {features['point'][row]} of image {shown(images[photo[row]].name)} is missing"
        raise InputError(f"{message}; check that the file is whole", files["points3D"])
    point = np.searchsorted(points["id"], features["point"])
    for number in points["id"][np.bincount(point, minlength=len(points)) < points["rays"]][:1]:
        raise InputError(f"measurements of point {number} are missing; check that the file is whole", files["images"])
    return Observations(photo, point, features["xy"])


def model_files(path: Path) -> dict[str, Path]:
    """Of the model in this folder, or of which this is a file. Not all need exist."""
    folder = path if path.is_dir() else path.parent
    ending = path.suffix if path.is_file() else ".bin" if (folder / "images.bin").is_file() else ".txt"
    return {name: folder / (name + ending) for name in ("cameras", "images", "points3D", "rigs", "frames")}


def read(path: Path, reading: Reading) -> Block:
    files = model_files(path)
    folder, ending = files["images"].parent, files["images"].suffix
    if path.is_dir() and ending == ".bin" and (folder / "images.txt").is_file():
        reading.note("The model is there as binary and as text; the binary files were read, as COLMAP does.")
    parser: Any = binary if ending == ".bin" else text
    for name in ("cameras", "images", "points3D"):
        if not files[name].is_file():
            raise InputError("the file is missing; a COLMAP model needs cameras, images and points3D", files[name])
    listed = list(parser.cameras(files["cameras"], reading))
    cameras, images = dict(listed), sorted(parser.images(files["images"], reading), key=lambda image: image.id)
    if len(cameras) < len(listed):
        raise InputError("two cameras have one id; export the model again", files["cameras"])
    if not images:
        raise InputError("it holds no image; export a model that was reconstructed", files["images"])
    for image in images:
        if image.camera not in cameras:
            message = f"camera {image.camera} of image {shown(image.name)} is missing; check that the file is whole"
            raise InputError(message, files["cameras"])
    points = parser.points(files["points3D"], reading)
    points = points[np.argsort(points["id"])]
    frames, from_rig = _frames(images, files, parser, reading)
    # Where there are frames, COLMAP takes the poses from them and not from the images.
    posing = files["frames" if files["frames"].is_file() else "images"]
    matrices = from_rig @ _matrices([frame.pose for frame in frames], posing)
    position, rotation = foreign.poses(matrices[:, :3, :3], matrices[:, :3, 3])
    used, camera = np.unique([image.camera for image in images], return_inverse=True)
    block = foreign.tracked_block(
        {str(number): foreign.calibrating(cameras[number], reading) for number in used.tolist()},
        Photos(Names(image.name for image in images), camera.astype(np.int32), position, rotation @ FLIP),
        Points(Names(np.ascontiguousarray(points["id"])), np.ascontiguousarray(points["position"])),
        _tracks(images, points, files),
        files["points3D"],
        reading,
    )
    if (folder / OPTIONS).is_file():
        block = record.restore(block, read_json(folder / OPTIONS, reading), folder / OPTIONS, reading)
    else:
        block = replace(block, sigma_image=foreign.assumed_sigma(files["images"], 1.0, "pixel", reading))
    block = block if block.rigs else with_rigs(block, frames, from_rig)
    if block.rigs:
        reading.assume(f"The photos of a frame are adjusted as a rig: {', '.join(block.rigs)}.")
    return block
