"""The batch model's equations for a block whose observations change, and the values at which they are linearised."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blocks.cameras.model import OUT_SIZE
from blocks.names import Names
from bundle.factor.rows import FREE, GIVEN, Tracks, empty_jacobian
from bundle.model.distribution import tails_of_rays
from bundle.model.exposures import Exposures
from bundle.model.losses import Loss
from bundle.model.rays import far_points, tie_points
from bundle.model.rays.collinearity import NEAR, Rays, point_records
from bundle.model.rays.linearisation import Sums, linearise
from bundle.model.rays.tails import Touched, tails_of
from bundle.model.rays.tie_points import NO_BASE, SOUND
from bundle.model.selection import RetainedPoints
from bundle.model.survey import Pattern, Survey
from bundle.model.tables import put
from bundle.model.tracking import PointRays, whitening
from bundle.model.unknowns.kind import Unknown, Values
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations, photo_poses
from bundle.model.weighing import SurveyEquations, blockwise, inverse_root
from bundle.sequential.ledger import Ledger
from bundle.sequential.measurements import with_room
from bundle.sequential.opening import Opening, carried
from bundle.sequential.register import Register
from bundle.sequential.rows import Rows

NOTHING = np.zeros(0, np.int64)
_SETTLED = 1e-6  # of a squared sigma: what a point that is placed may still gain by itself
_LONG_STEP = 0.03  # of a point's distance from its first photo


class Scope(NamedTuple):
    """The rays of some points, and some rows of the survey. Both are ascending."""

    points: np.ndarray
    survey: np.ndarray = NOTHING


class Trial(NamedTuple):
    """Other values, with the places and forms of some tie points."""

    values: Values
    points: np.ndarray
    places: np.ndarray
    form: np.ndarray


class _Seen(NamedTuple):
    """Some rays as the kernels take them."""

    tracks: Tracks
    rays: Rays
    numbers: np.ndarray
    """Of the rays among the measurements."""
    points: np.ndarray
    """Those of the first tracks, which are eliminated."""


class Geometry:
    """As in a batch, tie points have their places in the local frame and a form, and the points that the survey touches
    are among the values. NaN marks a point that waits. Columns are numbered as they come, and for good.
    """

    def __init__(self, opening: Opening) -> None:
        self.register = Register(opening)
        self.measurements, self.frame = opening.measurements, self.survey.setting.frame
        self.movable, self.ground_height = opening.movable, opening.ground_height
        self.values = self.first_values = opening.values
        self.points, self.form = opening.points, np.full(len(opening.points), NEAR, np.int8)
        self.size, self.columns = 0, {kind.key: np.full(kind.free.shape, -1) for kind in self.survey.unknowns}
        """For each kind, the column of each element of each member, or -1."""
        self._addresses = np.array([camera.definition.address for camera in self.ledger.block.cameras.values()])
        self._number()
        self.first_columns = {key: own.copy() for key, own in self.columns.items()}
        self.place(opening.far_points)

    @property
    def ledger(self) -> Ledger:
        return self.register.ledger

    @property
    def survey(self) -> Survey:
        return self.register.ledger.survey

    @property
    def stations(self) -> np.ndarray:
        """(stations, 6): their columns."""
        return self.columns[Stations.key]

    @property
    def measured(self) -> np.ndarray:
        """A mask of the stations that have a measurement in use."""
        return np.bincount(self.exposures.station, self.measurements.measured) > 0

    def everything(self) -> Scope:
        return Scope(np.arange(len(self.points)), np.arange(len(self.survey)))

    def make_room(self) -> None:
        """For the points that have been named since."""
        count = len(self.register.point_names)
        self.points, self.form = with_room(self.points, count, np.nan), with_room(self.form, count, NEAR)

    def take(self, ledger: Ledger) -> None:
        """The unknowns that it shares with the last one keep their values and their columns."""
        old, new = self.survey.unknowns, ledger.survey.unknowns
        if new is not old:
            values, first_values = (carried(own, old, new) for own in (self.values, self.first_values))
            with np.errstate(all="ignore"):
                ledger.survey.linearise(values)  # if the model refuses this survey, nothing has changed yet
            self.values, self.first_values = values, first_values
            for before, kind in zip(old, new, strict=True):
                known = np.pad(self.columns[kind.key], ((0, 1), (0, 0)), constant_values=-1)
                self.columns[kind.key] = np.where(kind.free, known[Names(before.names).find(kind.names)], -1)
        self.register.ledger = ledger
        self._number()

    def _number(self) -> None:
        """Give columns to the unknowns that have none, and note those that the rows touch."""
        unknowns = self.survey.unknowns
        self._latest: tuple[bytes, Rows] | None = None
        for kind in unknowns:
            new = kind.free & (self.columns[kind.key] < 0)
            self.columns[kind.key][new] = self.size + np.arange(count := int(new.sum()))
            self.size += count
        self.movable = np.vstack([self.movable, np.ones((len(self.stations) - len(self.movable), 6), bool)])
        self.fixed, self.exposures = self.ledger.control[1] == 0, Exposures.of(unknowns)
        acted_on = self.columns | {Points.key: np.where(self.fixed, -1, self.columns[Points.key])}
        of_slots = np.concatenate([acted_on[kind.key].ravel() for kind in unknowns])
        self._of_points, self._pattern = acted_on[Points.key], Pattern(self.survey, of_slots, NOTHING, self.size)
        self._no_rows = Rows(sparse.csr_array((0, self.size)), np.zeros(0), NOTHING)
        photos, kinds = np.arange(len(self.exposures.station)), [(one, one.in_rays) for one in unknowns]
        self._tails = tails_of(
            [Touched(own.of_photos(self.columns[kind.key], photos), own.first_slot) for kind, own in kinds if own]
        )

    def start_at(self, kind: type[Unknown], member: int, row: np.ndarray) -> None:
        """Give one member its values, which are also those that a second try begins from."""
        self.values = self.values.changed(kind, put(self.values[kind], member, row))
        self.first_values = self.first_values.changed(kind, put(self.first_values[kind], member, row))

    def moved(self, x: np.ndarray) -> Values:
        steps, values = np.append(x, 0.0), self.values.arrays
        moving = [(kind, steps[self.columns[kind.key]]) for kind in self.survey.unknowns]
        return Values({**values, **{kind.key: kind.moved(values[kind.key], own) for kind, own in moving if own.any()}})

    def trial(self, rows: Rows, x: np.ndarray, steps: np.ndarray) -> Trial:
        """After steps of the columns, and of the tie points of some rows. Far points are fitted there instead, and so
        are those whose steps are long, which may be on their way to infinity.
        """
        values, form, places = self.moved(x), self.form[rows.points], self.points[rows.points]
        photo = self.measurements.rays["photo"][rows.rays[rows.starts[:-1] // 2]]
        sight = places - self.values[Stations][self.exposures.station[photo], :3]
        is_long = (steps**2).sum(axis=1) > _LONG_STEP**2 * (sight**2).sum(axis=1)
        places += steps * (form == NEAR)[:, None]
        if len(far := np.flatnonzero((form != NEAR) | is_long)):
            seen, own, status = self.seen(rows.points[far], values), places[far], np.full(len(far), SOUND, np.int8)
            _fit_far(seen, own, status, np.arange(len(far)), on_the_way=True)
            places[far], form[far] = own, np.where(status == SOUND, seen.rays.form, form[far])
        return Trial(values, rows.points, places, form)

    def now(self) -> Trial:
        return Trial(self.values, np.arange(len(self.points)), self.points.copy(), self.form.copy())

    def accept(self, trial: Trial) -> None:
        self.values, self._latest = trial.values, None
        self.points[trial.points], self.form[trial.points] = trial.places, trial.form

    def rows(self, scope: Scope, trial: Trial | None = None) -> Rows:
        """Those of one point are kept, since a test and an edit of it mostly follow each other."""
        if trial is not None or len(scope.points) > 1 or len(scope.survey):
            return self._rows(scope, trial)
        if self._latest is None or self._latest[0] != scope.points.tobytes():
            self._latest = scope.points.tobytes(), self._rows(scope, None)
        return self._latest[1]

    def _rows(self, scope: Scope, trial: Trial | None) -> Rows:
        values = self.values if trial is None else trial.values
        plain = self._of_survey(scope.survey, values) if len(scope.survey) else self._no_rows
        if len(points := scope.points[np.isfinite(self.points[scope.points, 0])]) == 0:
            return plain
        tracks, rays, numbers, ties = self.seen(points, values, retaining=True)
        count, own = len(rays.form), slice(len(ties))
        places = np.zeros((count, 3))
        jacobian = empty_jacobian(tracks, np.where(rays.retained < 0, np.int8(FREE), np.int8(GIVEN)))
        places[own], rays.form[own] = (self.points[ties], self.form[ties]) if trial is None else trial[2:]
        room = np.empty(len(numbers)), Sums.blank(self.size, 0, 0), np.empty(OUT_SIZE)
        linearise(tracks, rays, places, Loss(), np.ones(count, bool), np.inf, jacobian, *room)
        return replace(plain, tracks=tracks, jacobian=jacobian, rays=numbers, points=ties)

    def taking_part(self) -> np.ndarray:
        """A mask of the survey's rows. One that is in use waits for its station's first measurement, and its points."""
        survey, waits = self.survey, np.isnan(self.points[self.ledger.retained, 0])
        return self.ledger.in_use & np.append(self.measured, True)[survey.station] & ~(survey.points @ waits)

    def _of_survey(self, rows: np.ndarray, values: Values) -> Rows:
        survey, in_use = self.survey, self.taking_part() & ~self.survey.fixed
        with np.errstate(invalid="ignore"):
            residuals, derivatives = survey.linearise(values)
        derivatives[np.isin(survey.slots, survey.unknowns.slots(Stations)[~self.movable])] = 0.0
        decorrelation = blockwise(survey.correlated, in_use, inverse_root) if survey.correlated else None
        sigma, rows = np.where(in_use, survey.sigma, 1.0), rows[in_use[rows]]
        own = SurveyEquations(survey, self._pattern, residuals, derivatives, sigma, in_use, decorrelation, 1.0 * in_use)
        matrix = own.pattern.matrix(own.whitened(derivatives))
        return Rows(matrix[rows], -own.whitened(residuals)[rows], self.ledger.codes[rows])

    def seen(self, points: np.ndarray, values: Values, retaining: bool = False) -> _Seen:
        """The rays in use of some points. If `retaining`, those of retained points come last, each as a track."""
        table, numbers = self.measurements.rays, self.measurements.of_points(points)
        numbers = numbers[table["used"][numbers]]
        point = table["point"][numbers]
        retained = self.survey.setting.selection.retained.find(point) if retaining else np.full(len(point), -1)
        order = np.lexsort((point, retained))
        numbers, point, given = numbers[order], point[order], retained[order][retained[order] >= 0]
        tied, count = len(numbers) - len(given), len(numbers)
        heads = np.flatnonzero(np.diff(point[:tied], prepend=-1))

        rows = self.measurements.rectified(self.measurements.table(numbers))
        (photos, photo), weights = np.unique(rows.photo, return_inverse=True), whitening(rows, np.nan)
        exposures = self.exposures.take(photos)
        tracks = Tracks(
            np.concatenate([heads, np.arange(tied, count + 1)]).astype(np.int32),
            self.stations[exposures.station[photo], 0].astype(np.int32),
            *tails_of_rays(self._tails.columns[photos], photo, self._of_points[given]),
        )
        rays = Rays(
            photo.astype(np.int32),
            np.ascontiguousarray(rows.xy),
            weights["weight"],
            weights.get("shape", np.zeros((0, 2, 2))),
            np.arange(-len(heads), len(given), dtype=np.int32).clip(-1),
            np.arange(len(photos), dtype=np.int32),
            self._tails.slots[photos],
            self._addresses[exposures.camera],
            exposures.records(values, self.movable, self.ground_height),
            exposures.lenses(values)[exposures.lens],
            point_records(values[Points][given], ~self.fixed[given], self.frame),
            np.ones(count, np.uint8),
            np.full(len(heads) + len(given), NEAR, np.int8),
        )
        return _Seen(tracks, rays, numbers, point[heads].astype(np.int64))

    def place(self, points: np.ndarray) -> None:
        """Put points where their observations meet with the photos held. They wait if there is no such place."""
        self.points[points], self.form[points], self._latest = np.nan, NEAR, None
        if self.measurements.rays["used"][self.measurements.of_points(points)].any():
            seen = self.seen(points, self.values)
            self.points[seen.points], self.form[seen.points] = _intersected(seen), seen.rays.form
        at = self.survey.setting.selection.retained.find(points)
        if (at >= 0).any():
            self._place_retained(points[at >= 0], at[at >= 0])

    def _place_retained(self, points: np.ndarray, at: np.ndarray) -> None:
        """They cannot be far points. But control may place one that its rays do not."""
        found, (surveyed, sigma) = np.full((len(points), 3), np.nan), self.ledger.control[:, at]
        if (near := np.isfinite(self.points[points, 0]) & (self.form[points] == NEAR)).any():
            found[near] = self.frame.from_local(self.points[points[near]])
        numbers = self.measurements.of_points(points)
        rows = self.measurements.rectified(self.measurements.table(numbers[self.measurements.rays["used"][numbers]]))
        counts, known = np.bincount(np.searchsorted(points, rows.point), None, len(points)), np.isfinite(sigma).sum(1)
        if (own := (counts > 0) & (known > 0) & ~near).any():
            rows = rows.take(np.isin(rows.point, points[own]))
            rays = PointRays(np.searchsorted(points[own], rows.point), rows.photo, {"xy": rows.xy})
            found[own] = self._by_control(
                RetainedPoints(points[own], NOTHING, NOTHING, surveyed[own], sigma[own], rays)
            )
        placed, values = np.isfinite(found[:, 0]), self.values[Points].copy()
        values[at] = np.where((sigma == 0) & placed[:, None], surveyed, found)
        self.values, self.form[points], self.points[points] = self.values.changed(Points, values), NEAR, np.nan
        self.points[points[placed]] = 0.0  # its values are those of the unknowns

    def _by_control(self, retained: RetainedPoints) -> np.ndarray:
        """As a batch begins them, but with NaN behind a camera."""
        setting, rays = self.survey.setting, retained.rays
        photos = photo_poses(self.values, setting.selection)
        found = Points(replace(setting, selection=replace(setting.selection, retained=retained))).located(photos)
        found = np.where(np.isfinite(retained.surveyed), retained.surveyed, found)
        centres, rotation = photos.take(rays.photo)
        ahead = np.einsum("ni,ni->n", centres - self.frame.to_local(found)[rays.at], rotation[:, :, 2]) > 0
        found[rays.at[~(ahead | self.exposures.all_round[self.exposures.camera[rays.photo]])]] = np.nan
        return found

    def positions(self, points: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's coordinates of points after the steps x, or NaN; and their derivatives by the points' steps."""
        positions, derivatives = np.full((len(points), 3), np.nan), np.zeros((len(points), 3, 3))
        at = self.survey.setting.selection.retained.find(points)
        positions[at >= 0] = self.moved(x)[Points][at[at >= 0]]
        derivatives[at >= 0] = np.eye(3) * ~self.fixed[at[at >= 0], None, :]
        if (near := (at < 0) & np.isfinite(self.points[points, 0]) & (self.form[points] == NEAR)).any():
            rows = self.rows(Scope(np.unique(points[near])))
            local = self.points[points[near]] + rows.follow(x)[0][np.searchsorted(rows.points, points[near])]
            positions[near], derivatives[near] = self.frame.from_local(local), self.frame.jacobian(local)
        return positions, derivatives

    def waiting(self) -> np.ndarray:
        """The points that are measured and have no position."""
        measured = np.bincount(self.measurements.rays["point"][self.measurements.in_use], minlength=len(self.points))
        return np.flatnonzero((measured > 0) & np.isnan(self.points[:, 0]))


def _intersected(seen: _Seen) -> np.ndarray:
    """Each track's point, adjusted by itself; or NaN. Its form is left in the rays."""
    tracks, rays, count, out = seen.tracks, seen.rays, len(seen.points), np.empty(OUT_SIZE)
    points, status, directions = np.zeros((count, 3)), np.full(count, NO_BASE, np.int8), np.empty((len(rays.photo), 3))
    tie_points.ray_directions(rays, np.arange(len(directions)), directions, out)
    tie_points.settle(tracks, rays, directions, points, status, NOTHING, out)
    near = np.flatnonzero(status == SOUND)
    tie_points.adjust(tracks, rays, near, points, Loss(), _SETTLED, points, status, np.empty(count), out)
    if len(lost := np.flatnonzero((status != SOUND) & (np.diff(tracks.ray_starts) > 1))):
        _fit_far(seen, points, status, lost, on_the_way=False)
    return np.where(status[:, None] == SOUND, points, np.nan)


def _fit_far(seen: _Seen, points: np.ndarray, status: np.ndarray, chosen: np.ndarray, on_the_way: bool) -> None:
    room = np.empty(len(chosen)), np.empty(OUT_SIZE)
    far_points.fit(seen.tracks, seen.rays, chosen, np.ones(len(seen.numbers)), points, status, on_the_way, *room)
