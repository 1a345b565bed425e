"""The equations of a block whose observations change, and the values at which they are linearised."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from blocks import refraction, rotations
from blocks.cameras.model import OUT_SIZE
from bundle.factor.rows import FREE, Tracks, empty_jacobian
from bundle.model import collinearity, initial
from bundle.model.collinearity import MOVABLE, POSE, REFRACTION, ROTATION, UP, Rays
from bundle.model.points import LEAST_ANGLE
from bundle.model.unknowns import Values
from bundle.quality.losses import SQUARES
from bundle.sequential.book import Book, with_room
from bundle.sequential.opening import Opening
from bundle.sequential.rows import Rows
from ordering.plan import offsets, ranges

_LEAST_SPREAD = 1 - np.cos(np.radians(LEAST_ANGLE))  # the least eigenvalue of Σ (I - d dᵀ) for two such rays
_NO_ROWS = sparse.csr_array((0, 1))


@dataclass(frozen=True, eq=False)
class Scope:
    points: np.ndarray
    survey: np.ndarray
    """Both ascending."""


def control_code(point: Any, axis: Any) -> Any:
    """A measurement's rows have the codes 2 × ray and the next; control has odd codes below 0, and the survey even."""
    return -1 - 2 * (3 * point + axis)


def survey_code(row: Any) -> Any:
    return -2 - 2 * row


class Geometry:
    """Points are held in the user's coordinates, in which control is observed and held. NaN marks one that waits."""

    def __init__(self, opening: Opening) -> None:
        self.block, self.survey, self.frame = opening.block, opening.survey, opening.survey.frame
        self.book, self.columns = Book(self.block, self.survey, opening.used), self.survey.columns
        self.values, self.movable, self.ground_height = opening.values, opening.movable, opening.ground_height
        self.first_values = opening.values
        self.photos, self.camera = self.columns.photos, self.block.photos.camera.astype(np.int32)
        self.size = int(self.columns.plan.columns[-1])
        self.points = np.full((len(self.book.point_names), 3), np.nan)
        if opening.points is not None:
            self.points[: len(opening.points)] = opening.points
        of_cameras = self.columns.of["cameras"]
        self._estimated = np.zeros((len(of_cameras), 1 + of_cameras.shape[1]), np.int32)
        self._estimated[:, 0], self._estimated[:, 1:] = (
            (of_cameras >= 0).sum(axis=1),
            np.argsort(of_cameras < 0, 1, "stable"),
        )
        self._tails = np.take_along_axis(of_cameras, self._estimated[:, 1:], 1)[:, : self._estimated[:, 0].max()]
        self._addresses = np.array([camera.definition.address for camera in self.block.cameras.values()], np.int64)
        self._surveyed: tuple[Values, np.ndarray, sparse.csr_array] | None = None

    def everything(self) -> Scope:
        return Scope(np.arange(len(self.book.point_names)), np.arange(len(self.survey)))

    def moved(self, x: np.ndarray) -> Values:
        values, steps, padded = self.values, x[self.photos], np.append(x, 0.0)
        others = {name: getattr(values, name) + padded[columns] for name, columns in self.columns.of.items()}
        turned, rotation = steps[:, 3:].any(axis=1), values.rotation.copy()
        rotation[turned] = rotations.from_vector(steps[turned, 3:]) @ rotation[turned]
        return replace(values, position=values.position + steps[:, :3], rotation=rotation, **others)

    def rows(self, scope: Scope, values: Values | None = None, steps: np.ndarray | None = None) -> Rows:
        """`steps` move the points that do not wait."""
        book, values = self.book, self.values if values is None else values
        points = scope.points[np.isfinite(self.points[scope.points, 0])]
        xyz = self.points[points] + (0.0 if steps is None else steps)
        rays, at = self._rays_in_use(points)
        controlled, surveyed, sigma = self._control(points)
        free, tie = np.ones((len(points), 3), bool), np.ones(len(points), bool)
        free[controlled], tie[controlled] = sigma != 0, False
        row, axis = np.nonzero(sigma > 0)
        weight = 1 / sigma[row, axis]
        lengths, indices, data, by_point, rhs = self._collinearity(rays, values, xyz, at)

        owner = np.concatenate([at.repeat(2), controlled[row]])
        order = np.argsort(owner, kind="stable")
        codes = [(2 * rays[:, None] + np.arange(2)).ravel(), control_code(points[controlled[row]], axis)]
        plain, plain_rhs, plain_sigma, plain_rows = self._plain(scope.survey, values)
        lengths = np.concatenate([np.append(lengths, 0 * row)[order], np.diff(plain.indptr)])
        entries = np.concatenate([data, plain.data]), np.concatenate([indices, plain.indices]), offsets(lengths)
        return Rows(
            sparse.csr_array(entries, (len(lengths), self.size)),
            np.concatenate([np.append(rhs, (surveyed - xyz[controlled])[row, axis] * weight)[order], plain_rhs]),
            np.concatenate([np.append(book.rays["sigma"][rays].repeat(2), sigma[row, axis])[order], plain_sigma]),
            np.concatenate([np.concatenate(codes)[order], survey_code(plain_rows)]),
            points,
            offsets(np.bincount(owner, minlength=len(points))),
            (np.concatenate([by_point, np.eye(3)[axis] * weight[:, None]]) * free[owner])[order],
            free,
            tie,
        )

    def place(self, points: np.ndarray) -> None:
        """Put points where their observations meet with the photos held; NaN if they do not, or behind a camera."""
        self.points = with_room(self.points, len(self.book.point_names), np.nan)
        self.points[points] = np.nan
        rays, at = self._rays_in_use(points)
        if len(rays) == 0:
            return
        photo, (controlled, surveyed, sigma) = self.book.rays["photo"][rays], self._control(points)
        towards, cameras = np.empty((len(rays), 3)), list(self.block.cameras.values())
        for one in np.unique(self.camera[photo]):
            own = self.camera[photo] == one
            towards[own] = cameras[one].directions(self.book.rays["xy"][rays[own]])
        centres, rotation = self.values.position[photo], self.values.rotation[photo]
        towards = np.nan_to_num(np.einsum("nij,nj->ni", rotation, towards))
        normal, right = initial.intersect(at, len(points), centres, towards)
        known = np.isfinite(surveyed)
        if len(controlled):
            near = centres[np.minimum(np.searchsorted(at, controlled), len(at) - 1)]
            target = self.frame.to_local(np.where(known, surveyed, self.frame.from_local(near)))
            axes = self.frame.jacobian(target)
            axes = axes / np.linalg.norm(axes, axis=2, keepdims=True) * known[:, :, None]
            pull = 1e4 * np.swapaxes(axes, 1, 2) @ axes
            normal[controlled] += pull
            right[controlled] += np.einsum("nij,nj->ni", pull, target)
        sound = (np.linalg.eigvalsh(normal)[:, 0] > _LEAST_SPREAD) & (np.bincount(at, minlength=len(points)) > 0)
        normal[~sound] = np.eye(3)
        xyz = self.frame.from_local(np.linalg.solve(normal, right[:, :, None])[:, :, 0] * sound[:, None])
        xyz[controlled] = np.where(sigma == 0, surveyed, xyz[controlled])

        def in_front(xyz: np.ndarray) -> np.ndarray:
            depths = -np.einsum("ni,ni->n", self.frame.to_local(xyz)[at] - centres, rotation[:, :, 2])
            return np.bincount(at, ~(depths > 0), len(points)) == 0

        sound &= in_front(xyz)
        self.points[points[sound]] = xyz[sound]
        rows = self.rows(Scope(points[sound], points[:0]))
        xyz[sound] += np.nan_to_num(rows.point_steps(rows.rhs))
        better = sound & in_front(xyz)
        self.points[points[better]] = xyz[better]

    def waiting(self) -> np.ndarray:
        """The points that are measured and have no position."""
        measured = np.bincount(self.book.rays["point"][self.book.rays["used"]], minlength=len(self.points))
        return np.flatnonzero((measured > 0) & np.isnan(self.points[:, 0]))

    def _rays_in_use(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Point by point, with the place of each one's point."""
        rays = self.book.rays_of(points)
        rays = rays[self.book.rays["used"][rays]]
        at = np.searchsorted(points, self.book.rays["point"][rays])
        order = np.argsort(at, kind="stable")
        return rays[order], at[order]

    def _control(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places of those of the points that have control, its values and its sigmas."""
        ever = self.book.controlled
        places = np.array([at for at, point in enumerate(points.tolist()) if point in ever], np.int64)
        control = np.array([self.book.control_of(point) for point in points[places].tolist()]).reshape(-1, 2, 3)
        has = np.isfinite(control[:, 0]).any(axis=1)
        return places[has], control[has, 0], control[has, 1]

    def _collinearity(
        self, rays: np.ndarray, values: Values, xyz: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Two rows for each ray: their lengths, unknowns and values, their derivatives by the point, and l."""
        table, count = self.book.rays, len(rays)
        photos, photo = np.unique(table["photo"][rays], return_inverse=True)
        poses, position = np.zeros((len(photos), POSE)), values.position[photos]
        poses[:, :ROTATION], poses[:, ROTATION:UP] = position, values.rotation[photos].reshape(-1, 9)
        poses[:, MOVABLE:] = self.movable[photos]
        if self.block.refraction and count:
            poses[:, UP:REFRACTION] = self.frame.level(position)[:, :, 2]
            poses[:, REFRACTION] = refraction.coefficient(self.frame.height(position), self.ground_height)
        camera, local = self.camera[photos], self.frame.to_local(xyz) if count else xyz
        tails = self._estimated[camera[photo], 0]
        starts = offsets(np.bincount(at, minlength=len(xyz))).astype(np.int32)
        tracks = Tracks(
            starts, np.zeros(count, np.int32), offsets(tails).astype(np.int32), np.zeros(tails.sum(), np.int32)
        )
        seen = Rays(
            photo.astype(np.int32),
            table["xy"][rays],
            1 / table["sigma"][rays],
            np.full(len(xyz), -1, np.int32),
            camera,
            self._estimated,
            self._addresses,
            poses,
            values.cameras,
            np.zeros((0, 12)),
            np.ones(count, np.uint8),
        )
        jacobian = empty_jacobian(tracks, np.full(len(xyz), FREE, np.int8))
        local = np.ascontiguousarray(local)
        collinearity.linearise(tracks, seen, local, SQUARES, 1.0, jacobian, np.empty(count), np.empty(OUT_SIZE))
        by_point = jacobian.point
        if not self.frame.cartesian and count:
            by_point = by_point @ np.linalg.inv(self.frame.jacobian(local))[at]
        indices, data = np.hstack([self.photos[photos], self._tails[camera]])[photo].repeat(2, axis=0), jacobian.lead
        if self._tails.shape[1]:
            data = np.concatenate([data, np.zeros((count, 2, self._tails.shape[1]))], axis=2)
            data[np.repeat(np.arange(count), tails), :, ranges(np.full(count, 6), tails)] = jacobian.tail
            indices, data = indices[indices >= 0], data.reshape(indices.shape)[indices >= 0]
        return (6 + tails).repeat(2), indices.ravel(), data.ravel(), by_point.reshape(-1, 3), jacobian.rhs.ravel()

    def takes_part(self, row: int) -> bool:
        """Whether a row of the survey is in use. Navigation waits for its photo's first measurement."""
        key = self.book.survey_keys[row]
        return key in self.book.used and (key[0] == "prior" or self.book.measured[self.book.photos[key[1]]] > 0)

    def _plain(self, rows: np.ndarray, values: Values) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        book, rows = self.book, np.array([row for row in rows.tolist() if self.takes_part(row)], np.int64)
        if len(rows) == 0:
            return _NO_ROWS, np.zeros(0), np.zeros(0), rows
        if self._surveyed is None or self._surveyed[0] is not values:
            residuals, derivatives = self.survey.linearise(values)
            self._surveyed = values, residuals, self.survey.matrix(derivatives)
        keys, unit = [book.survey_keys[row] for row in rows.tolist()], book.unit[rows]
        (value, sigma), stated = np.array([book.used[key] for key in keys]).T, [book.stated[key][0] for key in keys]
        residuals, matrix = self._surveyed[1][rows] + (stated - value) * unit, self._surveyed[2][rows]
        turning = np.array([key[0] == "navigation" and key[2] not in "XYZ" for key in keys])
        residuals[turning] = rotations.wrap(residuals[turning])
        matrix.data /= (sigma * unit).repeat(np.diff(matrix.indptr))
        return matrix, -residuals / (sigma * unit), sigma, rows
