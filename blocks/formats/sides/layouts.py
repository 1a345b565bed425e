"""Side tables that spread one value over several cells, or pack several into one, rewritten as plain tables.

Each step keeps every line in its place, so that an error still names the line of the file. A step that does not fit
every row changes nothing, and the table's reader then refuses what it cannot take.
"""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path

from blocks import limits
from blocks.errors import InputError
from blocks.formats.common.columns import NAVIGATION, XYZ
from blocks.formats.common.coordinates import HEIGHTS
from blocks.formats.common.fields import ANGLE_UNITS
from blocks.formats.common.units import metres_in
from blocks.reading import Reading, shown
from blocks.tables.body import Body, find_body
from blocks.tables.cells import is_comment, is_number, split
from blocks.tables.degrees import degrees
from blocks.tables.header import column_of
from blocks.tables.headings import completed, key

_SINGLE_QUOTED = re.compile(r"'[^']*'([ ,;\t]+'[^']*')+\s*")
_ANGLES = ("longitude", "latitude")
_BARE_ANGLES = ("lat", "latitude", "lon", "long", "lng", "longitude")
_SPREAD_ANGLE = r"-?\d{1,3}(?:°|\|deg)?\|[0-5]?\d['′]?\|[0-6]?\d(?:[.,]\d+)?[\"″]?(?:\|?[NSEW])?"
_SPREAD_ANGLES = re.compile(rf"(?<![^|])({_SPREAD_ANGLE})\|({_SPREAD_ANGLE})\|")
"""Two angles before a further cell, in cells that are joined by bars."""
_PACKED = re.compile(r"([-+NSEW]?) ?(\d{1,7}(?:[.,]\d*)?(?:[eE][-+]?\d\d?)?) ?([NSEW]?)")
_PACKED_SECONDS = re.compile(r"(?i)d\.?mmss|(?<![a-z])dms(?![a-z])")
_PACKED_MINUTES = re.compile(r"(?i)dmm\.m|nmea")
_SEVERAL_IN_ONE = {"gpsposition": ("latitude", "longitude"), "wkt": XYZ, "wktgeom": XYZ, "geometry": XYZ}
_WKT_POINT = re.compile(r"(?i)(?:multi)?point ?z? ?\(+([^()]*)\)+")
_UNITS_COLUMNS = ("unit", "units", "linearunit", "linearunits")


def _joined(cells: Sequence[str], separator: str) -> str:
    return separator.join(cell if is_number(cell) and "," not in cell else _quoted(cell) for cell in cells)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def _rows(lines: Sequence[str], first: int, separator: str) -> dict[int, list[str]]:
    """By their places, the cells of all lines from `first` on that are neither empty nor comments."""
    filled = (n for n in range(first, len(lines)) if lines[n].strip(' \t\r,;"') and not is_comment(lines[n]))
    return {n: [cell.strip() for cell in split(lines[n], separator) or []] for n in filled}


def _with_rows(lines: Sequence[str], rows: dict[int, list[str]], separator: str) -> list[str]:
    return [_joined(rows[n], separator) if n in rows else line for n, line in enumerate(lines)]


def with_headings(lines: Sequence[str], body: Body, headings: Sequence[str]) -> list[str]:
    """The lines of a table that has headings, with other ones."""
    place = max(n for n in range(body.line) if lines[n].strip(" \t,;"))
    return _with_rows(lines, {place: list(headings)}, body.separator)


def with_double_quotes(lines: list[str]) -> list[str]:
    """Orthority's tables quote with apostrophes, which elsewhere guard text against spreadsheets."""
    first = next((line for line in lines if line.strip()), "")
    if not _SINGLE_QUOTED.fullmatch(first[:10_000]):
        return lines
    return [re.sub(r"""(?<![^ ,;\t])'([^'"]*)'(?![^ ,;\t])""", r'"\1"', line) for line in lines]


def _with_row_of_units(lines: list[str]) -> list[str]:
    """Some exports have a row of units under the header."""
    body = find_body(lines[:400])
    if body is None or body.line < 2:
        return lines
    units = [cell.strip("()[] ") for cell in body.headings]
    known = [unit.casefold() in ANGLE_UNITS or (len(unit) < 16 and metres_in(unit.casefold())) for unit in units]
    headings = split(lines[body.line - 2], body.separator) or []
    if sum(map(bool, known)) < 2 or any(len(u) > 3 and not k for u, k in zip(units, known, strict=True)):
        return lines
    if len(headings) != len(units):
        return lines
    joined = (
        f'"{h} ({unit})"' if is_unit else f'"{h}"' for h, unit, is_unit in zip(headings, units, known, strict=True)
    )
    return [*lines[: body.line - 2], body.separator.join(joined), "", *lines[body.line :]]


def _with_column_of_units(lines: list[str], body: Body, path: Path) -> list[str]:
    """A column `Units` holds for the coordinates whose headings state none."""
    place = next((n for n, heading in enumerate(body.headings) if key(heading) in _UNITS_COLUMNS), None)
    units = sorted({row[place].casefold() for row in body.rows} - {""}) if place is not None else []
    if len({metres_in(unit) for unit in units}) > 1:
        raise InputError(f"its rows are in {shown(units[0])} and in {shown(units[1])}; export them in one unit", path)
    if not units or metres_in(units[0]) is None:
        return lines
    lengths = (*XYZ, *HEIGHTS)
    headings = [completed(h, f"({units[0]})") if column_of(h, NAVIGATION) in lengths else h for h in body.headings]
    return with_headings(lines, body, headings)


def _values_in(cell: str) -> list[str]:
    """Of `POINT Z (1 2 3)`, or of exiftool's position, which has a comma unless it is two plain numbers."""
    point = _WKT_POINT.fullmatch(cell)
    return point[1].split() if point else [part.strip() for part in cell.split("," if "," in cell else None)]


def _with_positions_apart(lines: list[str]) -> list[str]:
    """GIS programs and exiftool may give a whole position in one cell."""
    first = next((n for n, line in enumerate(lines) if line.strip() and not is_comment(line)), 0)
    for separator in ",;\t":
        headings = (split(lines[first], separator) or [])[: limits.COLUMNS]
        place = next((n for n, heading in enumerate(headings) if key(heading) in _SEVERAL_IN_ONE), None)
        if place is None or any(column_of(heading, NAVIGATION) in ("X", "longitude") for heading in headings):
            continue
        rows = _rows(lines, first + 1, separator)
        values = {n: _values_in(row[place]) for n, row in rows.items() if len(row) == len(headings)}
        counts = {len(own) for own in values.values()} - {0}
        names = _SEVERAL_IN_ONE[key(headings[place])][: max(counts, default=0)]
        if len(values) == len(rows) and counts == {len(names)}:
            rows[first], values[first] = headings, list(names)
            for n, row in rows.items():
                row[place : place + 1] = values[n] or [""] * len(names)
            return _with_rows(lines, rows, separator)
    return lines


def _with_angles_together(lines: list[str], body: Body, path: Path, reading: Reading) -> list[str]:
    """Degrees, minutes and seconds in cells of their own, which is also what spaces make of them."""
    rows = _rows(lines, body.line, body.separator)
    found = {n: _SPREAD_ANGLES.search("|".join(row[: limits.COLUMNS])) for n, row in rows.items()}
    matches = {n: match for n, match in found.items() if match}
    if not rows or len(matches) < len(rows) or not any(re.search(r"[.,NSEW]", m[1]) for m in matches.values()):
        return lines
    layouts = {(m.string[: m.start()].count("|"), m[1].count("|") + 1, m[2].count("|") + 1) for m in matches.values()}
    if len(layouts) > 1:
        return lines
    ((start, first, second),) = layouts
    angles = (slice(start + first, start + first + second), slice(start, start + first))
    if any(body.headings):
        headings = list(body.headings)
        for own in angles:
            headings[own] = [re.sub(r"(?i)[ _]?d(eg(rees?)?)?$", "", headings[own.start])]
        if column_of(headings[start], NAVIGATION) not in _ANGLES:
            return lines
        lines = with_headings(lines, body, headings)
    for row in rows.values():
        for own in angles:
            row[own] = [" ".join(row[own])]
    reading.note(f"{path.name}: the cells from column {start + 1} on were joined as degrees, minutes and seconds.")
    return _with_rows(lines, rows, body.separator)


def _unpacked_seconds(whole: str, decimals: str) -> str:
    """48.423612 is 48° 42' 36.12". A spreadsheet drops the zeros at the end."""
    if len(whole) > len("360"):  # 484236.12
        return f"{whole[:-4] or 0} {whole[-4:-2]} {whole[-2:]}.{decimals or 0}"
    digits = decimals.ljust(5, "0")
    return f"{whole} {digits[:2]} {digits[2:4]}.{digits[4:]}"


def _unpacked_minutes(whole: str, decimals: str) -> str:
    """4842.602 is 48° 42.602'."""
    return f"{whole[:-2] or 0} {whole[-2:]}.{decimals or 0}"


def _unpacking(heading: str) -> Callable[[str, str], str] | None:
    if _PACKED_SECONDS.search(heading):
        return _unpacked_seconds
    return _unpacked_minutes if _PACKED_MINUTES.search(heading) else None


def _with_angles_unpacked(lines: list[str], body: Body, path: Path) -> list[str]:
    """A heading such as `Latitude (DD.MMSS)` says that what looks like a decimal number is none."""
    ways = {n: _unpacking(h) for n, h in enumerate(body.headings) if column_of(h, NAVIGATION) in _ANGLES}
    if not any(ways.values()):
        return lines
    rows = _rows(lines, body.line, body.separator)
    for n, row in rows.items():
        for place, unpack in ways.items():
            if unpack and place < len(row) and (number := _PACKED.fullmatch(row[place])):
                whole, _, decimals = f"{Decimal(number[2].replace(',', '.')):f}".partition(".")
                row[place] = f"{number[1]}{unpack(whole, decimals)} {number[3]}".strip()
                if degrees(row[place]) is None:
                    message = f"{shown(number[0])} is no {shown(body.headings[place])}; mend the value or the heading"
                    raise InputError(message, path, n + 1)
    return _with_rows(lines, rows, body.separator)


def has_bare_angles(lines: list[str]) -> bool:
    """Whether both angles are plain numbers, and their headings say nothing of their form."""
    if (body := find_body(lines[: 2 * limits.TITLE_LINES])) is None:
        return False
    places = [n for n, heading in enumerate(body.headings) if heading.casefold().rstrip(".") in _BARE_ANGLES]
    return len(places) == 2 and all(is_number(row[place]) for row in body.rows[:1] for place in places)


def plain(lines: list[str], path: Path, reading: Reading) -> list[str]:
    """The same table with one value in each cell, and with the units in the headings."""
    lines = _with_row_of_units(_with_positions_apart(lines))
    if body := find_body(lines):
        lines = _with_angles_together(_with_column_of_units(lines, body, path), body, path, reading)
    if body := find_body(lines):
        lines = _with_angles_unpacked(lines, body, path)
    return lines
