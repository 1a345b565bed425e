"""The frame in which OpenSfM and OpenDroneMap put a model on the map without error.

They go from metres east, north and up to UTM by one affine step, the tangent at the reference, and then work as if the
map were Cartesian. So the model is laid on the map first, and taken back by the inverse of that step. The reference
gets the altitude at which the map's scale is 1. The step is then a rigid motion, and the rays meet before and after it.
"""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.formats.common import export, frames
from blocks.geodesy.definitions import EARTH_RADIUS
from blocks.geodesy.map_scale import map_scale
from blocks.rotations import nearest_rotation

KEY = "flattened_for_utm"
"""It marks such a reconstruction."""


def _affine_step(reference: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The zone, the matrix, and the reference on the map."""
    zone, frame = frames.level_frame(reference)
    middle, *axes = frame.from_local(np.vstack([np.zeros(3), np.eye(3)]))
    return zone, np.transpose(axes - middle), middle


def _moved(block: Block, matrix: np.ndarray, start: np.ndarray, end: np.ndarray) -> Block:
    photos, points = ((xyz - start) @ matrix.T + end for xyz in (block.photos.position, export.positions(block)))
    turned = replace(block.photos, position=photos, rotation=nearest_rotation(matrix) @ block.photos.rotation)
    return replace(block, photos=turned, points=replace(block.points, position=points))


def flattened(level: Block, origin: np.ndarray) -> tuple[Block, np.ndarray]:
    """From the level frame at a longitude, latitude and height. Also returns the new reference."""
    zone, _, middle = _affine_step(origin)
    reference = origin + np.array([0.0, 0.0, EARTH_RADIUS * (map_scale(zone, middle[None])[0] - 1)])
    mapped = export.with_map_scaled_heights(frames.from_local(level, zone, middle))
    _, matrix, middle = _affine_step(reference)
    return replace(_moved(mapped, np.linalg.inv(matrix), middle, np.zeros(3)), crs=None), reference


def unflattened(flat: Block, reference: np.ndarray) -> Block:
    """In the true level frame at the reference."""
    zone, matrix, middle = _affine_step(reference)
    mapped = replace(_moved(flat, matrix, np.zeros(3), middle), crs=zone)
    return frames.to_local(export.with_map_scaled_heights(mapped, remove=True), middle)
