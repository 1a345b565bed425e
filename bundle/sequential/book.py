"""A block's observations by name: those in use, and those that are only on file. It does no geometry."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.rotations import RADIANS_PER_UNIT
from bundle.model.survey import ATTITUDE, POSITION, PRIOR, Survey
from bundle.results.tables import ANGLES
from bundle.sequential.model import (
    Edit,
    Key,
    Record,
    arguments,
    checked_sigma,
    describe,
    listed,
    number,
    once,
    with_values,
)
from ordering.plan import offsets, ranges

SELECTORS = ("images", "control", "navigation", "points", "photos")
_RAY = np.dtype([("photo", "i4"), ("point", "i4"), ("xy", float, 2), ("sigma", float), ("used", bool)], align=True)


def with_room(array: np.ndarray, count: int, fill: Any = 0) -> np.ndarray:
    """The array, or a longer one that begins with it, so that appending costs a constant on average."""
    if count <= len(array):
        return array
    return np.concatenate([array, np.full((count + len(array) // 4, *array.shape[1:]), fill, array.dtype)])


class Book:
    """A measurement's record is (x, y, sigma). That of a control or navigation component is (value, sigma)."""

    def __init__(self, block: Block, survey: Survey, used: np.ndarray) -> None:
        self.block, given = block, block.observations
        self.photo_names, self.point_names = block.photos.names.tolist(), block.points.names.tolist()
        self.photos = {name: at for at, name in enumerate(self.photo_names)}
        self.points = {name: at for at, name in enumerate(self.point_names)}
        self.count, self.rays = len(given), np.zeros(len(given), _RAY)
        self.rays["photo"], self.rays["point"], self.rays["xy"] = given.photo[:], given.point[:], given.xy[:]
        self.rays["sigma"], self.rays["used"] = block.sigma_image if given.sigma is None else given.sigma[:], used
        self.measured = np.bincount(self.rays["photo"][used], minlength=len(self.photos))
        self._order = np.argsort(self.rays["point"], kind="stable")
        self._starts = offsets(np.bincount(self.rays["point"], minlength=len(self.points)))
        self._later: dict[int, list[int]] = {}

        self.known: dict[Key, Record] = {}
        """Of control, navigation and priors."""
        self.survey_keys: dict[int, Key] = {}
        control, navigation = block.control, block.navigation
        self.components = {"control": ("X", "Y", "Z"), "navigation": ("X", "Y", "Z", *ANGLES[navigation.convention])}
        for row, axis in np.argwhere(np.isfinite(control.position) & ~control.check[:, None]).tolist():
            key: Key = ("control", control.names[row], "XYZ"[axis])
            self.known[key] = float(control.position[row, axis]), float(control.sigma[row, axis])
        cameras, self.unit = list(block.cameras.items()), np.ones(len(survey))
        self.unit[survey.kind == ATTITUDE] = RADIANS_PER_UNIT[block.angles]
        for row, (kind, owner, at) in enumerate(zip(survey.kind, survey.owner, survey.component, strict=True)):
            if kind == PRIOR:
                name, camera = cameras[owner]
                key, value = ("prior", name, camera.definition.parameters[at]), camera.values[at]
            else:
                part = self.components["navigation"][at + 3 * (kind == ATTITUDE)]
                key = ("navigation", self.photo_names[navigation.photo[owner]], part)
                value = (navigation.position if kind == POSITION else navigation.attitude)[owner, at]
            self.survey_keys[row] = key
            self.known[key] = float(value / self.unit[row]), float(survey.sigma[row] / self.unit[row])
        self.survey_rows = {key: row for row, key in self.survey_keys.items()}
        self.stated, self.used = dict(self.known), dict(self.known)
        self.controlled = {self.point(key[1]) for key in self.known if key[0] == "control"}
        """The points that have, or have had, control."""

    def point(self, name: str) -> int:
        """Its number, which a new point gets here."""
        if name not in self.points:
            self.points[name] = len(self.point_names)
            self.point_names.append(name)
        return self.points[name]

    def rays_of(self, points: np.ndarray) -> np.ndarray:
        """In use or not."""
        old = points[points < len(self._starts) - 1]
        later = [ray for point in points.tolist() for ray in self._later.get(point, ())] if self._later else []
        own = self._order[ranges(self._starts[old], self._starts[old + 1] - self._starts[old])]
        return np.concatenate([own, np.array(later, np.int64)])

    def find(self, key: Key) -> int:
        """The ray of a measurement, or -1."""
        point, photo = self.points.get(key[2], -1), self.photos[key[1]]
        old = self._order[self._starts[point] : self._starts[point + 1]] if 0 <= point < len(self._starts) - 1 else ()
        photos = self.rays["photo"]
        return next((int(ray) for ray in (*old, *self._later.get(point, ())) if photos[ray] == photo), -1)

    def get(self, key: Key, on_file: bool = False) -> Record | None:
        if key[0] != "image":
            return (self.known if on_file else self.used).get(key)
        if (ray := self.find(key)) < 0 or not (on_file or self.rays["used"][ray]):
            return None
        return *self.rays["xy"][ray].tolist(), float(self.rays["sigma"][ray])

    def put(self, key: Key, record: Record | None) -> None:
        if key[0] != "image":
            if record is None:
                del self.used[key]
            else:
                self.used[key] = self.known[key] = record
                if key[0] == "control":
                    self.controlled.add(self.point(key[1]))
            return
        ray, photo, point = self.find(key), self.photos[key[1]], self.point(key[2])
        if ray < 0:
            ray, self.count = self.count, self.count + 1
            self.rays = with_room(self.rays, self.count)
            self._later.setdefault(point, []).append(ray)
        self.measured[photo] += int(record is not None) - int(self.rays["used"][ray])
        if record is None:
            self.rays["used"][ray] = False
        else:
            self.rays[ray] = photo, point, record[:2], record[2], True

    def image_keys(self, rays: np.ndarray) -> list[Key]:
        pairs = zip(self.rays["photo"][rays].tolist(), self.rays["point"][rays].tolist(), strict=True)
        return [("image", self.photo_names[photo], self.point_names[point]) for photo, point in pairs]

    def control_of(self, point: int) -> np.ndarray:
        """(2, 3): the surveyed values in use and their sigmas, or NaN."""
        name = self.point_names[point]
        return np.array([self.used.get(("control", name, axis), (np.nan, np.nan)) for axis in "XYZ"]).T

    def select(self, given: Any, named: dict[str, Any]) -> list[Key]:
        chosen = arguments(given, named, SELECTORS)
        keys = once([self._image(pair) for pair in self._pairs(chosen["images"])])
        for key in keys:
            if self.get(key) is None:
                mend = "check the names" if self.get(key, on_file=True) is None else "it is on file, so add it first"
                raise InputError(f"{describe(key)} is not in the adjustment; {mend}")
        for selector in SELECTORS[1:]:
            for entry in self._names(selector, chosen[selector]):
                if not (own := [key for key in self._expand(selector, entry) if self.get(key) is not None]):
                    raise InputError(f"{selector}: {entry} has nothing in the adjustment; check the name")
                keys += own
        return list(dict.fromkeys(keys))

    def entries(self, given: Any, named: dict[str, Any]) -> Edit:
        chosen, pairs = arguments(given, named, SELECTORS), list[tuple[Key, Any]]()
        images = chosen["images"]
        for pair, values in with_values(images if isinstance(images, Mapping) else self._pairs(images)):
            pairs.append((self._image(pair), values))
        for selector in SELECTORS[1:]:
            own = chosen[selector]
            for entry, values in with_values(own if isinstance(own, Mapping) else self._names(selector, own)):
                keys = self._expand(selector, entry)
                if values is None:
                    keys = [key for key in keys if self.get(key, True) is not None and self.get(key) is None]
                    if not keys:
                        raise InputError(f"{selector}: {entry} has nothing on file that is not in use; give values")
                    pairs += [(key, None) for key in keys]
                elif selector in self.components and isinstance(entry, tuple):
                    pairs.append((keys[0], listed(values)))
                elif selector == "control" and len(values := listed(values)) == 6:
                    pairs += [(key, values[at::3]) for at, key in enumerate(keys) if values[at] is not None]
                else:
                    mend = "give (name, component): (value, sigma), or for control name: (X, Y, Z, and three sigmas)"
                    raise InputError(f"{selector}: {entry} has the values {values!r}; {mend}")
        once(
            [key for key, values in pairs if values is not None]
            + list({key for key, values in pairs if values is None})
        )
        return {key: self._record(key, values) for key, values in pairs}

    def _record(self, key: Key, values: Any) -> Record:
        known, count = self.get(key, on_file=True), 2 if key[0] == "image" else 1
        if key[0] == "navigation" and known is None:
            raise InputError(f"the block has no {describe(key)}; put it into navigation.csv and start again")
        if values is None:
            if known is None:
                raise InputError(f"{describe(key)} is not on file; give its values")
            return known
        if len(values := listed(values)) not in (count, count + 1):
            raise InputError(
                f"{describe(key)} is {values}; give {'x, y' if count == 2 else 'a value'} and perhaps a sigma"
            )
        if len(values) == count and known is None and key[0] == "control":
            raise InputError(f"{describe(key)} has no sigma; give one, or 0 to hold it")
        sigma = values[count] if len(values) > count else known[-1] if known else self.block.sigma_image
        return *(number(value, f"a value of {describe(key)}") for value in values[:count]), checked_sigma(sigma, key)

    def photo(self, name: Any) -> int:
        if str(name) not in self.photos:
            raise InputError(f"the block has no photo {name}; check the name, or add the photo first")
        return self.photos[str(name)]

    def _image(self, pair: Any) -> Key:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not str(pair[1]):
            raise InputError(f"{pair!r} names no measurement; give (photo, point)")
        return "image", self.photo_names[self.photo(pair[0])], str(pair[1])

    @staticmethod
    def _pairs(images: Any) -> list[Any]:
        single = isinstance(images, tuple) and len(images) == 2 and not isinstance(images[0], tuple | list)
        return [images] if single else listed(images)

    def _names(self, selector: str, given: Any) -> Iterable[Any]:
        single = isinstance(given, tuple) and len(given) == 2 and given[1] in self.components.get(selector, ())
        return [given] if single else [tuple(one) if isinstance(one, list) else one for one in listed(given)]

    def _expand(self, selector: str, entry: Any) -> list[Key]:
        """All that an entry may mean, whether there is such an observation or not."""
        if selector in self.components:
            name, *parts = entry if isinstance(entry, tuple) and entry else (entry,)
            known = self.components[selector]
            if isinstance(entry, tuple) and (len(parts) != 1 or parts[0] not in known):
                raise InputError(f"{selector}: {entry} names no component; give a name and one of {', '.join(known)}")
            return [(selector, str(name), part) for part in parts or known]
        if selector == "photos":
            rays = np.flatnonzero(self.rays["photo"][: self.count] == self.photo(entry))
            return self.image_keys(rays) + self._expand("navigation", str(entry))
        rays = self.rays_of(np.array([self.points[str(entry)]] if str(entry) in self.points else [], np.int64))
        return self.image_keys(rays) + self._expand("control", str(entry))
