"""Which reader a side file needs, by its content."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from blocks.block import Block, Control, Navigation, Observations
from blocks.errors import InputError
from blocks.formats.common.coordinates import HEIGHTS
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.signs import short_lines
from blocks.formats.common.survey import read_control, read_navigation
from blocks.formats.common.systems import LOCAL_FRAME, sidecar_system, stated_system
from blocks.formats.photos.navigation import read_folder
from blocks.formats.sides import dji, ign, marks, metashape, odm, opensfm, pospac, rtklib, shapes
from blocks.formats.sides.tables import COLUMNS, open_table
from blocks.names import Names
from blocks.reading import Reading
from blocks.tables import Table
from blocks.tables.named import table_lines
from blocks.tables.text import opening

_SYSTEM_LINE = re.compile(
    r"\W*(WGS[ -]?84\b|([\w()+ -]{1,40}/ )?UTM\W*(zone\W*)?\d|(init=|urn:ogc:def:crs:)?(EPSG|ESRI|IGNF):|proj=|"
    r"(PROJ|GEOG|COMPD_|COMPOUND|GEOC|GEOD|BOUND)(CS|CRS)\[)",
    re.IGNORECASE,
)


_SYSTEM_TITLE = re.compile(
    r"(?i)\W*?(?:(?:projection|srs|system)\s*[:=]\s*)?(EPSG::? ?\d[\d+@.]*|\+proj=.*|WGS ?84 UTM \d\d?[NS])"
)
"""A title row that is nothing but a system."""


def _odm_titles(start: str) -> int | None:
    """If the file is a gcp_list.txt or geo.txt: its lines up to the one that names the system."""
    lines = start.split("\n")
    filled = (n for n, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("#"))
    first = list(islice(filled, 2))
    if not first or not (_SYSTEM_LINE.match(lines[first[0]]) or LOCAL_FRAME.match(lines[first[0]].strip(' \t,;"'))):
        return None
    has_header = len(first) > 1 and len(re.findall(r"(?<![\w.])-?\d[\d.]*(?![\w.])", lines[first[1]][:999])) < 2
    return None if has_header else first[0] + 1


def _kind(path: Path) -> str:
    """The program that wrote a side file, or "table"."""
    if path.is_dir():
        return "photos"
    start = opening(path)
    if path.suffix.lower() == ".app":
        return "ign"
    if "<pix4dmapper" in start:
        mend = "export the GCPs and the marks in Pix4D's GCP/MTP Manager, and give them with --control and --marks"
        raise InputError(f"it is a Pix4D project, which is not read; {mend}", path)
    if start.lstrip().startswith("{"):
        return "opensfm"
    signs = {"metashape": metashape.SIGN, "dji": dji.SIGN, "rtklib": rtklib.SIGN, "pospac": pospac.SIGN}
    found = next((kind for kind, sign in signs.items() if sign.search(short_lines(start))), None)
    return found or ("odm" if _odm_titles(start) else "table")


def _table_system(path: Path, lines: list[str], reading: Reading) -> str | None:
    """The system in a .prj file, or above the header, as where a geo.txt was given one."""
    first = next((line for line in lines if line.strip()), "")
    title = _SYSTEM_TITLE.fullmatch(first[:1000].strip(' \t\r,;"'))
    return stated_system(title[1]) if title else sidecar_system(path, reading)


def is_odm_file(path: Path) -> bool:
    return _kind(path) == "odm"


def _is_the_only_table(kind: str, reading: Reading) -> bool:
    return sum(_kind(path) in ("table", "pospac") for path in getattr(reading, kind)) == 1


def marks_file(path: Path, block: Block, reading: Reading) -> tuple[Names, Observations]:
    """The names of marked points, and their measurements."""
    if _kind(path) == "metashape":
        control, rows = metashape.read(path, block, reading, marks_only=True)
        return control.names, rows
    if _kind(path) == "odm":
        control, rows = odm.read_gcp_list(path, _odm_titles(opening(path)) or 0, block, reading, marks_only=True)
        return control.names, rows
    if _kind(path) != "table":
        raise InputError("it is no table of marks; give a file that has coordinates too with --control", path)
    return marks.read_table(path, block, reading)


def control_file(path: Path, block: Block, reading: Reading) -> tuple[Control, Observations | None]:
    """Control points, and their measurements if the file has some. `point` counts among the control points."""
    kind = _kind(path)
    if kind == "ign":
        return ign.read_control(path, reading), None
    if kind == "opensfm":
        return opensfm.read_control(path, block, reading)
    if kind == "metashape":
        return metashape.read(path, block, reading)
    if kind == "odm":
        return odm.read_gcp_list(path, _odm_titles(opening(path)) or 0, block, reading)
    if kind == "photos":
        raise InputError("it is a folder; name the file that lists the control points", path)
    if kind != "table":
        raise InputError("it holds the positions of photos; give it with --navigation", path)
    lines = table_lines(path, COLUMNS["control"], reading)
    crs = reading.systems.get("control") or _table_system(path, lines, reading)
    table = open_table(path, lines, "control", block, reading, _is_the_only_table("control", reading))
    return read_control(table, crs, beside=True), None


def _photo_finder(table: Table, block: Block, reading: Reading) -> PhotoFinder:
    """A log that only numbers its events is matched as an MRK file is. Each photo then goes by its event's number."""
    by_name, rows = PhotoFinder(block.photos.names, reading), table.read()
    events = rows.names("photo").tolist()
    if not events or not all(event.isdecimal() for event in events) or (by_name.numbers(events) >= 0).any():
        return by_name
    height = next((name for name in HEIGHTS if name in rows), "Z")
    metres = rows.numbers("X", "Y", height)
    if "X" not in rows:
        metres = shapes.in_metres(rows.numbers("longitude", "latitude", height))
    numbered = replace(rows, columns={"number": np.array(events, float)})
    row, photo = dji.photos_by_number(numbered, metres, block, reading)
    row, first = np.unique(row, return_index=True)
    names = np.array(block.photos.names.tolist(), object)
    names[photo[first]] = np.array(events, object)[row]
    reading.note(
        f"{table.path.name} numbers its events; event {events[row[0]]} is {block.photos.names[photo[first[0]]]}."
    )
    return PhotoFinder(Names(names.tolist()), reading)


def navigation_file(path: Path, block: Block, reading: Reading) -> Navigation:
    kind = _kind(path)
    if kind in ("ign", "opensfm", "metashape"):
        raise InputError("it is no table or log of the photos' positions; if it holds control, use --control", path)
    settings = replace(block.navigation.without_rows(), crs=reading.systems.get("navigation"))
    if kind == "photos":
        return read_folder(path, block, settings, reading)
    lines = table_lines(path, COLUMNS["navigation"], reading)
    if kind == "odm":
        return odm.read_geo(path, lines, _odm_titles(opening(path)) or 0, block, settings, reading)
    if kind in ("dji", "rtklib"):
        return (dji if kind == "dji" else rtklib).read(path, lines, block, settings, reading)
    if kind == "pospac":
        lines = pospac.as_table(path, lines, block, reading)
    settings = replace(settings, crs=settings.crs or _table_system(path, lines, reading))
    table = open_table(path, lines, "navigation", block, reading, _is_the_only_table("navigation", reading))
    ign.note_map_scale(table)
    return read_navigation(table, _photo_finder(table, block, reading), settings, block.angles, beside=True)
