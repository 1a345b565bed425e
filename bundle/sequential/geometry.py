"""The equations of a block whose observations change, and the values at which they are linearised."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blocks.cameras.model import OUT_SIZE
from blocks.intersection import intersect
from bundle.factor.rows import FREE, Tracks, empty_jacobian
from bundle.model.exposures import Exposures
from bundle.model.losses import Loss
from bundle.model.rays import collinearity
from bundle.model.rays.collinearity import NEAR, RETAINED, Rays
from bundle.model.rays.tails import Touched, tails_of
from bundle.model.rays.tie_points import LEAST_ANGLE
from bundle.model.survey import Correlated, Pattern, Survey
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Poses, Stations
from bundle.model.unknowns.velocity import Velocities
from bundle.sequential import far
from bundle.sequential.opening import Opening
from bundle.sequential.register import Register, with_room
from bundle.sequential.rows import Rows, decorrelated
from ordering.plan import offsets, ranges

_LEAST_SPREAD = 1 - np.cos(np.radians(LEAST_ANGLE))  # the least eigenvalue of Σ (I - d dᵀ) for two such rays
_ROUNDING = 1e-9
_PULL = 1e4  # the weight of a surveyed coordinate beside a ray, when a point is placed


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


class _OfPoints(NamedTuple):
    """Weighted rows that each belong to one point."""

    owner: np.ndarray
    """That point's place among those asked for."""
    columns: np.ndarray
    values: np.ndarray
    """(rows, n): their entries, with -1 for no column."""
    by_point: np.ndarray
    rhs: np.ndarray
    sigma: np.ndarray
    code: np.ndarray


class _Control(NamedTuple):
    places: np.ndarray
    """Of the points that have control, among those asked for."""
    surveyed: np.ndarray
    sigma: np.ndarray


class Geometry:
    """Points are held in the user's coordinates, in which control is observed and held. NaN marks one that waits.

    A far point has three numbers of its own instead, and an entry in `anchors`.

    A point is eliminated on its own rows, until a row of the survey touches it. From then on it is retained: it has
    three columns. Columns are numbered as they come, and for good.
    """

    def __init__(self, opening: Opening) -> None:
        self.block, self.frame = opening.block, opening.survey.setting.frame
        self.register = Register(self.block, opening.survey, opening.used, opening.removed)
        self.values, self.first_values = opening.values, opening.values
        self.movable, self.ground_height = opening.movable, opening.ground_height
        self.exposures, labels = Exposures.of(self.survey.unknowns), self.block.photos.station
        self.station_names = [""] * len(self.block.photos) if labels is None else labels.tolist()
        """For each photo."""
        self.later_velocities: dict[int, np.ndarray] = {}
        """Those that came with photos, in the user's units."""
        self.anchors: dict[int, far.Anchor] = {}
        self.points = np.full((len(self.register.point_names), 3), np.nan)
        if opening.points is not None:
            self.points[: len(opening.points)] = opening.points
        self.point_columns = np.full(self.points.shape, -1)
        self.size, self.columns = 0, dict[str, np.ndarray]()
        """For each kind but the points, the column of each element of each member, or -1."""
        for kind in self.survey.unknowns:
            if not isinstance(kind, Points):
                self.columns[kind.key] = self.new_columns(kind.free)
        self._addresses = np.array([camera.definition.address for camera in self.block.cameras.values()], np.int64)
        self._linearised: tuple[Values, np.ndarray, sparse.csr_array] | None = None
        self._pattern: tuple[Survey, Pattern] | None = None
        self.retain(self.register.rows_in_use())
        if len(opening.far_points):
            self.place(opening.far_points)

    @property
    def survey(self) -> Survey:
        return self.register.survey

    @property
    def station(self) -> np.ndarray:
        """Of each photo."""
        return self.exposures.station

    @property
    def camera(self) -> np.ndarray:
        return self.exposures.camera

    @property
    def stations(self) -> np.ndarray:
        """(stations, 6): their columns."""
        return self.columns[Stations.key]

    def photo_poses(self, photos: Any, values: Values | None = None) -> Poses:
        return self.exposures.take(photos).poses(self.values if values is None else values)

    def has_velocity(self, station: int) -> bool:
        return station < len(self.stations) and bool(self.values[Velocities][station].any())

    def is_far(self, points: np.ndarray) -> np.ndarray:
        return np.isin(points, list(self.anchors)) if self.anchors else np.zeros(len(points), bool)

    def new_columns(self, free: np.ndarray) -> np.ndarray:
        columns = np.full(free.shape, -1)
        columns[free] = self.size + np.arange(np.count_nonzero(free))
        self.size += int(np.count_nonzero(free))
        return columns

    def make_room(self) -> None:
        """For the points that have been named since, and for those that a new row of the survey touches."""
        self.points = with_room(self.points, len(self.register.point_names), np.nan)
        self.point_columns = with_room(self.point_columns, len(self.register.point_names), -1)
        if len(self.values[Points]) != len(self.survey.setting.selection.retained):
            self._show_points()

    def retain(self, rows: np.ndarray) -> None:
        """Give columns to the points that these rows of the survey touch."""
        if len(points := self.register.points_of(rows)):
            new = points[self.point_columns[points, 0] < 0]
            self.point_columns[new] = self.new_columns(np.ones((len(new), 3), bool))
            self._pattern = None if len(new) else self._pattern
            self._show_points()

    def _show_points(self) -> None:
        """To the survey, which takes them from the values."""
        self.values = self.values.changed(Points, self.points[self.survey.setting.selection.retained.point])

    def fixed_columns(self) -> np.ndarray:
        """Of the retained points' fixed coordinates."""
        points = self.survey.setting.selection.retained.point
        points = points[self.point_columns[points, 0] >= 0]
        places, _, sigma = self._control(points)
        return self.point_columns[points[places]][sigma == 0]

    def everything(self) -> Scope:
        return Scope(np.arange(len(self.register.point_names)), np.arange(len(self.survey)))

    def columns_of(self, key: str) -> np.ndarray:
        """For any kind."""
        retained = self.survey.setting.selection.retained.point
        return self.point_columns[retained] if key == Points.key else self.columns[key]

    def moved(self, x: np.ndarray) -> Values:
        padded, old = np.append(x, 0.0), self.values.arrays
        return Values(
            {kind.key: kind.moved(old[kind.key], padded[self.columns_of(kind.key)]) for kind in self.survey.unknowns}
        )

    def rows(self, scope: Scope, values: Values | None = None, steps: np.ndarray | None = None) -> Rows:
        """`steps` move the points that do not wait."""
        values = self.values if values is None else values
        points = scope.points[np.isfinite(self.points[scope.points, 0])]
        xyz, control = self.points[points] + (0.0 if steps is None else steps), self._control(points)
        free, own_columns = np.ones((len(points), 3), bool), self.point_columns[points]
        free[control.places] = control.sigma != 0
        for place in np.flatnonzero(self.is_far(points)):
            free[place, 2] = self.anchors[points[place]].has_base
        tie, eliminated = own_columns[:, 0] < 0, free & (own_columns < 0)
        tie[control.places] = False

        rays, at = self._rays_in_use(points)
        of_rays = self._collinearity(rays, values, points, xyz, at)
        of_control = self._surveyed(points, control, xyz, of_rays.columns.shape[1])
        order = np.argsort(np.append(of_rays.owner, of_control.owner), kind="stable")
        own = _OfPoints(*(np.concatenate(both)[order] for both in zip(of_rays, of_control, strict=True)))
        columns, entries = own.columns, own.values
        if (own_columns >= 0).any():
            columns, entries = (
                np.hstack([columns, own_columns[own.owner]]),
                np.hstack([entries, own.by_point * free[own.owner]]),
            )

        survey_rows = np.array([row for row in scope.survey.tolist() if self.takes_part(row)], np.int64)
        plain, plain_rhs, plain_sigma = self._of_survey(survey_rows, values)
        there = columns >= 0
        starts = offsets(np.append(there.sum(axis=1), np.diff(plain.indptr)))
        arrays = np.append(entries[there], plain.data), np.append(columns[there], plain.indices), starts
        rows = Rows(
            sparse.csr_array(arrays, (len(starts) - 1, self.size)),
            np.append(own.rhs, plain_rhs),
            np.append(own.sigma, plain_sigma),
            np.append(own.code, survey_code(survey_rows)),
            points,
            offsets(np.bincount(own.owner, minlength=len(points))),
            own.by_point * eliminated[own.owner],
            eliminated,
            tie,
            own_columns,
        )
        return decorrelated(rows, self._correlated(rays, points[control.places]))

    def _correlated(self, rays: np.ndarray, controlled: np.ndarray) -> list[Correlated]:
        """The sets of correlated rows, by their codes. A row that a set lacks has the code that no row has."""
        register, sets = self.register, []
        if len(rays := rays[register.rays["correlation"][rays] != 0]):
            matrices = np.eye(2) + (1 - np.eye(2)) * register.rays["correlation"][rays, None, None]
            sets.append(Correlated(2 * rays[:, None] + np.arange(2), matrices))
        if points := [point for point in controlled.tolist() if point in register.control_correlation]:
            matrices = np.array([register.control_correlation[point] for point in points])
            sets.append(Correlated(control_code(np.array(points)[:, None], np.arange(3)), matrices))
        absent = np.iinfo(np.int64).max
        return sets + [
            Correlated(np.where(rows < 0, absent, survey_code(rows)), own) for rows, own in self.survey.correlated
        ]

    def place(self, points: np.ndarray) -> None:
        """Put points where their observations meet with the photos held; NaN if they do not, or behind a camera.
        A tie point whose rays have almost no base becomes a far point.
        """
        self.make_room()
        self.points[points] = np.nan
        for point in points[self.is_far(points)].tolist():
            del self.anchors[point]
        rays, at = self._rays_in_use(points)
        if len(rays):
            self._intersect(points, rays, at)
            self._place_far(points[np.isnan(self.points[points, 0]) & (np.bincount(at, minlength=len(points)) > 1)])
        if len(self.survey.setting.selection.retained):
            self._show_points()

    def _intersect(self, points: np.ndarray, rays: np.ndarray, at: np.ndarray) -> None:
        photo, (controlled, surveyed, sigma) = self.register.rays["photo"][rays], self._control(points)
        towards, cameras = np.empty((len(rays), 3)), list(self.block.cameras.values())
        for one in np.unique(self.camera[photo]):
            own = self.camera[photo] == one
            towards[own] = cameras[one].directions(self.register.rays["xy"][rays[own]])
        centres, rotation = self.photo_poses(photo)
        towards = np.nan_to_num(np.einsum("nij,nj->ni", rotation, towards))
        normal, right = intersect(at, len(points), centres, towards)
        if len(controlled):
            known, near = np.isfinite(surveyed), centres[np.minimum(np.searchsorted(at, controlled), len(at) - 1)]
            target = self.frame.to_local(np.where(known, surveyed, self.frame.from_local(near)))
            axes = self.frame.jacobian(target)
            axes = axes / np.linalg.norm(axes, axis=2, keepdims=True) * known[:, :, None]
            pull = _PULL * axes.mT @ axes
            normal[controlled] += pull
            right[controlled] += np.einsum("nij,nj->ni", pull, target)
        sound = (np.linalg.eigvalsh(normal)[:, 0] > _LEAST_SPREAD) & (np.bincount(at, minlength=len(points)) > 0)
        normal[~sound] = np.eye(3)
        xyz = self.frame.from_local(np.linalg.solve(normal, right[:, :, None])[:, :, 0] * sound[:, None])
        xyz[controlled] = np.where(sigma == 0, surveyed, xyz[controlled])

        def in_front(xyz: np.ndarray) -> np.ndarray:
            depths = -np.einsum("ni,ni->n", self.frame.to_local(xyz)[at] - centres, rotation[:, :, 2])
            # Rays from one centre meet there, in front of it or behind as rounding has it.
            return np.bincount(at, ~(depths > _ROUNDING * (1 + np.abs(centres).max(axis=1))), len(points)) == 0

        sound &= in_front(xyz)
        self.points[points[sound]] = xyz[sound]
        rows = self.rows(Scope(points[sound], points[:0]))
        xyz[sound] += np.nan_to_num(rows.point_steps(rows.rhs))
        better = sound & in_front(xyz)
        self.points[points[better]] = xyz[better]

    def _place_far(self, points: np.ndarray) -> None:
        if len(points := np.delete(points, self._control(points).places)):
            points = points[self.point_columns[points, 0] < 0]
            tracks, seen, _ = self._for_kernels(*self._rays_in_use(points), len(points), self.values)
            for track, (anchor, numbers) in far.place(tracks, seen).items():
                self.anchors[int(points[track])], self.points[points[track]] = anchor, numbers

    def waiting(self) -> np.ndarray:
        """The points that are measured and have no position."""
        rays = self.register.rays
        measured = np.bincount(rays["point"][rays["used"]], minlength=len(self.points))
        return np.flatnonzero((measured > 0) & np.isnan(self.points[:, 0]))

    def _rays_in_use(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Point by point, with the place of each one's point."""
        rays = self.register.rays_of(points)
        rays = rays[self.register.rays["used"][rays]]
        at = np.searchsorted(points, self.register.rays["point"][rays])
        order = np.argsort(at, kind="stable")
        return rays[order], at[order]

    def _control(self, points: np.ndarray) -> _Control:
        ever = self.register.controlled
        places = np.array([at for at, point in enumerate(points.tolist()) if point in ever], np.int64)
        control = np.array([self.register.control_of(point) for point in points[places].tolist()]).reshape(-1, 2, 3)
        has = np.isfinite(control[:, 0]).any(axis=1)
        return _Control(places[has], control[has, 0], control[has, 1])

    @staticmethod
    def _surveyed(points: np.ndarray, control: _Control, xyz: np.ndarray, width: int) -> _OfPoints:
        """A row for each weighted coordinate."""
        row, axis = np.nonzero(control.sigma > 0)
        owner, sigma, no_entries = control.places[row], control.sigma[row, axis], np.zeros((len(row), width), np.int64)
        rhs = (control.surveyed[row, axis] - xyz[owner, axis]) / sigma
        by_point = np.eye(3)[axis] / sigma[:, None]
        return _OfPoints(owner, no_entries - 1, no_entries, by_point, rhs, sigma, control_code(points[owner], axis))

    def _for_kernels(
        self, rays: np.ndarray, at: np.ndarray, points: int, values: Values
    ) -> tuple[Tracks, Rays, np.ndarray]:
        """Some rays of so many points, with weights of 1; and each ray's columns, its station's first."""
        table, count = self.register.rays[rays], len(rays)
        photos, photo = np.unique(table["photo"], return_inverse=True)
        tails = tails_of(
            [
                Touched(self.touched(kind.key, photos), kind.in_rays.first_slot)
                for kind in self.survey.unknowns
                if kind.in_rays is not None
            ]
        )
        lengths, stations, exposures = tails.slots[photo, 0], self.station[photos], self.exposures.take(photos)
        indices = (
            offsets(np.bincount(at, minlength=points)),
            np.zeros(count),
            offsets(lengths),
            np.zeros(lengths.sum()),
        )
        tracks = Tracks(*(array.astype(np.int32) for array in indices))
        seen = Rays(
            photo.astype(np.int32),
            np.ascontiguousarray(table["xy"]),
            np.ones(count),
            np.zeros((0, 2, 2)),
            np.full(points, -1, np.int32),
            np.arange(len(photos), dtype=np.int32),
            tails.slots,
            self._addresses[exposures.camera],
            exposures.records(values, self.movable, self.ground_height),
            exposures.lenses(values)[exposures.lens],
            np.zeros((0, RETAINED)),
            np.ones(count, np.uint8),
            np.full(points, NEAR, np.int8),
        )
        return tracks, seen, np.hstack([self.stations[stations], tails.columns])[photo]

    def _collinearity(
        self, rays: np.ndarray, values: Values, points: np.ndarray, xyz: np.ndarray, at: np.ndarray
    ) -> _OfPoints:
        """Two rows for each ray, which begin with the six columns of its station."""
        if len(rays) == 0:  # as before a point is added, and after it is deleted
            nothing = np.zeros((0, 6))
            return _OfPoints(at, nothing.astype(np.int64), nothing, nothing[:, :3], nothing[:, 0], nothing[:, 0], rays)
        table, count, is_far = self.register.rays[rays], len(rays), self.is_far(points)
        tracks, seen, columns = self._for_kernels(rays, at, len(xyz), values)
        jacobian, local = empty_jacobian(tracks, np.full(len(xyz), FREE, np.int8)), np.zeros(xyz.shape)
        if not is_far.all():
            local[~is_far] = self.frame.to_local(xyz[~is_far])
        for place in np.flatnonzero(is_far):
            local[place], seen.form[place] = far.located(self.anchors[points[place]], xyz[place])
        collinearity.fill_rows(tracks, seen, local, Loss(), jacobian, np.empty(count), np.empty(OUT_SIZE))
        by_point = jacobian.point
        if not self.frame.cartesian:
            by_point = by_point @ np.linalg.inv(self.frame.jacobian(local * ~is_far[:, None]))[at]
        centres = collinearity.ray_centres(seen) if is_far.any() else local
        for place in np.flatnonzero(is_far):
            own = slice(*tracks.ray_starts[place : place + 2])
            by_point[own] = far.derivatives(self.anchors[points[place]], xyz[place], jacobian.point[own], centres[own])
        lengths, columns = np.diff(tracks.tail_starts), columns.repeat(2, axis=0)
        entries = np.concatenate([jacobian.pose, np.zeros((count, 2, columns.shape[1] - 6))], axis=2)
        entries[np.repeat(np.arange(count), lengths), :, ranges(np.full(count, 6), lengths)] = jacobian.tail
        sigma = np.column_stack([table["sigma"], table["sigma"] * table["y_over_x"]]).reshape(-1, 1)
        code = (2 * rays[:, None] + np.arange(2)).ravel()
        weighted = (
            entries.reshape(columns.shape) / sigma,
            by_point.reshape(-1, 3) / sigma,
            jacobian.rhs.ravel() / sigma[:, 0],
        )
        return _OfPoints(at.repeat(2), columns, *weighted, sigma[:, 0], code)

    def touched(self, key: str, photos: Any) -> np.ndarray:
        """(photos, elements): the columns of the member of a kind that each photo's rays touch, or -1."""
        member = self.exposures.members[key][photos]
        return np.where(member[:, None] < 0, -1, self.columns[key][member])

    def takes_part(self, row: int) -> bool:
        """Whether a row of the survey is in use. It waits for its station's first measurement, and for its points."""
        register, station = self.register, self.survey.station[row]
        if register.survey_keys[row] not in register.used:
            return False
        if station >= 0 and not register.measured[self.station == station].any():
            return False
        return bool(np.isfinite(self.points[register.points_of(np.array([row])), 0]).all())

    def _of_survey(self, rows: np.ndarray, values: Values) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Some rows over their sigmas, their right-hand side, and those sigmas in the user's units."""
        if len(rows) == 0:
            return sparse.csr_array((0, 1)), np.zeros(0), np.zeros(0)
        register, survey = self.register, self.survey
        if self._pattern is None or self._pattern[0] is not survey:
            of_slots = [self.columns_of(kind.key)[: len(kind.free)].ravel() for kind in survey.unknowns]
            self._pattern = survey, Pattern(survey, np.concatenate(of_slots), np.zeros(0, np.int64), self.size)
            self._linearised = None
        if self._linearised is None or self._linearised[0] is not values:
            residuals, derivatives = survey.linearise(values)
            self._linearised = values, residuals, self._pattern[1].matrix(derivatives)
        (value, sigma), unit = (
            np.array([register.used[register.survey_keys[row]] for row in rows.tolist()]).T,
            survey.unit[rows],
        )
        residuals, matrix = self._linearised[1][rows] + register.stated[rows] - value * unit, self._linearised[2][rows]
        for number in np.unique(survey.kind[rows]):
            residuals[survey.kind[rows] == number] = survey.kinds[number].reduced(
                residuals[survey.kind[rows] == number]
            )
        matrix.data /= (sigma * unit).repeat(np.diff(matrix.indptr))
        matrix.data[np.isin(matrix.indices, self.held_columns())] = 0.0
        return matrix, -residuals / (sigma * unit), sigma

    def held_columns(self) -> np.ndarray:
        """Those that no row acts on: the datum's, and fixed coordinates."""
        return np.append(self.stations[~self.movable], self.fixed_columns())
