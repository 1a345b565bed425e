"""Shifts: an offset that the observed positions of the block, of each strip or of each flight share. It is in the
user's units.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from blocks.block import Block
from bundle.model.sequence import flights_of
from bundle.model.unknowns.kind import Unknown


class Shift(Unknown):
    key, noun, table = "shift", "shift", "navigation_parameters"
    least_positions = 1
    """How many observed coordinates an element needs."""

    @property
    def grouping(self) -> str:
        """As the block's settings name it."""
        return self.setting.block.navigation.shift

    @cached_property
    def _groups(self) -> tuple[np.ndarray, Sequence[str]]:
        setting = self.setting
        if self.grouping == "strip" and setting.strips is not None:
            return setting.strips, setting.strip_names
        if self.grouping == "flight":
            return flights_of(setting.block, setting.selection.first_photo)
        return np.zeros(setting.selection.stations, np.int64), ["block"]

    @cached_property
    def of_station(self) -> np.ndarray:
        """The member that each station's position has."""
        return self._groups[0]

    @property
    def names(self) -> Sequence[str]:
        return self._groups[1]

    @cached_property
    def free(self) -> np.ndarray:
        return self.observed_enough() & (self.grouping != "none")

    def observed_enough(self, columns: str = "position") -> np.ndarray:
        navigation = self.setting.block.navigation
        station = self.setting.selection.station_of(navigation.photo)
        counts = np.zeros((len(self.names), 3), np.int64)
        np.add.at(
            counts, self.of_station[station[station >= 0]], np.isfinite(getattr(navigation, columns)[station >= 0])
        )
        return counts >= self.least_positions

    def start(self, local: Block) -> np.ndarray:
        return np.zeros((len(self.names), 3))
