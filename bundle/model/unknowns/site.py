"""The site calibration: a similarity in plan and a tilted plane in height, which the observed positions are off by.

With (x, y) a position from the middle of all, the block's coordinates exceed the observed ones by

    (X + scale x + turn y,   Y + scale y - turn x,   Z + slope_X x + slope_Y y).

The run has calibrated the positions roughly before, so these are small. The block has one.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from blocks.block import Block
from bundle.model.unknowns.kind import XYZ, Unknown

ELEMENTS = (*XYZ, "turn", "scale", "slope_X", "slope_Y")
TURN = ELEMENTS.index("turn")


class Site(Unknown):
    key, noun, table = "site", "site", "site_calibration"

    @cached_property
    def free(self) -> np.ndarray:
        """A shift that the block estimates anyway takes the place of this one."""
        navigation = self.setting.block.navigation
        observed = np.isfinite(navigation.position[self.setting.selection.slot[navigation.photo] >= 0]).any(axis=0)
        free = observed[[0, 1, 2, 0, 0, 2, 2]] & navigation.site_calibration
        free[:3] &= navigation.shift == "none"
        return free[None]

    @property
    def names(self) -> Sequence[str]:
        return ["block"]

    def elements(self, member: int) -> Sequence[str]:
        return ELEMENTS

    def start(self, local: Block) -> np.ndarray:
        return np.zeros((1, len(ELEMENTS)))

    @cached_property
    def middle(self) -> np.ndarray:
        return np.nanmean(self.setting.block.navigation.position[:, :2], axis=0)

    def design(self, places: np.ndarray) -> np.ndarray:
        """(n, 3, 7): the derivatives of that excess at some places."""
        (x, y), one, none = (places[:, :2] - self.middle).T, np.ones(len(places)), np.zeros(len(places))
        rows = (
            [one, none, none, y, x, none, none],
            [none, one, none, -x, y, none, none],
            [none, none, one, none, none, x, y],
        )
        return np.moveaxis(np.array(rows), -1, 0)
