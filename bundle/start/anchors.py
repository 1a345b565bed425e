"""What ties photos to the object frame: control, navigation and given start values, as pairs for a similarity."""

from dataclasses import dataclass

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.intersection import MISMATCH, consensus, directions, meeting
from blocks.rigs import is_head
from bundle.start.similarity import Pairs


@dataclass(frozen=True, eq=False)
class Sightings:
    """The measurements of the control points. Check points are not among them."""

    control: np.ndarray
    """(m,) rows of the control table."""
    photo: np.ndarray
    xy: np.ndarray

    def take(self, rows: np.ndarray) -> "Sightings":
        return Sightings(self.control[rows], self.photo[rows], self.xy[rows])


def sightings(block: Block) -> Sightings:
    point = block.points.names.find(block.control.names)
    usable = np.flatnonzero((point >= 0) & ~block.control.check & np.isfinite(block.control.position).any(1))
    if len(usable) == 0 or len(block.observations) == 0:
        return Sightings(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)))
    row_of = np.full(len(block.points), -1, np.int32)
    row_of[point[usable]] = usable
    found = []
    for _, batch in block.observations.batches():
        rows = np.flatnonzero(row_of.take(batch.point) >= 0)
        found.append((row_of[batch.point[rows]], batch.photo[rows], batch.xy[rows]))
    control, photo, xy = (np.concatenate(column) for column in zip(*found, strict=True))
    return Sightings(control, photo, xy)


@dataclass(frozen=True, eq=False)
class Intersected:
    pairs: Pairs
    rows: np.ndarray
    """Of the control table, for each pair."""
    depth: float
    """The points' typical distance from their photos."""
    failed: int
    """How many points were left out because their rays do not meet."""


def intersect_control(
    block: Block, seen: Sightings, position: np.ndarray, rotation: np.ndarray, depth: float
) -> Intersected:
    """The control points as the photos with a pose see them. This is plain numpy, so that no kernel is loaded.

    A complete point with one ray lies somewhere on it; `depth` is the first guess, if no other point gives one.
    """
    rays = directions(block, seen.photo, seen.xy, rotation[seen.photo])
    rows = np.flatnonzero(np.isfinite(rays + position[seen.photo]).all(1))
    used, first, group = np.unique(seen.control[rows], return_index=True, return_inverse=True)
    rays, centres = rays[rows], position[seen.photo[rows]]
    places, agreeing = consensus(group, len(used), centres, rays, MISMATCH)
    crossing = np.isfinite(meeting(group, len(used), centres, rays)[:, 0])
    meet = np.isfinite(places[:, 0]) & (2 * np.bincount(group, agreeing) > np.bincount(group))
    if meet.any():
        depth = float(np.median(np.linalg.norm((places - centres[first])[meet], axis=1)))
    along = rays[first] * ~(crossing | meet)[:, None]
    target, sigma = block.control.position[used], np.nan_to_num(block.control.sigma[used])
    pairs = Pairs(np.where(meet[:, None], places, centres[first] + depth * along), target, sigma, along)
    usable = np.flatnonzero(meet | (~crossing & np.isfinite(target).all(1)))
    return Intersected(pairs.take(usable), used[usable], depth, int((crossing & ~meet).sum()))


def navigation_pairs(block: Block, position: np.ndarray) -> Pairs:
    """The lever arm is left out: it is small beside what start values need."""
    navigation = block.navigation
    rows = np.isfinite(position[navigation.photo]).all(1) & np.isfinite(navigation.position).any(1)
    return Pairs.of(position[navigation.photo[rows]], navigation.position[rows], navigation.sigma_position[rows])


def given_poses(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The photos' start values, with the navigation's where they have none."""
    position, rotation, navigation = block.photos.position.copy(), block.photos.rotation.copy(), block.navigation
    from_angles = rotations.from_rph if navigation.convention == "rph" else rotations.from_opk
    observed = from_angles(navigation.attitude) @ rotations.from_opk(np.array(navigation.boresight))
    lacking = ~np.isfinite(rotation[navigation.photo]).all((1, 2)) & ~is_head(block)[navigation.photo]
    rotation[navigation.photo[lacking]] = observed[lacking]
    antenna = navigation.position - np.nan_to_num(rotation[navigation.photo] @ np.array(navigation.lever_arm))
    position[navigation.photo] = np.where(np.isnan(position[navigation.photo]), antenna, position[navigation.photo])
    return position, rotation


def complete(position: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    return np.isfinite(position).all(1) & np.isfinite(rotation).all((1, 2))
