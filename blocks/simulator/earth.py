"""Where the plan lies: on a plane, or bent onto the earth and given in the user's system.

Rays are traced in "space": the plan itself, or earth-centred coordinates turned and shifted to the block's centre.
"""

from dataclasses import dataclass

import numpy as np

from blocks import geodesy, rotations
from blocks.geodesy.definitions import EARTH_RADIUS
from blocks.simulator.settings import Simulation


@dataclass(frozen=True)
class Earth:
    """Only the flight's shape depends on the sphere. Coordinates come from the system's own ellipsoid."""

    frame: geodesy.Frame

    def tilt(self, plan: np.ndarray) -> np.ndarray:
        """(n, 3, 3): space from the plan's axes at each place."""
        return rotations.from_vector(np.cross([0.0, 0.0, 0.0 if self.frame.cartesian else 1 / EARTH_RADIUS], plan))

    def space(self, plan: np.ndarray) -> np.ndarray:
        if self.frame.cartesian:
            return plan
        return self.tilt(plan)[:, :, 2] * (EARTH_RADIUS + plan[:, 2:]) - (0.0, 0.0, EARTH_RADIUS)


def place(s: Simulation) -> Earth:
    centre = np.zeros(3) if s.crs is None else geodesy.locate(s.crs, s.longitude, s.latitude)
    return Earth(geodesy.frame_for(s.crs, centre))
