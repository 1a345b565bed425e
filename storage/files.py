"""Named arrays in one HDF5 file, with a checksum.

The file is ordinary HDF5, with one contiguous dataset for each array. Its user block (the bytes that HDF5 leaves to the
owner, at the start) holds one line of JSON: `format`, and for each array its name, type, shape and offset, and a
`checksum` (XXH3-64) of all these and of the data. HDF5 lays the file out, but the data goes straight to and from those
offsets: so threads do not queue for HDF5's one lock, a full disk is an ordinary error, and HDF5, which can crash on
damaged metadata, never parses a file that a crash may have damaged. Reading and writing through h5py would multiply the
CPU time of a run from disk, as `benchmarks/stores.py` shows.
"""

import json
import math
import os
from collections.abc import Mapping
from json.encoder import encode_basestring_ascii
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from storage.errors import StorageError

FORMAT = 1
Arrays = Mapping[str, np.ndarray]
Index = list[list[Any]]
"""Each array's name, type, shape and offset."""
_USER_BLOCK = 8192
_ALIGNMENT = 64  # bytes; so that an array can be used where it lies in a mapped file


def checksum(arrays: Arrays) -> str:
    digest = xxhash.xxh3_64()
    for name in sorted(arrays):
        array = np.asarray(arrays[name], order="C")
        digest.update(_label(name, array.dtype, array.shape))
        digest.update(array.data)
    return digest.hexdigest()


def _label(name: str, kind: np.dtype, shape: tuple[int, ...]) -> bytes:
    """JSON of the three, put together by hand: the encoder takes longer than the checksum of a small item."""
    return f'[{encode_basestring_ascii(name)}, "{kind.str}", {list(shape)}]'.encode()


def write_arrays(path: Path, arrays: Arrays, *, durable: bool = False) -> int:
    """Write the file and return the bytes of data. `durable` waits until the disk has them."""
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    try:
        index = index_of(path, arrays) or _lay_out(path, arrays)
        with open(path, "r+b") as file:
            for name, _, _, offset in index:
                file.seek(offset)
                file.write(arrays[name].data)
            file.seek(0)
            file.write(json.dumps({"format": FORMAT, "arrays": index, "checksum": checksum(arrays)}).encode() + b"\n")
            if durable:
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError.of_writing(path, reason) from error
    return sum(array.nbytes for array in arrays.values())


def read_arrays(path: Path, mend: str = "Check the disk, then run again") -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file:
            header = json.loads(file.readline(_USER_BLOCK))
            if header["format"] != FORMAT:
                raise ValueError(f"it has format {header['format']}, and this version reads {FORMAT}")
            arrays, size = {}, os.fstat(file.fileno()).st_size
            for name, kind, shape, offset in header["arrays"]:
                if np.dtype(kind).kind not in "biufS" or math.prod(shape) * np.dtype(kind).itemsize > size:
                    raise ValueError("its index is wrong")
                arrays[name] = np.empty(shape, kind)
                file.seek(offset)
                if file.readinto(arrays[name].data) != arrays[name].nbytes:
                    raise ValueError("it is cut short")
        if checksum(arrays) != header["checksum"]:
            raise ValueError("its checksum does not match")
    except (OSError, ValueError, KeyError, TypeError, SyntaxError, OverflowError) as error:
        raise StorageError(f"{path} is damaged or gone ({error}). {mend}") from error
    return arrays


def describes(index: Index, arrays: Arrays) -> bool:
    """Whether the names, types and shapes are the same."""
    return [entry[:3] for entry in index] == [[name, one.dtype.str, list(one.shape)] for name, one in arrays.items()]


def index_of(path: Path, arrays: Arrays) -> Index | None:
    """The index of a file that already holds arrays of these shapes, as it does from the second iteration on."""
    try:
        with open(path, "rb") as file:
            index = json.loads(file.readline(_USER_BLOCK))["arrays"]
        return index if describes(index, arrays) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _lay_out(path: Path, arrays: Arrays) -> Index:
    import h5py

    index = []
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w+b") as raw:
        recorder = _Recorder()
        with h5py.File(recorder, "w", userblock_size=_USER_BLOCK, alignment_interval=_ALIGNMENT) as file:
            for name, array in arrays.items():
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                kind, space = h5py.h5t.py_create(array.dtype, logical=True), h5py.h5s.create_simple(array.shape)
                dataset = h5py.h5d.create(file.id, name.encode(), kind, space, dcpl=layout)
                index.append([name, array.dtype.str, list(array.shape), dataset.get_offset() if array.size else 0])
        raw.truncate(recorder.size)
        for offset, data in recorder.writes:
            raw.seek(offset)
            raw.write(data)
    return index


class _Recorder:
    """Stands in for the file while HDF5 writes its metadata, so that no failure of the disk happens inside HDF5."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._at = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self.size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at

    def write(self, data: Any) -> int:
        self.writes.append((self._at, bytes(data)))
        self._at += len(self.writes[-1][1])
        self.size = max(self.size, self._at)
        return len(self.writes[-1][1])

    def read(self, size: int) -> bytes:
        return bytes(size)  # a new file's metadata stays in HDF5's cache until it is written

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        pass
