"""Observed attitudes: the angles of Lᵀ R Bᵀ, with L the level frame at the station and B the boresight.

They are in the frame of the observed positions, so the turn of a site calibration turns L too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blocks import rotations
from blocks.block import Block
from bundle.model import motions
from bundle.model.observations.kind import Stated
from bundle.model.observations.navigation import Navigated
from bundle.model.selection import Claims
from bundle.model.unknowns.kind import OPK, Values
from bundle.model.unknowns.mounting import Boresight
from bundle.model.unknowns.site import TURN, Site
from bundle.model.unknowns.station import Stations, station_poses

_LOCKED = 0.1  # the cosine of the middle angle below which the outer axes count as one


class Convention(NamedTuple):
    names: tuple[str, str, str]
    to_angles: Callable[[np.ndarray], np.ndarray]
    to_matrix: Callable[[np.ndarray], np.ndarray]
    axes: Callable[[np.ndarray], np.ndarray]


CONVENTIONS = {
    "opk": Convention(OPK, rotations.to_opk, rotations.from_opk, rotations.opk_axes),
    "rph": Convention(("roll", "pitch", "heading"), rotations.to_rph, rotations.from_rph, rotations.rph_axes),
}


def angle_residuals(convention: Convention, body: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles of the rotations `body` less the observed ones (n, 3), and their derivatives by a turn (n, 3, 3)."""
    angles = convention.to_angles(body)
    # The middle angle may be observed beyond ±90°, where the same attitude has a second set of angles.
    beyond = np.cos(observed[:, 1]) < 0
    angles[beyond] = np.pi + angles[beyond] * (1, -1, 1)
    residuals, axes = rotations.wrap(angles - observed), convention.axes(angles)
    # Near ±90° the outer axes coincide, and the angles are no coordinates. The turn from the observed attitude
    # is taken apart instead: along the middle axis, the last one, and square to both.
    locked = (np.abs(np.cos(observed[:, 1])) < _LOCKED) & np.isfinite(observed).all(axis=1)
    if locked.any():
        square = convention.axes(observed[locked])
        square[:, :, 0] = np.cross(square[:, :, 1], square[:, :, 2])
        turn = rotations.to_vector(body[locked] @ convention.to_matrix(observed[locked]).mT)
        axes[locked] = square
        residuals[locked] = np.einsum("nij,ni->nj", square, turn)
    return residuals, np.linalg.inv(axes)


class Attitudes(Navigated):
    key, group = "attitude", "navigation attitude"
    holds = motions.mask(turns=True)

    @staticmethod
    def claims(block: Block) -> Claims:
        return Claims(photos=block.navigation.photo, photo_equations=np.isfinite(block.navigation.attitude).sum(axis=1))

    @property
    def stated(self) -> Stated:
        return Stated(self.setting.block.navigation.attitude, self.setting.block.navigation.sigma_attitude)

    @property
    def convention(self) -> Convention:
        return CONVENTIONS[self.setting.block.navigation.convention]

    def _level(self, values: Values, local: np.ndarray) -> np.ndarray:
        """Omega, phi and kappa refer to grid north; roll, pitch and heading to true north."""
        frame = self.setting.frame
        level = frame.level(local) if self.setting.block.navigation.convention == "opk" else frame.north(local)
        return level @ rotations.from_opk(np.array([0.0, 0.0, -values[Site][0, TURN]])) if self.is_on_a_site else level

    def touches(self) -> np.ndarray:
        station, slots = self.station[self.rows[0]], self.unknowns.slots
        touched = [slots(Stations)[station, 3:], slots(Boresight)[self.unknowns[Boresight].of_station[station]]]
        return np.hstack(touched + [slots(Site)[np.zeros_like(station), TURN, None]] * self.is_on_a_site)

    def linearise(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        convention, (members, at) = self.convention, self.observed_members
        boresight = values[Boresight][self.unknowns[Boresight].of_station[self.station[members]]]
        observed, axis = self.stated.value[members], self.rows[1]
        centre, rotation = station_poses(values).take(self.station[members])
        to_level = self._level(values, centre).mT
        body = to_level @ rotation @ rotations.from_opk(boresight).mT
        residuals, by_turn = angle_residuals(convention, body, observed)
        by_boresight = -by_turn @ body @ rotations.opk_axes(boresight)
        derivatives = [by_turn @ to_level, by_boresight] + [by_turn[:, :, 2:]] * self.is_on_a_site
        return residuals[at, axis], np.concatenate(derivatives, axis=2)[at, axis]

    def boresights(self, values: Values, boresight: int) -> np.ndarray:
        """(n, 3, 3): the B that each complete attitude would fit, of those that have one of the boresights."""
        members = np.isfinite(self.stated.value).all(axis=1) & self.takes_part
        members &= self.unknowns[Boresight].of_station[self.station] == boresight
        if not members.any():
            return np.zeros((0, 3, 3))
        centre, rotation = station_poses(values).take(self.station[members])
        return (self._level(values, centre) @ self.convention.to_matrix(self.stated.value[members])).mT @ rotation

    def components(self, member: int) -> Sequence[str]:
        return self.convention.names

    @property
    def unit(self) -> float:
        return rotations.RADIANS_PER_UNIT[self.setting.block.angles]

    def restated(self, block: Block, value: np.ndarray, sigma: np.ndarray) -> Block:
        return replace(block, navigation=replace(block.navigation, attitude=value, sigma_attitude=sigma))
