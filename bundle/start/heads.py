"""A head's offset from its rays, once the stations are oriented.

In the frames of their stations all photos of a head are one photo, so a few points in each are enough. Each of its rays
must meet another ray of its point: that of an oriented photo, or, if the head shares no points with those, one of its
own from another station. The guesses come from resections of that one photo, and from rotations all over the sphere.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from blocks.rotations import nearest_rotation
from bundle.model.poses import Poses
from bundle.start import poses as working
from bundle.start.anchors import complete
from bundle.start.consensus import Assembly, typical_step
from bundle.start.growth import seen_from
from bundle.start.placement import ROUGH
from bundle.start.resection import three_point_poses
from bundle.start.similarity import samples
from bundle.start.ties import Ties

_ROWS, _PAIRS, _SCORED, _FEWEST = 2000, 600, 100, 6
_ROTATIONS = 2000  # one of them is then within some 10 degrees of any rotation
_TRIPLES, _REFINED = 200, 4
_COARSE = 0.05  # radians: how closely a good guess lets the rays meet
FITS = 0.02
"""Radians: the median miss of an offset that is right, as far as start values go."""


class Pairs(NamedTuple):
    """A ray of the head, and another ray of its point in the frame of the first one's station."""

    ray: np.ndarray
    """(n, 3) in the head's frame."""
    other_pose: Poses
    """Of the other ray's photo; of its station, if that photo is the head's too."""
    other_ray: np.ndarray
    is_own: np.ndarray
    same_station: np.ndarray

    def take(self, chosen: np.ndarray) -> "Pairs":
        ray, poses, *others = self
        return Pairs(ray[chosen], poses.take(chosen), *(column[chosen] for column in others))

    def misses(self, offsets: Poses) -> np.ndarray:
        """(offsets, 2, n): the angle by which a ray leaves the epipolar plane, and that by which the two diverge."""
        own, (position, rotation) = self.is_own[:, None], self.other_pose
        ray = np.einsum("hij,nj->hni", offsets.rotation, self.ray)
        other = np.where(own, np.einsum("hij,nj->hni", offsets.rotation, self.other_ray), self.other_ray)
        other = np.einsum("nij,hnj->hni", rotation, other)
        base = _unit(position + own * np.einsum("nij,hj->hni", rotation, offsets.position) - offsets.position[:, None])
        normal = _unit(np.cross(base, other))
        across = np.cross(normal, base)
        of_ray, of_other = (np.arctan2((d * across).sum(-1), (d * base).sum(-1)) for d in (ray, other))
        return np.stack([(ray * normal).sum(-1), of_ray - np.clip(of_ray, 0, of_other)], axis=1)

    def typical_miss(self, offset: Poses) -> float:
        return float(np.median(np.hypot(*self.misses(offset)[0])))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


class Search:
    """For one head. Its own offset in the assembly, if it has one, plays no part."""

    def __init__(self, ties: Ties, assembly: Assembly, camera: int, trusted: np.ndarray | bool = True) -> None:
        """`trusted` is a mask of the other cameras whose photos count as oriented."""
        self.ties, self.assembly, self.random = ties, assembly, np.random.default_rng(0)
        self.photos, self.is_own = assembly.photos, assembly.camera == camera
        self.oriented = complete(*self.photos) & ~self.is_own & (assembly.has_offset & trusted)[assembly.camera]
        self.placed = self.is_own & assembly.has_pose[assembly.station]
        self.rows = self.random.permutation(np.flatnonzero(self.placed[ties.photo]))[:_ROWS]
        every = self._pairs()
        self.within, self.pairs = (
            every.take(every.same_station),
            every.take(np.flatnonzero(~every.same_station)[:_PAIRS]),
        )

    def _stations(self, rows: np.ndarray) -> Poses:
        return self.assembly.stations.take(self.assembly.station[self.ties.photo[rows]])

    def _pairs(self) -> Pairs:
        ties, station = self.ties, self.assembly.station
        own, other = ties.companions(self.rows)
        usable = self.random.permutation(np.flatnonzero((self.oriented | self.placed)[ties.photo[other]]))
        own, other, photo = own[usable], other[usable], ties.photo[other[usable]]
        is_own, poses, of_stations = self.is_own[photo], self.photos.take(photo), self._stations(other)
        poses.position[is_own], poses.rotation[is_own] = of_stations.take(is_own)
        same_station = station[ties.photo[own]] == station[photo]
        return Pairs(ties.ray[own], self._stations(own).inverse().then(poses), ties.ray[other], is_own, same_station)

    def offset(self) -> Poses | None:
        """None if the head has too few rays, or if no offset lets them meet."""
        if len(self.pairs.ray) < _FEWEST:
            return self._alongside() if len(self.within.ray) >= _FEWEST else None
        step = typical_step(self.assembly.stations.position) or 1.0
        turned = Poses(np.zeros((_ROTATIONS, 3)), Rotation.random(_ROTATIONS, self.random).as_matrix())
        for guesses in (self._resected(), turned):
            misses = self.pairs.take(np.arange(min(len(self.pairs.ray), _SCORED))).misses(guesses)
            cost = np.log((misses**2).sum(axis=1) + _COARSE**2).sum(axis=1)
            found = [self._refined(guesses.take(at[None]), step) for at in np.argsort(cost)[:_REFINED]]
            if found and self.pairs.typical_miss(best := min(found, key=self.pairs.typical_miss)) < FITS:
                return best
        return None

    def _resected(self) -> Poses:
        """From the points that the oriented photos intersect."""
        position, rotation = (np.nan_to_num(own) for own in self.photos)
        poses = working.Poses(self.oriented, position, rotation, np.empty((0, 3)))
        points = seen_from(self.ties, poses, self.ties.point[self.rows], ROUGH)[:, :3]
        known = np.flatnonzero(np.isfinite(points[:, 0]))[:_PAIRS]
        if len(known) < _FEWEST:
            return Poses(np.zeros((0, 3)), np.zeros((0, 3, 3)))
        stations = self._stations(self.rows[known])
        points = np.einsum("nji,nj->ni", stations.rotation, points[known] - stations.position)
        found = three_point_poses(
            points, self.ties.ray[self.rows[known]], samples(len(known), 3, _TRIPLES, self.random)
        )
        return Poses(found[:, :, 3], found[:, :, :3])

    def _refined(self, guess: Poses, step: float) -> Poses:
        """A level flight leaves the position open along the vertical, so it is loosely tied to the guess."""
        from scipy.optimize import least_squares

        units = np.repeat([step, 1.0], 3)

        def misses(x: np.ndarray) -> np.ndarray:
            return np.append(self.pairs.misses(guess.moved(x[None] * units)), ROUGH * x[:3])

        x = np.zeros(6)
        for width in (_COARSE, 2 * ROUGH):
            x = least_squares(misses, x, loss="cauchy", f_scale=width, max_nfev=15, ftol=1e-3).x
        return guess.moved(x[None] * units)

    def _alongside(self) -> Poses:
        """For a head that shares points only within its stations, as the bands of a multispectral camera may."""
        pairs, weights = self.within, np.ones(len(self.within.ray))
        other = np.einsum("nij,nj->ni", pairs.other_pose.rotation, pairs.other_ray)
        for _ in range(10):
            rotation = nearest_rotation((other.T * weights) @ pairs.ray)
            misses = np.linalg.norm(pairs.ray @ rotation.T - other, axis=1)
            weights = 1 / (misses**2 + np.median(misses) ** 2 + 1e-24)
        return Poses(np.zeros((1, 3)), rotation[None])
