"""The block in its Cartesian frame, and the first values of the unknowns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blocks import rotations
from blocks.block import Block, Observations
from blocks.cameras.model import MOST_PARAMETERS
from blocks.geodesy import Frame, frame_for
from bundle.model.unknowns import Unknowns, Values


def choose_frame(block: Block) -> Frame:
    """About the middle of what holds the block. Check points have no say."""
    places = (block.navigation.position, block.control.position[~block.control.check], block.photos.position)
    near = np.zeros(3)
    for axis in range(3):
        known = next((own for table in places if len(own := table[np.isfinite(table[:, axis]), axis])), None)
        near[axis] = 0.0 if known is None else np.median(known)
    return frame_for(block.crs, near)


def _to_local(frame: Frame, xyz: np.ndarray) -> np.ndarray:
    """Also for rows with only some coordinates, as well as start values need it."""
    if frame.cartesian or len(xyz) == 0:
        return frame.to_local(xyz) if len(xyz) else xyz
    local = frame.to_local(np.where(np.isnan(xyz), frame.from_local(np.zeros((1, 3))), xyz))
    return np.where(np.isnan(xyz), np.nan, local)


def localise(block: Block, frame: Frame) -> Block:
    """The block with no `crs`, for finding start values. Navigation fills in those that photos lack."""
    navigation, control = block.navigation, block.control
    position, rotation = _to_local(frame, block.photos.position).copy(), block.photos.rotation.copy()
    antenna, flown = _to_local(frame, navigation.position), navigation.photo
    near = np.nan_to_num(position)
    near[flown] = np.where(np.isnan(antenna), near[flown], antenna)
    if not frame.cartesian:
        rotation = frame.level(near) @ rotation
    attitude, matrices = navigation.attitude, np.zeros((0, 3, 3))
    if len(flown):
        rph = navigation.convention == "rph"
        matrices = (
            frame.north(near[flown]) @ rotations.from_rph(attitude)
            if rph
            else frame.level(near[flown]) @ rotations.from_opk(attitude)
        )
        attitude = rotations.to_opk(matrices)
    lacks = np.isnan(rotation[flown]).any(axis=(1, 2))
    rotation[flown[lacks]] = (matrices @ rotations.from_opk(np.array(navigation.boresight)))[lacks]
    lacks = np.isnan(position[flown]).any(axis=1) & np.isfinite(antenna).all(axis=1)
    position[flown[lacks]] = (antenna - np.nan_to_num(rotation[flown] @ np.array(navigation.lever_arm, float)))[lacks]
    points = block.points.position
    return replace(
        block,
        crs=None,
        photos=replace(block.photos, position=position, rotation=rotation),
        points=replace(block.points, position=None if points is None else _to_local(frame, np.asarray(points))),
        control=replace(
            control, position=_to_local(frame, control.position), sigma=control.sigma * frame.metres_per_unit
        ),
        navigation=replace(navigation, position=antenna, attitude=attitude, convention="opk"),
    )


def started(block: Block) -> np.ndarray:
    """A mask of the photos that have start values."""
    return np.isfinite(block.photos.position).all(axis=1) & np.isfinite(block.photos.rotation).all(axis=(1, 2))


def on_sample(
    find: Callable[[Block], tuple[Block, list[str]]], block: Block, per_photo: int = 100
) -> tuple[Block, list[str]]:
    """Find start values. Of measurements that are on disk, only those of the control and of some points are loaded."""
    if isinstance(block.observations.photo, np.ndarray):
        return find(block)
    keep = np.zeros(len(block.points), bool)
    keep[:: max(len(block.observations) // (per_photo * len(block.photos)), 1)] = True
    control = block.points.names.find(block.control.names)
    keep[control[control >= 0]] = True
    pieces = [
        [column[keep[batch.point]] for column in (batch.photo, batch.point, batch.xy)]
        for _, batch in block.observations.batches()
    ]
    sample = replace(block, observations=Observations(*map(np.concatenate, zip(*pieces, strict=True))))
    found, sentences = find(sample)
    return block if found is sample else replace(found, observations=block.observations), sentences


def directions(block: Block, photo: np.ndarray, xy: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """The unit rays of a few measurements in the object frame, for the block's `photo` and `rotation` of each."""
    rays, camera, cameras = np.empty((len(xy), 3)), block.photos.camera[photo], list(block.cameras.values())
    for one in np.unique(camera):
        rays[camera == one] = cameras[one].directions(xy[camera == one])
    return np.einsum("nij,nj->ni", rotation, rays)


def intersect(at: np.ndarray, count: int, centres: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of `count` points from their rays: Σ (I - d dᵀ) P = Σ (I - d dᵀ) C."""
    across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
    normal, right = np.zeros((count, 3, 3)), np.zeros((count, 3))
    np.add.at(normal, at, across)
    np.add.at(right, at, np.einsum("nij,nj->ni", across, centres))
    return normal, right


def locate_anchors(unknowns: Unknowns, position: np.ndarray, rotation: np.ndarray, frame: Frame) -> np.ndarray:
    """Where each anchor's rays meet, so that wrong control shows as such. What they leave open, the survey gives."""
    selection, anchors = unknowns.selection, unknowns.selection.anchors
    if len(anchors) == 0:
        return np.zeros((0, 3))
    at, photo, surveyed = anchors.rays["at"], anchors.rays["photo"], _to_local(frame, anchors.surveyed)
    rays = directions(unknowns.block, selection.photos[photo], anchors.rays["xy"], rotation[photo])
    normal, right = intersect(at, len(anchors), position[photo], rays)
    pull = np.where(np.isfinite(surveyed) & (np.linalg.eigvalsh(normal)[:, :1] < 1e-4), 1.0, 1e-12)
    right += pull * np.nan_to_num(surveyed)
    located = np.linalg.solve(normal + pull[:, None] * np.eye(3), right[:, :, None])[:, :, 0]
    behind = np.bincount(at, ((located[at] - position[photo]) * rays).sum(axis=1) <= 0) > 0
    known = ~anchors.free | (behind[:, None] & np.isfinite(anchors.surveyed))
    return np.where(known, anchors.surveyed, frame.from_local(located))


def start_values(unknowns: Unknowns, local: Block, frame: Frame) -> Values:
    block, photos = unknowns.block, unknowns.selection.photos
    position, rotation = local.photos.position[photos], local.photos.rotation[photos]
    cameras = np.zeros((len(block.cameras), MOST_PARAMETERS + 3))
    for row, camera in enumerate(block.cameras.values()):
        cameras[row, : len(camera.values)] = camera.values
    mounting = (np.array([given], float) for given in (block.navigation.lever_arm, block.navigation.boresight))
    offsets = (np.zeros(unknowns.groups[name].free.shape) for name in ("shift", "drift"))
    return Values(position, rotation, cameras, locate_anchors(unknowns, position, rotation, frame), *mounting, *offsets)
