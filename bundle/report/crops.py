"""Cuts of the photos around the marks that the run doubts, if the photos are still where they were matched."""

import base64
import io
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from blocks.formats.photos.tags import DAMAGE, opened_image, stored_pixels, viewable
from blocks.matching import store
from bundle.report.facts import Facts

_MOST = 12  # each takes the decoding of a photo
_LEAST_SIDE, _LARGEST_SIDE, _SHOWN_SIDE = 120, 600, 240  # pixels
_QUALITY = 80


@dataclass(frozen=True)
class Crop:
    point: str
    photo: str
    error: np.ndarray
    """Marked minus adjusted, in pixels; NaN for a mark that is no blunder itself."""
    side: float
    """In the photo's pixels. The mark is in the middle."""
    picture: str
    """A data address."""


def _doubted_rows(facts: Facts) -> tuple[np.ndarray, np.ndarray]:
    """Of the measurements, with their errors: the marks that are blunders, then some of each point that is one."""
    block, found, blunders = facts.block, facts.outcome.collection.found, facts.result.blunders
    marks = np.flatnonzero(np.isin(found.point, block.points.names.find(block.control.names)))
    marks = marks[np.argsort(-found.findings.statistic[marks], kind="stable")]
    names = [*blunders["point"][blunders["kind"] == "control"], *facts.result.control["point"][facts.missed]]
    rows = found.findings.index[marks].tolist()
    points = block.observations.point[:] if names else None
    for point in block.points.names.find(list(dict.fromkeys(names))[:_MOST]):
        rows += [row for row in np.flatnonzero(points == point).tolist() if row not in rows][:2]
    errors = np.full((len(rows), 2), np.nan)
    errors[: len(marks)] = found.findings.error[marks]
    return np.array(rows[:_MOST], int), errors[:_MOST]


def doubted_marks(facts: Facts) -> list[Crop]:
    """A photo that has changed since it was matched, or cannot be read, gives none."""
    block, made = facts.block, dict[int, Crop]()
    if not (
        len(block.control) and block.sources and (folder := store.photos_matched_in(Path(block.sources[0]).parent))
    ):
        return []
    (rows, errors), matched, own = _doubted_rows(facts), store.fingerprints_among(block.sources), block.observations
    photos = [int(own.photo[row]) for row in rows]
    for photo, places in groupby(np.argsort(photos).tolist(), photos.__getitem__):
        name, frame = block.photos.names[photo], facts.scene.frames[block.photos.camera[photo]]
        try:
            if matched.get(name) != store.fingerprint(folder / name):
                continue
            with opened_image(folder / name) as image:
                pixels = stored_pixels(image)
                for at in places:
                    side = float(np.clip(2.4 * np.abs(np.nan_to_num(errors[at])).max(), _LEAST_SIDE, _LARGEST_SIDE))
                    corners = (own.xy[rows[at]] + np.array([[-side], [side]]) / 2) * pixels.size / frame[2:]
                    point = block.points.names[own.point[rows[at]]]
                    made[at] = Crop(point, name, errors[at], side, _cut(pixels, corners))
        except DAMAGE:
            continue
    return [made[at] for at in sorted(made)]


def _cut(image: Any, corners: np.ndarray) -> str:
    """The corners may lie outside the image."""
    origin = np.floor(corners[0])
    padded = viewable(image.crop((*origin, *np.ceil(corners[1]))))
    return as_address(padded, corners - origin, (_SHOWN_SIDE, _SHOWN_SIDE), _QUALITY)


def as_address(image: Any, corners: np.ndarray, size: tuple[int, int], quality: int) -> str:
    """A part of an image, as the data address of a JPEG. Its corners (2, 2) may lie between pixels."""
    from PIL import Image

    part = image.resize(size, Image.Resampling.BICUBIC, tuple(corners.flat))
    part.save(stream := io.BytesIO(), "JPEG", quality=quality, optimize=True)
    return "data:image/jpeg;base64," + base64.b64encode(stream.getvalue()).decode()
