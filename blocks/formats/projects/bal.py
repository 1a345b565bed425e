"""Bundle Adjustment in the Large: the counts of cameras, points and measurements; a row of camera, point, x and y
for each measurement; nine numbers for each camera (rotation vector, translation, f, k1, k2); three for each point.
"""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks import limits, rotations
from blocks.block import BATCH, Block, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.formats.common import export
from blocks.formats.projects.foreign import Numbers, assumed_sigma, poses, tracked_block
from blocks.names import Names
from blocks.reading import Reading
from blocks.tables.writer import join_lines

_PARAMETERS = ("f", "k1", "k2")


def one_camera_each(names: Names, values: np.ndarray, places: np.ndarray, numbers: Numbers) -> dict[str, Camera]:
    """BAL and Bundler calibrate f, k1 and k2 for each photo. `places` are those of the focal lengths."""
    for row in np.flatnonzero(values[:, 0] <= 0)[:1]:
        raise numbers.error(f"the focal length is {values[row, 0]:g}; give a value above 0", places[row])
    own = (dict(zip(_PARAMETERS, row, strict=True)) for row in values.tolist())
    return {name: Camera("bal", row, estimate=_PARAMETERS) for name, row in zip(names, own, strict=True)}


def read(path: Path, reading: Reading) -> Block:
    numbers = Numbers(path, reading)
    values = numbers.values
    photos, points, count = numbers.indices(slice(0, 3), "a count", limits.ROWS).tolist()
    cameras_at = 3 + 4 * count
    points_at = cameras_at + 9 * photos
    if len(values) != points_at + 3 * points:
        claim = (
            f"{photos:,} cameras, {points:,} points and {count:,} measurements take {points_at + 3 * points:,} numbers"
        )
        raise numbers.error(f"{claim}, but the file has {len(values):,}; check that it is whole", 0)
    photo = numbers.indices(slice(3, cameras_at, 4), "the camera", photos)
    point = numbers.indices(slice(4, cameras_at, 4), "the point", points)
    table, names = values[cameras_at:points_at].reshape(-1, 9), Names(np.arange(photos))
    block = tracked_block(
        one_camera_each(names, table[:, 6:], np.arange(cameras_at + 6, points_at, 9), numbers),
        Photos(names, np.arange(photos, dtype=np.int32), *poses(rotations.from_vector(table[:, :3]), table[:, 3:6])),
        Points(Names(np.arange(points)), values[points_at:].reshape(-1, 3).copy()),
        Observations(photo, point, values[3:cameras_at].reshape(-1, 4)[:, 2:]),
        path,
        reading,
    )
    return replace(block, sigma_image=assumed_sigma(path, 1.0, "pixel", reading))


def _lines(file: Any, *columns: np.ndarray) -> None:
    for first in range(0, len(columns[0]), BATCH):
        file.write(join_lines([pa.array(column[first : first + BATCH]).cast(pa.string()) for column in columns], " "))


def write(block: Block, path: Path) -> list[str]:
    lost = export.losses(block, "BAL")
    if len(block.cameras) < len(block.photos) or any(
        set(c.estimate) != set(_PARAMETERS) for c in block.cameras.values()
    ):
        lost.append("BAL gives each photo a camera of its own, and its readers estimate f, k1 and k2 of each.")
    block, _ = export.cartesian(export.oriented(block, lost), lost)
    block = export.with_cameras(block, "centre", lost)
    photos, rows = block.photos, block.observations
    camera_from_world = photos.rotation.swapaxes(1, 2)
    turns = rotations.to_vector(camera_from_world)
    # From the rotation as it will be read: its rounding would otherwise be multiplied by large coordinates.
    shifts = -np.einsum("nij,nj->ni", rotations.from_vector(turns), photos.position)
    lenses = np.array([camera.values[:3] for camera in block.cameras.values()])[photos.camera]
    order = np.lexsort((rows.photo, rows.point))
    packer = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}.get(path.suffix.lower(), "io")
    with import_module(packer).open(path, "wb") as file:
        file.write(f"{len(photos)} {len(block.points)} {len(rows)}\n".encode())
        _lines(file, rows.photo[order], rows.point[order], *rows.xy[order].T)
        _lines(file, np.hstack([turns, shifts, lenses]).ravel())
        _lines(file, export.positions(block).ravel())
    return lost
