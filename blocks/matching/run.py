"""Matching a folder of photos. Work is done in batches, each of which is kept, so a stopped run loses at most one."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from blocks import geodesy
from blocks.errors import InputError
from blocks.formats.common.systems import is_geographic
from blocks.formats.load import read
from blocks.formats.photos.cameras import cameras_of
from blocks.formats.photos.folder import image_names, reason_of, scan
from blocks.formats.photos.headings import in_plan
from blocks.formats.photos.inventory import INVENTORY, Inventory, read_inventory, write_inventory
from blocks.formats.photos.navigation import exposure_times
from blocks.formats.photos.tags import DAMAGE, opened_image
from blocks.formats.photos.unmatched import Unmatched
from blocks.matching import colmap, pairs, store
from blocks.reading import Reading

IMAGE_SIZE = 3200
"""Pixels along the longer side, to which a larger image is reduced for finding its features."""
NEIGHBOURS = 16
"""How many photos each one proposes to be matched with: two in each of eight directions."""
_LEAST_IMAGE_SIZE, _FEWEST_NEIGHBOURS = 200, 2
_PHOTOS_PER_THREAD, _PAIRS_PER_THREAD = 3, 100
"""In a batch. Smaller ones would leave threads idle at their ends, and index the same features again and again."""

_ON_POINTS = ("control", "marks", "distances")

Progress = Callable[[str, float], None]
_Stations = dict[str, np.ndarray]
"""Metres east and north, by the photos' names."""
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Work:
    """What one run had to do itself."""

    photos: int
    pairs: int


def match_photos(
    photos: Path,
    folder: Path,
    *,
    image_size: int | None = None,
    neighbours: int | None = None,
    threads: int = 1,
    progress: Progress = lambda doing, share: None,
    reading: Mapping[str, Any] | None = None,
) -> Work:
    """Bring the matches in `folder` up to date with the photos. A setting that is None stays as it was there.

    `reading` has the options with which the block will be read. Their side files are checked first, and not after hours
    of matching, and their positions choose the pairs.
    """
    if image_size is not None and image_size < _LEAST_IMAGE_SIZE:
        raise InputError(f"--image-size is {image_size}; give {_LEAST_IMAGE_SIZE} pixels or more")
    if neighbours is not None and neighbours < _FEWEST_NEIGHBOURS:
        raise InputError(f"--neighbours is {neighbours}; give {_FEWEST_NEIGHBOURS} or more")
    if not photos.is_dir():
        raise InputError("there is no such folder; name the one that holds the photos", photos)
    store.refuse_among_the_photos(folder, photos)
    earlier = read_inventory(folder, Reading()) if (folder / INVENTORY).is_file() else None
    progress("Reading the photos' tags", 0.0)
    inventory = _take_stock(
        photos,
        image_size or (earlier.image_size if earlier else IMAGE_SIZE),
        neighbours or (earlier.neighbours if earlier else NEIGHBOURS),
        earlier,
    )
    database = store.Database(folder)
    is_done = earlier == replace(inventory, complete=True) and database.path.is_file()
    # Once there are tie points, the files on points may name some, and can only be read with them.
    reading = {key: value for key, value in (reading or {}).items() if not (is_done and key.startswith(_ON_POINTS))}
    stations = _stations_by_the_side_files(inventory, reading)
    if is_done and not (stations and _waiting(_first_pairs(inventory, stations)[0], _tried(database, inventory))):
        return Work(0, 0)
    colmap.installed()
    with store.claimed(folder):
        if earlier is None:  # this marks the folder as ours, whenever the run may stop
            write_inventory(inventory, folder)
        colmap.create(database.path)
        _forget_what_changed(database, inventory, earlier)
        write_inventory(inventory, folder)
        inventory, described = _find_features(photos, database, inventory, threads, progress)
        matched = _match(database, inventory, stations, threads, progress)
        if not any(database.tried().values()):
            raise InputError("no two of its photos match; they must overlap, and show ground with some texture", photos)
        write_inventory(replace(inventory, complete=True), folder)
    return Work(described, matched)


def _take_stock(photos: Path, image_size: int, neighbours: int, earlier: Inventory | None) -> Inventory:
    found, left_out = scan(photos, list(image_names(photos)))
    fingerprints = {photo.name: store.fingerprint(photos / photo.name) for photo in found}
    inventory = Inventory(str(photos.resolve()), image_size, neighbours, found, fingerprints, left_out)
    if earlier is None:
        return _without(inventory, {})
    damaged = earlier.left_out.keys() & _unchanged(inventory, earlier)
    return _without(inventory, {name: earlier.left_out[name] for name in sorted(damaged)})


def _without(inventory: Inventory, reasons: dict[str, str]) -> Inventory:
    photos, left_out = [photo for photo in inventory.photos if photo.name not in reasons], inventory.left_out | reasons
    if len(photos) < 2:
        why = "".join(f" ({name}: {reason})" for name, reason in list(left_out.items())[:1])
        mend = "give a folder of overlapping JPEG, TIFF or PNG photos"
        raise InputError(f"it holds fewer than two photos that can be read{why}; {mend}", inventory.folder)
    return replace(inventory, photos=photos, left_out=left_out)


def _unchanged(inventory: Inventory, earlier: Inventory | None) -> set[str]:
    if earlier is None or earlier.image_size != inventory.image_size:
        return set()
    return {name for name, _ in inventory.fingerprints.items() & earlier.fingerprints.items()}


def _forget_what_changed(database: store.Database, inventory: Inventory, earlier: Inventory | None) -> None:
    database.restore_names()
    sound = _unchanged(inventory, earlier) & database.described().keys()
    database.forget([number for name, number in database.images().items() if name not in sound])


def _clock(seconds: float) -> str:
    minutes = round(seconds / 60)
    if minutes >= 90:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min" if seconds >= 90 else f"{seconds:.0f} s"


def _reporting(
    batches: Sequence[Sequence[_Item]], doing: str, noun: str, progress: Progress
) -> Iterator[Sequence[_Item]]:
    """The batches, with word before each of how many items are done and how long the rest will take."""
    total, done, started = sum(map(len, batches)), 0, time.monotonic()
    for batch in batches:
        left = f", about {_clock((time.monotonic() - started) * (total - done) / done)} left" if done else ""
        progress(f"{doing}: {done:,} of {total:,} {noun}{left}", done / total)
        yield batch
        done += len(batch)


def _in_batches(items: Sequence[_Item], size: int) -> list[Sequence[_Item]]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def _damage(path: Path) -> str | None:
    """COLMAP would take a file that is cut short, and fill the rest of its image with grey."""
    try:
        with opened_image(path) as image:
            image.draft("L", (1, 1))  # a JPEG is then decoded at an eighth of its size
            image.load()
    except DAMAGE as error:
        return f"it is damaged: {reason_of(error)}"
    return None


def _find_features(
    photos: Path, database: store.Database, inventory: Inventory, threads: int, progress: Progress
) -> tuple[Inventory, int]:
    """Returns the inventory without the images that turn out to be damaged, and how many photos were worked on."""
    cameras, place = cameras_of(inventory.photos, Reading())
    described = database.described()
    batches: list[Sequence[str]] = []
    setup: dict[str, colmap.Lens] = {}  # of each waiting photo
    damaged: dict[str, str] = {}
    for number, camera in enumerate(cameras.values()):
        names = [photo.name for photo, own in zip(inventory.photos, place, strict=True) if own == number]
        if waiting := [name for name in names if name not in described]:
            known = next((described[name] for name in names if name in described), None)
            fitting = colmap.threads_that_fit(threads, camera, inventory.image_size)
            lens = colmap.Lens(camera, known or colmap.add_camera(database.path, camera), fitting)
            setup |= dict.fromkeys(waiting, lens)
            batches += _in_batches(waiting, _PHOTOS_PER_THREAD * fitting)
    for batch in _reporting(batches, "Finding features", "photos", progress):
        damaged |= {name: reason for name in batch if (reason := _damage(photos / name))}
        if sound := [name for name in batch if name not in damaged]:
            with database.plainly_named(photos, sound) as (folder, plain):
                colmap.extract(database.path, folder, plain, setup[sound[0]], inventory.image_size)
    described = database.described()
    failed = {name: damaged.get(name, "pycolmap cannot read it") for name in setup if name not in described}
    return _without(inventory, failed), len(setup) - len(failed)


def _stations_by_the_side_files(inventory: Inventory, reading: Mapping[str, Any]) -> _Stations:
    """Empty if the tags alone have the positions."""
    block = read(Unmatched(inventory), **reading)
    flown, crs = block.navigation, block.navigation.crs or block.crs
    if not reading.get("navigation") or np.isnan(flown.position[:, 0]).all():
        return {}
    if crs is not None and is_geographic(crs):
        plan = in_plan(flown.position)
    else:
        plan = flown.position[:, :2] * (1.0 if crs is None else geodesy.sigma_unit(crs)[0])
    return dict(zip(block.photos.names.take(flown.photo).tolist(), plan, strict=True))


def _first_pairs(inventory: Inventory, stations: _Stations) -> tuple[np.ndarray, np.ndarray]:
    """Also a mask of the photos that have no position."""
    photos, (cameras, place) = inventory.photos, cameras_of(inventory.photos, Reading())
    models = list(cameras.values())
    given = np.array([stations.get(photo.name, (np.nan, np.nan)) for photo in photos]) if stations else None
    prints, times = pairs.footprints(photos, [models[own] for own in place], given), exposure_times(photos)
    order = np.arange(len(photos)) if np.isnan(times).any() else np.argsort(times, kind="stable")
    return pairs.first_pairs(prints, order, inventory.neighbours), np.isnan(prints.station[:, 0])


def _tried(database: store.Database, inventory: Inventory) -> dict[tuple[int, ...], int]:
    """The number of matches of each pair of photos that has been tried."""
    ids = database.images()
    number = {ids[photo.name]: n for n, photo in enumerate(inventory.photos)}
    return {tuple(sorted(number[image] for image in pair)): count for pair, count in database.tried().items()}


def _waiting(wanted: np.ndarray, tried: Mapping[tuple[int, ...], int]) -> list[tuple[int, ...]]:
    return [pair for pair in map(tuple, wanted.tolist()) if pair not in tried]


def _match(
    database: store.Database, inventory: Inventory, stations: _Stations, threads: int, progress: Progress
) -> int:
    """Returns how many pairs were worked on."""
    photos, known, worked, doing = inventory.photos, _tried(database, inventory), 0, "Matching"
    wanted, unplaced = _first_pairs(inventory, stations)
    while len(wanted):
        waiting = _waiting(wanted, known)
        for batch in _reporting(_in_batches(waiting, _PAIRS_PER_THREAD * threads), doing, "pairs", progress):
            with database.pair_list((photos[a].name, photos[b].name) for a, b in batch) as path:
                colmap.match(database.path, path, threads)
        known, worked = _tried(database, inventory), worked + len(waiting)
        if skipped := _waiting(wanted, known):
            first, second = (photos[photo].name for photo in skipped[0])
            mend = "check the free space, and run it again"
            raise InputError(f"pycolmap did not match {first} with {second}; {mend}", database.path)
        counts = np.array(list(known.values()))
        wanted = pairs.further_pairs(np.array(list(known)), counts, unplaced, inventory.neighbours)
        doing = "Matching more neighbours of the photos with no position"
    return worked
