"""Writing a block in any format. The files appear under their names only when they are complete."""

from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.film import rectify
from blocks.formats.common.deformed import without_deformation
from blocks.formats.own.folder import FILES
from blocks.outputs import Output
from blocks.reading import choices, shown
from blocks.validate import validate

_COLMAP = tuple(f"{n}.{end}" for n in ("cameras", "images", "points3D", "rigs", "frames") for end in ("txt", "bin"))


@dataclass(frozen=True)
class Writer:
    module: str
    function: str = "write"
    endings: tuple[str, ...] = ()
    """The endings that choose it. With such an ending it writes one file."""
    files: tuple[str, ...] = ()
    """If it writes a folder: all that would be read as a part of it."""
    takes_scans: bool = False
    """Whether it deals with fiducial marks and a table of distortion itself."""


WRITERS = {
    "folder": Writer("own.folder", files=("block.toml", "observations.csv", *FILES), takes_scans=True),
    "hdf5": Writer("own.hdf5", endings=(".h5", ".hdf5"), takes_scans=True),
    "colmap": Writer("projects.colmap.writing", "write_text", files=(*_COLMAP, "aerobundle.json")),
    "colmap-binary": Writer("projects.colmap.writing", "write_binary", files=(*_COLMAP, "aerobundle.json")),
    "bal": Writer("projects.bal", endings=(".bal", ".bal.gz", ".bal.bz2", ".bal.xz")),
    "blocksexchange": Writer("projects.blocksexchange.writing", endings=(".xml",)),
    "opk": Writer("exports.opk", endings=(".opk",)),
    "ply": Writer("exports.ply", endings=(".ply",)),
    "geojson": Writer(
        "exports.geojson",
        endings=(".geojson",),
        files=tuple(f"{layer}.geojson" for layer in ("photos", "points", "footprints", "blunders")),
    ),
    "geopackage": Writer("exports.geopackage", endings=(".gpkg",)),
    "orthority": Writer("exports.orthority", files=("int_param.yaml", "ext_param.geojson")),
    "opensfm": Writer(
        "exports.opensfm",
        # Beside an earlier topocentric file, OpenDroneMap would take the new one to be on the map already.
        files=(
            "reconstruction.json",
            "tracks.csv",
            "reference_lla.json",
            "camera_models.json",
            "reconstruction.topocentric.json",
        ),
    ),
    "nerfstudio": Writer("exports.nerfstudio", files=("transforms.json", "sparse_pc.ply")),
    "inpho": Writer("projects.inpho.writing", endings=(".prj",), takes_scans=True),
    "pat-b": Writer(
        "projects.pat_b", files=tuple(f"block.{end}" for end in ("im", "con", "ori", "prj")), takes_scans=True
    ),
    "esri": Writer("exports.esri", files=("frames.csv", "cameras.csv"), takes_scans=True),
    "opf": Writer("projects.opf.writing", files=("project.opf", "tracks.gltf", "tracks.bin")),
}
_AS_IT_IS = ("folder", "hdf5", "opk", "ply", "geojson", "geopackage")  # our own, and those that hold no camera
_UNCLEAR = (".txt", ".csv", ".json", ".out", ".bin", ".gz", ".bz2", ".xz", ".zip", ".xmlz", ".xlsx", ".las", ".toml")


def choose_format(path: Path, format: str | None) -> str:
    if format is not None:
        if format.lower() not in WRITERS:
            raise InputError(f"the format {shown(format)} cannot be written; {choices(format, WRITERS)}")
        return format.lower()
    for name, writer in WRITERS.items():
        if path.name.lower().endswith(writer.endings):
            return name
    if path.suffix.lower() in _UNCLEAR:
        raise InputError(f"its ending does not tell the format; name one with --to: {', '.join(WRITERS)}", path)
    return "folder"


def output(path: Path, format: str | None, command: str = "write") -> Output:
    format = choose_format(path, format)
    is_file = not _is_folder(path, WRITERS[format])
    return Output(path, f"{command} {format}", () if is_file else WRITERS[format].files, is_file)


def _is_folder(path: Path, writer: Writer) -> bool:
    return bool(writer.files) and not path.name.lower().endswith(writer.endings)


def write(
    block: Block,
    path: str | PathLike[str],
    format: str | None = None,
    *,
    point_sigma: np.ndarray | None = None,
    blunders: Any = None,
) -> list[str]:
    """Write a block, and return sentences on what the format could not hold.

    Without `format` the path's ending chooses it, and no ending means a block folder. PLY, GeoJSON and GeoPackage take
    the points' standard deviations (n, 3). The last two take the columns of blunders.csv, as an Arrow table or a dict.
    It replaces only files that it wrote before in that format, and that are unchanged.
    """
    return write_as("write", block, Path(path), format, point_sigma=point_sigma, blunders=blunders)


def write_as(command: str, block: Block, path: Path, format: str | None, **extras: Any) -> list[str]:
    target = output(path, format, command)
    try:
        target.check()
        with target.replacing() as draft:
            staged = draft / path.resolve().name if target.is_file else draft
            return write_files(block, staged, choose_format(path, format), **extras)
    except OSError as error:
        mend = "check the path, the rights and the free space"
        raise InputError(f"it cannot be written ({error.strerror or error}); {mend}", path) from None


def write_files(
    block: Block, path: Path, format: str, point_sigma: np.ndarray | None = None, blunders: Any = None
) -> list[str]:
    """Into a draft."""
    writer = WRITERS[format]
    validate(block)
    if point_sigma is not None and np.shape(point_sigma) != (len(block.points), 3):
        raise InputError(f"point_sigma has the shape {np.shape(point_sigma)}; give {(len(block.points), 3)}")
    extras = {"ply": (point_sigma,), **dict.fromkeys(("geojson", "geopackage"), (point_sigma, blunders))}
    if _is_folder(path, writer):
        path.mkdir(exist_ok=True)
    function = getattr(import_module(f"blocks.formats.{writer.module}"), writer.function)
    block, lost = (block, []) if format in _AS_IT_IS else without_deformation(block)
    if writer.takes_scans or (film := rectify(block)) is None:
        return [*function(block, path, *extras.get(format, ())), *lost]
    sentence = (
        "The measurements were brought into the camera's frame, and freed of a certificate's distortion. The written "
        "cameras fit images that are resampled in the same way, and not the scans."
    )
    return [*function(film.block, path, *extras.get(format, ())), *lost, sentence]
