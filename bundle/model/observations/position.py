"""Observed positions of the antenna:

observed = the user's coordinates of (C + R × lever arm) + shift + drift × elapsed time + velocity × lag

A position that lies in a stretch has the shift of that stretch too, and one on a site grid lacks its calibration.
"""

from dataclasses import replace

import numpy as np

from blocks import rotations
from blocks.block import Block
from bundle.model import motions
from bundle.model.observations.kind import Stated
from bundle.model.observations.navigation import Navigated
from bundle.model.selection import Claims
from bundle.model.unknowns.drift import Drift
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.lag import Lag
from bundle.model.unknowns.mounting import LeverArm
from bundle.model.unknowns.shift import Shift
from bundle.model.unknowns.site import Site
from bundle.model.unknowns.station import Stations, station_poses
from bundle.model.unknowns.stretch import Stretch

_BY_STATION = (LeverArm, Shift, Drift, Stretch)


class Positions(Navigated):
    key, group = "position", "navigation position"
    holds = motions.mask(shifts=True, turns=True, scale=True)

    @staticmethod
    def claims(block: Block) -> Claims:
        known = np.isfinite(block.navigation.position).sum(axis=1)
        return Claims(photos=block.navigation.photo, photo_equations=known, on_the_map=bool(known.any()))

    @property
    def stated(self) -> Stated:
        navigation = self.setting.block.navigation
        return Stated(navigation.position, navigation.sigma_position, navigation.correlation)

    def touches(self) -> np.ndarray:
        station, unknowns = self.station[self.rows[0]], self.unknowns
        only_one = np.zeros_like(station)
        slots = [unknowns.slots(Stations)[station]]
        slots += [unknowns.slots(kind)[unknowns[kind].of_station[station]] for kind in _BY_STATION]
        return np.hstack([*slots, *(unknowns.slots(kind)[only_one] for kind in (Lag, *[Site] * self.is_on_a_site))])

    def linearise(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        frame, unknowns, lag = self.setting.frame, self.unknowns, self.unknowns[Lag]
        members, at = self.observed_members
        station, axis = self.station[members], self.rows[1]
        centre, rotation = station_poses(values).take(station)
        arm, shift, drift, stretch = (values[kind][unknowns[kind].of_station[station]] for kind in _BY_STATION)
        from_the_camera = rotation * frame.metres_per_unit[0]  # the arm is in the block's unit, and the frame in metres
        arm, elapsed = np.einsum("nij,nj->ni", from_the_camera, arm), unknowns[Drift].elapsed[station, None]
        velocity = lag.velocities.value[members] if lag.acts else np.zeros_like(arm)
        offset = shift + drift * elapsed + stretch + velocity * values[Lag][0]
        antenna, stated = frame.from_local(centre + arm), self.stated.value[members]
        residuals = antenna - stated + offset

        by_antenna = frame.jacobian(centre + arm)
        by_turn, by_arm = -by_antenna @ rotations.cross_matrix(arm), by_antenna @ from_the_camera
        by_shift = np.eye(3)[axis]
        derivatives = [by_antenna[at, axis], by_turn[at, axis], by_arm[at, axis]]
        derivatives += [by_shift, by_shift * elapsed[at], by_shift, velocity[at, axis, None]]
        if self.is_on_a_site:
            by_site = -unknowns[Site].design(np.where(np.isnan(stated), antenna, stated))
            residuals += by_site @ values[Site][0]
            derivatives.append(by_site[at, axis])
        return residuals[at, axis], np.hstack(derivatives)

    def restated(self, block: Block, value: np.ndarray, sigma: np.ndarray) -> Block:
        return replace(block, navigation=replace(block.navigation, position=value, sigma_position=sigma))
