"""Between a block's rigs and stations, and COLMAP's rigs and frames.

COLMAP states each camera from its rig, and each frame's rig from the world, with y down and the view along +z.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.formats.common.rigs import offset_of_photos
from blocks.formats.projects.colmap.model import Frame, Pose
from blocks.names import Names
from blocks.rigs import Offset, Rig, first_of_station, heads_of, references
from blocks.rotations import FLIP

_MOVED = 1e-6  # radians, and of the block's extent


def with_rigs(block: Block, frames: list[Frame], from_rig: np.ndarray) -> Block:
    """`frames` has each photo's, and `from_rig` (photos, 4, 4) its camera from the rig. Offsets are start values."""
    names, rigs, rig_of_photo = list(block.cameras), {}, np.array([frame.rig for frame in frames])
    for number in np.unique(rig_of_photo):
        own = np.flatnonzero(rig_of_photo == number)
        own = own[np.unique(block.photos.camera[own], return_index=True)[1]]
        own = own[np.argsort((from_rig[own] != np.eye(4)).any(axis=(1, 2)), kind="stable")]  # COLMAP's reference first
        if len(own) > 1:
            cameras = [names[at] for at in block.photos.camera[own]]
            relative = from_rig[own[0]] @ np.linalg.inv(from_rig[own[1:]])
            position, angles = relative[:, :3, 3] @ FLIP, rotations.to_opk(FLIP @ relative[:, :3, :3] @ FLIP)
            offsets = {
                name: Offset(tuple(o), tuple(a)) for name, o, a in zip(cameras[1:], position, angles, strict=True)
            }
            rigs[str(number)] = Rig(cameras, offsets if block.crs is None else {})  # a system may have another unit
    if not rigs:
        return block
    station = Names(frame.id if str(frame.rig) in rigs else "" for frame in frames)
    return replace(block, photos=replace(block.photos, station=station), rigs=rigs)


def as_poses(position: np.ndarray, rotation: np.ndarray) -> list[Pose]:
    """Camera from world, for our centres and rotations."""
    from scipy.spatial.transform import Rotation

    turns = Rotation.from_matrix(FLIP @ rotation.mT)
    return np.hstack([turns.as_quat(canonical=True, scalar_first=True), -turns.apply(position.copy())]).tolist()


class Written(NamedTuple):
    rigs: list[tuple[int, dict[int, Pose]]]
    """Each rig's reference camera, whose number is the rig's too, and the others' poses. A loose camera is a rig."""
    frames: list[Frame]


def to_frames(block: Block, unit: float, lost: list[str]) -> tuple[Block, Written | None]:
    """The block with each photo where its frame puts it, and what the two files hold. Cameras and images count from 1.

    The block is Cartesian, and its stated offsets are to be multiplied by `unit`.
    """
    if not block.rigs:
        return block, None
    photos, count = block.photos, len(block.cameras)
    position, rotation = np.zeros((count, 3)), np.tile(np.eye(3), (count, 1, 1))
    for head in heads_of(block.rigs, block.cameras):
        stated, found = head.offset, offset_of_photos(block, head.camera) or Offset()
        place = np.multiply(stated.position, unit) if stated.position else found.position
        if place is None or (angles := stated.angles or found.angles) is None:
            lost.append(f"The offset of camera {head.name} is not known, so the photos are written without their rigs.")
            return block, None
        position[head.camera], rotation[head.camera] = place, rotations.from_opk(np.array(angles))

    reference = references(block.rigs, block.cameras)
    station = np.unique(first_of_station(reference[photos.camera], photos.station), return_inverse=True)[1]
    reference = np.where(reference < 0, np.arange(count), reference)
    order = np.lexsort((photos.camera != reference[photos.camera], station))
    members = np.split(order, np.flatnonzero(np.diff(station[order])) + 1)
    first = np.array([own[0] for own in members])
    turned = photos.rotation[first] @ rotation[photos.camera[first]].mT
    placed = photos.position[first] - np.einsum("nij,nj->ni", turned, position[photos.camera[first]])
    on_rigs = replace(
        photos,
        position=placed[station] + np.einsum("nij,nj->ni", turned[station], position[photos.camera]),
        rotation=turned[station] @ rotation[photos.camera],
    )
    moved = np.abs(on_rigs.rotation - photos.rotation).max(axis=(1, 2)) > _MOVED
    moved |= np.abs(on_rigs.position - photos.position).max(axis=1) > _MOVED * np.ptp(photos.position, axis=0).max()
    if moved.any():
        lost.append(f"The start values of {moved.sum():,} photos did not fit their rigs exactly, and were made to.")

    from_rig = as_poses(position @ FLIP, FLIP @ rotation)
    rigs = [
        (one + 1, {at + 1: from_rig[at] for at in np.flatnonzero(reference == one).tolist() if at != one})
        for one in np.unique(reference).tolist()
    ]
    frames = [
        Frame(number, int(reference[photos.camera[own[0]]]) + 1, pose, (own + 1).tolist())
        for number, (own, pose) in enumerate(zip(members, as_poses(placed, turned), strict=True), 1)
    ]
    return replace(block, photos=on_rigs), Written(rigs, frames)
