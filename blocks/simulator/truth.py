"""What a simulated block was made from, in the block's own system and order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from blocks.cameras import Camera
from blocks.rigs import Rig
from blocks.simulator.flaws import LensFlaws, NavigationFlaws
from blocks.simulator.settings import Simulation


@dataclass(frozen=True, eq=False)
class Blunders:
    """One row for each observation that was spoilt."""

    kind: np.ndarray
    """(n,) "image", "control", "navigation" or "distance"."""
    row: np.ndarray
    """(n,) its row in the block's table of that kind."""
    photo: np.ndarray
    """(n,) index into the photos, or -1."""
    point: np.ndarray
    """(n,) index into the points, or -1. A distance has the point that it is measured from."""
    error: np.ndarray
    """(n, 3) what was added: x, y, 0 in pixels; X, Y, Z in the block's unit; or a distance's error, 0, 0."""

    def __len__(self) -> int:
        return len(self.row)

    @staticmethod
    def of(kind: str, row: np.ndarray, photo: Any, point: Any, error: np.ndarray) -> "Blunders":
        zero = np.zeros(len(row), np.int64)
        return Blunders(np.full(len(row), kind, object), zero + row, zero + photo, zero + point, error)

    @staticmethod
    def joined(parts: Sequence["Blunders"]) -> "Blunders":
        return Blunders(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Blunders)))


@dataclass(frozen=True, eq=False)
class Truth:
    """The true values of a simulated block, in its coordinate system."""

    settings: Simulation
    """The settings that made the block."""
    position: np.ndarray
    """(photos, 3): the projection centres."""
    rotation: np.ndarray
    """(photos, 3, 3): the rotations from camera to world."""
    strip: np.ndarray
    """(photos,) each photo's strip, from 0 and with the cross strips last; the block calls strip i `str(i + 1)`."""
    points: Any
    """(points, 3), row for row with the block's points."""
    cameras: Mapping[str, Camera]
    """The true cameras, by name."""
    blunders: Blunders
    """The errors that were planted."""
    lever_arm: np.ndarray
    """(3,): from the camera to the antenna, in the camera frame."""
    boresight: np.ndarray
    """(3,) omega, phi, kappa in radians."""
    shift: np.ndarray
    """(strips, 3); a block's shift is the same in every row."""
    drift: np.ndarray
    """(strips, 3): the positions' drift per second."""
    distances: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(distances,) the true values, row for row with the block's."""
    rigs: Mapping[str, Rig] = field(default_factory=dict)
    """The rigs, with their true offsets."""
    lens_flaws: LensFlaws = field(kw_only=True)
    """Each photo's `scale` of the focal length and `centre` of the image, and each camera's `deformation`."""
    navigation_flaws: NavigationFlaws = field(kw_only=True)
    """Each station's further `offset`, `lever_arm`, `lag` and `boresight`, in metres, seconds and radians."""
