"""Stations: the poses that photos were taken from. A value is the centre C and then the nine elements of R, in the
local frame. A step is that of C and a small turn t about the frame's axes, with R ← exp([t]×) R.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from blocks.block import Block
from bundle.model import motions
from bundle.model.poses import Poses
from bundle.model.selection import Selection
from bundle.model.unknowns.kind import SHIFTS_AND_TURNS, Unknown, Values
from bundle.model.unknowns.offset import Offsets, stated_offsets


class Stations(Unknown):
    key, noun, table = "stations", "photo", "photos"

    @cached_property
    def free(self) -> np.ndarray:
        return np.ones((self.setting.selection.stations, 6), bool)

    @cached_property
    def names(self) -> Sequence[str]:
        return self.setting.block.photos.names.take(self.setting.selection.first_photo).tolist()

    def elements(self, member: int) -> Sequence[str]:
        return SHIFTS_AND_TURNS

    def start(self, local: Block) -> np.ndarray:
        selection = self.setting.selection
        photos = Poses(local.photos.position, local.photos.rotation).take(selection.first_photo)
        return photos.carrying(
            stated_offsets(local).inverse(), selection.head[selection.slot[selection.first_photo]]
        ).packed()

    def moved(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return Poses.unpacked(values).moved(steps).packed()

    def motions(self, values: np.ndarray) -> np.ndarray:
        return motions.of_poses(Poses.unpacked(values).position)

    def written_into(self, block: Block, values: np.ndarray) -> Block:
        """The photos of a rig get their poses by the offsets that the block states."""
        selection, frame = self.setting.selection, self.setting.frame
        position, rotation = np.full((len(block.photos), 3), np.nan), np.full((len(block.photos), 3, 3), np.nan)
        offsets = stated_offsets(block, frame.metres_per_unit[0])
        poses = Poses.unpacked(values).take(selection.station).carrying(offsets, selection.head)
        position[selection.photos], rotation[selection.photos] = poses.in_user_system(frame)
        return replace(block, photos=replace(block.photos, position=position, rotation=rotation))


def station_poses(values: Values) -> Poses:
    return Poses.unpacked(values[Stations])


def photo_poses(values: Values, selection: Selection) -> Poses:
    """Of the photos that take part."""
    return station_poses(values).take(selection.station).carrying(Poses.unpacked(values[Offsets]), selection.head)
