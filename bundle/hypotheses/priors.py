"""How often each effect occurs, and how large it can be. These take the place of thresholds.

A size is a standard deviation of the effect's unknowns. Within its range, every order of magnitude is as likely as
another. So a result depends on these figures only by their logarithms, and only where the block itself cannot tell.
"""

from typing import NamedTuple

import numpy as np

_RUNG = 3.0  # the most from one size to the next: a prior that is wrong by √3 costs next to nothing
_BEYOND, _RARER = 2, 0.03  # so many rungs go on beyond the range, each that much rarer than the one before


class Prior(NamedTuple):
    chance: float
    least: float
    most: float
    lurks: bool = True
    """Whether it adds to the doubt even where nothing in the block speaks for it."""

    def ladder(self) -> tuple[np.ndarray, np.ndarray]:
        """Some sizes, and the logarithm of the odds of each against the effect's absence."""
        count = int(np.ceil(np.log(self.most / self.least) / np.log(_RUNG) - 1e-9)) + 1
        beyond = np.arange(1, _BEYOND + 1)
        sizes = np.append(np.geomspace(self.least, self.most, count), self.most * _RUNG**beyond)
        shares = np.append(np.ones(count), _RARER**beyond)
        return sizes, np.log(self.chance * shares / shares.sum() / max(1 - self.chance, 1e-300))

    def rarer(self, by: float) -> "Prior":
        return self._replace(chance=self.chance * by)


CERTAIN, USUAL, COMMON, RARE = 1.0, 0.5, 0.2, 0.05

# Of the image, in half diagonals. One pixel of a 20-megapixel frame is 3e-4 of that.

DEFORMATION = Prior(USUAL, 1e-5, 3e-4)
"""Each smooth term that a lens model lacks: from a survey camera's half a micrometre to a plastic lens's pixel."""
HELD_LENS = Prior(COMMON, 0.01, 3.0)
"""Times `DATA_SHEET`: from a calibration that has aged to none at all. The terms of one lens are wrong together."""
DATA_SHEET = {"f": 1e-2, "x0": 5e-3, "y0": 5e-3, "k1": 1e-2, "k2": 5e-3, "k3": 2e-3, "p1": 5e-4, "p2": 5e-4}
"""How lenses of one make differ: by a per cent in focal length and distortion, and by 15 pixels in their centres."""


def rest_of_a_lens(found: float) -> Prior:
    """`HELD_LENS`, once some terms have been freed because the lens was `found` so wrong. The others may not show it,
    as the focal length does not over flat ground.
    """
    return (
        Prior(CERTAIN, float(np.clip(found, HELD_LENS.least, HELD_LENS.most)), HELD_LENS.most) if found else HELD_LENS
    )


AFFINITY = Prior(RARE, 3e-5, 3e-3)
"""Pixels are square to 1e-5. Film shrinks unevenly by up to 1e-3, as does a resized image by its rounded sides."""
LENS_OF_A_FLIGHT = Prior(COMMON, 3e-4, 5e-3)
"""Focal length and centre move with the temperature, and when a lens retracts or focuses anew."""
READOUT = Prior(COMMON, 0.005, 0.07)
"""Seconds. Electronic shutters take 5 to 70 ms from the top row to the bottom; leaf shutters take none."""
GUESSED_FOCAL_LENGTH = Prior(RARE, 3.0, 10.0)
"""Times the sigma of a nominal focal length, which may be that of another lens or another image size."""

# Of a receiver that has fixed its ambiguities (RTK or PPK), and of any receiver. Metres, unless it says otherwise.

CARRIER_PHASE = 0.1
"""A stated sigma in plan above this is of code ranges alone, as a consumer receiver has them."""
WANDER_OF_A_FIX = Prior(COMMON, 1.0, 10.0)
"""Stated sigmas. Multipath and the troposphere move a fixed solution by centimetres, and a float one by decimetres."""
WANDER_OF_CODE = Prior(CERTAIN, 0.1, 1.0)
SHARED_BY_CODE = Prior(CERTAIN, 0.5, 1.0)
"""Stated sigmas. Most of a code receiver's error is from orbits and the ionosphere, and outlasts a flight."""
WANDER_OF_ANY_RECEIVER = Prior(CERTAIN, 0.003, 1.0)
"""Assumed sigmas, which are those of a code receiver. A log that states none may be of a fixed solution too."""
MEMORY = 100.0
"""Seconds over which wander is forgotten: between multipath's half a minute and a filter's five."""
BASE = Prior(COMMON, 0.03, 10.0)
"""From a base station set up on the wrong mark to one that averaged its own position, or another datum."""
HEIGHT_DATUM = Prior(COMMON, 0.1, 100.0)
"""From a forgotten height of the antenna to the geoid's height, or that of the take-off point."""
SHIFT_OF_A_FLIGHT = Prior(COMMON, 0.03, 30.0)
"""From a base station that was set up again to a barometer that was zeroed elsewhere."""
STRETCH = Prior(COMMON, 0.1, 30.0)
"""A wrong fix is off by a wavelength of 19 cm or more. The chance is that of any one of all stretches."""
SHIFT_OF_A_STRIP = Prior(RARE, 0.03, 3.0)
DRIFT_IN_A_STRIP = Prior(RARE, 0.03, 3.0)
"""An aircraft that banks loses satellites, and begins each strip with other ambiguities. A drift is by its ends."""
LAG = Prior(COMMON, 0.003, 1.0)
"""Seconds: from a hot shoe's milliseconds to a tag that holds the last fix of a receiver at 1 Hz."""
ARM_OF_A_DRONE, ARM_OF_A_PLANE = Prior(COMMON, 0.03, 0.3), Prior(COMMON, 0.1, 2.0)
"""An antenna is on the aircraft."""
ARM_OF_A_FLIGHT = Prior(RARE, 0.03, 0.3)
"""A camera or an antenna that is mounted anew lands near its old place."""
CEILING_OF_DRONES = 250.0
"""Metres above the ground: twice what their rules allow."""

# Of observed attitudes, in radians.

BORESIGHT = Prior(USUAL, *np.radians([0.003, 3.0]))
"""From what a survey camera's calibration leaves to a mounting that was never calibrated."""
REMOUNTING = Prior(COMMON, *np.radians([0.003, 1.0]))
"""Of a flight or a run of photos. The unit is aligned anew for each sortie, and heading is its weakest angle."""

# Of single observations, in their sigmas.

BLUNDER = Prior(0.01, 5.0, 1e3, lurks=False)
"""Each coordinate, and each member whole: in a survey of two dozen points, one wrong pole height or name is usual. A
blunder that nothing would show is a matter of reliability, which the minimal detectable errors state.
"""
POOR_CONTROL = Prior(RARE, 3.0, 100.0)
"""All of it: from targets that are hard to point at to coordinates that came from a phone or a map."""
