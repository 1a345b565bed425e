"""Finding a table's header among its first lines, and the columns in it."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import permutations
from pathlib import Path

from blocks import limits
from blocks.errors import InputError
from blocks.reading import Reading, nearest, shown
from blocks.tables.cells import SPACES, is_comment, is_number, split
from blocks.tables.headings import BRACKETS, key, unit, words

SEPARATORS = (",", ";", "\t", SPACES)
_MOST_WORDS = 4


class UnknownColumns(InputError):
    """No header was found, or it lacks a column that the table must have."""


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    aliases: str = ""
    """Other headings, separated by spaces, as `key` reduces them."""
    text: bool = False
    required: bool = False
    """Whether the table must have it, with a value in every row."""
    nan: bool = False
    """Whether `-`, `N/A` and the like stand for an empty cell, as `NaN` does in any column that is not required."""
    fallbacks: str = ""
    """Headings that count only where no other names the column. The earlier goes first."""
    parse: Callable[[str], float | None] | None = None
    """The value of a cell that is no plain number, or None."""
    slips: bool = True
    """Whether an unknown heading that resembles the name is refused as a slip for it."""
    qualifiers: str = ""
    """Words that may stand beside any of its headings, as `gps` in `gps_height`. Such a heading comes last in rank."""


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
    cells: tuple[str, ...] = ()

    def heading(self, name: str) -> str:
        """A column's heading as the file has it; nothing for a column that it lacks."""
        return self.cells[self.places[name]] if name in self.places and self.cells else ""


def _known(columns: Sequence[Column]) -> dict[str, str]:
    return _keys_of(tuple(columns))


@lru_cache(maxsize=32)
def _keys_of(columns: tuple[Column, ...]) -> dict[str, str]:
    aliases = {alias: column.name for column in columns for alias in f"{column.aliases} {column.fallbacks}".split()}
    return aliases | {key(column.name): column.name for column in columns}


def column_of(heading: str, columns: Sequence[Column]) -> str | None:
    """The column that a heading names."""
    return _known(columns).get(key(heading)) or _by_words(heading, columns)


def _by_words(heading: str, columns: Sequence[Column]) -> str | None:
    """In any order, and less as few qualifiers as need be."""
    own = words(heading)
    if not 2 <= len(own) <= _MOST_WORDS or any(word.isdigit() for word in own):
        return None
    known, qualifiers = _known(columns), {column.name: column.qualifiers.split() for column in columns}
    for count in range(len(own), 0, -1):
        for kept in permutations(own, count):
            name = known.get(joined := "".join(kept))
            is_telling = len(joined) > 1 or joined in "xyzh"  # gps_n may count satellites
            if name and is_telling and qualifiers[name] and set(own) - set(kept) <= set(qualifiers[name]):
                return name
    return None


def _join_words(cells: list[str], known: dict[str, str]) -> list[str]:
    """Between spaces, `Ellipsoidal Height` and `X (m)` are one heading each."""
    joined: list[str] = []
    for cell in cells:
        both_known = joined and len({known.get(key(joined[-1])), known.get(key(cell))} - {None}) == 2
        if (
            joined
            and " " not in cell
            and (BRACKETS.fullmatch(cell) or (key(joined[-1] + cell) in known and not both_known))
        ):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def score(cells: Sequence[str], columns: Sequence[Column]) -> int:
    """How many of the columns these cells name."""
    return len({column_of(cell, columns) for cell in cells[: limits.COLUMNS]} - {None})


def _candidates(line: str, known: dict[str, str]) -> list[tuple[str, list[str]]]:
    line = line[: 100 * limits.COLUMNS].lstrip(" ").removeprefix("//").lstrip("#")
    found = [(separator, split(line, separator) or []) for separator in SEPARATORS]
    between_tabs = dict(found)["\t"]
    if len(between_tabs) > 2 and any(" " in cell.strip() and key(cell) in known for cell in between_tabs):
        return found[:-1]  # its spaces are within the headings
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
        is_row = any(sum(map(is_number, cells[:99])) > 1 for _, cells in candidates)
        for separator, cells in candidates:
            # A comment that lists the columns gives way to a header that is no comment.
            rank = (score(cells, columns), not is_comment(line))
            numbers = sum(map(is_number, cells[:99]))
            if is_row and rank[0] <= max(numbers, 1):  # a point may be called E or N, and have the code TARGET
                continue
            if rank > best[0] and not (best[0][1] and best[0][0] > 1 and is_comment(line)):
                best = (rank, number, separator, cells)
        if best[0][0] > 1 and not is_comment(line) and is_row:
            break
    (named, _), number, separator, cells = best
    if named == 0:
        wanted = ",".join(column.name for column in columns if column.required or column.name in "XYZ")
        raise UnknownColumns(f"no line names the columns; add a header such as {wanted}", path, 1)
    for above, line in enumerate(lines[: number - 1], 1):
        row = [] if is_comment(line) else split(line, separator) or []
        if len(row) == len(cells) > 2 and sum(map(is_number, row)) > len(cells) / 2:
            raise InputError("this row stands above the header; move it below, or put # before it", path, above)
    separator = row_separator(lines[number:], len(_trimmed(cells)), separator)
    rows = [split(line, separator) or [] for line in lines[number:] if not is_comment(line)]
    filled = {place for row in rows for place, cell in enumerate(row[: limits.COLUMNS]) if cell.strip()}
    return match_columns(cells, number, separator, columns, path, reading, filled)


def _trimmed(cells: Sequence[str]) -> list[str]:
    trimmed = [cell.strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def _likeliest(found: list[int], keys: list[str], column: Column, filled: Collection[int]) -> list[int]:
    """Of the places whose headings name a column: those with values, and of these the ones that name it best."""
    found = [place for place in found if place in filled] or found
    ranks = {word: rank for rank, word in enumerate(column.fallbacks.split(), 1)} | {key(column.name): -1}
    best = min((ranks.get(keys[place], 0) for place in found), default=0)
    return [place for place in found if ranks.get(keys[place], 0) == best]


def match_columns(
    cells: Sequence[str],
    line: int,
    separator: str,
    columns: Sequence[Column],
    path: Path,
    reading: Reading,
    filled: Collection[int] = (),
) -> Header:
    """`filled` are the places that have a value in the first rows."""
    known = _known(columns)
    cells = _trimmed(cells)
    if len(cells) > limits.COLUMNS:
        raise InputError(f"it has over {limits.COLUMNS} columns; is this the right file?", path, line)
    places: dict[str, int] = {}
    keys, named = [key(cell) for cell in cells], [column_of(cell, columns) for cell in cells]
    for column in columns:
        found = [place for place, word in enumerate(keys) if known.get(word) == column.name]
        found = _likeliest(found, keys, column, filled)
        if not found and len(by_words := [place for place, name in enumerate(named) if name == column.name]) == 1:
            found = by_words
        if len(found) > 1:
            both = " and ".join(shown(cells[place]) for place in found[:2])
            mend = f"name the right one {column.name!r}, and no other"
            raise InputError(f"the columns {both} could both be {column.name}; {mend}", path, line)
        if found:
            places[column.name] = found[0]
    unused = [cell for place, cell in enumerate(cells) if cell and place not in places.values()]
    absent = [column.name for column in columns if column.name not in places]
    prone_to_slips = [column.name for column in columns if column.slips and column.name in absent]
    for cell in unused:
        if column_of(cell, columns) is None and (near := nearest(cell, prone_to_slips, 0.8)):
            mend = "Rename it to that, or to something unlike it if it is not to be used"
            raise InputError(f"unknown column {shown(cell)}; did you mean {near!r}? {mend}", path, line)
    for column in columns:
        if column.required and column.name in absent:
            near = nearest(column.name, unused)
            mend = f"is {shown(near)} meant? Rename it" if near else "add it"
            raise UnknownColumns(f"the column {column.name!r} is missing; {mend}", path, line)
    if unused:
        listed = ", ".join(map(shown, unused[:12])) + (", ..." if len(unused) > 12 else "")
        reading.note(f"{path.name}: the column{'s' * (len(unused) > 1)} {listed} went unused.")
    units = {name: stated for name, place in places.items() if (stated := unit(cells[place]))}
    return Header(line, separator, len(cells), places, units, tuple(unused), tuple(cells))
