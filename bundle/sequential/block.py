"""A block as the model of a sequential adjustment: its names, its datum, and its values in the user's terms."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from blocks import rotations
from blocks.block import Block, Control, Observations, Photos, Points
from blocks.errors import InputError
from blocks.names import Names
from bundle.model.unknowns import Values
from bundle.results.tables import ANGLES
from bundle.sequential.book import with_room
from bundle.sequential.geometry import Geometry, Scope, control_code, survey_code
from bundle.sequential.model import Edit, Key, Record, Wanted, arguments, describe, listed, number
from bundle.sequential.opening import Opening
from bundle.sequential.rows import Rows

_ELEMENTS = ("X", "Y", "Z", *ANGLES["opk"])


class BlockModel:
    linear = False

    def __init__(self, opening: Opening) -> None:
        self.geometry, self.started = Geometry(opening), opening.started
        self.book, block = self.geometry.book, opening.block
        self.entries, self.select, self.get = self.book.entries, self.book.select, self.book.get
        self._free = not any(key[0] != "prior" for key in self.book.known)
        self._unit = rotations.RADIANS_PER_UNIT[block.angles]
        names = self.geometry.columns.names()
        self._shared = {at: name for at, name in enumerate(names) if name[0] != "photo"}
        if opening.adjusted is not None:
            control, navigation = opening.adjusted.control, opening.adjusted.navigation
            for kind, owners, values in (
                ("control", control.names, control.position),
                (
                    "navigation",
                    block.photos.names.take(navigation.photo),
                    np.hstack([navigation.position, navigation.attitude]),
                ),
            ):
                for row, at in np.argwhere(np.isnan(values)).tolist():
                    self.book.used.pop((kind, owners[row], self.book.components[kind][at]), None)

    @property
    def node(self) -> np.ndarray:
        node = np.arange(self.geometry.size)
        node[self.geometry.photos] = self.geometry.photos[:, :1]
        return node

    @property
    def held(self) -> np.ndarray:
        return self.geometry.photos[~self.geometry.movable]

    def observations(self) -> list[Key]:
        book, points = self.book, self.geometry.points
        others = [
            key
            for key in book.used
            if (
                np.isfinite(points[book.points[key[1]], 0])
                if key[0] == "control"
                else self.geometry.takes_part(book.survey_rows[key])
            )
        ]
        return book.image_keys(np.flatnonzero(book.rays["used"])) + others

    def scope(self, keys: Iterable[Key]) -> Scope:
        book, points, survey, photos = self.book, set(), set(), Counter[str]()
        for key in keys:
            if key[0] in ("image", "control"):
                points.add(book.point(key[2 if key[0] == "image" else 1]))
            else:
                survey.add(book.survey_rows[key])
            if key[0] == "image":
                if not self.started[book.photos[key[1]]]:
                    raise InputError(f"{describe(key)}: the photo has no start values; give them with add_photo")
                photos[key[1]] += 1
        for name, count in photos.items():
            if book.measured[book.photos[name]] <= count:  # its navigation may come or go with it
                own = (book.survey_rows.get(("navigation", name, part)) for part in book.components["navigation"])
                survey.update(row for row in own if row is not None)
        self.geometry.points = with_room(self.geometry.points, len(book.point_names), np.nan)
        return Scope(np.array(sorted(points), np.int64), np.array(sorted(survey), np.int64))

    def apply(self, edit: Edit, scope: Scope) -> None:
        for key, record in edit.items():
            self.book.put(key, record)
        if self._free:
            self._hold()
        self.geometry.place(scope.points)

    def _hold(self) -> None:
        """A free network holds one photo, and one coordinate of another, until control comes."""
        geometry, measured = self.geometry, self.book.measured > 0
        holding, movable = ~geometry.movable.all(axis=1), np.ones_like(geometry.movable)
        if measured.any() and not any(key[0] == "control" for key in self.book.used):
            if holding.sum() >= 2 and measured[holding].all():
                return
            first = np.argmax(measured * (1 + ~geometry.movable.any(axis=1)))
            distances = np.abs(geometry.values.position - geometry.values.position[first]) * measured[:, None]
            movable[first] = False
            if distances.any():
                movable[np.unravel_index(np.argmax(distances), distances.shape)] = False
        geometry.movable = movable

    def rows(self, scope: Scope | None = None) -> Rows:
        return self.geometry.rows(scope or self.geometry.everything())

    def add_photo(self, name: str, camera: str | None, orientation: Iterable[Any]) -> None:
        geometry, book, cameras = self.geometry, self.book, list(self.geometry.block.cameras)
        values = np.array([number(value, f"a start value of photo {name}") for value in listed(orientation)])
        at = book.photos.get(name, len(book.photos))
        if len(values) != 6 or not name:
            raise InputError(f"photo {name!r} has {len(values)} start values; give a name, and {', '.join(_ELEMENTS)}")
        if at < len(book.photos) and book.measured[at]:
            raise InputError(f"photo {name} is in the adjustment; delete it first, or give another name")
        if camera is None and (at < len(book.photos) or len(cameras) == 1):
            camera = cameras[geometry.camera[at] if at < len(book.photos) else 0]
        if camera not in cameras:
            raise InputError(f"photo {name} has the camera {camera}; give one of {', '.join(cameras)}")
        position = geometry.frame.to_local(values[None, :3])
        rotation = geometry.frame.level(position) @ rotations.from_opk(values[None, 3:] * self._unit)
        if at == len(book.photos):
            book.photos[name] = at
            book.photo_names.append(name)
            geometry.photos, geometry.size = (
                np.vstack([geometry.photos, geometry.size + np.arange(6)]),
                geometry.size + 6,
            )

        def put(array: np.ndarray, value: Any) -> np.ndarray:
            return np.concatenate([array[:at], np.array(value, array.dtype), array[at + 1 :]])

        book.measured, self.started = put(book.measured, [0]), put(self.started, [True])
        geometry.camera, geometry.movable = (
            put(geometry.camera, [cameras.index(camera)]),
            put(geometry.movable, [[1] * 6]),
        )
        geometry.values, geometry.first_values = (
            replace(old, position=put(old.position, position), rotation=put(old.rotation, rotation))
            for old in (geometry.values, geometry.first_values)
        )

    def locate(self, keys: list[Key], rows: Rows) -> tuple[np.ndarray, list[Any]]:
        book, codes, names = self.book, list[Any](), list[Any]()
        for key in keys:
            if key[0] == "image":
                codes += [code := 2 * book.find(key), code + 1]
                names += [(*key, "x"), (*key, "y")]
            elif book.used[key][-1] > 0:  # a held coordinate is no observation
                control = key[0] == "control"
                codes.append(
                    control_code(book.points[key[1]], "XYZ".index(key[2]))
                    if control
                    else survey_code(book.survey_rows[key])
                )
                names.append(key)
        place = dict(zip(rows.code.tolist(), range(len(rows)), strict=True))
        return np.array([place.get(code, -1) for code in codes], np.int64), names

    def wanted(self, given: Any, named: dict[str, Any]) -> Wanted:
        book, geometry, everything = self.book, self.geometry, given is None and not named
        chosen = {
            kind: list(map(str, listed(own)))
            for kind, own in arguments(given, named, ("photos", "points", "cameras")).items()
        }
        if everything:
            chosen["photos"] = [book.photo_names[at] for at in np.flatnonzero(book.measured)]
            chosen["points"] = [book.point_names[at] for at in np.unique(book.rays["point"][book.rays["used"]])]
        names, labels = list[Any](), list[int]()
        for name in chosen["photos"]:
            names += [("photo", name, element) for element in _ELEMENTS]
            labels += geometry.photos[book.photo(name)].tolist()
        for name in chosen["points"]:
            if name not in book.points:
                raise InputError(f"the block has no point {name}; check the name")
            names += [("point", name, axis) for axis in "XYZ"]
            labels += [-1 - 3 * book.points[name] - axis for axis in range(3)]
        for name in chosen["cameras"]:
            if name not in geometry.block.cameras:
                raise InputError(f"the block has no camera {name}; use one of {', '.join(geometry.block.cameras)}")
        shared = list(self._shared) if everything else []
        shared += [at for name in chosen["cameras"] for at, own in self._shared.items() if own[:2] == ("camera", name)]
        names, labels = names + [self._shared[at] for at in shared], labels + shared
        return Wanted(names, np.array(labels, np.int64))

    def in_user_terms(self, wanted: Wanted, steps: np.ndarray) -> tuple[np.ndarray, Any]:
        geometry, labels = self.geometry, wanted.labels
        count = sum(name[0] == "photo" for name in wanted.names)  # these come first
        x, pointed = np.zeros(geometry.size), labels < 0
        x[labels[~pointed]] = steps[~pointed]
        moved, values, scale = geometry.moved(x), np.empty(len(labels)), np.ones(len(labels))
        values[pointed] = geometry.points.ravel()[-1 - labels[pointed]] + steps[pointed]
        unit = np.ones(geometry.size)
        for name, columns in geometry.columns.of.items():
            x[columns[columns >= 0]] = getattr(moved, name)[columns >= 0]
            unit[columns[columns >= 0]] = self._unit if name == "boresight" else 1.0
        values[~pointed], scale[~pointed] = (x / unit)[labels[~pointed]], 1 / unit[labels[~pointed]]
        blocks = np.zeros((count // 6, 6, 6))
        if count:
            photos = [self.book.photos[name[1]] for name in wanted.names[:count:6]]
            position, rotation = self._orientations(moved, photos)
            angles, local = rotations.to_opk(rotation), moved.position[photos]
            values[:count] = np.hstack([position, angles / self._unit]).ravel()
            blocks[:, :3, :3] = geometry.frame.jacobian(local)
            blocks[:, 3:, 3:] = (
                np.linalg.pinv(geometry.frame.level(local) @ rotations.opk_axes(angles), 0.0) / self._unit
            )
        parts = [*blocks, sparse.diags_array(scale[count:]) if count < len(labels) else sparse.coo_array((0, 0))]
        return values, sparse.csr_array(sparse.block_diag(parts))

    def _orientations(self, values: Values, photos: Any) -> tuple[np.ndarray, np.ndarray]:
        frame, local = self.geometry.frame, values.position[photos]
        return frame.from_local(local), np.swapaxes(frame.level(local), 1, 2) @ values.rotation[photos]

    def to_block(self, x: np.ndarray, points: np.ndarray, steps: np.ndarray) -> Block:
        """The observations in use, with the values after these steps as start values."""
        geometry, book, block = self.geometry, self.book, self.geometry.block
        values, xyz, rays = geometry.moved(x), geometry.points.copy(), book.rays[book.rays["used"]]
        xyz[points] += steps
        (photos, photo), (points, point) = (np.unique(rays[kind], return_inverse=True) for kind in ("photo", "point"))
        if len(rays) == 0:
            raise InputError("no measurement is in use, so there is no block yet; add some first")
        later = len(book.photos) - len(block.photos)
        strip = None if block.photos.strip is None else Names([*block.photos.strip, *["added"] * later]).take(photos)
        time = None if block.photos.time is None else np.append(block.photos.time, [np.nan] * later)[photos]
        names = Names(book.photo_names).take(photos)
        # A prior observes the value on file, so a parameter that has one keeps that value.
        cameras = {
            name: replace(
                camera,
                parameters={**camera.parameters}
                | {
                    key: float(row[camera.definition.parameters.index(key)])
                    for key in camera.estimate
                    if key not in camera.sigmas
                },
            )
            for (name, camera), row in zip(block.cameras.items(), values.cameras, strict=True)
        }
        flown = names.find(block.photos.names.take(block.navigation.photo))
        flown = flown[flown >= 0]
        table = self._table("navigation", names.take(flown).tolist())
        flown, table = (array[np.isfinite(table[:, :, 0]).any(axis=1)] for array in (flown, table))
        navigation = replace(
            block.navigation,
            photo=flown.astype(np.int32),
            position=table[:, :3, 0],
            sigma_position=table[:, :3, 1],
            attitude=table[:, 3:, 0] * self._unit,
            sigma_attitude=table[:, 3:, 1] * self._unit,
            lever_arm=tuple(values.lever_arm[0].tolist()),
            boresight=tuple(values.boresight[0].tolist()),
        )
        return replace(
            block,
            cameras=cameras,
            photos=Photos(names, geometry.camera[photos], *self._orientations(values, photos), strip, time),
            points=Points(Names(book.point_names).take(points), xyz[points]),
            observations=Observations(
                photo.astype(np.int32), point.astype(np.int32), rays["xy"].copy(), rays["sigma"].copy()
            ),
            control=self._control(),
            navigation=navigation,
            notes=(),
            sources=(),  # the files no longer hold this block, so a report must not give their checksums
        )

    def _table(self, kind: str, names: list[str]) -> np.ndarray:
        """(names, components, 2): the values in use and their sigmas."""
        parts, absent = self.book.components[kind], (np.nan, np.nan)
        records: list[Record] = [self.book.used.get((kind, name, part), absent) for name in names for part in parts]
        return np.array(records, float).reshape(len(names), len(parts), 2)

    def _control(self) -> Control:
        given, names = (
            self.geometry.block.control,
            list(dict.fromkeys(key[1] for key in self.book.used if key[0] == "control")),
        )
        table, checks = self._table("control", names), given.check & (Names(names).find(given.names) < 0)
        return replace(
            given,
            names=Names([*names, *given.names.take(checks)]),
            position=np.vstack([table[:, :, 0], given.position[checks]]),
            sigma=np.vstack([table[:, :, 1], given.sigma[checks]]),
            check=np.arange(len(names) + checks.sum()) >= len(names),
        )
