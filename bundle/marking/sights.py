"""How each adjusted photo sees the world: from places in the adjustment's Cartesian frame to pixels, and back."""

from dataclasses import dataclass

import numpy as np

from blocks import rotations
from blocks.cameras import Camera
from bundle.model.unknowns.velocity import Velocities
from bundle.results.tables import ORIENTATION
from bundle.run.result import Result

_ROUND_TRIP = 1e-3  # radians. A lens polynomial folds far points back into the image, where another ray belongs.
_SHUTTER_STEPS = 3  # each shrinks the error by the share of the image that the ground moves during the readout


@dataclass(frozen=True, eq=False)
class Sight:
    """One photo. Pixels count from the image's top left corner."""

    camera: Camera
    centre: np.ndarray
    world_from_camera: np.ndarray
    velocity: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.array([self.camera.width, self.camera.height], float)

    @property
    def sweep(self) -> np.ndarray:
        """How far the centre moves from the top row to the bottom row."""
        return self.camera.readout * self.velocity

    def pixel_of(self, place: np.ndarray) -> np.ndarray:
        pixel = self.size / 2
        for _ in range(_SHUTTER_STEPS if self.camera.readout else 1):
            centre = self.centre + (pixel[1] / self.size[1] - 0.5) * self.sweep
            pixel = self.camera.project(((place - centre) @ self.world_from_camera)[None])[0]
        return pixel

    def directions(self, pixels: np.ndarray) -> np.ndarray:
        """Unit rays (n, 3) in the camera frame."""
        return self.camera.directions(pixels)


class Sights:
    """All photos of a result, by their row in its table. Poses are in that table's units, as its covariances are."""

    def __init__(self, result: Result) -> None:
        block, problem = result.block, result._open().problem
        self.names = result.photos["photo"].tolist()
        self.numbers = block.photos.names.find(self.names)
        self.poses, self.frame = result.photos.array(*ORIENTATION), problem.frame
        self._block, self._camera = block, block.photos.camera[self.numbers]
        self._velocities = np.zeros((len(self.names), 3))
        if len(of_stations := problem.values[Velocities]):
            self._velocities = of_stations[problem.selection.station_of(self.numbers)]

    def _in_the_frame(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres, angles = self.frame.to_local(poses[:, :3]), poses[:, 3:]
        turns = rotations.from_opk(angles * rotations.RADIANS_PER_UNIT[self._block.angles])
        return centres, self.frame.level(centres) @ turns

    def camera_name(self, row: int) -> str:
        return list(self._block.cameras)[self._camera[row]]

    def of(self, row: int, pose: np.ndarray | None = None, lens: dict[str, float] | None = None) -> Sight:
        """As adjusted, or with another pose and other values of its camera."""
        flights = self._block.photos.flight
        flight = None if flights is None else flights[self.numbers[row]]
        camera = self._block.cameras[self.camera_name(row)].as_in(self.names[row], flight).moved_to(lens or {})
        (centre,), (turn,) = self._in_the_frame((self.poses[row] if pose is None else pose)[None])
        return Sight(camera, centre, turn, self._velocities[row])

    def coarseness(self, place: np.ndarray) -> np.ndarray:
        """For each photo, the size of its central pixel at the distance of a place; infinity if it does not see it."""
        centres, turns = self._in_the_frame(self.poses)
        rays, sizes = np.einsum("nji,nj->ni", turns, place - centres), np.full(len(centres), np.inf)
        for number, camera in enumerate(self._block.cameras.values()):
            own = np.flatnonzero(self._camera == number)
            sizes[own] = _pixel_on_the_ground(camera, rays[own])
        return sizes


def _pixel_on_the_ground(camera: Camera, rays: np.ndarray) -> np.ndarray:
    size = np.array([camera.width, camera.height], float)
    pixels, distance = camera.project(rays), np.linalg.norm(rays, axis=1)
    seen = np.asarray(((pixels >= 0) & (pixels <= size)).all(axis=1))
    back = camera.directions(pixels[seen])
    seen[seen] = np.linalg.norm(back - rays[seen] / distance[seen, None], axis=1) < _ROUND_TRIP
    middle, beside = camera.directions(size / 2 + [[0, 0], [1, 0]])
    return np.where(seen, distance * np.linalg.norm(beside - middle), np.inf)
