"""A block's observations by name: what users' names and values mean. It does no geometry."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blocks.errors import InputError
from bundle.model.survey import Survey
from bundle.model.unknowns.kind import XYZ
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
from bundle.sequential.opening import Opening


class Register:
    def __init__(self, opening: Opening) -> None:
        self.ledger, self.measurements, self._corrections = opening.ledger, opening.measurements, opening.corrections
        block = self.ledger.block
        self.photo_names, self.point_names = block.photos.names.tolist(), block.points.names.tolist()
        self.photos = {name: at for at, name in enumerate(self.photo_names)}
        self.points = {name: at for at, name in enumerate(self.point_names)}
        self.selectors = ("images", *self.survey.selectors, "points", "photos")

    @property
    def survey(self) -> Survey:
        return self.ledger.survey

    def point(self, name: str) -> int:
        """Its number, which a new point gets here."""
        if name not in self.points:
            self.points[name] = len(self.point_names)
            self.point_names.append(name)
        return self.points[name]

    def get(self, key: Key, on_file: bool = False) -> Record | None:
        if key[0] == "image":
            return self.measurements.get(self.photos[key[1]], self.points.get(key[2], -1), on_file)
        return self.ledger.get(key, on_file)

    def image_keys(self, rays: np.ndarray) -> list[Key]:
        photos, points = (self.measurements.rays[name][rays].tolist() for name in ("photo", "point"))
        return [("image", self.photo_names[a], self.point_names[b]) for a, b in zip(photos, points, strict=True)]

    def select(self, given: Any, named: dict[str, Any]) -> list[Key]:
        chosen = arguments(given, named, self.selectors)
        keys = once([self._image(pair) for pair in self._pairs(chosen["images"])])
        for key in keys:
            if self.get(key) is None:
                mend = "check the names" if self.get(key, on_file=True) is None else "it is on file, so add it first"
                raise InputError(f"{describe(key)} is not in the adjustment; {mend}")
        for selector in (one for one in self.selectors[1:] if one in named):
            for entry in self._names(selector, chosen[selector]):
                if not (own := [key for key in self._expand(selector, entry) if self.get(key) is not None]):
                    raise InputError(f"{selector}: {entry} has nothing in the adjustment; check the name")
                keys += own
        return list(dict.fromkeys(keys))

    def entries(self, given: Any, named: dict[str, Any]) -> Edit:
        chosen, pairs = arguments(given, named, self.selectors), list[tuple[Key, Any]]()
        images = chosen["images"]
        for pair, values in with_values(images if isinstance(images, Mapping) else self._pairs(images)):
            pairs.append((self._image(pair), values))
        for selector in (one for one in self.selectors[1:] if one in named):
            own = chosen[selector]
            for entry, values in with_values(own if isinstance(own, Mapping) else self._names(selector, own)):
                pairs += self._with_values(selector, entry, values)
        once(
            [key for key, values in pairs if values is not None]
            + list({key for key, values in pairs if values is None})
        )
        return {key: self._record(key, values) for key, values in pairs}

    def _with_values(self, selector: str, entry: Any, values: Any) -> list[tuple[Key, Any]]:
        """The observations that an entry gives values for; or without values, those on file that are not in use."""
        keys = self._expand(selector, entry)
        if values is None:
            keys = [key for key in keys if self.get(key, True) is not None and self.get(key) is None]
            if not keys:
                raise InputError(f"{selector}: {entry} has nothing on file that is not in use; give values")
            return [(key, None) for key in keys]
        if selector in self.survey.selectors and isinstance(entry, tuple) and len(keys) <= 1:
            return [(keys[0] if keys else self._new_key(selector, entry), listed(values))]
        if selector == "control" and not isinstance(entry, tuple) and len(values := listed(values)) == 6:
            given = [(at, axis) for at, axis in enumerate(XYZ) if values[at] is not None]
            return [(self._new_key(selector, (entry, axis)), values[at::3]) for at, axis in given]
        mend = "give (name, component): (value, sigma), or for control name: (X, Y, Z, and three sigmas)"
        raise InputError(f"{selector}: {entry} has the values {values!r}; {mend}")

    def _new_key(self, selector: str, entry: tuple[Any, ...]) -> Key:
        if selector == "control":  # it may come before its point is measured
            self.point(str(entry[0]))
        elif selector == "navigation" and entry[1] in XYZ and (time := self.ledger.block.photos.time) is not None:
            flown = self.ledger.block.navigation
            needs_times = flown.drift != "none" or flown.stretches or flown.lag or flown.estimate_lag
            if needs_times and np.isnan(time[self.photo(entry[0])]):
                raise InputError(f"photo {entry[0]} has no time, which a drift, a lag or a stretch needs; give it one")
        return self.ledger.new_key(selector, tuple(map(str, entry)), self.point_names)

    def _record(self, key: Key, values: Any) -> Record:
        known = self.get(key, on_file=True)
        if values is None:
            if known is None:
                raise InputError(f"{describe(key)} is not on file; give its values")
            return known
        if key[0] == "image":
            weights = known[2:] if known else (1.0, 0.0, self.ledger.block.sigma_image)
            return self._image_record(key, listed(values), weights)
        if len(values := listed(values)) not in (1, 2):
            raise InputError(f"{describe(key)} is {values}; give a value and perhaps a sigma")
        if len(values) == 1 and known is None:
            raise InputError(f"{describe(key)} has no sigma; give one{', or 0 to hold it' * (key[0] == 'control')}")
        sigma = values[1] if known is None or len(values) == 2 else known[-1]
        value = number(values[0], f"a value of {describe(key)}") - self._corrections.get(key, 0.0)
        return value, checked_sigma(sigma, key)

    def _image_record(self, key: Key, values: list[Any], weights: Record) -> Record:
        if not 2 <= len(values) <= 5:
            mend = "give x, y and perhaps a sigma, or sigma_x, sigma_y and a correlation"
            raise InputError(f"{describe(key)} is {values}; {mend}")
        given = [number(value, f"a value of {describe(key)}") for value in values[:2]]
        x, y = self.measurements.corrected(self.photos[key[1]], given)
        if len(values) == 2:
            return x, y, *weights
        sigmas = [checked_sigma(value, key) for value in values[2:4]]
        correlation = number(values[4], f"the correlation of {describe(key)}") if len(values) == 5 else 0.0
        if not abs(correlation) < 1:
            raise InputError(f"the correlation of {describe(key)} is {values[4]}; give a number between -1 and 1")
        return x, y, sigmas[-1] / sigmas[0], correlation, sigmas[0]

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

    def _components(self, selector: str) -> list[str]:
        """Those that all members have, where one name says which member is meant; otherwise none."""
        kinds = [kind for kind in self.survey.kinds if kind.selector == selector and len(kind.name_columns) == 1]
        return [component for kind in kinds for component in kind.components(0)]

    def _names(self, selector: str, given: Any) -> Iterable[Any]:
        """A tuple is a list of names, unless it is one name of several parts."""
        if isinstance(given, tuple) and len(given) > 1 and all(type(part) is str for part in given):
            components = self._components(selector)
            is_one = not components or (len(given) == 2 and given[1] in components)
            if is_one and selector in self.survey.selectors:
                return [given]
        return [tuple(one) if isinstance(one, list) else one for one in listed(given)]

    def _expand(self, selector: str, entry: Any) -> list[Key]:
        """All on file that an entry may mean."""
        survey, measurements, images = self.survey, self.measurements, list[Key]()
        if selector in survey.selectors:
            name = tuple(map(str, entry if isinstance(entry, tuple) and entry else (entry,)))
            known = self._components(selector)
            if isinstance(entry, tuple) and known and (len(name) != 2 or name[1] not in known):
                raise InputError(f"{selector}: {entry} names no component; give a name and one of {', '.join(known)}")
            rows = survey.find(selector, name)
        elif selector == "photos":
            photo = self.photo(entry)
            images = self.image_keys(np.flatnonzero(measurements.rays["photo"][: measurements.count] == photo))
            rows = np.flatnonzero(survey.station == survey.setting.selection.station[photo])
        elif (point := self.points.get(str(entry))) is not None:
            images = self.image_keys(measurements.of_points(np.array([point])))
            if not (is_retained := self.ledger.retained == point).any():
                return images
            rows = np.flatnonzero(survey.points @ is_retained)
        else:
            return []
        return images + [self.ledger.keys[row] for row in rows[survey.tested[rows]]]
