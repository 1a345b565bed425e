"""Drifts: a shift of a strip's observed positions that grows with the time since the strip's mean time."""

from functools import cached_property

import numpy as np

from bundle.model.sequence import times_or_places
from bundle.model.unknowns.shift import Shift


class Drift(Shift):
    key, noun = "drift", "drift"
    least_positions = 2

    @property
    def grouping(self) -> str:
        return self.setting.block.navigation.drift

    @cached_property
    def elapsed(self) -> np.ndarray:
        """For each station, the time since its strip's mean time; 0 where there is no drift."""
        block, strip, photos = self.setting.block, self.of_station, self.setting.selection.first_photo
        if self.grouping == "none":
            return np.zeros(len(strip))
        positioned = block.navigation.photo[np.isfinite(block.navigation.position).any(axis=1)]
        time = times_or_places(block, photos, np.intersect1d(photos, positioned))
        timed, time = np.isfinite(time), np.nan_to_num(time - np.nanmin(time))
        return time - (np.bincount(strip, time) / np.maximum(np.bincount(strip, timed), 1))[strip]
