"""What the readers of other programs' formats share."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks import limits
from blocks.block import Block, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.measurements import drop_unmeasured
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.rigs import Rig
from blocks.tables import text

FLIP = np.diag([1.0, -1.0, -1.0])
"""Between our camera frame and that of computer vision, which has y down and looks along +z."""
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
    return (
        replace(block, rigs=rigs, photos=replace(block.photos, station=block.photos.names.take(references)))
        if rigs
        else block
    )


def poses(camera_from_world: np.ndarray, translation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Projection centres, and world from camera, where a point is at R X + t in the camera."""
    return -np.einsum("nji,nj->ni", camera_from_world, translation), camera_from_world.swapaxes(1, 2).copy()


def nearest_rotations(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotations for matrices that were rounded in writing, and which of them were no rotations at all."""
    left, _, right = np.linalg.svd(matrices)
    nearest = left @ right
    return nearest, (np.abs(nearest - matrices).max(axis=(1, 2), initial=0) > 0.01) | (np.linalg.det(nearest) < 0)


def _misfits(block: Block, rows: np.ndarray) -> np.ndarray:
    misfit, observations, cameras = np.zeros(len(rows)), block.observations, list(block.cameras.values())
    if block.points.position is not None:
        photo = observations.photo[rows]
        offset = block.points.position[observations.point[rows]] - block.photos.position[photo]
        rays, camera = np.einsum("nji,nj->ni", block.photos.rotation[photo], offset), block.photos.camera[photo]
        for number in np.unique(camera):
            own = camera == number
            misfit[own] = np.hypot(*(cameras[number].project(rays[own]) - observations.xy[rows[own]]).T)
    return np.nan_to_num(misfit, nan=np.inf)


def _without_repeats(block: Block, path: Path, reading: Reading) -> Observations:
    """Feature tracks may pass through one photo twice. The measurement that fits better stays."""
    observations = block.observations
    keys = observations.point.astype(np.int64) << 32 | observations.photo
    ordered = np.sort(keys)
    rows = np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))
    if len(rows) == 0:
        return observations
    rows = rows[np.lexsort((_misfits(block, rows), keys[rows]))]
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
