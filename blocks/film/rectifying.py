"""Measurements as an ideal scan would have them: square to the camera's frame, and free of a certificate's distortion.

All that follows works on those, as for a digital camera. A camera with no pixel size takes that of its scans, so that
residuals and sigmas keep about their size.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blocks.block import Block, Observations
from blocks.cameras import Camera
from blocks.contents import Fiducials
from blocks.errors import InputError
from blocks.film.affine import IDENTITY, applied, composed, inverted, scale_of
from blocks.film.interior import Interior, orient
from blocks.reading import shown

_MARGIN = 1.02  # the image reaches this far beyond its marks and measurements
_IN_PIXELS = 3.0  # times the marks' reach: a measurement that lies farther out is not in millimetres


def frame_from_camera(camera: Camera) -> np.ndarray:
    """From millimetres about the image centre to the camera's own measurements."""
    if camera.pixel_size is None or camera.width is None or camera.height is None:
        return IDENTITY
    return np.array([[1 / camera.pixel_size, 0, camera.width / 2], [0, -1 / camera.pixel_size, camera.height / 2]])


def undistorted(camera: Camera, xy: np.ndarray) -> np.ndarray:
    """The table is interpolated in the distance from the stated principal point."""
    radius, distortion = np.transpose([(0.0, 0.0), *camera.radial_distortion])
    to_frame = frame_from_camera(camera)
    offset = xy - applied(to_frame, np.array([camera.value("x0"), camera.value("y0")]))
    distance = np.maximum(np.linalg.norm(offset, axis=1) / scale_of(to_frame), 1e-9)
    return xy - offset * (1e-3 * np.interp(distance, radius, distortion) / distance)[:, None]


def _transformed(rows: Observations, affines: np.ndarray, sigma_image: float) -> Observations:
    """With each photo's affine transformation applied to its measurements and their covariances."""
    rows, linear = rows.with_columns(("sigma", "sigma_y", "correlation"), sigma_image), affines[rows.photo, :, :2]
    across = rows.correlation * rows.sigma * rows.sigma_y
    covariance = linear @ np.array([[rows.sigma**2, across], [across, rows.sigma_y**2]]).T @ linear.mT
    sigma_x, sigma_y = np.sqrt(covariance[:, 0, 0]), np.sqrt(covariance[:, 1, 1])
    correlation = covariance[:, 0, 1] / (sigma_x * sigma_y)
    scale = None if rows.scale is None else rows.scale * scale_of(linear)
    xy = applied(affines[rows.photo], rows.xy)
    return Observations(rows.photo, rows.point, xy, sigma_x, sigma_y, correlation, scale)


@dataclass(frozen=True, eq=False)
class Rectified:
    given: Block
    interior: Interior
    cameras: dict[str, Camera]
    """With their frames, and still with their certificates."""
    frame_from_scan: np.ndarray
    """(photos, 2, 3): from the given measurements to those of `block`, but for the distortion."""

    @property
    def to_scans(self) -> np.ndarray:
        """(photos, 2, 2): from the axes of `block`'s measurements to those of the given ones."""
        return np.linalg.inv(self.frame_from_scan[:, :, :2])

    def _rows(self, rows: Any) -> Observations:
        found = self.given.observations.take(rows)
        if len(self.given.fiducials):
            found = _transformed(found, self.frame_from_scan, self.given.sigma_image)
        xy = found.xy.copy()
        for number, camera in enumerate(self.cameras.values()):
            if camera.radial_distortion:
                own = self.given.photos.camera[found.photo] == number
                xy[own] = undistorted(camera, xy[own])
        return replace(found, xy=xy)

    @property
    def block(self) -> Block:
        """It has neither fiducial marks nor tables of distortion."""
        given = self.given.observations
        if isinstance(given.photo, np.ndarray):
            rows = self._rows(slice(None))
        else:
            changed = self._rows(slice(0)).columns().keys() - {"photo", "point"}
            rows = replace(given, **{name: _Computed(self, name) for name in changed})
        cameras = {name: replace(one, fiducials={}, radial_distortion=()) for name, one in self.cameras.items()}
        return replace(self.given, cameras=cameras, observations=rows, fiducials=Fiducials())

    def as_scanned(self, block: Block) -> Block:
        """The reverse, for a block that has all the measurements of `block` still, and without the wrong marks."""
        given, rows, cameras = self.given, block.observations.take(slice(None)), dict(block.cameras)
        is_scan = np.isfinite(self.interior.rms)[:, None, None]
        if len(given.fiducials):
            rows = _transformed(rows, np.where(is_scan, inverted(self.frame_from_scan), IDENTITY), block.sigma_image)
        xy = applied(np.where(is_scan, IDENTITY, self.frame_from_scan)[rows.photo], given.observations.xy[:])
        certified = list(self.cameras.values())
        for name, number in zip(np.array(list(cameras))[block.photos.camera], given.photos.camera, strict=True):
            certificate = {key: getattr(certified[number], key) for key in ("fiducials", "radial_distortion")}
            cameras[name] = replace(block.cameras[name], **certificate)
        marks = given.fiducials.take(self.interior.used)
        return replace(block, cameras=cameras, observations=replace(rows, xy=xy), fiducials=marks)


class _Computed:
    """A column of measurements on disk, rectified as it is read."""

    def __init__(self, film: Rectified, name: str) -> None:
        self._film, self._name = film, name
        self.shape, self.dtype = (len(film.given.observations), *Observations.layout(name)[1]), np.dtype(float)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return getattr(self._film._rows(rows), self._name)


def _reaches(block: Block, camera_from_given: np.ndarray) -> np.ndarray:
    """(photos, 2): how far from the centre each photo's measurements lie."""
    reach = np.zeros((len(block.photos), 2))
    for _, rows in block.observations.batches():
        np.maximum.at(reach, rows.photo, np.abs(applied(camera_from_given[rows.photo], rows.xy)))
    return reach


def _framed(block: Block, interior: Interior, camera_from_given: np.ndarray) -> dict[str, Camera]:
    cameras, reach, is_scan = dict(interior.cameras), _reaches(block, camera_from_given), np.isfinite(interior.rms)
    for number, (name, camera) in enumerate(interior.cameras.items()):
        own = block.photos.camera == number
        if camera.pixel_size is not None or not is_scan[own].any():
            continue
        marks = np.abs(list(camera.fiducials.values())).max(axis=0)
        pixel = float(np.median(scale_of(camera_from_given[own & is_scan])))
        least = 2 * _MARGIN * np.maximum(marks, np.quantile(reach[own], 0.9, axis=0, method="higher"))
        width, height = np.ceil(np.array([camera.width or least[0], camera.height or least[1]]) / pixel).tolist()
        cameras[name] = replace(camera, width=width, height=height, pixel_size=pixel)
    return cameras


def _refuse_unmarked_scans(block: Block) -> None:
    """A photo of a film camera that has no marks must be measured in millimetres."""
    is_unmarked = ~np.isin(np.arange(len(block.photos)), block.fiducials.photo)
    for number, (name, camera) in enumerate(block.cameras.items()):
        own = is_unmarked & (block.photos.camera == number)
        if camera.fiducials and camera.pixel_size is None and own.any():
            reach = _reaches(block, np.broadcast_to(IDENTITY, (len(own), 2, 3))).max(axis=1)
            if (in_pixels := own & (reach > _IN_PIXELS * np.abs(list(camera.fiducials.values())).max())).any():
                listing = block.photos.names.listing(in_pixels)
                raise InputError(f"these scans of camera {shown(name)} have no fiducial marks: {listing}; measure them")


def rectify(block: Block, removes: bool = True) -> Rectified | None:
    """None for a block with neither fiducial marks nor a table of distortion."""
    _refuse_unmarked_scans(block)
    if not (len(block.fiducials) or any(camera.radial_distortion for camera in block.cameras.values())):
        return None

    def of_photos(cameras: Any) -> np.ndarray:
        return np.array([frame_from_camera(camera) for camera in cameras.values()])[block.photos.camera]

    interior = orient(block, removes)
    is_scan = np.isfinite(interior.rms)[:, None, None]
    camera_from_given = np.where(is_scan, interior.camera_from_scan, inverted(of_photos(block.cameras)))
    cameras = _framed(block, interior, camera_from_given)
    return Rectified(block, interior, cameras, composed(of_photos(cameras), camera_from_given))


def in_their_frames(block: Block) -> tuple[Block, Rectified | None]:
    """The block with its scans rectified, but with the distortion still in its measurements and its cameras."""
    plain = {name: replace(camera, radial_distortion=()) for name, camera in block.cameras.items()}
    if (film := rectify(replace(block, cameras=plain))) is None:
        return block, None
    found = film.block
    tables = {
        name: replace(one, radial_distortion=block.cameras[name].radial_distortion)
        for name, one in found.cameras.items()
    }
    return replace(found, cameras=tables), film
