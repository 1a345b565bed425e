"""nerfstudio's transforms.json, with the tie points as the start of a Gaussian splat.

Its camera frame is ours, and its pixels count from the image's corner. It computes in single precision, so the
coordinates are taken about the middle of the block.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common import export
from blocks.formats.exports import images, ply

TRANSFORMS = "transforms.json"
POINTS = "sparse_pc.ply"
_GREY = 128


def _intrinsics(camera: Camera) -> dict[str, Any]:
    values = images.opencv_values(camera)
    width, height = images.size_of(camera)
    return {"w": width, "h": height, "fl_x": values.pop("fx"), "fl_y": values.pop("fy"), **values}


def _write_points(position: np.ndarray, path: Path) -> None:
    columns = {axis: (values, "<f4") for axis, values in zip("xyz", position.T, strict=True)}
    columns |= dict.fromkeys(("red", "green", "blue"), (np.full(len(position), _GREY), "u1"))
    ply.write_vertices(path, columns, [])


def write(block: Block, folder: Path) -> list[str]:
    lost = ["nerfstudio's files hold cameras, photos and grey points alone. Put the photos into `images` beside them."]
    block, place = export.cartesian(export.oriented(block, lost), lost)
    block = images.with_pixel_cameras(block, lost)
    images.refuse_rational_lenses(block, "nerfstudio")
    fisheyes = {images.is_fisheye(camera) for camera in block.cameras.values()}
    if len(fisheyes) > 1:
        raise InputError("nerfstudio takes fisheyes or other cameras, but not both; adjust and write them apart")
    origin = np.zeros(3) if place else np.round(np.median(export.positions(block), axis=0))
    if origin.any():
        lost.append(f"Coordinates count from ({', '.join(f'{value:.0f}' for value in origin)}).")
    world_from_camera = np.tile(np.eye(4), (len(block.photos), 1, 1))
    world_from_camera[:, :3, :3] = block.photos.rotation
    world_from_camera[:, :3, 3] = block.photos.position - origin
    cameras = [_intrinsics(camera) for camera in block.cameras.values()]
    shared = cameras[0] if len(cameras) == 1 else {}
    frames = [
        {"file_path": f"images/{name}", "transform_matrix": matrix.tolist(), **({} if shared else cameras[camera])}
        for name, matrix, camera in zip(block.photos.names, world_from_camera, block.photos.camera, strict=True)
    ]
    model = "OPENCV_FISHEYE" if True in fisheyes else "OPENCV"
    content = {"camera_model": model, **shared, "ply_file_path": POINTS, "frames": frames}
    (folder / TRANSFORMS).write_text(json.dumps(content, indent=1) + "\n", "utf-8")
    _write_points(export.positions(block) - origin, folder / POINTS)
    return lost
