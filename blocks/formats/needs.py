"""The memory that it takes to read a block, told beforehand by counting through its files.

Other programs' formats are read whole. Counting holds a megabyte at a time, and parses nothing.
"""

import re
import sqlite3
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from blocks.formats.common.signs import loose_files
from blocks.formats.common.xml_tree import xml_pieces
from blocks.formats.own.folder import find_table
from blocks.formats.recognise import recognise
from blocks.tables.text import estimate_lines, opening, unpacked


class Extent(NamedTuple):
    measurements: float = 0
    points: float = 0
    photos: float = 0
    held: float = 0
    """Bytes that depend on none of these, such as those of a file that is held as it is."""


# The peak bytes for each measurement, point and photo. `benchmarks/needs.py reading` checks them.
_BYTES = {
    "bal": (105, 130, 1500),
    "bundler": (130, 130, 1800),
    "colmap": (110, 180, 1700),
    "opensfm": (130, 30, 1000),
    "blocksexchange": (80, 220, 13_000),
    "bingo": (410, 0, 0),
    "ign": (180, 0, 0),
    "database": (25, 100, 3000),
}
_BUFFERS = 30_000_000  # for the pieces of text that are being parsed
_JSON_OBJECT, _JSON_LIST, _JSON_VALUE = 300, 100, 40  # bytes, as Python holds them
_POINT_RECORD, _TRACK_ENTRY = 51, 8  # bytes in COLMAP's points3D.bin
_KEYPOINT = 35  # bytes for each feature of a database, matched or not
_RAYS_OF_A_POINT = 3.5  # as at overlaps of 60% and 30%; more overlap makes fewer points
_NUMBERED_NAME, _START_VALUES = 30, 24  # bytes for each point of a folder


def _count(pieces: Iterable[bytes], *marks: bytes) -> list[int]:
    """How often each mark occurs. The few that two pieces share are lost in the estimate's margin."""
    counts = [0] * len(marks)
    for piece in pieces:
        piece = piece.replace(b"\0", b"")  # of UTF-16
        counts = [count + piece.count(mark) for count, mark in zip(counts, marks, strict=True)]
    return counts


def _lines_and_words(path: Path) -> tuple[int, int]:
    """Words are counted by the blanks between them, so columns that are padded count for more."""
    feeds, returns, spaces, tabs = _count(unpacked(path), b"\n", b"\r", b" ", b"\t")
    return max(feeds, returns), max(feeds, returns) + spaces + tabs


def _lines(path: Path) -> int:
    return max(_count(unpacked(path), b"\n", b"\r"))


def _json_bytes(path: Path) -> int:
    """First the text is held three times over, and then once beside its objects."""
    size, is_ascii = 0, True
    for piece in unpacked(path):
        size, is_ascii = size + len(piece), is_ascii and piece.isascii()
    text = size if is_ascii else 4 * size  # one rare letter widens all of a Python string
    objects, lists, values = _count(unpacked(path), b"{", b"[", b",")
    return text + max(2 * size, _JSON_OBJECT * objects + _JSON_LIST * lists + _JSON_VALUE * values)


def _bal(path: Path) -> tuple[str, Extent]:
    claimed = [int(word) for word in opening(path).split()[:3]]
    # A count that the file cannot hold is for the reader to name. No record packs into less than a byte.
    photos, points, measurements = claimed if sum(claimed) <= path.stat().st_size else (0, 0, 0)
    return "bal", Extent(measurements, points, photos)


def _bundler(path: Path) -> tuple[str, Extent]:
    """A camera has 15 numbers, a point 7, and a view 4."""
    words = _lines_and_words(path)[1]
    photos, points = (min(int(word), words) for word in opening(path).strip().split("\n", 1)[1].split()[:2])
    return "bundler", Extent(max(words - 15 * photos - 7 * points, 0) / 4, points, photos)


def _colmap(path: Path) -> tuple[str, Extent]:
    from blocks.formats.projects.colmap.model import OPTIONS
    from blocks.formats.projects.colmap.reading import model_files

    files = model_files(path)
    held = _json_bytes(record) if (record := files["images"].with_name(OPTIONS)).is_file() else 0
    if files["images"].suffix != ".bin":
        points, words = _lines_and_words(files["points3D"])  # a point has 8 words, and each of its rays 2
        return "colmap", Extent(max(words - 8 * points, 0) / 2, points, _lines(files["images"]) / 2, held)
    (points, size), (photos, of_images) = _records(files["points3D"]), _records(files["images"])
    measurements = max(size - _POINT_RECORD * points, 0) / _TRACK_ENTRY
    return "colmap", Extent(measurements, points, photos, held + of_images)


def _records(path: Path) -> tuple[int, int]:
    """How many a binary file of COLMAP has, as far as its size allows; and that size."""
    with path.open("rb") as file:
        claimed, size = int.from_bytes(file.read(8), "little"), path.stat().st_size
    return min(claimed, size // _POINT_RECORD), size


def _opensfm(path: Path) -> tuple[str, Extent]:
    from blocks.formats.projects.opensfm_tracks import estimate_tracks

    points, photos = _count(unpacked(path), b'"coordinates"', b'"rotation"')
    return "opensfm", Extent(estimate_tracks(path.parent / "tracks.csv"), points, photos, _json_bytes(path))


def _blocksexchange(path: Path) -> tuple[str, Extent]:
    marks = b"</Measurement>", b"</TiePoint>", b"</Photo>"
    counts, linked = [0, 0, 0], set[Path]()
    for piece in xml_pieces(path):
        counts = [sum(pair) for pair in zip(counts, _count([piece], *marks), strict=True)]
        names = re.findall(rb"<Path>([^<]{1,1000})</Path>", piece.replace(b"\0", b""))
        linked |= {path.with_name(PureWindowsPath(name.decode(errors="replace").strip()).name or "-") for name in names}
    for file in linked:  # the tie points may be in a file of their own
        if file.suffix.lower() in (".xml", ".xmlz") and file.is_file():
            counts = [sum(pair) for pair in zip(counts, _count(xml_pieces(file), *marks), strict=True)]
    return "blocksexchange", Extent(*counts)


def _rows_of(files: list[Path]) -> Extent:
    """Each line is a measurement, and keeps its names."""
    return Extent(sum(map(_lines, files)), held=sum(file.stat().st_size for file in files))


def _loose(path: Path) -> tuple[str, Extent]:
    files = loose_files(path if path.is_dir() else path.parent)
    if "mes" in files and path not in files.get("bingo", ()):
        return "ign", _rows_of(files["mes"])
    return "bingo", _rows_of([path] if path in files["bingo"] else files["bingo"][:1])


def _database(path: Path) -> tuple[str, Extent]:
    """Its verified matches stand for the measurements."""
    from blocks.formats.projects.database.tables import opened

    def total(database: sqlite3.Connection, table: str) -> float:
        return database.execute(f"SELECT total(rows) FROM {table}").fetchone()[0]

    with opened(path) as database:
        photos = database.execute("SELECT count(*) FROM images").fetchone()[0]
        matches, keypoints = total(database, "two_view_geometries"), total(database, "keypoints")
    if matches + keypoints > path.stat().st_size:  # the reader names what is damaged
        return "database", Extent()
    return "database", Extent(matches, min(keypoints, 2 * matches), photos, _KEYPOINT * keypoints)


_EXTENTS: dict[str, Callable[[Path], tuple[str, Extent]]] = {
    "bal": _bal,
    "bundler": _bundler,
    "colmap": _colmap,
    "opensfm": _opensfm,
    "blocksexchange": _blocksexchange,
    "loose": _loose,
    "database": _database,
}


def memory_to_read(path: str | PathLike[str]) -> int:
    """The most bytes that `read` takes, beside the code. It is 0 for our own formats, which are read in pieces."""
    try:
        kind, found = recognise(Path(path))
        if kind not in _EXTENTS:
            return 0
        reader, extent = _EXTENTS[kind](found)
    except (ValueError, OSError, LookupError):
        return 0  # reading will say what is wrong
    return int(_BUFFERS + extent.held + sum(each * count for each, count in zip(_BYTES[reader], extent, strict=False)))


def own_extent(path: str | PathLike[str]) -> Extent:
    """Of a block in one of our own formats, which is held without its measurements. It is empty for any other."""
    try:
        kind, found = recognise(Path(path))
        if kind == "hdf5":
            import h5py

            with h5py.File(found, "r") as file:
                counted = "observations/photo", "points/names/ends", "photos/camera"
                tables = "points/names/text", "points/position"
                held = sum(file[name].nbytes for name in tables if name in file)
                # What a file claims beyond its size is for the reader to name.
                sizes = *(len(file[name]) for name in counted), held
                return Extent(*sizes) if max(sizes) <= found.stat().st_size else Extent()
        if kind == "folder":
            files = (find_table(found, name) for name in ("observations", "points", "photos"))
            measurements, started, photos = (estimate_lines(table) if table else 0 for table in files)
            points = started or measurements / _RAYS_OF_A_POINT
            return Extent(measurements, points, photos, _NUMBERED_NAME * points + _START_VALUES * started)
    except (ValueError, OSError, LookupError, TypeError, RuntimeError, AttributeError):
        pass  # reading will say what is wrong
    return Extent()
