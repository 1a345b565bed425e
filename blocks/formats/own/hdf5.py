"""A block as one HDF5 file. docs/block-folder.md gives the layout. Measurements stay on disk."""

import re
from collections.abc import Iterator
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from blocks import limits
from blocks.block import BATCH, Block, Control, Observations, Photos, Points
from blocks.contents import PLAIN_TABLES
from blocks.errors import InputError
from blocks.formats.own.settings import parse_settings, settings_text
from blocks.hdf5_files import new_hdf5_file
from blocks.measurements import Gatherer, find_duplicate
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.validate import validate

FORMAT = 1
_KIND = "aerobundle block"
_NAVIGATION = ("photo", "position", "sigma_position", "attitude", "sigma_attitude")
_TYPES = {"f": np.float64, "i": np.int32, "u": np.uint8}


def _put(group: Any, name: str, values: Any) -> None:
    if isinstance(values, Names):
        arrow = values.arrow
        bounds = np.frombuffer(arrow.buffers()[1] or bytes(4), np.int32, len(arrow) + 1, 4 * arrow.offset)
        _put(group, f"{name}/text", np.frombuffer(arrow.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]])
        _put(group, f"{name}/ends", bounds[1:] - bounds[0])
    elif isinstance(values, str):
        _put(group, name, np.frombuffer(values.encode(), np.uint8))
    elif values is not None:
        dtype = _TYPES["u" if values.dtype.kind == "b" else values.dtype.kind]
        layout = {"chunks": (min(len(values), 1 << 16), *values.shape[1:]), "fletcher32": True} if len(values) else {}
        dataset = group.create_dataset(name, values.shape, dtype, **layout)
        for first in range(0, len(values), BATCH):
            dataset[first : first + BATCH] = np.asarray(values[first : first + BATCH], dtype)


def _tables(block: Block) -> Iterator[tuple[str, Any]]:
    """The name and the values of each dataset but those of the measurements."""
    columns = {
        "photos": ("names", "camera", "position", "rotation", "strip", "time", "flight", "station"),
        "points": ("names", "position"),
        "control": ("names", "position", "sigma", "check", "correlation"),
        "navigation": (*_NAVIGATION, "convention", "correlation", "velocity"),
        **{name: tuple(item.name for item in fields(kind)) for name, kind in PLAIN_TABLES.items()},
    }
    yield "settings", settings_text(block)
    for table, names in columns.items():
        if len(getattr(block, table)):
            yield from ((f"{table}/{name}", getattr(getattr(block, table), name)) for name in names)


def write(block: Block, path: Path) -> list[str]:
    with new_hdf5_file(path) as (file, check_disk):
        file.attrs.update(kind=np.bytes_(_KIND), format=FORMAT)
        for name, values in _tables(block):
            _put(file, name, values)
            check_disk()
        gatherer = None
        for _, rows in block.observations.batches():
            if gatherer is None:  # measurements that are made as they are asked for show their columns only now
                gatherer = Gatherer(rows.columns(), file.create_group("observations"), len(block.observations))
            gatherer.add(rows)
            check_disk()
    return []


class _File:
    """Opens only what is really stored in this file: HDF5 can link to others, and claim any size."""

    def __init__(self, path: Path) -> None:
        self.file, self._most = h5py.File(path, "r"), (1 << 24) + limits.EXPANSION * path.stat().st_size

    def dataset(self, name: str, kind: str = "f", optional: bool = False) -> Any:
        item = self.file
        for part in name.split("/"):
            link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None and optional:
                return None
            if not isinstance(link, h5py.HardLink):
                raise InputError(f"the dataset {name} is missing, or only a link; store it in this file")
            item = item[part]
        if not isinstance(item, h5py.Dataset) or not item.shape or item.is_virtual or item.external:
            raise InputError(f"{name} is not an array stored in this file; write the file again")
        if item.dtype.kind not in {"f": "f", "i": "iu", "u": "u"}[kind]:
            raise InputError(f"{name} holds {item.dtype}; store {np.dtype(_TYPES[kind])}")
        chunk = item.dtype.itemsize * np.prod(item.chunks or 0, dtype=float)
        if max(item.nbytes, chunk) > self._most or (item.nbytes and not item.id.get_storage_size()):
            raise InputError(f"{name} claims the shape {item.shape}, more than the file holds; write the file again")
        return item

    def array(self, name: str, kind: str = "f", optional: bool = False) -> Any:
        dataset = self.dataset(name, kind, optional)
        return None if dataset is None else dataset.astype(_TYPES[kind])[:]

    def text(self, name: str) -> str:
        return self.array(name, "u").tobytes().decode()

    def names(self, name: str) -> Names:
        text, bounds = self.array(f"{name}/text", "u"), np.insert(self.array(f"{name}/ends", "i"), 0, 0)
        names = pa.StringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds), pa.py_buffer(text))
        names.validate(full=True)
        return Names(names)

    def optional_names(self, name: str) -> Names | None:
        return None if self.dataset(f"{name}/ends", "i", optional=True) is None else self.names(name)


def _observations(source: _File) -> Observations:
    datasets = {}
    for item in fields(Observations):
        kind = np.dtype(Observations.layout(item.name)[0]).kind
        datasets[item.name] = source.dataset(f"observations/{item.name}", kind, optional=item.default is not MISSING)
    return Observations(**datasets)


def _plain_table(source: _File, name: str) -> Any:
    """Each column has the type of the empty table's."""

    def column(path: str, like: Any) -> Any:
        if isinstance(like, Names):
            return source.names(path)
        return source.array(path, "u") > 0 if like.dtype == bool else source.array(path, like.dtype.kind)

    kind = PLAIN_TABLES[name]
    return kind(**{key: column(f"{name}/{key}", like) for key, like in vars(kind()).items()})


def _block(source: _File, path: Path) -> Block:
    attributes = source.file.attrs
    if attributes.get("kind") not in (_KIND, _KIND.encode()):
        raise InputError("this HDF5 file is not a block; name one that simulate or convert wrote")
    if attributes.get("format") != FORMAT:
        raise InputError(f"its format is {attributes.get('format')}, and this version reads {FORMAT}; upgrade it")
    settings = parse_settings(source.text("settings"), path)
    photos = Photos(
        source.names("photos/names"),
        source.array("photos/camera", "i"),
        source.array("photos/position"),
        source.array("photos/rotation"),
        source.optional_names("photos/strip"),
        source.array("photos/time", optional=True),
        source.optional_names("photos/flight"),
        source.optional_names("photos/station"),
    )
    points = Points(source.names("points/names"), source.array("points/position", optional=True))
    control, navigation = Control(crs=settings.control_crs), settings.navigation
    if "control" in source.file:
        tables = source.array("control/position"), source.array("control/sigma"), source.array("control/check", "u") > 0
        correlation = source.array("control/correlation", optional=True)
        control = Control(source.names("control/names"), *tables, settings.control_crs, correlation)
    if "navigation" in source.file:
        columns = {name: source.array(f"navigation/{name}", "i" if name == "photo" else "f") for name in _NAVIGATION}
        columns |= {name: source.array(f"navigation/{name}", optional=True) for name in ("correlation", "velocity")}
        navigation = replace(navigation, convention=source.text("navigation/convention"), **columns)
    plain = {name: _plain_table(source, name) for name in PLAIN_TABLES if name in source.file}
    block = settings.block(photos, points, _observations(source))
    return replace(block, control=control, navigation=navigation, **plain)


def read(path: Path, reading: Reading) -> Block:
    reading.source(path)
    try:
        block = _block(_File(path), path)
        validate(block)  # it reads every measurement, and so tests every checksum
        if (twice := find_duplicate(block.observations, len(block.points))) is not None:
            raise InputError(f"rows {twice[0]} and {twice[1]} of observations have one photo and point; remove one")
    except InputError as error:
        raise InputError(error.message, path) from None
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        if isinstance(error, BlockingIOError) or re.search("unable to lock|already open for write", str(error)):
            mend = "close it there, or copy it. If that program has crashed, h5clear -s frees the file"
            raise InputError(f"another program has it locked for writing; {mend}", path) from None
        raise InputError(f"it is damaged or cut short ({shown(error)}); copy or write it again", path) from None
    return block
