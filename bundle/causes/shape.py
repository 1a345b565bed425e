"""The shape that a block's images give it, which each table is held against."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocks.block import Block
from blocks.geodesy import Frame
from blocks.intersection import directions, misses
from bundle.findings import Finding
from bundle.hypotheses.mends import Mend
from bundle.model import initial
from bundle.start.anchors import Sightings, complete, sightings
from bundle.start.poses import upward
from bundle.start.similarity import radius
from bundle.wording import figure, length_unit

MARKING = 2.5e-3
"""Radians: marks that were made with any care meet within this, which is some 10 pixels."""
ROUGH = 0.1
"""Radians: by so much the rays may miss at start values that are merely rough."""
LEVEL = np.radians(10)
"""A mapping camera's mean axis lies within this of the vertical."""
_MANY = 0.2  # of the marks or positions: more that miss are no blunders
_FAR = 8.0  # times the typical miss of a tie point's ray


class Cause(NamedTuple):
    """Without a mend it stops the run."""

    finding: Finding
    mend: Mend | None = None


@dataclass(frozen=True, eq=False)
class Shape:
    block: Block
    """With its tables in its own system, and the cameras that go with the poses."""
    frame: Frame
    position: np.ndarray
    rotation: np.ndarray
    """Of each photo, in any Cartesian frame, or NaN."""
    noise: float
    """The angle by which a tie point's ray typically misses."""

    @cached_property
    def posed(self) -> np.ndarray:
        return complete(self.position, self.rotation)

    @cached_property
    def marks(self) -> Sightings:
        seen = sightings(self.block)
        return seen.take(self.posed[seen.photo])

    @property
    def gate(self) -> float:
        """The angle within which marks agree."""
        return max(MARKING, _FAR * self.noise)

    @cached_property
    def up(self) -> np.ndarray:
        return upward(self.rotation[self.posed])

    def rays(self, xy: np.ndarray | None = None) -> np.ndarray:
        """Of the marks, or of other readings of them."""
        photo = self.marks.photo
        return directions(self.block, photo, self.marks.xy if xy is None else xy, self.rotation[photo])

    def local(self, xyz: np.ndarray) -> np.ndarray:
        return initial.to_local(self.frame, xyz)

    def length(self, metres: float) -> str:
        """With its unit."""
        unit = length_unit(per_unit := self.frame.metres_per_unit[0], self.block.crs, self.block.unit)
        return (
            f"{figure(metres / 1e3)} km" if metres > 1e4 and self.block.crs else f"{figure(metres / per_unit)} {unit}"
        )

    @property
    def only_positions_level_it(self) -> bool:
        navigation, control = self.block.navigation, self.block.control
        is_told = np.isfinite(navigation.attitude).any() or np.isfinite(control.position[~control.check, 2]).any()
        return bool(np.isfinite(navigation.position[:, 2]).any() and not is_told)

    def marks_miss(self, moved: np.ndarray | float = 0.0) -> np.ndarray:
        """The angles to their control points, for a shape that stands on the map; 0 for a point that is not whole."""
        surveyed = self.local(self.block.control.position)[self.marks.control]
        angles = misses(self.rays(), surveyed - (self.position + moved)[self.marks.photo])
        return np.where(np.isfinite(surveyed).all(axis=1), angles, 0.0)

    def is_troubled(self, tolerance: float) -> bool:
        """For a shape that stands on the map: whether more is wrong than a few blunders would explain."""
        if not self.posed.any():
            return False
        missing, point, navigation = self.marks_miss() > tolerance, self.marks.control, self.block.navigation
        lost = np.count_nonzero(2 * np.bincount(point, missing) > np.bincount(point))
        apart = np.linalg.norm(self.local(navigation.position) - self.position[navigation.photo], axis=1)
        astray = apart[np.isfinite(apart)] > radius(self.position[self.posed]) / 2
        axis = self.rotation[self.posed, :, 2].mean(axis=0)
        leans = self.only_positions_level_it and axis[2] < np.cos(LEVEL) * np.linalg.norm(axis)
        astray &= navigation.shift == "none"
        return bool(
            lost > 1 or missing.sum() > max(_MANY * len(missing), 1) or astray.sum() > _MANY * len(astray) or leans
        )
