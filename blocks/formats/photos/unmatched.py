"""Photos as a block with no tie points yet. Their side files are read against that before any matching."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blocks.block import Block, Navigation, Observations, Photos, Points
from blocks.formats.photos import navigation
from blocks.formats.photos.cameras import cameras_of
from blocks.formats.photos.folder import note_troubles
from blocks.formats.photos.inventory import Inventory
from blocks.names import Names
from blocks.reading import Reading


@dataclass(frozen=True)
class Unmatched:
    """It stands in for the path of their folder."""

    inventory: Inventory

    def __fspath__(self) -> str:
        return self.inventory.folder

    def block(self, reading: Reading) -> Block:
        """With the cameras and the navigation data of the tags."""
        photos, flown, count = self.inventory.photos, Navigation(), len(self.inventory.photos)
        note_troubles(photos, self.inventory.left_out, reading)
        cameras, camera = cameras_of(photos, reading)
        if reading.own_navigation:
            flown = navigation.from_tags(photos, np.arange(count), flown, Path(self), reading)
        poses = np.full((count, 3), np.nan), np.full((count, 3, 3), np.nan)
        nothing = Observations(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 2)))
        unoriented = Photos(Names(photo.name for photo in photos), camera, *poses)
        return Block(cameras, unoriented, Points(Names(())), nothing, sigma_image=1.0, navigation=flown)
