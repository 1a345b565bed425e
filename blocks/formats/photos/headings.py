"""Holding the gimbal's headings against the tie points.

Some drones record the heading of whole strips 180 degrees off. As observations these would twist the block until the
tests remove them, and if they are half of all, no test can tell which half is right. The tie points can.

By its recorded attitude, each photo's rays meet level ground at places g, as complex numbers in units of the height.
For two photos g₁ ≈ a g₂ + b, where b is the second photo's nadir as the first sees it. The angle from b to the base
between their positions is the error of the first one's heading.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import rotations
from blocks.block import Block, Navigation
from blocks.geodesy.definitions import EARTH_RADIUS
from blocks.reading import Reading

_WRONG = np.radians(30)
"""A compass errs by less, and so does this estimate."""
_FEWEST_POINTS = 8
_LEAST_DESCENT = 0.3  # of a unit ray; a flatter one meets level ground too far away to tell anything
_AGREEING = 0.8  # the length of the mean of a photo's estimates, as unit vectors
_LEAST_BASE = 2.0  # times the horizontal sigma of a position
_ROUNDS, _CAUCHY = 4, 1.0  # of reweighting against mismatches; the width of their loss, in mean misfits


def in_plan(position: np.ndarray) -> np.ndarray:
    """Metres east and north of the first known of these longitudes and latitudes, on a sphere."""
    longitude, latitude = np.radians(position[:, :2]).T
    first = np.argmax(~np.isnan(longitude))
    east = rotations.wrap(longitude - longitude[first]) * np.cos(latitude)
    return EARTH_RADIUS * np.column_stack([east, latitude - latitude[first]])


def _on_level_ground(block: Block, rotation: np.ndarray) -> np.ndarray:
    """For each measurement; NaN where that cannot be told."""
    rows, rays = block.observations, np.empty((len(block.observations), 3))
    of_row = block.photos.camera[rows.photo]
    for number, camera in enumerate(block.cameras.values()):
        rays[of_row == number] = camera.directions(rows.xy[of_row == number])
    east, north, up = np.einsum("nij,nj->in", rotation[rows.photo], rays)
    return (east + 1j * north) * np.where(up < -_LEAST_DESCENT, -1 / np.minimum(up, -_LEAST_DESCENT), np.nan)


def _sums(group: np.ndarray, values: np.ndarray, groups: int = 0) -> np.ndarray:
    return np.bincount(group, values.real, groups) + 1j * np.bincount(group, values.imag, groups)


def _nadirs(pair: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of photos: the second's nadir as the first sees it, and the reverse."""
    weight, tiny = np.ones(len(pair)), np.finfo(float).eps
    for _ in range(_ROUNDS):
        total = np.bincount(pair, weight)
        mean_first, mean_second = _sums(pair, weight * first) / total, _sums(pair, weight * second) / total
        one, other = first - mean_first[pair], second - mean_second[pair]
        a = (_sums(pair, weight * one * other.conj()) + tiny) / (np.bincount(pair, weight * np.abs(other) ** 2) + tiny)
        misfit = np.abs(one - a[pair] * other)
        weight = 1 / (1 + (misfit / (_CAUCHY * np.bincount(pair, weight * misfit) / total + tiny)[pair]) ** 2)
    return mean_first - a * mean_second, mean_second - mean_first / a


def heading_errors(block: Block, flown: Navigation) -> np.ndarray:
    """What each row's heading lacks, in radians; NaN where the tie points do not tell. Positions are degrees."""
    count, rows = len(block.photos), block.observations
    rotation, place, sigma = np.full((count, 3, 3), np.nan), np.full(count, np.nan, complex), np.zeros(count)
    rotation[flown.photo], sigma[flown.photo] = rotations.from_rph(flown.attitude), flown.sigma_position[:, 0]
    place[flown.photo] = in_plan(flown.position) @ (1, 1j)
    ground = _on_level_ground(block, rotation)
    usable = np.flatnonzero(np.isfinite(ground) & np.isfinite(place[rows.photo]))
    usable = usable[np.argsort(rows.point[usable].astype(np.int64) * count + rows.photo[usable])]
    follows = np.flatnonzero(np.diff(rows.point[usable]) == 0)
    if not len(follows):
        return np.full(len(flown), np.nan)
    one, other = usable[follows], usable[follows + 1]
    keys, pair, points = np.unique(
        rows.photo[one].astype(np.int64) * count + rows.photo[other], return_inverse=True, return_counts=True
    )
    first, second = np.divmod(keys, count)
    base = place[second] - place[first]
    telling = (points >= _FEWEST_POINTS) & (np.abs(base) > _LEAST_BASE * np.maximum(sigma[first], sigma[second]))
    seen = np.concatenate(_nadirs(pair, ground[one], ground[other]))
    # A heading runs clockwise, and the angle of a complex number the other way.
    turns, weights = np.exp(1j * np.angle(seen * np.append(base, -base).conj())), np.tile(points * telling, 2)
    photo = np.append(first, second)
    mean = (_sums(photo, weights * turns, count) / np.maximum(np.bincount(photo, weights, count), 1))[flown.photo]
    return np.where(np.abs(mean) > _AGREEING, np.angle(mean), np.nan)


def with_checked_headings(block: Block, flown: Navigation, path: Path, reading: Reading) -> Navigation:
    """Reversed headings are turned round. Other wrong ones go, with their tilts. Measurements on disk are not read."""
    if (
        np.isnan(flown.attitude).all()
        or np.isnan(flown.position).all()
        or not isinstance(block.observations.xy, np.ndarray)
    ):
        return flown
    error = np.abs(heading_errors(block, flown))
    attitude, sigma = flown.attitude.copy(), flown.sigma_attitude.copy()
    if (reversed_ := error > np.pi - _WRONG).any():
        attitude[reversed_, 2] = rotations.wrap(attitude[reversed_, 2] + np.pi)
        reading.note(
            f"{path.name}: by the tie points and the positions, the gimbal's heading is 180 degrees off in "
            f"{block.photos.names.listing(flown.photo[reversed_])}, so it was turned round."
        )
    if (wrong := (error > _WRONG) & ~reversed_).any():
        attitude[wrong] = sigma[wrong] = np.nan
        reading.note(
            f"{path.name}: the gimbal's heading contradicts the tie points and the positions in "
            f"{block.photos.names.listing(flown.photo[wrong])}, so their gimbal angles went unused."
        )
    return replace(flown, attitude=attitude, sigma_attitude=sigma)
