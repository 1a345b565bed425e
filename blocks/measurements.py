"""Gathering image measurements as they are read, in memory or in an HDF5 file, and finding those given twice."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import BATCH, Observations, Points
from blocks.compiling import compiled
from blocks.errors import InputError
from blocks.reading import Reading

_KEYS_AT_ONCE = 1 << 21
_CHUNK_BYTES = 1 << 18  # for each column: room for its last chunk, and for the chunks' index


class Gatherer:
    """Keeps the named columns of batches of measurements: in memory, or in `group`, an open HDF5 group."""

    def __init__(self, names: Iterable[str], group: Any = None, expected: int = BATCH) -> None:
        self._count, self._in_memory = 0, group is None
        self._columns: dict[str, Any] = {}
        self._row_bytes = 1  # for the checksums
        for name in names:
            dtype, shape = Observations.layout(name)
            self._row_bytes += np.empty(shape, dtype).nbytes
            if group is None:
                self._columns[name] = np.empty((expected, *shape), dtype)
            else:
                layout = {
                    "maxshape": (None, *shape),
                    "chunks": (min(expected + 1, 1 << 14), *shape),
                    "fletcher32": True,
                }
                self._columns[name] = group.create_dataset(name, (0, *shape), dtype, **layout)

    def add(self, batch: Observations) -> None:
        first, self._count = self._count, self._count + len(batch)
        size = self._row_bytes * len(batch) + _CHUNK_BYTES * len(self._columns)
        with nullcontext() if self._in_memory else _reserved(self._columns["xy"].file, size):
            for name, column in self._columns.items():
                if not self._in_memory:
                    column.resize(self._count, axis=0)
                elif self._count > len(column):
                    old, column = column, np.empty((2 * self._count, *column.shape[1:]), column.dtype)
                    column[:first], self._columns[name] = old[:first], column
                column[first : self._count] = getattr(batch, name)

    def finish(self) -> Observations:
        if self._in_memory:
            return Observations(**{name: column[: self._count] for name, column in self._columns.items()})
        return Observations(**self._columns)


@contextmanager
def _reserved(file: Any, size: int) -> Iterator[None]:
    """Take the disk's space before HDF5 does: after a write that fails, it can neither go on nor close the file."""
    descriptor = file.id.get_vfd_handle() if hasattr(os, "posix_fallocate") and file.driver == "sec2" else None
    if descriptor is not None:
        try:
            os.posix_fallocate(descriptor, file.id.get_filesize(), size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                os.ftruncate(descriptor, file.id.get_filesize())
                raise OSError(error.errno, error.strerror, file.filename) from None
    yield
    file.flush()
    if descriptor is not None:
        os.ftruncate(descriptor, file.id.get_filesize())


def open_spill(path: Any) -> Any:
    """A new HDF5 file for measurements. It stays open as long as any of its datasets is in use.

    This version of HDF5's format puts checksums on the file's structure too. It is read in sweeps, so needs no cache.
    """
    import h5py

    try:
        return h5py.File(path, "w", libver=("v110", "v110"), rdcc_nbytes=0)
    except OSError as error:
        raise InputError(f"the scratch file cannot be made ({error}); choose another place", path) from None


def close_file(observations: Observations) -> None:
    """Of measurements that lie in an HDF5 file. Windows deletes no file that is open."""
    column = observations.photo
    while isinstance(column, Appended):
        column = column._stored
    if hasattr(column, "file") and column:
        column.file.close()


def _keys(observations: Observations, first: int) -> np.ndarray:
    keys = observations.point[first : first + BATCH].astype(np.int64)
    keys <<= 32
    keys |= observations.photo[first : first + BATCH]
    return keys


@compiled()
def _mark(point: np.ndarray, photo: np.ndarray, seen: np.ndarray) -> None:
    """Each point has 63 bits for its photos to hash to. Bit 0 is set where two of them meet."""
    for row in range(len(point)):
        bit = 2 << photo[row] % 63
        seen[point[row]] |= bit | (seen[point[row]] & bit != 0)


def find_duplicate(observations: Observations, points: int) -> tuple[int, int] | None:
    """Two rows with the same photo and point, if there are any.

    A sieve clears most points, and only the rows of the others are sorted. Measurements on disk are sorted a share of
    the points at a time, so that memory grows with the points alone.
    """
    count, starts = len(observations), range(0, len(observations), BATCH)
    on_disk = not isinstance(observations.photo, np.ndarray)
    seen = np.zeros(points, np.int64)
    for first in starts:
        _mark(
            *(np.array(column[first : first + BATCH], np.int32) for column in (observations.point, observations.photo)),
            seen,
        )
    doubtful = (seen & 1).astype(bool)
    del seen
    shares = -(-count // max(_KEYS_AT_ONCE, points)) if on_disk else 1
    for share in range(shares):
        keys, filled = np.empty(count, np.int64), 0  # only the pages that get filled become resident
        for first in starts:
            part = _keys(observations, first)
            part = part[doubtful[part >> 32]]
            part = part if shares == 1 else part[(part >> 32) % shares == share]
            keys[filled : filled + len(part)] = part
            filled += len(part)
        keys = keys[:filled]
        keys.sort()
        if (repeated := keys[1:] == keys[:-1]).any():
            key = keys[np.argmax(repeated)]
            rows = np.concatenate([first + np.flatnonzero(_keys(observations, first) == key)[:2] for first in starts])
            return int(rows[0]), int(rows[1])
    return None


def count_rays(observations: Observations, points: int) -> np.ndarray:
    rays = np.zeros(points, np.int32)
    for _, rows in observations.batches():
        np.add.at(rays, rows.point, np.int32(1))
    return rays


def drop_unmeasured(points: Points, observations: Observations, path: Path, reading: Reading) -> Points:
    """The measured points. The measurements are renumbered in place."""
    measured, starts = np.zeros(len(points), bool), range(0, len(observations), BATCH)
    for first in starts:
        measured[observations.point[first : first + BATCH]] = True
    if measured.all():
        return points
    reading.note(f"{path.name}: points that no photo measures were left out: {points.names.listing(~measured)}.")
    number = np.cumsum(measured, dtype=np.int32) - 1
    for first in starts:
        observations.point[first : first + BATCH] = number[observations.point[first : first + BATCH]]
    return Points(points.names.take(measured), None if points.position is None else points.position[measured])


class Appended:
    """A column on disk with a few more rows in memory. Like the column, it is read by slices or by single rows."""

    def __init__(self, stored: Any, more: np.ndarray) -> None:
        self._stored, self._more = stored, more
        self.shape, self.dtype = (len(stored) + len(more), *more.shape[1:]), more.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, rows: slice | int) -> np.ndarray:
        wanted, stored = range(len(self))[rows], len(self._stored)
        if isinstance(wanted, int):
            return self._stored[wanted] if wanted < stored else self._more[wanted - stored]
        more = self._more[max(wanted.start - stored, 0) : max(wanted.stop - stored, 0)]
        return np.concatenate([self._stored[min(wanted.start, stored) : wanted.stop], more])[:: wanted.step]
