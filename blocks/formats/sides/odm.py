"""OpenDroneMap's gcp_list.txt and geo.txt: a line that names the system, then rows with no header."""

import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from blocks.block import Block, Control, Navigation, Observations
from blocks.errors import InputError
from blocks.formats.common.columns import RPH, XYZ
from blocks.formats.common.coordinates import check_degrees
from blocks.formats.common.fields import is_empty, refuse_repeats, whole
from blocks.formats.common.photo_names import PhotoFinder, has_image_extension
from blocks.formats.common.precisions import assume_sigmas, with_default_sigmas
from blocks.formats.common.survey import known_photos
from blocks.formats.common.systems import is_geographic, stated_system
from blocks.formats.sides import drafts
from blocks.formats.sides.marks import measurements
from blocks.formats.sides.tables import with_quoted_names
from blocks.geodesy import sigma_unit
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, shown
from blocks.tables import Column, Rows, Table
from blocks.tables.cells import is_comment, is_number
from blocks.tables.named import as_content, table_lines

_PLAN = (Column("X", required=True), Column("Y", required=True))
_PHOTO = Column("photo", text=True, required=True)
_PIXEL = (Column("x", required=True), Column("y", required=True))
_GCP_LIST = (*_PLAN, Column("Z", nan=True), *_PIXEL, _PHOTO, Column("point", text=True))
_GEO = (_PHOTO, *_PLAN, *(Column(name, nan=True) for name in ("Z", *RPH[::-1], "sigma_h", "sigma_v")))
_NO_FIX = re.compile(r"""^(\s*(?:"[^"]*"|\S+)\s+)nan(\s+)nan\b""", re.IGNORECASE)
"""Some write NaN for X and Y where receivers write 0, 0."""
_NUMBERS = 5
"""The cells before the photo's name in a gcp_list.txt."""
_MOST_WORDS = 20
"""In a photo's name."""


def _system(table: Table, kind: str) -> str | None:
    """The user's word on the file's system, or else its first line's. None is a local frame."""
    if kind in table.reading.systems:
        return table.reading.systems[kind]
    try:
        crs = stated_system(table.titles[-1].strip(' \t,;"').replace('""', '"'))
    except InputError as error:
        raise table.error(error.message) from None
    if crs is None:
        table.reading.site_grids.add(table.path)
    return crs


def _position(rows: Rows, crs: str | None, reading: Reading) -> np.ndarray:
    position = rows.numbers(*XYZ)
    if crs is not None and is_geographic(crs):
        fixed = position[position[:, :2].any(axis=1)]
        if len(fixed) and (np.abs(fixed[:, 1]) > 90).all() and (np.abs(fixed[:, 0]) <= 90).all():
            reading.note(f"{rows.path.name} gives the latitude first: its second column is beyond 90 degrees.")
            position = position[:, [1, 0, 2]]
        check_degrees(rows, position)
    return position


def _labels(rows: Rows, position: np.ndarray) -> Names:
    """A row without a label belongs to the point with the same coordinates."""
    places = [repr(place) for place in position.tolist()]
    labels, unnamed = rows.names("point").tolist(), is_empty(rows.names("point"))
    names = {place: label for place, label in zip(places, labels, strict=True) if label}
    free = (name for number in range(1, 2 * len(rows) + 1) if (name := f"GCP{number}") not in labels)
    for row in np.flatnonzero(unnamed):
        labels[row] = names[places[row]] = names.get(places[row]) or next(free)
    return Names(labels)


def _photo_words(words: list[str], photos: PhotoFinder) -> int:
    """How many of the words make the photo's name."""
    spellings = [" ".join(words[:count]) for count in range(1, min(len(words), _MOST_WORDS) + 1)]
    known = np.flatnonzero(photos.numbers(spellings) >= 0)
    if len(known):
        return int(known[-1]) + 1
    return next((count for count, name in enumerate(spellings, 1) if has_image_extension(name)), 1)


def _with_whole_names(lines: list[str], titles: int, photos: PhotoFinder) -> list[str]:
    """The lines of a gcp_list.txt between spaces, with quotes around the names of photos and points.

    A label is the words that all rows of its point share, less any decimal numbers at their end.
    """
    rows = {n: line.split() for n, line in enumerate(lines) if n >= titles and not is_comment(line)}
    rows = {n: words for n, words in rows.items() if len(words) > _NUMBERS + 1}
    if any(
        '"' in lines[n] or ";" in lines[n] or lines[n].count("\t") >= _NUMBERS or row[0].endswith(",")
        for n, row in rows.items()
    ):
        return lines
    ends = {n: _NUMBERS + _photo_words(words[_NUMBERS:], photos) for n, words in rows.items()}
    shared: dict[tuple[str, ...], list[str]] = {}
    for n, words in rows.items():
        label = words[ends[n] :]
        earlier = shared.setdefault((*words[:3], *label[:1]), label)
        earlier[:] = [word for word, _ in takewhile(lambda pair: pair[0] == pair[1], zip(earlier, label, strict=False))]
        while len(earlier) > 1 and "." in earlier[-1] and is_number(earlier[-1]):
            earlier.pop()
    quoted = list(lines)
    for n, words in rows.items():
        label = shared[(*words[:3], *words[ends[n] : ends[n] + 1])]
        names = [" ".join(words[_NUMBERS : ends[n]]), " ".join(label)]
        quoted[n] = " ".join([*words[:_NUMBERS], *(f'"{name}"' for name in names), *words[ends[n] + len(label) :]])
    return quoted


def _with_spaces(names: Names, block: Block) -> Names:
    known = block.photos.names.find(names) >= 0
    return Names(name if own else name.replace(drafts.SPACE, " ") for name, own in zip(names, known, strict=True))


def read_gcp_list(
    path: Path, titles: int, block: Block, reading: Reading, marks_only: bool = False
) -> tuple[Control, Observations]:
    """Rows are: X Y Z column row photo [label], and perhaps the columns of a draft."""
    lines, drafted = drafts.split_off(table_lines(path, _GCP_LIST, reading))
    lines = _with_whole_names(lines, titles, PhotoFinder(block.photos.names, reading))
    table = Table(path, _GCP_LIST, reading, headless=titles, content=as_content(lines))
    crs, rows = _system(table, "control"), table.read()
    if len(rows) == 0:
        raise table.error("it lists no control point; add rows of X Y Z column row photo")
    position, numbering = _position(rows, crs, reading), Numbering()
    labels = _labels(rows, position)
    point = numbering.add(labels)
    first = np.unique(point, return_index=True)[1]
    rows.refuse(
        np.nan_to_num(position, nan=np.inf) != np.nan_to_num(position[first[point]], nan=np.inf),
        lambda row: (
            f"point {shown(labels[row])} has other coordinates on line {rows.lines[first[point[row]]]}; "
            "give each point one position and its own label"
        ),
    )
    metres = np.full(3, np.nan) if marks_only else assume_sigmas(path, "control", reading)
    sigma = np.tile(metres / sigma_unit(crs or reading.crs), (len(first), 1))
    check = np.array([name.upper().startswith("CHK-") for name in numbering.names()], bool)
    check[point[np.isin(rows.lines, drafted.checks)]] = True
    control = Control(numbering.names(), position[first], sigma, check, crs)
    rows = replace(
        rows, columns=rows.columns | {"point": labels.arrow, "photo": _with_spaces(rows.names("photo"), block).arrow}
    )
    if (unconfirmed := drafted.unconfirmed(rows)).any():
        reading.note(
            f"{path.name}: {unconfirmed.sum():,} of its marks are only predicted, and went unused; confirm a mark on "
            "the page of crops, or by moving it in an editor."
        )
    marked = measurements(rows.take(~unconfirmed), numbering.names(), block, reading)
    return control, replace(marked, xy=marked.xy + 0.5)  # ODM counts from the first pixel's centre


def read_geo(
    path: Path, lines: list[str], titles: int, block: Block, settings: Navigation, reading: Reading
) -> Navigation:
    """Rows are: photo X Y [Z [yaw pitch roll [horizontal and vertical accuracy in metres]]]."""
    lines = [_NO_FIX.sub(r"\g<1>0\g<2>0", line) for line in with_quoted_names(lines, block.photos.names)]
    table = Table(path, _GEO, reading, headless=titles, content=as_content(lines))
    crs = _system(table, "navigation")
    rows, photo = known_photos(table.read(), PhotoFinder(block.photos.names, reading), reading)
    refuse_repeats(rows, "photo", photo)
    position, attitude = _position(rows, crs, reading), np.radians(whole(rows, RPH))
    attitude[(attitude == 0).all(axis=1)] = np.nan  # three zeros only make room for the accuracies
    sigma, sigma_attitude = rows.numbers("sigma_h", "sigma_h", "sigma_v"), np.full((len(rows), 3), np.nan)
    rows.refuse(sigma < 0, "an accuracy is negative; correct it, or leave both out")
    sigma = with_default_sigmas(sigma, position, np.ones(3), path, reading)
    if not np.isnan(attitude).all():
        sigma_attitude[:] = np.radians(assume_sigmas(path, "attitude", reading))
    tables = {
        "position": position,
        "sigma_position": sigma / sigma_unit(crs or reading.crs),
        "sigma_attitude": sigma_attitude,
    }
    return replace(settings, photo=photo, attitude=attitude, convention="rph", crs=crs, **tables)
