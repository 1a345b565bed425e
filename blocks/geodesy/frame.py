"""The Cartesian frame that a block is adjusted in, and its ties to the user's coordinates. Arrays are (n, 3)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A frame can be pickled, and used from several threads. A row with a NaN gives a row with NaN."""

    @property
    def cartesian(self) -> bool:
        """Whether local coordinates are the user's, shifted. Otherwise they are topocentric metres."""

    @property
    def metres_per_unit(self) -> np.ndarray:
        """(3,) for the user's X, Y and Z; ones where there is no system."""

    def to_local(self, xyz: np.ndarray) -> np.ndarray: ...

    def from_local(self, local: np.ndarray) -> np.ndarray: ...

    def jacobian(self, local: np.ndarray) -> np.ndarray:
        """(n, 3, 3): d(user's X, Y, Z) / d(local)."""

    def level(self, local: np.ndarray) -> np.ndarray:
        """(n, 3, 3): local from grid east, grid north and up, which omega, phi and kappa refer to."""

    def north(self, local: np.ndarray) -> np.ndarray:
        """(n, 3, 3): local from true east, true north and up, which roll, pitch and heading refer to."""

    def height(self, local: np.ndarray) -> np.ndarray:
        """(n,) in metres, for refraction: the user's Z, or above the ellipsoid in an earth-centred system."""


@dataclass(frozen=True, eq=False)
class Shifted:
    """The user's own frame, about a nearer origin."""

    origin: np.ndarray
    cartesian = True

    @property
    def metres_per_unit(self) -> np.ndarray:
        return np.ones(3)

    def to_local(self, xyz: np.ndarray) -> np.ndarray:
        return xyz - self.origin

    def from_local(self, local: np.ndarray) -> np.ndarray:
        return local + self.origin

    def jacobian(self, local: np.ndarray) -> np.ndarray:
        return np.tile(np.eye(3), (len(local), 1, 1))

    level = north = jacobian

    def height(self, local: np.ndarray) -> np.ndarray:
        return local[:, 2] + self.origin[2]


def frame_for(crs: str | None, near: ArrayLike, geoid: str | None = None) -> Frame:
    """The frame for a block in the system `crs` that lies around the point `near`. `geoid` names a grid file."""
    near = np.array(near, float)
    if crs is None:
        return Shifted(np.round(np.nan_to_num(near)))  # a whole number is subtracted without rounding error
    from blocks.geodesy.topocentric import Topocentric

    return Topocentric.at(crs, near, geoid)
