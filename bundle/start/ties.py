"""The measurements as unit rays, indexed by point and by photo."""

from typing import NamedTuple

import numpy as np

from blocks.block import Block
from blocks.intersection import directions

_CELLS = 5
"""Key points are spread over this many cells along each side of a photo."""
_KEYS_PER_CELL = 2
_FEW = 80
"""A photo with no more points than this needs them all."""


class Ties(NamedTuple):
    """A tuple, so that kernels can take it whole. Rows are sorted by point."""

    point_start: np.ndarray
    """(points + 1,) each point's first row."""
    row: np.ndarray
    """Each row's place in the block's measurements."""
    photo: np.ndarray
    point: np.ndarray
    ray: np.ndarray
    """(rows, 3) in the camera frame."""
    photo_start: np.ndarray
    photo_rows: np.ndarray
    """The rows of photo i are photo_rows[photo_start[i] : photo_start[i + 1]]."""
    key: np.ndarray
    """(points,) a few well spread points in each photo, which are enough to refine its pose."""

    @property
    def photos(self) -> int:
        return len(self.photo_start) - 1

    def rows_of(self, photo: int) -> np.ndarray:
        return self.photo_rows[self.photo_start[photo] : self.photo_start[photo + 1]]

    def companions(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of one of these rows and another row of the same point."""
        own, other = spans(self.point_start, self.point[rows])
        apart = rows[own] != other
        return rows[own[apart]], other[apart]

    def best_partner(self, rows: np.ndarray, among: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """The photo of the mask `among` that shares most of these rows' points, and those pairs of rows."""
        own, other = self.companions(rows)
        usable = among[self.photo[other]]
        partner = int(np.bincount(self.photo[other[usable]], minlength=1).argmax())
        shared = usable & (self.photo[other] == partner)
        return partner, own[shared], other[shared]

    def points_of(self, photos: np.ndarray) -> np.ndarray:
        return distinct(self.point[self.photo_rows[spans(self.photo_start, photos)[1]]])

    def around(self, photos: np.ndarray, rings: int = 1) -> np.ndarray:
        """These photos, and those that are at most `rings` shared key points away."""
        reached = np.zeros(self.photos, bool)
        reached[photos] = True
        for _ in range(rings):
            points = self.points_of(photos)
            photos = self.photo[spans(self.point_start, points[self.key[points]])[1]]
            photos = distinct(photos[~reached[photos]])
            reached[photos] = True
        return np.flatnonzero(reached)


def spans(start: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranges start[g] to start[g + 1] of the groups, end to end: each element's place in `groups`, and itself."""
    count = start[groups + 1] - start[groups]
    which = np.repeat(np.arange(len(groups)), count)
    return which, np.arange(len(which)) + (start[groups] - np.cumsum(count) + count)[which]


def distinct(numbers: np.ndarray) -> np.ndarray:
    """np.unique, which is several times slower on short arrays."""
    numbers = np.sort(numbers)
    return np.append(numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]])


def gather(block: Block) -> Ties:
    photo, point, xy = (np.asarray(getattr(block.observations, name)) for name in ("photo", "point", "xy"))
    count = np.bincount(point, minlength=len(block.points))
    # A landmark that is seen from all over the block would make every photo a neighbour of every other.
    longest = max(100, 10 * np.median(count[count > 0])) if len(point) else 0
    rows = np.flatnonzero(count[point] <= longest)
    rows = rows[np.argsort(point[rows], kind="stable")]
    photo, point = photo[rows].astype(np.int64), point[rows].astype(np.int64)
    ray = directions(block, photo, xy[rows])
    photo_start = _starts(photo, len(block.photos))
    key = np.zeros(len(count), bool)
    key[point[_key_rows(photo, point, ray, count, np.diff(photo_start))]] = True
    return Ties(_starts(point, len(count)), rows, photo, point, ray, photo_start, np.argsort(photo, kind="stable"), key)


def _starts(group: np.ndarray, groups: int) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=groups))])


def _key_rows(photo: np.ndarray, point: np.ndarray, ray: np.ndarray, rays: np.ndarray, size: np.ndarray) -> np.ndarray:
    """In each cell of each photo, the points with most rays: they reach furthest, and neighbours choose them too."""
    cell = photo.copy()
    for axis in range(2):
        value = ray[:, axis]
        mean = (np.bincount(photo, value, len(size)) / np.maximum(size, 1))[photo]
        spread = np.sqrt(np.bincount(photo, (value - mean) ** 2, len(size)) / np.maximum(size, 1))[photo]
        # Evenly spread values reach √3 standard deviations from their mean.
        place = _CELLS * (0.5 + (value - mean) / (2 * np.sqrt(3) * spread + 1e-12))
        cell = cell * _CELLS + np.clip(place, 0, _CELLS - 1).astype(np.int64)
    merit = rays + 0.9 * np.random.default_rng(0).random(len(rays))
    order = np.argsort(cell - merit[point] / (merit.max(initial=0) + 1))
    rank = np.arange(len(order)) - _starts(cell, len(size) * _CELLS**2)[cell[order]]
    return order[(rank < _KEYS_PER_CELL) | (size[photo[order]] <= _FEW)]
