"""Stretches: runs of photos whose observed positions have a further shift of their own, as when RTK loses its fix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from blocks.errors import InputError
from bundle.model.sequence import order_taken
from bundle.model.unknowns.shift import Shift


class Stretch(Shift):
    """The last member stands for all that lies in no stretch, and is never free."""

    key = noun = "stretch"

    @property
    def grouping(self) -> str:
        return "stretch" if self.setting.block.navigation.stretches else "none"

    @cached_property
    def of_station(self) -> np.ndarray:
        block, stretches = self.setting.block, self.setting.block.navigation.stretches
        member = np.full(len(block.photos), len(stretches))
        if stretches:
            ends = block.photos.names.find(np.ravel(stretches))
            photos = np.union1d(block.navigation.photo[np.isfinite(block.navigation.position).any(axis=1)], ends)
            order = photos[order_taken(block, photos)]
            place = np.zeros(len(block.photos), np.int64)
            place[order] = np.arange(len(order))
            for number, (first, last) in enumerate(np.sort(place[ends].reshape(-1, 2))):
                if (other := member[order[first : last + 1]].min()) < number:
                    raise InputError(f"the stretches {self.names[other]} and {self.names[number]} overlap; shorten one")
                member[order[first : last + 1]] = number
        of_station = np.full(self.setting.selection.stations, len(stretches))
        np.minimum.at(of_station, self.setting.selection.station, member[self.setting.selection.photos])
        return of_station

    @property
    def names(self) -> Sequence[str]:
        return [f"{first}..{last}" for first, last in self.setting.block.navigation.stretches] + [""]

    @cached_property
    def free(self) -> np.ndarray:
        free = self.observed_enough()
        free[-1] = False
        return free
