"""The block in its Cartesian frame, where its start values are found."""

from dataclasses import replace

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.geodesy import Frame, frame_for
from blocks.rigs import is_head, scaled_rigs

FOOT = 0.3048
_FAR = 10  # times the extents of the start values and of the survey together


def choose_frame(block: Block) -> Frame:
    """About the middle of what holds the block. Check points have no say."""
    places = (block.navigation.position, block.control.position[~block.control.check], block.photos.position)
    near = np.zeros(3)
    for axis in range(3):
        known = next((own for table in places if len(own := table[np.isfinite(table[:, axis]), axis])), None)
        near[axis] = 0.0 if known is None else np.median(known)
    return frame_for(block.crs, near, block.geoid)


def to_local(frame: Frame, xyz: np.ndarray) -> np.ndarray:
    """Also for rows with only some coordinates, as well as start values need it."""
    if frame.cartesian or len(xyz) == 0:
        return frame.to_local(xyz) if len(xyz) else xyz
    local = frame.to_local(np.where(np.isnan(xyz), frame.from_local(np.zeros((1, 3))), xyz))
    return np.where(np.isnan(xyz), np.nan, local)


def in_a_frame_of_its_own(block: Block) -> bool:
    """Whether the start values lie far from control and navigation, even if those have their axes exchanged or another
    unit. Such mistakes are diagnosed on the map.
    """
    starts = block.photos.position[np.isfinite(block.photos.position).all(axis=1), :2]
    tables = (block.navigation.position[:, :2], block.control.position[~block.control.check, :2])
    surveys = [table[known] for table in tables if (known := np.isfinite(table).all(axis=1)).any()]
    if len(starts) == 0 or not surveys:
        return False
    middle = np.median(starts, axis=0)
    for survey in surveys:
        place, reach = np.median(survey, axis=0), _FAR * (np.ptp(starts, axis=0).max() + np.ptp(survey, axis=0).max())
        if any(np.linalg.norm(meant - middle) <= reach for meant in (place, place[::-1], place * FOOT, place / FOOT)):
            return False
    return True


def localise(block: Block, frame: Frame) -> Block:
    """The block with no `crs`, for finding start values. Navigation fills in those that photos lack."""
    navigation, control = block.navigation, block.control
    # A model's own frame is no map, and a projection would bend it, or make nothing of it.
    of_starts = frame if frame.cartesian or not in_a_frame_of_its_own(block) else frame_for(None, np.zeros(3))
    position, rotation = to_local(of_starts, block.photos.position).copy(), block.photos.rotation.copy()
    antenna, flown = to_local(frame, navigation.position), navigation.photo
    near = np.nan_to_num(position)
    near[flown] = np.where(np.isnan(antenna), near[flown], antenna)
    if not of_starts.cartesian:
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
    lacks = np.isnan(rotation[flown]).any(axis=(1, 2)) & ~is_head(block)[flown]  # it is the station that is observed
    rotation[flown[lacks]] = (matrices @ rotations.from_opk(np.array(navigation.boresight)))[lacks]
    lacks = np.isnan(position[flown]).any(axis=1) & np.isfinite(antenna).all(axis=1)
    arm = np.array(navigation.lever_arm, float) * frame.metres_per_unit[0]
    position[flown[lacks]] = (antenna - np.nan_to_num(rotation[flown] @ arm))[lacks]
    points = block.points.position
    return replace(
        block,
        crs=None,
        geoid=None,
        rigs=scaled_rigs(block.rigs, frame.metres_per_unit[0], stated_too=True),
        photos=replace(block.photos, position=position, rotation=rotation),
        points=replace(block.points, position=None if points is None else to_local(of_starts, np.asarray(points))),
        control=replace(
            control, position=to_local(frame, control.position), sigma=control.sigma * frame.metres_per_unit
        ),
        navigation=replace(navigation, position=antenna, attitude=attitude, convention="opk"),
    )


def started(block: Block) -> np.ndarray:
    """A mask of the photos that have start values."""
    return np.isfinite(block.photos.position).all(axis=1) & np.isfinite(block.photos.rotation).all(axis=(1, 2))
