"""From lines to cells, and from cells to numbers and names."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from blocks import limits
from blocks.errors import InputError

SPACES = " "
"""As a separator: any run of spaces and tabs."""

NEEDS_GUARD = r"^'*[=+\-@\s\p{Z}]|[\s\p{Z}]$"
"""Text that is written behind an apostrophe: a spreadsheet would run it, or reading would trim it."""

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ \xa0\u202f\u2009])\d{3}(\1\d{3})*(?P<rest>(?!\1)[.,]\d*)?", re.ASCII)


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    if separator == SPACES:
        return re.compile(r'\s*+(?:"((?:[^"]|"")*+)"|([^\s"]\S*+))(\s+|\Z)')
    return re.compile(rf' *+(?:"((?:[^"]|"")*+)"[^\S{separator}]*+|(?!")([^{separator}]*+))({separator}|\Z)')


def split(line: str, separator: str) -> list[str] | None:
    """The cells of a line, or None if a quote is left open."""
    if '"' not in line:
        return line.split(None if separator == SPACES else separator)
    cells, place, pattern = [], 0, _cell_pattern(separator)
    while match := pattern.match(line, place):
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        place = match.end()
        if not match[3] or (separator == SPACES and place == len(line)):
            return cells
    return None


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "// "))


def records(
    lines: Iterable[tuple[int, str]], separator: str, path: Path, comments: list[tuple[int, str]]
) -> Iterator[tuple[int, list[str]]]:
    """The rows of lines that still have their line ends. Comments are set aside."""
    lines = iter(lines)
    for number, line in lines:
        if is_comment(line):
            comments.append((number, line))
            continue
        cells = split(line.rstrip("\r\n"), separator)
        if cells is None:
            for _, more in islice(lines, limits.CELL_LINES):
                line += more
                if (cells := split(line.rstrip("\r\n"), separator)) is not None:
                    break
            else:
                raise InputError("a quote is not closed at the end of its cell; close it or remove it", path, number)
        yield number, cells


def clean_names(cells: pa.Array) -> pa.Array:
    """Trim the cells, join accents to their letters (macOS keeps them apart), and undo the guard against formulas."""
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        cells = pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()], pa.string())
    trimmed = pc.utf8_trim_whitespace(cells)
    marked = pc.starts_with(cells, "'")
    if not pc.any(marked).as_py():
        return trimmed
    inner = pc.utf8_slice_codeunits(cells, 1)
    return pc.if_else(pc.and_(marked, pc.match_substring_regex(inner, NEEDS_GUARD)), inner, trimmed)


@dataclass
class Decimals:
    """What the numbers of one table have shown of their marks. `1,234` alone shows nothing."""

    point: bool = False
    comma: bool = False
    groups: str = ""

    def learn(self, cells: Iterable[str]) -> None:
        for cell in cells:
            grouped = _GROUPED.fullmatch(cell)
            if grouped is None:
                if _PLAIN.fullmatch(cell.replace(",", ".")):
                    self.point |= "." in cell
                    self.comma |= "," in cell
            elif grouped["rest"] or grouped[2]:
                self.groups += grouped[1] if grouped[1] not in self.groups else ""
                self.point |= (grouped["rest"] or "").startswith(".")
                self.comma |= (grouped["rest"] or "").startswith(",")

    def number(self, cell: str, separator: str) -> float:
        """The value of a cell. The ValueError says what is wrong with it."""
        if grouped := _GROUPED.fullmatch(cell):
            mark = grouped[1]
            own, other = (self.point, self.comma) if mark == "." else (self.comma, self.point)
            if grouped["rest"] or grouped[2] or mark not in ".," or (mark in self.groups and not own):
                cell = cell.replace(mark, "")
            elif other and not own if mark == "." else not own and (other or separator != ";"):
                raise ValueError(f"where {mark!r} may mark decimals or thousands; write all numbers in one way")
        cell = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
        if not _PLAIN.fullmatch(cell) or not abs(value := float(cell)) <= limits.MAGNITUDE:
            raise ValueError("which is not a finite number; correct it")
        return value


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell.strip().replace(",", ".")) or _GROUPED.fullmatch(cell.strip()))
