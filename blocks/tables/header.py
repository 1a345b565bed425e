"""Finding a table's header among its first lines, and the columns in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from blocks import limits
from blocks.errors import InputError
from blocks.reading import Reading, nearest, shown
from blocks.tables.cells import SPACES, is_comment, is_number, split

SEPARATORS = (",", ";", "\t", SPACES)
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Column:
    name: str
    aliases: str = ""
    """Other headings, separated by spaces, as `key` reduces them."""
    text: bool = False
    required: bool = False
    """Whether the table must have it, with a value in every row."""
    nan: bool = False
    """Whether `NaN` stands for an empty cell, as it must where cells are known by their place between spaces."""


@dataclass(frozen=True)
class Header:
    line: int
    """The last line before the rows."""
    separator: str
    width: int
    places: dict[str, int]
    units: dict[str, str] = field(default_factory=dict)
    """What stands in brackets in a column's heading."""
    unused: tuple[str, ...] = ()


def key(heading: str) -> str:
    """`Easting (m)`, `#EASTING` and `easting_` are one heading."""
    return re.sub(r"[\W_]+", "", _UNIT.sub("", heading[:200]).casefold())


def _known(columns: Sequence[Column]) -> dict[str, str]:
    aliases = {alias: column.name for column in columns for alias in column.aliases.split()}
    return aliases | {key(column.name): column.name for column in columns}


def _join_words(cells: list[str], known: dict[str, str]) -> list[str]:
    """Between spaces, `Ellipsoidal Height` and `X (m)` are one heading each."""
    joined: list[str] = []
    for cell in cells:
        both_known = joined and len({known.get(key(joined[-1])), known.get(key(cell))} - {None}) == 2
        if (
            joined
            and " " not in cell
            and (_UNIT.fullmatch(cell) or (key(joined[-1] + cell) in known and not both_known))
        ):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def score(cells: Sequence[str], columns: Sequence[Column]) -> int:
    """How many of the columns these cells name."""
    known = _known(columns)
    return len({known[name] for name in map(key, cells[: limits.COLUMNS]) if name in known})


def _candidates(line: str, known: dict[str, str]) -> list[tuple[str, list[str]]]:
    line = line[: 100 * limits.COLUMNS].lstrip(" ").removeprefix("//").lstrip("#")
    found = [(separator, split(line, separator) or []) for separator in SEPARATORS]
    return [*found[:-1], (SPACES, _join_words(found[-1][1], known)), found[-1]]


def row_separator(lines: Sequence[str], width: int, preferred: str) -> str:
    """The separator of the rows, which need not be the header's: Metashape has commas above and tabs below."""
    rows = [line.rstrip() for line in lines if re.search(r"\d", line) and not is_comment(line)][:5]
    for mark in (preferred, "\t", ";", ",", SPACES):
        if any(len(split(row, mark) or ()) > (width + 1) // 2 for row in rows):
            return mark
    return preferred


def find_header(lines: Sequence[str], columns: Sequence[Column], path: Path, reading: Reading) -> Header:
    """The first of the lines that names the most columns. Above it there may be anything but rows."""
    known = _known(columns)
    best: tuple[tuple[int, bool], int, str, list[str]] = ((0, False), 0, ",", [])
    for number, line in enumerate(lines, 1):
        candidates = _candidates(line, known)
        for separator, cells in candidates:
            # A comment that lists the columns gives way to a header that is no comment.
            rank = (score(cells, columns), not is_comment(line))
            if rank > best[0] and not (best[0][1] and best[0][0] > 1 and is_comment(line)):
                best = (rank, number, separator, cells)
        if best[0][0] > 1 and not is_comment(line) and any(sum(map(is_number, c[:99])) > 1 for _, c in candidates):
            break
    (named, _), number, separator, cells = best
    if named == 0:
        wanted = ",".join(column.name for column in columns if column.required or column.name in "XYZ")
        raise InputError(f"no line names the columns; add a header such as {wanted}", path, 1)
    for above, line in enumerate(lines[: number - 1], 1):
        row = [] if is_comment(line) else split(line, separator) or []
        if len(row) == len(cells) > 2 and sum(map(is_number, row)) > len(cells) / 2:
            raise InputError("this row stands above the header; move it below, or put # before it", path, above)
    header = match_columns(cells, number, separator, columns, path, reading)
    found = row_separator(lines[number:], header.width, separator)
    return Header(number, found, header.width, header.places, header.units, header.unused)


def match_columns(
    cells: Sequence[str], line: int, separator: str, columns: Sequence[Column], path: Path, reading: Reading
) -> Header:
    known = _known(columns)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) > limits.COLUMNS:
        raise InputError(f"it has over {limits.COLUMNS} columns; is this the right file?", path, line)
    places: dict[str, int] = {}
    for column in columns:
        found = [place for place, cell in enumerate(cells) if known.get(key(cell)) == column.name]
        found = [place for place in found if key(cells[place]) == key(column.name)] or found
        if len(found) > 1:
            both = " and ".join(shown(cells[place]) for place in found[:2])
            mend = f"name the right one {column.name!r}, and no other"
            raise InputError(f"the columns {both} could both be {column.name}; {mend}", path, line)
        if found:
            places[column.name] = found[0]
    unused = [cell for place, cell in enumerate(cells) if cell and place not in places.values()]
    absent = [column.name for column in columns if column.name not in places]
    for cell in unused:
        if key(cell) not in known and (near := nearest(cell, absent, 0.8)):
            mend = "Rename it to that, or to something unlike it if it is not to be used"
            raise InputError(f"unknown column {shown(cell)}; did you mean {near!r}? {mend}", path, line)
    for column in columns:
        if column.required and column.name in absent:
            near = nearest(column.name, unused)
            mend = f"is {shown(near)} meant? Rename it" if near else "add it"
            raise InputError(f"the column {column.name!r} is missing; {mend}", path, line)
    if unused:
        listed = ", ".join(map(shown, unused[:12])) + (", ..." if len(unused) > 12 else "")
        reading.note(f"{path.name}: the column{'s' * (len(unused) > 1)} {listed} went unused.")
    units = {name: unit[1].strip().casefold() for name, place in places.items() if (unit := _UNIT.search(cells[place]))}
    return Header(line, separator, len(cells), places, units, tuple(unused))
