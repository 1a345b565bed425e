"""What observed positions and attitudes share: a member is a row of the navigation table, and observes a station."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.names import Names
from bundle.model.observations.kind import Observation
from bundle.model.selection import stations_of
from bundle.model.tables import with_row


class Navigated(Observation):
    title = selector = "navigation"
    noun, name_columns = "navigation value", ("photo",)

    @cached_property
    def station(self) -> np.ndarray:
        """Of each member, or -1."""
        return self.setting.selection.station_of(self.setting.block.navigation.photo)

    @property
    def takes_part(self) -> np.ndarray:
        return self.station >= 0

    @property
    def is_on_a_site(self) -> bool:
        """Whether the rows depend on a site calibration."""
        return self.setting.block.navigation.site_calibration

    @cached_property
    def observed_members(self) -> tuple[np.ndarray, np.ndarray]:
        """The members that have a row, and the place among them of each row's."""
        return np.unique(self.rows[0], return_inverse=True)

    @cached_property
    def names(self) -> tuple[Names, ...]:
        block = self.setting.block
        return (block.photos.names.take(block.navigation.photo),)

    @staticmethod
    def extended(block: Block, name: tuple[str, ...]) -> Block:
        (photo,), navigation, station = block.photos.names.find(name[:1]), block.navigation, stations_of(block)
        if photo < 0:
            raise InputError(f"the block has no photo {name[0]}; check the name, or add the photo first")
        for other in block.photos.names.take(navigation.photo[station[navigation.photo] == station[photo]]):
            raise InputError(f"the station of photo {name[0]} has its navigation data under {other}; name that photo")
        return replace(block, navigation=with_row(navigation, len(navigation), photo=photo))
