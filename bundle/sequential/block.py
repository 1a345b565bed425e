"""A block as the model of a sequential adjustment: which rows an edit changes, and the datum of a free network."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from bundle.model import datum, motions
from bundle.model.tables import put
from bundle.model.unknowns.station import station_poses
from bundle.model.weighing import blockwise, inverse_root
from bundle.numerics.indices import places_in
from bundle.sequential.estimates import estimates
from bundle.sequential.geometry import NOTHING, Geometry, Scope
from bundle.sequential.model import Edit, Key, describe
from bundle.sequential.opening import Opening
from bundle.sequential.photos import NewPhoto, add_photo
from bundle.sequential.rows import Rows, differing


class BlockModel:
    linear = False

    def __init__(self, opening: Opening) -> None:
        self.geometry, self.started = Geometry(opening), opening.started
        self.register = register = self.geometry.register
        self.entries, self.select, self.get = register.entries, register.select, register.get
        self.estimates = partial(estimates, self.geometry)
        self._free = not (self.geometry.movable.all() and self._ties_to_a_place(register.ledger.in_use))

    @property
    def node(self) -> np.ndarray:
        node = np.arange(self.geometry.size)
        node[self.geometry.stations] = self.geometry.stations[:, :1]
        return node

    @property
    def held(self) -> np.ndarray:
        return self.geometry.stations[~self.geometry.movable]

    def observations(self) -> list[Key]:
        surveyed = [self.register.ledger.keys[row] for row in np.flatnonzero(self.geometry.taking_part())]
        return self.register.image_keys(self.register.measurements.in_use) + surveyed

    def scope(self, keys: list[Key]) -> Scope:
        """The rows of these observations, with all that share a tie point or their weights with them."""
        register, ledger = self.register, self.register.ledger
        points = np.array(sorted({register.points[key[2]] for key in keys if key[0] == "image"}), np.int64)
        if not (rows := [ledger.rows[key] for key in keys if key[0] != "image"]):
            return Scope(points)
        member = ledger.survey.member * len(ledger.survey.kinds) + ledger.survey.kind
        return Scope(points, np.flatnonzero(np.isin(member, member[rows])))

    def apply(self, edit: Edit) -> tuple[Rows, Rows, Scope]:
        """A point is placed anew in every edit that concerns it. If the survey may change with an edit, all its rows
        are made before and after, and a comparison shows which of them do.
        """
        register, geometry, measurements = self.register, self.geometry, self.register.measurements
        images, surveyed = dict[tuple[int, int], Any](), Edit()
        for key, record in edit.items():
            if key[0] != "image":
                surveyed[key] = record
            elif self.started[register.photos[key[1]]]:
                images[register.photos[key[1]], register.point(key[2])] = record
            else:
                raise InputError(f"{describe(key)}: the photo has no start values; give them with add_photo")
        ledger = register.ledger.edited(surveyed, register.point_names) if surveyed else register.ledger
        points = np.array(sorted({point for _, point in images}.union(ledger.points_of(surveyed))), np.int64)
        of_photos = Counter(photo for photo, _ in images)
        comes_or_goes = any(measurements.measured[photo] <= count for photo, count in of_photos.items())
        whole = surveyed or comes_or_goes or (ledger.survey.setting.selection.retained.find(points) >= 0).any()
        geometry.make_room()
        old = geometry.rows(Scope(points, np.arange(len(geometry.survey)) if whole else NOTHING))
        if surveyed:
            geometry.take(ledger)
        for (photo, point), record in images.items():
            measurements.put(photo, point, record)
        geometry.place(points)
        if self._free and whole:
            self._hold()
        new = geometry.rows(scope := Scope(points, np.arange(len(geometry.survey)) if whole else NOTHING))
        return *(differing(old, new) if whole else (old, new)), scope

    def add_photo(self, photo: NewPhoto) -> tuple[Rows, Rows]:
        """Returns the rows that go and that come, as for a drift or a parameter that varies from photo to photo."""
        old = self.rows(Scope(NOTHING, np.arange(len(self.geometry.survey))))
        self.started = put(self.started, add_photo(self.geometry, photo), True)
        return differing(old, self.rows(Scope(NOTHING, np.arange(len(self.geometry.survey)))))

    def _ties_to_a_place(self, rows: np.ndarray) -> bool:
        survey = self.register.survey
        return bool(np.array([kind.holds[motions.SHIFTS].any() for kind in survey.kinds])[survey.kind[rows]].any())

    def _hold(self) -> None:
        """A free network holds as many elements of its stations as its defect, until something ties it to a place."""
        geometry, measured, held = self.geometry, self.geometry.measured, ~self.geometry.movable
        geometry.movable = np.ones_like(held)
        free_motions, in_use = np.eye(7), geometry.taking_part() & geometry.survey.tested
        if not measured.any() or self._ties_to_a_place(in_use):
            return
        if in_use.any() or geometry.ledger.block.rigs:
            (whole,) = datum.examine(geometry.survey, geometry.values, in_use)
            free_motions = whole.weakest(whole.defect)
        if held.sum() != free_motions.shape[1] or not measured[held.any(axis=1)].all():
            first = int(np.argmax(measured * (1 + held.sum(axis=1))))
            position = station_poses(geometry.values).position
            position = np.where(measured[:, None], position, position[first])  # a station that is not there is not far
            held = datum.held_elements(position, first, free_motions)
        geometry.movable = ~held

    def rows(self, scope: Scope | None = None) -> Rows:
        return self.geometry.rows(self.geometry.everything() if scope is None else scope)

    def locate(self, keys: Iterable[Key], rows: Rows) -> tuple[np.ndarray, list[Any]]:
        register, ledger, at, names = self.register, self.register.ledger, list[int](), list[Any]()
        of_ray = dict(zip(rows.rays.tolist(), range(0, len(rows), 2), strict=False))
        of_code = dict(zip(rows.codes.tolist(), range(2 * len(rows.rays), len(rows)), strict=True))
        for key in keys:
            if key[0] == "image":
                first = of_ray.get(register.measurements.find(register.photos[key[1]], register.points[key[2]]))
                at += [-1, -1] if first is None else [first, first + 1]
                names += [(*key, "x"), (*key, "y")]
            elif not ledger.survey.fixed[ledger.rows[key]]:  # a held coordinate is no observation
                at.append(of_code.get(ledger.codes[ledger.rows[key]], -1))
                names.append(key)
        return np.array(at, np.int64), names

    def colouring(self, rows: Rows) -> sparse.csr_array:
        survey, count = self.register.survey, len(rows.rays)
        arrays = self.register.measurements.colouring(rows.rays), np.arange(count), np.arange(count + 1)
        own, root = self._correlations(rows, lambda matrices: matrices @ inverse_root(matrices))
        of_survey = sparse.diags_array((survey.sigma / survey.unit)[own]) @ root
        return sparse.block_diag([sparse.bsr_array(arrays, (2 * count, 2 * count)), of_survey], "csr")

    def errors(self, rows: Rows) -> sparse.csr_array | None:
        """A ray's two rows are always tested together, so their whitening does not matter."""
        if not (len(rows.codes) and self.register.survey.correlated):
            return None
        return sparse.block_diag(
            [sparse.eye_array(2 * len(rows.rays)), self._correlations(rows, inverse_root)[1]], "csr"
        )

    def _correlations(self, rows: Rows, function: Any) -> tuple[np.ndarray, sparse.csr_array]:
        """The survey's numbers of the plain rows, and a function of their correlation matrix."""
        codes = self.register.ledger.codes
        own = places_in(codes, rows.codes)
        return own, blockwise(self.register.survey.correlated, np.isin(codes, rows.codes), function)[own][:, own]
