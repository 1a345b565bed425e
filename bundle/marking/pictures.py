"""What the page carries of each photo: all of it at a reduced size, and a sharp crop around each prediction."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.photos.folder import image_names, reason_of
from blocks.formats.photos.tags import DAMAGE, opened_image, stored_pixels, viewable
from blocks.matching import store
from blocks.names import Names
from blocks.reading import Reading
from bundle.findings import Code, Finding, Severity
from bundle.marking.prediction import View
from bundle.report.crops import as_address
from bundle.wording import counted, first_few

CONFIDENCE = 2.448
"""Sigmas: the ellipse that holds the point 19 times out of 20."""
LEAST_CROP, LARGEST_CROP = 320, 1400
"""Pixels along a side. A crop keeps the photo's resolution, so that a mark on it is as good as one on the photo."""
OVERVIEW = 1400
"""Pixels along the longer side of a whole photo."""
_MARGIN = 1.15
_ROUNDING = 2.0  # pixels, by which a resized image's sides may be out of proportion
_SHARP, _ROUGH = 85, 60  # JPEG qualities

Box = tuple[int, int, int, int]
"""Left, top, width and height in the pixels of the measurements."""


@dataclass(frozen=True)
class Layer:
    box: Box
    blur: float
    """How many pixels of the measurements one of its own spans."""
    address: str
    """A JPEG, as a data address."""


@dataclass(frozen=True)
class Picture:
    offered: list[View]
    layers: list[Layer]
    """The first is the whole photo. One that sees a point but is not among its best has none."""
    file: Path
    fingerprint: str


def _box(view: View, size: np.ndarray) -> Box:
    side = np.clip(2 * _MARGIN * CONFIDENCE * view.ellipse[0], LEAST_CROP, LARGEST_CROP)
    extent = np.minimum(side, size).astype(int)
    left, top = np.clip((view.pixel if view.mark is None else view.mark) - extent / 2, 0, size - extent).astype(int)
    return int(left), int(top), int(extent[0]), int(extent[1])


def _layer(image: Any, size: np.ndarray, box: Box, blur: float = 1.0) -> Layer:
    """The file may have another size than the images that were measured."""
    left, top, width, height = box
    corners = np.minimum(np.array([(left, top), (left + width, top + height)]) * (image.size / size), image.size)
    shown = max(round(width / blur), 1), max(round(height / blur), 1)
    return Layer(box, blur, as_address(image, corners, shown, _SHARP if blur == 1 else _ROUGH))


def _layers(file: Path, views: list[View]) -> list[Layer]:
    """A photo goes in whole and sharp if that takes no more pixels than its overview and its crops would."""
    if not views:
        return []
    with opened_image(file) as opened:
        image, sight = viewable(stored_pixels(opened)), views[0].sight
    size = sight.size if sight.frame_from_scan is None else np.array(image.size, float)
    if abs(image.size[0] / size[0] * size[1] - image.size[1]) > _ROUNDING:
        raise ValueError(f"its {image.size[0]} × {image.size[1]} pixels are not in the proportions of its camera's")
    whole, boxes = (0, 0, int(size[0]), int(size[1])), [_box(view, size) for view in views]
    blur = float(size.max() / OVERVIEW)
    if size.prod() <= size.prod() / blur**2 + sum(width * height for _, _, width, height in boxes):
        return [_layer(image, size, whole)]
    return [_layer(image, size, whole, blur), *(_layer(image, size, box) for box in boxes)]


def cut(
    block: Block, views: list[list[View]], best: int, photos: Path, progress: Callable[[str, float], None]
) -> tuple[dict[int, Picture], list[Finding]]:
    """By its number, the picture of each photo that sees a point and can be read; and a warning on the others.

    Of each point the `best` first views are offered, and those with a mark. Each photo is decoded once.
    """
    files = Names(image_names(photos))
    wanted: dict[int, list[View]] = defaultdict(list)
    for own in views:
        for rank, view in enumerate(own):
            wanted[view.photo] += [view] * (rank < best or view.mark is not None)
    names = block.photos.names.take(list(wanted))
    exact, similar = files.find(names), PhotoFinder(files, Reading()).numbers(names)
    matched = store.fingerprints_among(block.sources)
    made: dict[int, Picture] = {}
    failed: dict[str, str] = {}
    for done, (photo, number) in enumerate(zip(wanted, np.where(exact >= 0, exact, similar), strict=True)):
        progress(f"Cropping: {done:,} of {len(wanted):,} photos", done / len(wanted))
        try:
            if number < 0:
                raise FileNotFoundError(f"no single file in {photos} has that name")
            fingerprint = store.fingerprint(file := photos / files[number])
            if matched.get(names[done]) not in (None, fingerprint):
                raise ValueError("it has changed since it was matched; match the photos again")
            made[photo] = Picture(wanted[photo], _layers(file, wanted[photo]), file, fingerprint)
        except DAMAGE as error:
            if wanted[photo]:
                failed[names[done]] = f"{names[done]} ({reason_of(error)})"
    listing = first_few(list(failed.values()), 4)
    statement = f"The page has no crops of {counted(len(failed), 'photo')}: {listing}."
    return made, [Finding(Code.NO_CROPS, Severity.WARNING, statement, subjects=tuple(failed))] * bool(failed)
