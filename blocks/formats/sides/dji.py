"""DJI's MRK files: a row for each exposure, with its number, GPS time, position, sigmas and RTK flag.

The position is the sensor's already. The offsets to the north, east and down belong to an antenna position from PPK.
"""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from blocks.block import Block, Navigation
from blocks.errors import InputError
from blocks.formats.common.coordinates import check_degrees
from blocks.formats.common.fields import refuse_repeats
from blocks.formats.common.precisions import with_default_sigmas, with_rtk_flags
from blocks.formats.common.survey import keep_times
from blocks.formats.common.systems import WGS84_ELLIPSOIDAL
from blocks.formats.common.times import WEEK
from blocks.formats.sides import exposures, shapes
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.tables import Rows

SIGN = re.compile(r"\d\s*,\s*(Lat|Lon)\b.*\d\s*,\s*Ellh\b")
_NUMBER = r"[-+]?\d{1,12}(?:\.\d*)?"
_START = re.compile(rf"\s*(\d{{1,9}})[\s,;]+({_NUMBER})[\s,;]+\[\s*(-?\d{{1,9}})\s*\]")
_END = re.compile(rf"Ellh[\s,;]+({_NUMBER})[\s,;]+({_NUMBER})[\s,;]+({_NUMBER})[\s,;]+(\d{{1,3}})\s*,\s*Q")
_STAMP = re.compile(r"(?<!\d)(\d{12})(\d\d)?(?!\d)")
"""The date and time in a name: to the minute for a flight, and to the second for a photo."""
_FIELDS = ("number", "seconds", "week", "longitude", "latitude", "Z", "sigma_Y", "sigma_X", "sigma_Z", "flag")


def _rows(path: Path, lines: list[str]) -> Rows:
    """The coordinates go by their suffixes, since manuals and files differ in their order."""
    numbers, values = [], []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        line = line[:1000]
        tagged = [re.search(rf"(?<![\w.+-])({_NUMBER})\s*,\s*{tag}\b", line) for tag in ("Lon", "Lat", "Ellh")]
        parts = [_START.match(line), *tagged, _END.search(line)]
        if None in parts:
            raise InputError(f"{shown(line)} is no whole row of an MRK file; complete it, or remove it", path, number)
        numbers.append(number)
        values.append([float(word) for part in parts if part for word in part.groups()])
    columns = dict(zip(_FIELDS, np.array(values).reshape(-1, len(_FIELDS)).T, strict=True))
    return Rows(path, np.array(numbers), columns | {"photo": Names(columns["number"].astype(int)).arrow})


def _photos_of_the_flight(path: Path, names: list[str]) -> list[int]:
    """Each flight counts from 1. The file's folder, its name or its time tells its photos from the others."""
    prefix = re.split("timestamp", path.stem, flags=re.IGNORECASE)[0].casefold()
    places = [PurePosixPath(name.replace("\\", "/").casefold()) for name in names]
    folder = path.resolve().parent.name.casefold()
    own = [n for n, place in enumerate(places) if place.parent.name == folder] or list(range(len(names)))
    own = [n for n in own if prefix and places[n].name.startswith(prefix)] or own
    start = _STAMP.search(path.stem)
    stamps = {n: stamp[0] for n in own if (stamp := _STAMP.search(places[n].name))}
    later = sorted((n for n in stamps if start and stamps[n] >= start[1]), key=lambda n: (stamps[n], names[n]))
    restarts = np.flatnonzero(np.diff([exposures.counter_of(names[n]) for n in later]) < 0)
    return later[: restarts[0] + 1 if len(restarts) else None] or own


def photos_by_number(rows: Rows, metres: np.ndarray, block: Block, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their photos. The bands of a multispectral camera share a row."""
    names, path = block.photos.names.tolist(), rows.path
    row_of = {int(number): row for row, number in enumerate(rows.number("number"))}
    flight = _photos_of_the_flight(path, names)
    photo = np.array([n for n in flight if exposures.counter_of(names[n]) in row_of], int)
    row = np.array([row_of[exposures.counter_of(names[n])] for n in photo], int)
    exposure_of: dict[int, str] = {}
    for own, name in zip(row.tolist(), block.photos.names.take(photo), strict=True):
        other = exposure_of.setdefault(own, name)
        if re.sub(r"\D*$", "", other) != re.sub(r"\D*$", "", name):
            mend = "keep the file in a folder named as its photos' is, or give it the name that DJI gave it"
            raise InputError(f"this row fits {shown(other)} and {shown(name)}; {mend}", path, int(rows.lines[own]))
    if len(photo) < len(rows) == len(names):  # the photos may have been renamed, or their numbers may start later
        order = exposures.in_taking_order(block)
        readings = [(shapes.of_photos(block, photo), metres[row]), (shapes.of_photos(block, order), metres)]
        if len(photo) == 0 or shapes.best_fitting(readings) == 1:
            return np.arange(len(rows)), exposures.by_order(metres, block, path, reading)
    if len(photo) == 0:
        raise InputError("no photo of the block has the number of one of its rows; is it this flight's file?", path)
    if unused := len(rows) - len(set(row.tolist())):
        reading.note(f"{path.name}: {unused:,} rows went unused, since no photo of the block has their number.")
    return row, photo


def read(path: Path, lines: list[str], block: Block, settings: Navigation, reading: Reading) -> Navigation:
    rows = _rows(path, lines)
    refuse_repeats(rows, "photo")
    position = rows.numbers("longitude", "latitude", "Z")
    check_degrees(rows, position)
    row, photo = photos_by_number(rows, shapes.in_metres(position), block, reading)
    stated = rows.numbers("sigma_X", "sigma_Y", "sigma_Z")
    rows.refuse(stated < 0, "a standard deviation is negative; correct it")
    sigma = with_default_sigmas(stated[row], position[row], np.ones(3), path, reading)
    time = np.where(rows.number("week") > 0, rows.number("week") * WEEK + rows.number("seconds"), np.nan)
    keep_times(photo, time[row], reading)
    return replace(
        settings,
        photo=photo.astype(np.int32),
        position=position[row],
        sigma_position=with_rtk_flags(sigma, rows.number("flag")[row], path, reading),
        attitude=np.full((len(row), 3), np.nan),
        sigma_attitude=np.full((len(row), 3), np.nan),
        crs=settings.crs or WGS84_ELLIPSOIDAL,
    )
