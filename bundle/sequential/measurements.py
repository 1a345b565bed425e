"""A block's image measurements, in use or only on file. They are kept as users give them: for film, in the scans'
pixels. What a result has corrected, such as a deformation of the image, is taken off when they come in.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from blocks.block import Block, Observations
from blocks.errors import InputError
from blocks.film import Rectified
from blocks.film.affine import IDENTITY
from bundle.model.rays.warping import unwarp
from bundle.model.tables import put, with_row
from bundle.model.tracking import whitening
from bundle.sequential.model import Record
from ordering.plan import offsets, ranges

_RAY = np.dtype([("photo", np.int32), ("point", np.int32), ("record", float, 5), ("used", bool)], align=True)


def with_room(array: np.ndarray, count: int, fill: Any = 0) -> np.ndarray:
    """The array, or a longer one that begins with it, so that appending costs a constant on average."""
    if count <= len(array):
        return array
    return np.concatenate([array, np.full((count + len(array) // 4, *array.shape[1:]), fill, array.dtype)])


class Measurements:
    """A record is (x, y, sigma of y over that of x, correlation, sigma of x)."""

    def __init__(
        self, block: Block, used: np.ndarray, film: Rectified | None, warps: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """`warps` are as `Warps.table` gives them, but for each of the block's photos."""
        given = block.observations.take(slice(None)).with_columns(
            ("sigma", "sigma_y", "correlation"), block.sigma_image
        )
        self.count, self.rays, self.film, self._warps = len(given), np.zeros(len(given), _RAY), film, warps
        self.rays["photo"], self.rays["point"], self.rays["used"] = given.photo, given.point, used
        self.rays["record"] = np.column_stack([given.xy, given.sigma_y / given.sigma, given.correlation, given.sigma])
        self.measured = np.bincount(given.photo[used], minlength=len(block.photos))
        """How many each photo has in use."""
        self._order = np.argsort(given.point, kind="stable")
        self._starts = offsets(np.bincount(given.point, minlength=len(block.points)))
        self._later: dict[int, list[int]] = {}

    @property
    def in_use(self) -> np.ndarray:
        return np.flatnonzero(self.rays["used"])

    def of_points(self, points: np.ndarray) -> np.ndarray:
        """In use or not."""
        old = points[points < len(self._starts) - 1]
        later = [ray for point in points.tolist() for ray in self._later.get(point, ())] if self._later else []
        own = self._order[ranges(self._starts[old], self._starts[old + 1] - self._starts[old])]
        return np.append(own, later) if later else own

    def find(self, photo: int, point: int) -> int:
        """The ray of a measurement, or -1."""
        rays = self._later.get(point, [])
        if 0 <= point < len(self._starts) - 1:
            rays = self._order[self._starts[point] : self._starts[point + 1]].tolist() + rays
        photos = self.rays["photo"]
        return next((ray for ray in rays if photos[ray] == photo), -1)

    def get(self, photo: int, point: int, on_file: bool) -> Record | None:
        if (ray := self.find(photo, point)) < 0 or not (on_file or self.rays["used"][ray]):
            return None
        return tuple(self.rays["record"][ray].tolist())

    def put(self, photo: int, point: int, record: Record | None) -> None:
        if (ray := self.find(photo, point)) < 0:
            ray, self.count = self.count, self.count + 1
            self.rays = with_room(self.rays, self.count)
            self._later.setdefault(point, []).append(ray)
        self.measured[photo] += int(record is not None) - int(self.rays["used"][ray])
        self.rays[ray] = photo, point, record or self.rays["record"][ray], record is not None

    def table(self, rays: np.ndarray) -> Observations:
        own = self.rays.take(rays)
        photo, point, (ratio, correlation, sigma) = own["photo"].copy(), own["point"].copy(), own["record"][:, 2:].T
        rows = Observations(photo, point, own["record"][:, :2].copy(), sigma.copy())
        is_round = (ratio == 1).all() and not correlation.any()
        return rows if is_round else replace(rows, sigma_y=sigma * ratio, correlation=correlation.copy())

    def film_of(self, rows: Observations) -> Rectified | None:
        return self.film and replace(self.film, given=replace(self.film.given, observations=rows))

    def rectified(self, rows: Observations) -> Observations:
        """As the equations take them."""
        return rows if (film := self.film_of(rows)) is None else film.block.observations

    def _to_scans(self, photos: Any) -> np.ndarray:
        return np.eye(2) if self.film is None else np.linalg.inv(self.film.frame_from_scan[photos, :, :2])

    def colouring(self, rays: np.ndarray) -> np.ndarray:
        """(rays, 2, 2): takes their whitened axes back to the measurements' own axes and unit."""
        own = whitening(rows := self.rectified(self.table(rays)), np.nan)
        turned_back = np.linalg.inv(own["shape"]) if "shape" in own else np.eye(2)
        return self._to_scans(rows.photo) @ turned_back / own["weight"][:, None, None]

    def corrected(self, photo: int, xy: list[float]) -> list[float]:
        if self._warps is None:
            return xy
        rows = self.rectified(Observations(np.array([photo], np.int32), np.zeros(1, np.int32), np.array([xy])))
        unwarp(rows.photo, np.ascontiguousarray(rows.xy), *self._warps, unwarped := np.empty((1, 2)))
        return (xy + self._to_scans(photo) @ (unwarped - rows.xy)[0]).tolist()

    def admit(self, before: Block, photo: int, name: str, camera: int) -> None:
        """A photo that is new, or has another camera than before. It is corrected as that camera's last photo is."""
        like, film = np.flatnonzero(before.photos.camera == camera), self.film
        if film is not None:
            if np.isfinite(np.append(film.interior.rms, np.nan)[[*like, photo]]).any():
                mend = "list it in photos.csv and its marks in fiducials.csv, and start again"
                raise InputError(f"photo {name} is a scan, and needs the fiducial marks of its camera; {mend}")
            given = film.given.photos
            number = given.camera[like[-1]] if len(like) else list(film.cameras).index(list(before.cameras)[camera])
            self.film = replace(
                film,
                given=replace(film.given, photos=with_row(given, photo, names=name, camera=number)),
                interior=replace(film.interior, rms=put(film.interior.rms, photo, np.nan)),
                frame_from_scan=put(film.frame_from_scan, photo, IDENTITY),
            )
        if self._warps is not None:
            self._warps = put(self._warps[0], photo, self._warps[0][like[-1]] if len(like) else -1), self._warps[1]
        self.measured = put(self.measured, photo, 0)
