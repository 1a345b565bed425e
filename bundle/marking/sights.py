"""How each adjusted photo sees the world: from places in the adjustment's Cartesian frame to pixels, and back."""

from dataclasses import dataclass

import numpy as np

from blocks import rotations
from blocks.cameras import Camera
from blocks.cameras.view import in_view, pixel_angle
from blocks.film.affine import IDENTITY, applied, inverted
from blocks.film.rectifying import undistorted
from bundle.model.unknowns.velocity import Velocities
from bundle.results.tables import ORIENTATION
from bundle.run.result import Result

_SHUTTER_STEPS = 3  # each shrinks the error by the share of the image that the ground moves during the readout


@dataclass(frozen=True, eq=False)
class Sight:
    """One photo. Pixels count from the top left corner of the image, or of the scan if it is on film."""

    camera: Camera
    centre: np.ndarray
    world_from_camera: np.ndarray
    velocity: np.ndarray
    frame_from_scan: np.ndarray | None
    """(2, 3), to the pixels of the camera. A digital photo has none."""

    @property
    def size(self) -> np.ndarray:
        """Of a scan, only its file tells. This is then as far as the camera's frame reaches into it."""
        corners = _frame_size(self.camera) * np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        return applied(inverted(self._affine), corners).max(axis=0)

    @property
    def _affine(self) -> np.ndarray:
        return IDENTITY if self.frame_from_scan is None else self.frame_from_scan

    def _undistorted(self, in_frame: np.ndarray) -> np.ndarray:
        return undistorted(self.camera, in_frame) if self.camera.radial_distortion else in_frame

    @property
    def sweep(self) -> np.ndarray:
        """How far the centre moves from the top row to the bottom row."""
        return self.camera.readout * self.velocity

    def pixel_of(self, place: np.ndarray) -> np.ndarray:
        share = 0.0
        for _ in range(_SHUTTER_STEPS if self.camera.readout else 1):
            ideal = self.camera.project(((place - self.centre - share * self.sweep) @ self.world_from_camera)[None])
            share = ideal[0, 1] / _frame_size(self.camera)[1] - 0.5
        # A certificate's distortion hardly changes over its own length.
        distorted = 2 * ideal - self._undistorted(ideal)
        return applied(inverted(self._affine), distorted)[0]

    def directions(self, pixels: np.ndarray) -> np.ndarray:
        """Unit rays (n, 3) in the camera frame."""
        return self.camera.directions(self._undistorted(applied(self._affine, pixels)))


class Sights:
    """All photos of a result, by their row in its table. Poses are in that table's units, as its covariances are."""

    def __init__(self, result: Result) -> None:
        block, problem, film = result.block, result._open().problem, result._open().film
        self.names = result.photos["photo"].tolist()
        self.numbers = block.photos.names.find(self.names)
        self.poses, self.frame = result.photos.array(*ORIENTATION), problem.frame
        self._block, self._camera = block, block.photos.camera[self.numbers]
        self._scans = {} if film is None else {n: film.frame_from_scan[n] for n in set(block.fiducials.photo.tolist())}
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
        return Sight(camera, centre, turn, self._velocities[row], self._scans.get(self.numbers[row]))

    def coarseness(self, place: np.ndarray) -> np.ndarray:
        """For each photo, the size of its central pixel at the distance of a place; infinity if it does not see it."""
        centres, turns = self._in_the_frame(self.poses)
        rays, sizes = np.einsum("nji,nj->ni", turns, place - centres), np.full(len(centres), np.inf)
        for number, camera in enumerate(self._block.cameras.values()):
            own = np.flatnonzero(self._camera == number)
            own = own[np.isfinite(in_view(camera, rays[own])[:, 0])]
            sizes[own] = np.linalg.norm(rays[own], axis=1) * pixel_angle(camera, _frame_size(camera) / 2)
        return sizes


def _frame_size(camera: Camera) -> np.ndarray:
    return np.array([camera.width, camera.height], float)
