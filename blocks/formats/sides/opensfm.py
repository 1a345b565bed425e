"""OpenSfM's ground_control_points.json."""

from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block, Control, Observations, Photos
from blocks.errors import InputError
from blocks.formats.common.json_files import finite, read_json, shaped
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.survey import known_photos
from blocks.formats.common.systems import WGS84
from blocks.formats.sides.marks import in_pixels
from blocks.measurements import find_duplicate
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.tables import Rows


def to_pixels(cameras: Any, photos: Photos, photo: np.ndarray, normalised: np.ndarray) -> np.ndarray:
    """OpenSfM counts from the image centre with y down, in units of the image's longer side."""
    sizes = np.array([(camera.width, camera.height) for camera in cameras.values()], float)[photos.camera[photo]]
    return sizes / 2 + normalised * sizes.max(axis=1, keepdims=True)


def read_control(path: Path, block: Block, reading: Reading) -> tuple[Control, Observations]:
    """A point without a position is a tie point that was measured by hand."""
    content = read_json(path, reading)
    with shaped(path, "OpenSfM's ground control points"):
        points = content["points"]
        names, position = Names(point["id"] for point in points), np.full((len(points), 3), np.nan)
        for row, point in enumerate(points):
            if place := point.get("position"):
                position[row, :2] = finite([place["longitude"], place["latitude"]], 2)
                position[row, 2] = finite(place["altitude"]) if "altitude" in place else np.nan
        seen = [(row, view) for row, point in enumerate(points) for view in point.get("observations", ())]
        columns = {
            "photo": Names(view["shot_id"] for _, view in seen).arrow,
            "point": np.array([r for r, _ in seen], int),
        }
        columns["xy"] = finite([view["projection"] for _, view in seen], -1, 2)
        if len(set(names)) < len(names) or (np.abs(position[:, :2]) > [360, 90]).any():
            raise InputError("two points have one id, or a latitude or longitude is out of range; correct it")
    rows, photo = known_photos(
        Rows(path, np.ones(len(seen), int), columns), PhotoFinder(block.photos.names, reading), reading
    )
    in_pixels(block, photo, path)
    measured = Observations(
        photo, rows.number("point"), to_pixels(block.cameras, block.photos, photo, rows.number("xy"))
    )
    if np.isnan(measured.xy).any():
        raise InputError("its image coordinates need the image's size; give the cameras a width and a height", path)
    if twice := find_duplicate(measured, len(names)):
        raise InputError(f"point {shown(names[measured.point[twice[0]]])} is twice in one photo; remove one", path)
    sigma = np.tile(assume_sigmas(path, "control", reading), (len(names), 1))
    return Control(names, position, sigma, np.zeros(len(names), bool), reading.systems.get("control", WGS84)), measured
