"""What a single file holds, by the signs in its first lines."""

import re
from pathlib import Path

from blocks.errors import InputError
from blocks.tables.text import opening, unpacked

_SIGNS = {
    "blocksexchange": r"<BlocksExchange",
    "inpho": r"(?m)^\$PROJECT\b",
    "bundler": r"\A\s*# Bundle file",
    "bal": r"\A\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n\s*(\d+[ \t]+\d+[ \t]+\S+[ \t]+\S+\s|\Z)",
    "bingo": r"(?m)^\s*\S+[ \t]+H_[\d.]+_[\d.]+\s|^[ \t]*-99[ \t]*$",
    "opensfm": r'\A\s*\[\s*\{\s*"(cameras|shots|points|reference_lla|biases|rig_\w+)"',
    "camera": r"(?im)\APix4D camera calibration file|^\s*focal\s*=|^\[cameras\.|<usefull-frame>",
    "orientation": r"(?im)^.*\b(omega\b.*\bphi\b.*\bkappa|O\W+P\W+K)\b",
}
_BY_ENDING = {".mes": "mes", ".app": "app", ".opk": "orientation", ".xmlz": "blocksexchange"}
_BY_ENDING |= {".psz": "metashape", ".psx": "metashape", ".opf": "opf", ".im": "pat_b", ".ptb": "pat_b"}
_ON_THE_GROUND = re.compile(r"\s{0,99}\S{1,99}[ \t]+\d{5,}\.\d+[ \t]+\d{6,}\.\d")
"""IGN keeps the points' ground coordinates under the ending of its measurements."""
_LOOSE_ENDINGS = {
    ".txt",
    ".dat",
    ".csv",
    ".cam",
    ".toml",
    ".bingo",
    ".xml",
    ".out",
    ".bal",
    ".bz2",
    ".gz",
    ".xz",
    ".prj",
}


def kind_of(path: Path) -> str | None:
    """What one file holds."""
    if next(unpacked(path, 8), b"") == b"\x89HDF\r\n\x1a\n":
        return "hdf5"
    if next(unpacked(path, 16), b"") == b"SQLite format 3\0":
        return "database"
    if path.suffix.lower() == ".mes" and (path.stem.lower().endswith("_world") or _ON_THE_GROUND.match(opening(path))):
        return None
    if path.suffix.lower() in _BY_ENDING:
        return _BY_ENDING[path.suffix.lower()]
    start = opening(path)
    return next((kind for kind, sign in _SIGNS.items() if re.search(sign, short_lines(start))), None)


def short_lines(text: str) -> str:
    """Patterns backtrack, so they get no long lines or runs of blank ones."""
    return "\n".join(line[:400] for line in text.split("\n") if line.strip()) + "\n"


def loose_files(folder: Path) -> dict[str, list[Path]]:
    """The files of a folder by what they hold."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in _LOOSE_ENDINGS | _BY_ENDING.keys() | {".h5", ".hdf5"} and path.is_file():
            try:
                found.setdefault(kind_of(path) or "other", []).append(path)
            except InputError:  # a stranger's damaged file is no reason to stop
                continue
    return found
