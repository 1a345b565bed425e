"""How the navigation unit is mounted. The block has one lever arm and one boresight, or one for each flight."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from blocks.block import Block
from blocks.rotations import RADIANS_PER_UNIT
from bundle.model.unknowns.kind import OPK
from bundle.model.unknowns.shift import Shift


class Mounting(Shift):
    """Its key is also its name among the navigation's settings."""

    shown_by: ClassVar[str]
    """The navigation's columns that depend on it."""

    @property
    def grouping(self) -> str:
        navigation = self.setting.block.navigation
        if not getattr(navigation, f"estimate_{self.key}"):
            return "none"
        return "flight" if getattr(navigation, f"{self.key}_by_flight") else "block"

    @cached_property
    def free(self) -> np.ndarray:
        observed = self.observed_enough(self.shown_by).any(axis=1, keepdims=True)
        return observed.repeat(3, axis=1) & (self.grouping != "none")

    def start(self, local: Block) -> np.ndarray:
        return np.tile(np.array(getattr(local.navigation, self.key), float), (len(self.names), 1))

    def written_into(self, block: Block, values: np.ndarray) -> Block:
        """A block has a place for one only, which is the first flight's."""
        return replace(block, navigation=replace(block.navigation, **{self.key: tuple(values[0].tolist())}))  # type: ignore[arg-type]


class LeverArm(Mounting):
    """From the camera to the antenna, in the camera's frame and the unit of the block's X."""

    key = noun = "lever_arm"
    shown_by = "position"


class Boresight(Mounting):
    """Omega, phi and kappa of B in "world from camera = observed attitude × B"."""

    key = noun = "boresight"
    shown_by = "attitude"

    def elements(self, member: int) -> Sequence[str]:
        return OPK

    @property
    def unit(self) -> float:
        return RADIANS_PER_UNIT[self.setting.block.angles]
