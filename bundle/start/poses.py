"""Photos that are oriented in one frame. Only poses are kept: a point is intersected anew whenever it is needed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bundle.start.similarity import Similarity

FINEST = 2e-5
"""Radians: no misfit counts as smaller, so that error-free measurements are weighted like good ones."""
COARSEST = 0.03


class Poses(NamedTuple):
    """The working state, over all photos of the block."""

    oriented: np.ndarray
    position: np.ndarray
    rotation: np.ndarray
    known: np.ndarray
    """(points, 3) points that are given in this frame, with NaN for the others; or no rows at all."""

    @staticmethod
    def empty(photos: int) -> "Poses":
        return Poses(np.zeros(photos, bool), np.zeros((photos, 3)), np.zeros((photos, 3, 3)), np.empty((0, 3)))

    def put(self, part: "Part") -> None:
        self.oriented[part.photos] = True
        self.position[part.photos], self.rotation[part.photos] = part.position, part.rotation

    def only(self, part: "Part") -> "Poses":
        self.oriented[:] = False
        self.put(part)
        return self

    def part(self, misfit: float) -> "Part":
        photos = np.flatnonzero(self.oriented)
        return Part(photos, self.position[photos], self.rotation[photos], misfit)


@dataclass(frozen=True, eq=False)
class Part:
    """Some photos in a frame of their own."""

    photos: np.ndarray
    position: np.ndarray
    rotation: np.ndarray
    misfit: float
    """The typical angle between a ray and its point."""

    def __len__(self) -> int:
        return len(self.photos)

    def moved(self, similarity: Similarity) -> "Part":
        return replace(self, position=similarity.apply(self.position), rotation=similarity.rotation @ self.rotation)


def upward(rotation: np.ndarray) -> np.ndarray:
    """Where up is likely to be: behind photos that all look one way, and else at the top of the images."""
    back, top = rotation[:, :, 2].mean(0), rotation[:, :, 1].mean(0)
    up = back if np.linalg.norm(back) > 0.6 * np.linalg.norm(top) else top
    length = np.linalg.norm(up)
    return up / length if length > 1e-6 else rotation[0, :, 2]


class Gates(NamedTuple):
    """The angles beyond which a ray is a mismatch."""

    narrow: float
    """For a ray that most rays of its point outvote."""
    wide: float
    """For any ray. It is wide so that the ties across a seam can still pull it shut."""


def gates_for(misfit: float) -> Gates:
    return Gates(min(6 * float(misfit), 0.1), min(max(10 * float(misfit), 0.01), 0.1))
