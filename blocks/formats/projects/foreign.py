"""What the readers of other programs' formats share."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks import limits
from blocks.block import Block, Distances, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common import export
from blocks.measurements import drop_unmeasured
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.rigs import Rig
from blocks.tables import text
from blocks.validate import is_measured

FILM_SIGMA = 0.005
"""Millimetres, for measurements in such."""
_NOT_DISTORTION = ("f", "fx", "fy", "cx", "cy", "x0", "y0", "b1", "b2")
_RATIONAL = ("k4", "k5", "k6")  # the denominator of full_opencv, which a block can hardly tell from its numerator


def calibrating(camera: Camera, reading: Reading) -> Camera:
    """For a format that does not say what to estimate: as COLMAP does, the focal length and the distortion in use."""
    reading.calibrating = True
    held = (*_NOT_DISTORTION, *camera.definition.constants, *_RATIONAL * (camera.model == "full_opencv"))
    used = sorted(name for name in camera.definition.parameters if name not in held and camera.parameters.get(name))
    return replace(camera, estimate=[*(name for name in camera.definition.positive if name[0] == "f"), *used])


def assumed_sigma(path: Path, sigma: float, unit: str, reading: Reading) -> float:
    if reading.sigma_image is None:
        reading.assumed.add("image")
        reading.assume(f"{path.name} gives no image sigma, so {sigma:g} {unit} was assumed; set it with --sigma-image.")
    return sigma


def distinct(names: Iterable[str]) -> list[str]:
    """A name that comes again gets a number."""
    found, counts = dict[str, None](), Counter[str]()
    for given in names:
        name = given
        while name in found:
            counts[given] += 1
            name = f"{given}_{counts[given] + 1}"
        found[name] = None
    return list(found)


def file_names(paths: list[str]) -> Names:
    """With as many of their folders as it takes to tell them apart."""
    parts = [re.split(r"[/\\]", path) for path in paths]
    tails = (
        ["/".join(own[-depth:]) for own in parts] for depth in range(1, min(max(map(len, parts), default=0), 9) + 1)
    )
    return Names(next((names for names in tails if len(set(names)) == len(names)), None) or distinct(paths))


def numbered_beside(numbers: np.ndarray, others: Names) -> Names:
    """Names for tie points, which keep clear of the markers'."""
    names, prefix = Names(numbers), ""
    while (others.find(names) >= 0).any():
        prefix += "t"
        names = Names(f"{prefix}{number}" for number in numbers.tolist())
    return names


def with_rigs(block: Block, references: np.ndarray) -> Block:
    """`references` has, for each photo, the one that it was taken with; or itself."""
    names, camera = list(block.cameras), block.photos.camera
    pairs = np.unique(np.column_stack([camera[references], camera]), axis=0)
    heads = pairs[pairs[:, 0] != pairs[:, 1]]
    rigs = {
        names[own]: Rig([names[own], *(names[head] for head in heads[heads[:, 0] == own, 1])])
        for own in np.unique(heads[:, 0])
    }
    if not rigs:
        return block
    return replace(block, rigs=rigs, photos=replace(block.photos, station=block.photos.names.take(references)))


def between_measured_points(table: Distances, block: Block, path: Path, reading: Reading) -> Distances:
    kept = is_measured(table.start, block) & is_measured(table.end, block)
    if not kept.all():
        pairs = Names(f"{first} to {second}" for first, second in zip(table.start, table.end, strict=True))
        reading.note(f"{path.name}: distances to points that are not measured went unused: {pairs.listing(~kept)}.")
    return table.take(kept)


def poses(camera_from_world: np.ndarray, translation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Projection centres, and world from camera, where a point is at R X + t in the camera."""
    return -np.einsum("nji,nj->ni", camera_from_world, translation), camera_from_world.swapaxes(1, 2).copy()


def nearest_rotations(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotations for matrices that were rounded in writing, and which of them were no rotations at all."""
    left, _, right = np.linalg.svd(matrices)
    nearest = left @ right
    return nearest, (np.abs(nearest - matrices).max(axis=(1, 2), initial=0) > 0.01) | (np.linalg.det(nearest) < 0)


def rotation_of(elements: Any, error: Callable[[str], InputError]) -> np.ndarray:
    """Likewise for the nine elements of one matrix. `error` knows their place in the file."""
    nearest, bad = nearest_rotations(np.reshape(elements, (1, 3, 3)))
    if bad[0]:
        raise error("this matrix is not a rotation; save or export it again")
    return nearest[0]


def misfits(block: Block, rows: Observations) -> np.ndarray:
    """How far these measurements lie from the projections of their points, in a Cartesian frame; or NaN."""
    photos, misfit = block.photos, np.empty(len(rows))
    offset = export.positions(block)[rows.point] - photos.position[rows.photo]
    rays = np.einsum("nji,nj->ni", photos.rotation[rows.photo], offset)
    members = export.groups(photos.camera[rows.photo], len(block.cameras))
    for camera, own in zip(block.cameras.values(), members, strict=True):
        misfit[own] = np.hypot(*(camera.project(rays[own]) - rows.xy[own]).T)
    return misfit


def _without_repeats(block: Block, path: Path, reading: Reading) -> Observations:
    """Feature tracks may pass through one photo twice. The measurement that fits better stays."""
    observations = block.observations
    keys = observations.point.astype(np.int64) << 32 | observations.photo
    ordered = np.sort(keys)
    rows = np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))
    if len(rows) == 0:
        return observations
    rows = rows[np.lexsort((misfits(block, observations.take(rows)), keys[rows]))]  # NaN comes last
    extra = rows[1:][keys[rows[1:]] == keys[rows[:-1]]]
    listing = block.points.names.listing(np.unique(observations.point[extra]))
    reading.note(
        f"{path.name}: {len(extra):,} measurements were left out because their point has a better one in the same "
        f"photo (points {listing})."
    )
    return observations.take(np.delete(np.arange(len(observations)), extra))


def tracked_block(
    cameras: Mapping[str, Camera], photos: Photos, points: Points, rows: Observations, path: Path, reading: Reading
) -> Block:
    """A block of feature tracks, whose indices are known to be in range."""
    if len(rows) == 0:
        raise InputError("it holds no image measurements; export the block with its tie points", path)
    reading.numbered = True
    rows = replace(
        rows, photo=rows.photo.astype(np.int32), point=rows.point.astype(np.int32), xy=np.ascontiguousarray(rows.xy)
    )
    block = Block(cameras, photos, drop_unmeasured(points, rows, path, reading), rows)
    return replace(block, observations=_without_repeats(block, path, reading))


class Numbers:
    """All the numbers of a text file that ignores line ends, as BAL and Bundler do."""

    def __init__(self, path: Path, reading: Reading, titles: int = 0) -> None:
        self.path, self._reading, self._titles = path, reading, titles
        parts = [np.zeros(0)]
        for chunk in text.chunks(path, reading):
            if titles and len(parts) == 1:
                chunk = b"".join(chunk.lstrip().splitlines(keepends=True)[titles:])
            words = chunk.split()
            try:
                parts.append(np.array(words, float))
            except ValueError:
                parts.append(np.array([_float_or_nan(word) for word in words]))
            for place in np.flatnonzero(~(np.abs(parts[-1]) <= limits.MAGNITUDE))[:1]:
                message = f"{shown(words[place].decode())} is not a finite number; correct it"
                raise self.error(message, sum(map(len, parts[:-1])) + place)
        self.values = np.concatenate(parts)

    def error(self, message: str, place: Any) -> InputError:
        """An error on the line of the number at `place`."""
        line, titles = 0, self._titles
        for line, content in text.lines(self.path, self._reading):  # noqa: B007
            if titles:
                titles -= bool(content.strip())
            elif (place := place - len(content.split())) < 0:
                break
        return InputError(message, self.path, line or None)

    def indices(self, places: Any, what: str, count: float) -> np.ndarray:
        """The whole numbers below `count` at these places."""
        values = self.values[places]
        for row in np.flatnonzero((values != np.floor(values)) | (values < 0) | (values >= count))[:1]:
            message = f"{what} is {values[row]:.15g}; give a whole number from 0 to {count - 1:,.0f}"
            raise self.error(message, np.arange(len(self.values))[places][row])
        return values.astype(np.int64)


def _float_or_nan(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
