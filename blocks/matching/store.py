"""The folder that keeps the features and matches of some photos: photos.json, and COLMAP's database.db."""

import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

import xxhash

from blocks.errors import InputError
from blocks.formats.photos.folder import image_names
from blocks.formats.photos.inventory import DATABASE, IN_A_BLOCK, INVENTORY, holds_matches, read_inventory
from blocks.formats.projects.database.tables import PAIR_BASE
from blocks.reading import Reading

_ENDS = 1 << 16  # bytes at each end of a file: they hold its tags, and the last of its pixels
_LOCK = ".lock"
_DISGUISES = {" ": "\ue020", "#": "\ue023"}
"""COLMAP's list of pairs is split at spaces and has comments, so private signs stand in while it is read."""


def fingerprint(path: Path) -> str:
    """Of the content and not the date, so that a copied or moved folder is not matched again."""
    with open(path, "rb") as file:
        start = file.read(_ENDS)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _ENDS, 0))
        return f"{size}-{xxhash.xxh3_64_hexdigest(start + file.read())}"


def refuse_among_the_photos(path: Path, photos: Path) -> None:
    if path.resolve().is_relative_to(photos.resolve()):
        raise InputError(f"nothing is written among the photos; give a folder outside {photos}", path)


def _belongs_to(folder: Path, photos: Path, names: set[str]) -> bool:
    try:
        known = read_inventory(folder, Reading()).fingerprints
        return any(fingerprint(photos / name) == known[name] for name in known.keys() & names)
    except (InputError, OSError):  # another program's file of that name
        return False


def kept_beside(photos: Path, output: Path) -> Path | None:
    """The folder beside `output`, or in a block beside it, that has matches of these photos."""
    parent, names = output.resolve().parent, set(image_names(photos))
    for folder in sorted(parent.glob("*")) if os.access(parent, os.R_OK) else ():
        for place in (folder, folder / IN_A_BLOCK):
            if os.path.isfile(place / INVENTORY) and _belongs_to(place, photos, names):
                return place
    return None


def photos_matched_in(block: Path) -> Path | None:
    """The folder of photos that a block or a folder of matches was made from, if it is still there."""
    for place in (block, block / IN_A_BLOCK, block.parent):
        if holds_matches(place) and (photos := Path(read_inventory(place, Reading()).folder)).is_dir():
            return photos
    return None


def fingerprints_among(sources: Iterable[str]) -> dict[str, str]:
    """Of the photos as they were matched, by their names, for a block that was read from these files."""
    for folder in dict.fromkeys(Path(source).parent for source in sources):
        for place in filter(holds_matches, (folder, folder / IN_A_BLOCK)):
            return read_inventory(place, Reading()).fingerprints
    return {}


def place_beside(photos: Path, output: Path) -> Path:
    """Where the matches are or will be. It is not inside `output`, so that every result there can use them."""
    stem, parent = f"{photos.resolve().name}-matches", output.resolve().parent
    places = (parent / (stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return kept_beside(photos, output) or next(p for p in places if not p.exists() and p != output.resolve())


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. SQLite's lock works anywhere, and ends with its process."""
    is_free = not folder.exists() or (folder.is_dir() and all(entry.name[0] == "." for entry in folder.iterdir()))
    if not (is_free or (folder / INVENTORY).is_file()):
        raise InputError("this exists and holds no earlier matches; give a new or an empty folder", folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / _LOCK, timeout=0)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"it cannot be written ({error}); give a folder that you may write in", folder) from None
    with closing(lock):
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise InputError(f"it cannot be claimed ({error}); wait for any other run that uses it", folder) from None
        yield


class Database:
    """What pycolmap has no call for. No connection stays open, since pycolmap has an SQLite of its own."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / DATABASE

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path)) as connection, connection:
                yield connection
        except sqlite3.Error as error:
            mend = "check the free space, or delete its folder to match again"
            raise InputError(f"it cannot be used ({error}); {mend}", self.path) from None

    def _rows(self, query: str) -> list[tuple]:
        with self._connected() as connection:
            return connection.execute(query).fetchall()

    def images(self) -> dict[str, int]:
        """The id of each image by its name."""
        return dict(self._rows("SELECT name, image_id FROM images"))

    def described(self) -> dict[str, int]:
        """The camera of each image that has its features."""
        tables = "images JOIN keypoints USING (image_id) JOIN descriptors USING (image_id)"
        return dict(self._rows(f"SELECT name, camera_id FROM {tables}"))

    def tried(self) -> dict[tuple[int, int], int]:
        """The number of verified matches of each pair of image ids that has been tried."""
        rows = self._rows("SELECT pair_id, rows FROM two_view_geometries")
        return {divmod(pair, PAIR_BASE): matches for pair, matches in rows}

    def forget(self, images: Iterable[int]) -> None:
        of_camera = "data_id = :id AND sensor_type = 0"
        deletions = [
            *(
                f"{table} WHERE :id IN (pair_id / :base, pair_id % :base)"
                for table in ("matches", "two_view_geometries")
            ),
            f"frames WHERE frame_id IN (SELECT frame_id FROM frame_data WHERE {of_camera})",
            f"frame_data WHERE {of_camera}",
            "pose_priors WHERE corr_data_id = :id",
            *(f"{table} WHERE image_id = :id" for table in ("keypoints", "descriptors", "images")),
        ]
        with self._connected() as connection:
            for image in images:
                for deletion in deletions:
                    connection.execute(f"DELETE FROM {deletion}", {"id": image, "base": PAIR_BASE})

    def _replace_in_names(self, signs: Mapping[str, str]) -> None:
        with self._connected() as connection:
            for old, new in signs.items():
                connection.execute("UPDATE images SET name = replace(name, ?, ?) WHERE instr(name, ?)", (old, new, old))

    @contextmanager
    def plainly_named(self, photos: Path, names: Sequence[str]) -> Iterator[tuple[Path, Sequence[str]]]:
        """A folder and names by which pycolmap finds these photos. On Windows it takes names only in ASCII."""
        if all(name.isascii() for name in (str(photos.resolve()), *names)):
            yield photos.resolve(), names
            return
        folder = self.path.with_name(".photos")
        plain = {xxhash.xxh3_128_hexdigest(name.encode()) + Path(name).suffix: name for name in names}
        try:
            folder.mkdir(exist_ok=True)
            for alias, name in plain.items():
                shutil.copyfile(photos / name, folder / alias)
            yield Path(folder.name), list(plain)
            self._replace_in_names(plain)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def restore_names(self) -> None:
        self._replace_in_names({disguise: sign for sign, disguise in _DISGUISES.items()})

    @contextmanager
    def pair_list(self, pairs: Iterable[tuple[str, str]]) -> Iterator[Path]:
        """A file of these pairs of names for COLMAP. While it exists, the database has the names as it spells them."""
        path, spelling = self.path.with_name(".pairs.txt"), str.maketrans(_DISGUISES)
        path.write_text("".join(f"{a.translate(spelling)} {b.translate(spelling)}\n" for a, b in pairs), "utf-8")
        self._replace_in_names(_DISGUISES)
        try:
            yield path
        finally:
            self.restore_names()
            path.unlink()
