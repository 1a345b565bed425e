"""Poses of stations and of photos, and the offsets between them."""

from typing import Any, NamedTuple

import numpy as np

from blocks import rotations
from blocks.geodesy import Frame

_MOST_COMPARED = 200  # poses, each with each


def on_an_arc(x: Any, y: Any, z: Any, tx: Any, ty: Any, tz: Any) -> tuple[Any, Any, Any]:
    """The chord of a step (x, y, z) that bends evenly by the turn t: s + t × s / 2 + t × (t × s) / 6.

    A part of a block that swings as a whole then keeps its shape, which straight steps would stretch. So a long step
    along the weak motions of a block, its dome and its datum, stays on the floor of the valley.
    """
    a, b, c = x + (ty * z - tz * y) / 3, y + (tz * x - tx * z) / 3, z + (tx * y - ty * x) / 3
    return x + (ty * c - tz * b) / 2, y + (tz * a - tx * c) / 2, z + (tx * b - ty * a) / 2


class Poses(NamedTuple):
    position: np.ndarray
    """(n, 3)."""
    rotation: np.ndarray
    """(n, 3, 3), world from camera."""

    @staticmethod
    def unpacked(values: np.ndarray) -> "Poses":
        return Poses(values[:, :3], values[:, 3:].reshape(-1, 3, 3))

    def packed(self) -> np.ndarray:
        return np.hstack([self.position, self.rotation.reshape(-1, 9)])

    def take(self, chosen: np.ndarray) -> "Poses":
        return Poses(self.position[chosen], self.rotation[chosen])

    def moved(self, steps: np.ndarray) -> "Poses":
        """After steps (n, 6) of the position and of a small turn t, with R ← exp([t]×) R."""
        moved, turned = Poses(self.position + steps[:, :3], self.rotation.copy()), steps[:, 3:].any(axis=1)
        moved.rotation[turned] = rotations.from_vector(steps[turned, 3:]) @ self.rotation[turned]
        return moved

    def then(self, offsets: "Poses") -> "Poses":
        """The poses of what has these offsets in the frames of these poses."""
        arms = np.einsum("nij,nj->ni", self.rotation, offsets.position)
        return Poses(self.position + arms, self.rotation @ offsets.rotation)

    def inverse(self) -> "Poses":
        return Poses(-np.einsum("nji,nj->ni", self.rotation, self.position), self.rotation.mT)

    def of_heads(self, head: np.ndarray) -> "Poses":
        """Of these offsets, that of each photo's head; no offset for -1."""
        return Poses(np.vstack([self.position, np.zeros(3)]), np.vstack([self.rotation, np.eye(3)[None]])).take(head)

    def carrying(self, offsets: "Poses", head: np.ndarray) -> "Poses":
        """The poses of photos, from those of their stations and the offsets of all heads."""
        return self.then(offsets.of_heads(head)) if len(offsets.position) else self

    def derivatives_of(self, photos: "Poses") -> np.ndarray:
        """(n, 6, 12): of the steps of photos at these stations, by the station's step and by that of the offset."""
        derivatives = np.tile(np.eye(6, 12), (len(self.position), 1, 1))
        derivatives[:, :3, 3:6] = -rotations.cross_matrix(photos.position - self.position)
        derivatives[:, :3, 6:9] = derivatives[:, 3:, 9:] = self.rotation
        return derivatives

    def in_user_system(self, frame: Frame) -> "Poses":
        return Poses(frame.from_local(self.position), frame.level(self.position).mT @ self.rotation)

    def user_derivatives(self, frame: Frame, unit: float) -> np.ndarray:
        """(n, 6, 6): d(X, Y, Z, omega, phi, kappa) / d(step), with `unit` radians in the user's unit of angles."""
        to_level = frame.level(self.position).mT
        omega, phi, _ = rotations.to_opk(to_level @ self.rotation).T
        # The inverse of `opk_axes`. At phi = ±90° omega and kappa have no values of their own, and get huge sigmas.
        sine, cosine, zero = np.sin(omega), np.cos(omega), np.zeros(len(phi))
        by_turn = [
            [zero + 1, sine * np.tan(phi), -cosine * np.tan(phi)],
            [zero, cosine, sine],
            [zero, -sine / np.cos(phi), cosine / np.cos(phi)],
        ]
        derivatives = np.zeros((len(phi), 6, 6))
        derivatives[:, :3, :3] = frame.jacobian(self.position)
        derivatives[:, 3:, 3:] = np.moveaxis(np.array(by_turn), 2, 0) @ to_level / unit
        return derivatives


def differences(one: Poses, other: Poses) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the angles between poses, which broadcast."""
    cosine = 0.5 * ((one.rotation * other.rotation).sum(axis=(-1, -2)) - 1)
    return np.linalg.norm(one.position - other.position, axis=-1), np.arccos(np.clip(cosine, -1, 1))


def agreed(poses: Poses) -> Poses:
    """One pose: the mean of those near the medoid. Nearly half of them may be anything."""
    some = poses.take(np.arange(0, len(poses.position), 1 + len(poses.position) // _MOST_COMPARED))
    _, angles = differences(some, Poses(some.position[:, None], some.rotation[:, None]))
    _, angle = differences(poses, some.take(np.argsort(np.median(angles, axis=1))[:1]))
    near = poses.take(angle <= 3 * np.median(angle))
    return Poses(np.median(near.position, axis=0)[None], rotations.nearest_rotation(near.rotation.sum(axis=0))[None])
