"""Which format a file or a folder has, by its content."""

import re
from os import PathLike
from pathlib import Path

from blocks.errors import InputError
from blocks.formats.common.signs import kind_of, loose_files
from blocks.formats.own.folder import FILES, find_table
from blocks.formats.photos.folder import holds_photos
from blocks.formats.photos.inventory import DATABASE
from blocks.formats.projects.opensfm_tracks import estimate_tracks
from blocks.tables.text import estimate_lines, opening

_COLMAP_FILES = re.compile(r"(cameras|images|points3D|rigs|frames)\.(txt|bin)")
_OPENSFM_FILES = ("reconstruction.topocentric.json", "reconstruction.json")
_WHOLE = ("hdf5", "metashape", "opf", "inpho", "pat_b", "blocksexchange", "bundler", "bal")
"""The formats in which one file stands for the block."""
_KNOWN = (
    "a block folder, an HDF5 block, photos, or a project of Metashape, Pix4D (OPF or BINGO), Inpho, PAT-B, COLMAP, "
    "OpenSfM, BAL, Bundler, BlocksExchange or IGN"
)


def _in_folder(folder: Path) -> tuple[str, Path]:
    if find_table(folder, "observations"):
        return "folder", folder
    for place in (folder, folder / "opensfm"):
        for name in _OPENSFM_FILES:
            if (place / name).is_file():
                return "opensfm", place / name
    models = [folder, folder / "sparse", *sorted(folder.glob("sparse/[0-9]*")), *sorted(folder.glob("[0-9]"))]
    models = [model for model in models if any((model / name).is_file() for name in ("images.bin", "images.txt"))]
    if len(models) > 1 and models[0] != folder:
        raise InputError(f"it holds {len(models)} COLMAP models; name one, such as {models[0]}", folder)
    if models:
        return "colmap", models[0]
    loose = loose_files(folder)
    if "mes" in loose or "bingo" in loose:
        return "loose", folder
    if any(path.name.lower() in FILES[:2] for path in folder.iterdir()) and not (folder / "summary.json").exists():
        return "folder", folder
    whole = [(kind, path) for kind in _WHOLE for path in loose.get(kind, [])]
    if not whole and (folder / "bundle" / "bundle.out").is_file():
        return "bundler", folder / "bundle" / "bundle.out"
    if len(whole) > 1:
        raise InputError(f"{whole[0][1].name} and {whole[1][1].name} are both blocks; name one of them", folder)
    if not whole and (folder / "summary.json").exists():
        raise InputError("this is a result folder, which holds no measurements; name the block instead", folder)
    if not whole and any(_COLMAP_FILES.fullmatch(path.name) for path in folder.iterdir()):
        return "colmap", folder
    if not whole and (folder / DATABASE).is_file():
        return "database", folder / DATABASE
    if not whole and holds_photos(folder):
        return "photos", folder
    if not whole:
        raise InputError(f"no block was found here, and no block.toml; name {_KNOWN}", folder)
    return whole[0]


def recognise(path: Path) -> tuple[str, Path]:
    """The format's name, and the path to give to its reader."""
    if path.is_dir():
        return _in_folder(path)
    if not path.exists():
        raise InputError("there is no such file or folder; check the path", path)
    if _COLMAP_FILES.fullmatch(path.name):
        return "colmap", path
    if path.name in _OPENSFM_FILES:
        return "opensfm", path
    if path.name.lower() in FILES or path.name == "tracks.csv":
        return _in_folder(path.parent)
    kind = kind_of(path)
    if kind in (*_WHOLE, "opensfm", "database"):
        return kind, path
    if path.suffix.lower() == ".toml" and find_table(path.parent, "observations"):
        return "folder", path
    if kind in ("mes", "bingo") or (kind and {"mes", "bingo"} & loose_files(path.parent).keys()):
        return "loose", path
    mend = f"name {_KNOWN}, and add other tables with --control, --navigation or --orientation"
    raise InputError(f"it holds no block in a known format; {mend}", path)


def estimate_measurements(path: str | PathLike[str]) -> int:
    """At least about as many as the block has, from the sizes of its files. It is 0 for what is no block."""
    try:
        kind, found = recognise(Path(path))
        folder = found if found.is_dir() else found.parent
        if kind == "folder":
            table = find_table(folder, "observations")
            return estimate_lines(table) if table else 0
        if kind == "hdf5":
            import h5py

            with h5py.File(found, "r") as file:
                return len(file["observations/photo"])
        if kind in ("database", "photos"):
            return 0  # the matches are thinned in memory, to far fewer than the file's size suggests
        if kind == "bal":
            return int(opening(found).split()[2])
        if kind == "opensfm":
            return estimate_tracks(folder / "tracks.csv")
        files = [found] if kind in _WHOLE and kind != "opf" else list(folder.iterdir())
        return sum(file.stat().st_size for file in files if file.is_file()) // 16  # no format takes fewer bytes for one
    except (ValueError, OSError, KeyError, TypeError, RuntimeError):
        return 0  # reading will say what is wrong
