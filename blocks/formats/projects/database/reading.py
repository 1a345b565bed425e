"""A block from a COLMAP database, whose cameras and positions are its own or those of the photos' tags."""

import sqlite3
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks.block import Block, Navigation, Photos
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common.precisions import with_default_sigmas
from blocks.formats.common.systems import WGS84
from blocks.formats.photos.cameras import GUESSED_FOCAL, NOMINAL_FOCAL
from blocks.formats.photos.headings import with_checked_headings
from blocks.formats.photos.inventory import DATABASE, holds_matches, read_inventory
from blocks.formats.photos.unmatched import Unmatched
from blocks.formats.projects import foreign
from blocks.formats.projects.database import tables
from blocks.formats.projects.database.tie_points import tie_points
from blocks.names import Names
from blocks.reading import Reading

_Described = tuple[list[tables.Image], dict[str, Camera], np.ndarray, Navigation]
"""The block's images, its cameras, each image's place among those, and the navigation data."""
_DISTORTION = ("k1", "k2", "p1", "p2")
_PRIOR = "The database's focal lengths are also priors, with a sigma of"


def read(path: Path, reading: Reading) -> Block:
    with tables.opened(path) as database:
        has_tags = path.name == DATABASE and holds_matches(path.parent)
        images, cameras, camera, flown = (_by_the_tags if has_tags else _by_itself)(database, path, reading)
        reading.source(path)
        sizes = np.array([(own.width, own.height) for own in cameras.values()])[camera]
        points, rows = tie_points(database, images, sizes, path, reading)
    reading.calibrating = True
    names, count = Names(image.name for image in images), len(images)
    if (untied := np.bincount(rows.photo, minlength=count) == 0).any():
        reading.note(f"These photos match no other: {names.listing(untied)}.")
    photos = Photos(names, camera, np.full((count, 3), np.nan), np.full((count, 3, 3), np.nan))
    sigma = foreign.assumed_sigma(path, 1.0, "pixel", reading)
    block = Block(cameras, photos, points, rows, sigma_image=sigma)
    return replace(block, navigation=with_checked_headings(block, flown, path, reading))


def _by_the_tags(database: sqlite3.Connection, path: Path, reading: Reading) -> _Described:
    inventory = read_inventory(path.parent, reading)
    stored = {image.name: image for image in tables.images(database)}
    photos = inventory.photos
    if not inventory.complete or not photos or any(photo.name not in stored for photo in photos):
        raise InputError(f"the matching of {inventory.folder} did not finish; run it again, and it goes on", path)
    block = Unmatched(inventory).block(reading)
    return [stored[photo.name] for photo in photos], dict(block.cameras), block.photos.camera, block.navigation


def _by_itself(database: sqlite3.Connection, path: Path, reading: Reading) -> _Described:
    if not (images := tables.images(database)):
        raise InputError("it holds no image; extract and match the features first")
    numbers, place = np.unique([image.camera for image in images], return_inverse=True)
    listed = [tables.camera(database, number) for number in numbers.tolist()]
    # COLMAP gives each image a camera unless it is told otherwise, and such a block could hardly be calibrated.
    values = [(own.model, *own.values) for own, _ in listed]
    alone = np.bincount(place) == 1
    first_alike: dict[tuple[object, ...], int] = {}
    merged = np.array([first_alike.setdefault(key, n) if alone[n] else n for n, key in enumerate(values)])
    used, place = np.unique(merged[place], return_inverse=True)
    if len(used) < len(listed):
        reading.assume(f"{path.name}: images with a camera each, all of the same values, were given one to share.")
    cameras = {str(numbers[n]): _calibrating(*listed[n], reading) for n in used}
    flown = _priors(database, images, path, reading) if reading.own_navigation else Navigation()
    return images, cameras, place.astype(np.int32), flown


def _calibrating(camera: Camera, focal_is_known: bool, reading: Reading) -> Camera:
    """As COLMAP's mapper would: the focal length, and the distortion that the model has, though it is 0 so far."""
    camera = foreign.calibrating(camera, reading)
    focal = [own for own in camera.estimate if own.startswith("f")]
    lens = [own for own in _DISTORTION if own in camera.definition.parameters]
    camera = replace(camera, estimate=list(dict.fromkeys([*camera.estimate, *lens])))
    if focal_is_known:
        reading.assume(f"{_PRIOR} {NOMINAL_FOCAL:.0%}, where COLMAP had them from the photos' tags or from you.")
    else:
        reading.note(f"{_PRIOR} {GUESSED_FOCAL:.0%}, where they are only COLMAP's guess.")
    share = NOMINAL_FOCAL if focal_is_known else GUESSED_FOCAL
    return replace(camera, sigmas={own: share * camera.parameters[own] for own in focal})


def _priors(database: sqlite3.Connection, images: list[tables.Image], path: Path, reading: Reading) -> Navigation:
    priors = tables.priors(database)
    own = {number: priors[image.id] for number, image in enumerate(images) if image.id in priors}
    if not own:
        return Navigation()
    in_degrees = {prior.system == tables.WGS84_PRIOR for prior in own.values()}
    if len(in_degrees) > 1:
        raise InputError("some of its positions are degrees and others are not; add --navigation none")
    position = np.array([prior.position for prior in own.values()])
    variance = np.array([np.diag(prior.covariance) for prior in own.values()])
    crs = WGS84 if in_degrees.pop() else None
    if crs is not None:
        position = np.where(position[:, :2].any(axis=1, keepdims=True), position[:, [1, 0, 2]], np.nan)
    sigma = with_default_sigmas(np.sqrt(np.where(variance > 0, variance, np.nan)), position, np.ones(3), path, reading)
    unobserved = np.full((len(own), 3), np.nan)
    return Navigation(np.array(list(own), np.int32), position, sigma, unobserved, unobserved.copy(), crs=crs)
